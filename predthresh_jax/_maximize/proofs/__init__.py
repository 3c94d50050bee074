"""Proven upper bounds on regret over the whole set, a file for each method. The states met raise the lower bound."""

from dataclasses import replace

import numpy as np

from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._evaluate.samplers.own_counts import reads_own_counts
from predthresh_jax._maximize.bracket import Bracket
from predthresh_jax._maximize.proofs.averages import bound_averages
from predthresh_jax._maximize.proofs.best_set import bound_set_choice
from predthresh_jax._maximize.proofs.boxes import bound_by_boxes, can_bound
from predthresh_jax._maximize.proofs.cellwise import bound_own_counts
from predthresh_jax._maximize.proofs.patches import bound_cut_tables
from predthresh_jax._predictors.base import Curve
from predthresh_jax.kernels._linear import MOST_DENSE_CELLS
from predthresh_jax.kernels._regret import decide

_HULL_PART = 0.3  # the share of the time for bounding a convex superset, whose maximum may be well above the set's own
_MOST_CURVE_CELLS = 12  # with more cells a proof for a regression seldom closes, and a search uses the time better
_LEAST_GAP = 1e-6  # the least gap between scaled covariate values: with less, a pattern of decisions can pass for a tie
_LARGE_SAMPLE = 1000  # with fewer people, the allowance for sampling noise makes a regression's bound nearly useless


def _prove_on_hull(bracket: Bracket) -> None:
    """Bound regret over a non-convex set of states by bounding it over a convex set that contains it.

    The worst states of the larger set are kept if they lie in the smaller one too.
    """
    spec = bracket.evaluator.spec
    evaluator = replace(bracket.evaluator, spec=replace(spec, states=spec.convex_set()))
    hull = Bracket(evaluator, bracket.thresholds, bracket.tolerance, bracket.budget.part(_HULL_PART))
    _prove_on_convex_set(hull)
    bracket.prove(hull.upper - hull.rounding)
    bracket.offer(hull.states[spec.space.shape.contains(hull.states.risks)])


def _provable_curve(evaluator: Evaluator) -> Curve | None:
    """The model's regression on one covariate if a proof can handle it, and otherwise None.

    It must be a logit in the limit, or be fitted from a few weighted sums over a large sample.
    """
    spec = evaluator.spec
    curve = evaluator.model.curve
    if curve is None or spec.cells > _MOST_CURVE_CELLS or not spec.space.samples_population:
        return None
    if np.diff(np.unique(curve.covariate)).min() < _LEAST_GAP:
        return None
    if spec.sizes is None:
        return curve if curve.link == "logit" else None
    is_from_sums = curve.link == "identity" or curve.loss == "likelihood"
    return curve if is_from_sums and spec.fit_weights.sum() >= _LARGE_SAMPLE else None


def _prove_in_the_limit(bracket: Bracket) -> None:
    spec = bracket.evaluator.spec
    model = bracket.evaluator.model
    is_affine = model.affine and spec.cells <= MOST_DENSE_CELLS
    if curve := _provable_curve(bracket.evaluator):
        from predthresh_jax._maximize.proofs.regression import bound_in_the_limit  # imports SciPy's solvers

        bound_in_the_limit(bracket, curve)
    if not is_affine and model.rules is None:
        return
    from predthresh_jax._maximize.proofs.patterns import bound_affine, bound_classifier  # imports SciPy's solvers

    if is_affine:
        predictions = model.on_host(np.eye(spec.cells, spec.cells + 1), spec.fit_weights[:, None])
        bound_affine(bracket, matrix=predictions[:, :-1] - predictions[:, -1:], intercept=predictions[:, -1])
    if model.rules is not None:
        bound_classifier(bracket, model.rules)


def _prove_on_convex_set(bracket: Bracket) -> None:
    """Bound regret over a convex set of states, by the methods whose bound can come down to the true maximum."""
    spec = bracket.evaluator.spec
    model = bracket.evaluator.model
    sampler = bracket.evaluator.sampler
    is_plain = spec.space.samples_population  # all but one method take the sampled risks for the population's
    if is_plain and spec.sample is None:
        _prove_in_the_limit(bracket)
    if model.blocks and model.dice is None and (is_plain or len(model.blocks) == spec.cells):
        bound_cut_tables(bracket, model.blocks)
    if reads_own_counts(spec, model) or (model.own_frequency and spec.sample is None and not bracket.is_done):
        bound_own_counts(bracket)
    is_small = spec.sizes is not None and can_bound(spec.sizes.most)
    if is_plain and is_small and not bracket.is_done and sampler.listed is not None:
        bound_by_boxes(bracket, *sampler.listed)


def _prove_at_any_size(bracket: Bracket) -> None:
    """Bound regret by the methods that work at any size but leave a gap. Cell sizes must not be random."""
    spec = bracket.evaluator.spec
    model = bracket.evaluator.model
    thresholds = bracket.thresholds
    if spec.sizes is not None and not spec.sizes.is_fixed:
        return
    if model.own_thresholds is not None:
        if decide(0.0, thresholds).any() or not decide(1.0, thresholds).all():  # they overrule the predictions
            return
        thresholds = model.own_thresholds
    if model.choice:
        bound_set_choice(bracket, model.choice, thresholds)
    if model.averages is not None and not model.own_frequency:
        bound_averages(bracket, model.averages, thresholds)
    if spec.sizes is not None and (curve := _provable_curve(bracket.evaluator)):
        from predthresh_jax._maximize.proofs.regression import bound_with_noise  # imports SciPy's solvers

        bound_with_noise(bracket, curve)


def is_usually_proven(evaluator: Evaluator) -> bool:
    """Whether a proof that can reach the true maximum regret applies, so that little is left for a search."""
    spec = evaluator.spec
    model = evaluator.model
    sampler = evaluator.sampler
    if not spec.welfare_known or not spec.space.is_plain:
        return False
    if spec.sizes is None:
        is_affine = model.affine and spec.cells <= MOST_DENSE_CELLS
        return is_affine or model.rules is not None or _provable_curve(evaluator) is not None
    is_by_counts = (bool(model.blocks) and model.dice is None) or reads_own_counts(spec, model)
    return is_by_counts or (not sampler.simulates and can_bound(spec.sizes.most))


def prove(bracket: Bracket) -> None:
    """Tighten the bounds on maximum regret by every proof that the problem, the model and the sampler allow."""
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
