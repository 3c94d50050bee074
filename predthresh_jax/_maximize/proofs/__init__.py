"""Upper bounds on regret over the whole set: a file for each method. Each also offers the states that it meets."""

from dataclasses import replace

import numpy as np

from predthresh_jax._evaluate.samplers.own_counts import reads_own_counts
from predthresh_jax._maximize.bracket import Bracket
from predthresh_jax._maximize.proofs.boxes import bound_by_boxes, can_bound
from predthresh_jax._maximize.proofs.cellwise import bound_own_counts
from predthresh_jax._maximize.proofs.patches import bound_cut_tables
from predthresh_jax.kernels._linear import MOST_DENSE_CELLS

_HULL_PART = 0.3  # of the time, for a bound that may stay well above the set's own maximum


def _prove_on_hull(bracket: Bracket) -> None:
    """A bound for the convex set that holds the shape. Its worst states count if they lie in the shape too."""
    spec = bracket.evaluator.spec
    evaluator = replace(bracket.evaluator, spec=replace(spec, states=spec.convex_set()))
    hull = Bracket(evaluator, bracket.thresholds, bracket.tolerance, bracket.budget.part(_HULL_PART))
    prove(hull)
    bracket.upper = min(bracket.upper, hull.upper)
    bracket.offer(hull.states[spec.space.shape.contains(hull.states.risks)])


def _prove_in_the_limit(bracket: Bracket) -> None:
    spec, model = bracket.evaluator.spec, bracket.evaluator.model
    is_affine = model.affine and spec.cells <= MOST_DENSE_CELLS
    if not is_affine and model.rules is None:
        return
    from predthresh_jax._maximize.proofs.patterns import bound_affine, bound_classifier  # imports SciPy's solvers

    if is_affine:
        predictions = model.on_host(np.eye(spec.cells, spec.cells + 1), spec.fit_weights[:, None])
        bound_affine(bracket, matrix=predictions[:, :-1] - predictions[:, -1:], intercept=predictions[:, -1])
    if model.rules is not None:
        bound_classifier(bracket, model.rules)


def prove(bracket: Bracket) -> None:
    """Apply every method that the problem, the model and the sampler allow."""
    spec, model, sampler = bracket.evaluator.spec, bracket.evaluator.model, bracket.evaluator.sampler
    if not spec.welfare_known:
        return
    if not spec.space.is_convex:
        _prove_on_hull(bracket)
        return
    if not spec.space.samples_population:  # the other methods take the sampled risks for the population's
        if reads_own_counts(spec, model) or (model.own_frequency and spec.sample is None):
            bound_own_counts(bracket)
        return
    if spec.sample is None:
        _prove_in_the_limit(bracket)
    if model.blocks:
        bound_cut_tables(bracket, model.blocks)
    if reads_own_counts(spec, model) or (model.own_frequency and spec.sample is None and not bracket.is_done):
        bound_own_counts(bracket)
    if not bracket.is_done and spec.sizes is not None and can_bound(spec.sizes.most) and sampler.listed is not None:
        bound_by_boxes(bracket, *sampler.listed)
