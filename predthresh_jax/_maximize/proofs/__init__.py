"""Upper bounds on regret over the whole set: a file for each method. Each also offers the states that it meets."""

from dataclasses import replace

import numpy as np

from predthresh_jax._evaluate.samplers.own_counts import reads_own_counts
from predthresh_jax._maximize.bracket import Bracket
from predthresh_jax._maximize.proofs.averages import bound_averages
from predthresh_jax._maximize.proofs.best_set import bound_set_choice
from predthresh_jax._maximize.proofs.boxes import bound_by_boxes, can_bound
from predthresh_jax._maximize.proofs.cellwise import bound_own_counts
from predthresh_jax._maximize.proofs.patches import bound_cut_tables
from predthresh_jax.kernels._linear import MOST_DENSE_CELLS
from predthresh_jax.kernels._regret import decide

_HULL_PART = 0.3  # of the time, for a bound that may stay well above the set's own maximum


def _prove_on_hull(bracket: Bracket) -> None:
    """A bound for the convex set that holds the shape. Its worst states count if they lie in the shape too."""
    spec = bracket.evaluator.spec
    evaluator = replace(bracket.evaluator, spec=replace(spec, states=spec.convex_set()))
    hull = Bracket(evaluator, bracket.thresholds, bracket.tolerance, bracket.budget.part(_HULL_PART))
    _prove_on_convex_set(hull)
    bracket.prove(hull.upper - hull.rounding)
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


def _prove_on_convex_set(bracket: Bracket) -> None:
    """The methods that can close the gap."""
    spec, model, sampler = bracket.evaluator.spec, bracket.evaluator.model, bracket.evaluator.sampler
    is_plain = spec.space.samples_population  # all but one method take the sampled risks for the population's
    if is_plain and spec.sample is None:
        _prove_in_the_limit(bracket)
    if model.blocks and (is_plain or len(model.blocks) == spec.cells):
        bound_cut_tables(bracket, model.blocks)
    if reads_own_counts(spec, model) or (model.own_frequency and spec.sample is None and not bracket.is_done):
        bound_own_counts(bracket)
    is_small = spec.sizes is not None and can_bound(spec.sizes.most)
    if is_plain and is_small and not bracket.is_done and sampler.listed is not None:
        bound_by_boxes(bracket, *sampler.listed)


def _prove_at_any_size(bracket: Bracket) -> None:
    """The methods that leave a gap, for cell sizes that are fixed."""
    spec, model, thresholds = bracket.evaluator.spec, bracket.evaluator.model, bracket.thresholds
    if spec.sizes is not None and not spec.sizes.is_fixed:
        return
    if model.cuts is not None:
        if decide(0.0, thresholds).any() or not decide(1.0, thresholds).all():  # they overrule the predictions
            return
        thresholds = model.cuts
    if model.choice:
        bound_set_choice(bracket, model.choice, thresholds)
    if model.averages is not None and not model.own_frequency:
        bound_averages(bracket, model.averages, thresholds)


def prove(bracket: Bracket) -> None:
    """Apply every method that the problem, the model and the sampler allow."""
    spec = bracket.evaluator.spec
    if not spec.welfare_known:
        return
    if spec.space.is_convex:
        _prove_on_convex_set(bracket)
    else:
        _prove_on_hull(bracket)
    if not bracket.is_closed:
        bracket.budget = bracket.budget.with_grace()
        _prove_at_any_size(bracket)
