"""The built-in predictors that suit a problem's states, as rules."""

from collections.abc import Iterator

import numpy as np

from predthresh_jax._errors import TooLargeError
from predthresh_jax._minimize.priors.levels import Ambiguity
from predthresh_jax._predictors.averages import Cell, Kernel, Marginal
from predthresh_jax._predictors.base import Predictor, model_of
from predthresh_jax._predictors.empirical_welfare import EmpiricalWelfare
from predthresh_jax._predictors.isotonic import Isotonic
from predthresh_jax._predictors.logit import Logit
from predthresh_jax._predictors.randomised import WIDEST_RAMP, Randomised
from predthresh_jax._problem.spec import Spec
from predthresh_jax._rules.recipe import Recipe
from predthresh_jax.kernels._arrays import ratio

_BALANCES = (0.15, 0.4, 1.0, 2.5)  # weights on the variance against the squared bias: one for each kernel bandwidth
_TYPICAL_CELLS = 32  # the most cells from which a bandwidth is found
_BISECTIONS = 30
_RAMP_PARTS = (1, 0.7)  # randomisation widths, as fractions of the one that is best with unlimited data
_NARROWEST = 1.2  # the least bandwidth, in units of `max_step`. A narrower kernel is nearly `Cell()`.


def _width(distances: np.ndarray, sizes: np.ndarray, variance: float) -> float:
    """The triangular kernel's bandwidth that minimises maximum mean squared error (Sacks and Ylvisaker, 1978).

    Each row of `distances` bounds how far one cell's risk is from every cell's, and `variance` is that of one outcome.
    The result is the median over rows.
    """
    near = np.minimum(distances, 1)
    narrow, wide = np.zeros(len(near)), np.ones(len(near))
    for _ in range(_BISECTIONS):
        middle = (narrow + wide) / 2
        is_wide = (near * (middle[:, None] - near).clip(0)) @ sizes > variance
        narrow, wide = np.where(is_wide, narrow, middle), np.where(is_wide, middle, wide)
    return float(np.median(wide))


def _kernels(spec: Spec) -> Iterator[Kernel]:
    """Yield triangular kernels of a few bandwidths, if the states have a `max_step`.

    The distance between two cells is the most by which their risks can differ.
    """
    region = spec.convex_set()
    if not region.links.max_step:
        return
    distances = np.maximum(region.reach, region.reach.T)
    typical = distances[:: -(-spec.cells // _TYPICAL_CELLS)]
    variance = float(np.mean(spec.default_thresholds * (1 - spec.default_thresholds)))
    for width in sorted({_width(typical, spec.fit_weights, balance * variance) for balance in _BALANCES}):
        if width > _NARROWEST * region.links.max_step:
            yield Kernel((1 - distances / width).clip(0))


def _is_isotonic_a_twin(spec: Spec) -> bool:
    """Whether isotonic regression at break-even chooses the same treatments as the empirical-welfare rule."""
    sizes = spec.fit_weights
    lower, upper = spec.risk_range
    if spec.one_break_even is None or spec.space.sparse or not spec.space.samples_population or not sizes.all():
        return False
    is_open = lower.max() < spec.one_break_even < upper.min()
    return bool(is_open and np.allclose(ratio(spec.cell_stakes, sizes) * sizes.sum(), spec.total_stake))


def _predictors(spec: Spec) -> Iterator[Predictor]:
    """Yield the built-in predictors that suit the states.

    Those with the best upper bounds come first, which spares the others their proofs.
    """
    yield from _kernels(spec)
    if spec.one_break_even is not None and (spec.increasing or spec.space.sparse):
        yield EmpiricalWelfare()
    if spec.increasing and not _is_isotonic_a_twin(spec):
        yield Isotonic()
    if spec.space.log_odds_room < np.inf:
        yield Logit("likelihood")
    yield Cell()
    if spec.cells > 1 and not (spec.space.is_convex and spec.convex_set().is_box):
        yield Marginal()


def plain_rules(spec: Spec) -> tuple[list[Recipe], list[str]]:
    """The deterministic built-in rules that suit the states, and notes on predictors too large to compete.

    Each predictor has break-even thresholds and, where outcomes are missing, also thresholds that allow for those.
    """
    centre = Ambiguity.in_each_cell(spec).centre[:, 0]
    rules = []
    notes = []
    for predictor in _predictors(spec):
        try:
            predicts_risks = model_of(predictor, spec).own_thresholds is None
        except TooLargeError as error:
            notes.append(f"{predictor!r} did not compete. {error}")
            continue
        rules.append(Recipe(spec, predictor, spec.default_thresholds))
        if predicts_risks and not np.allclose(centre, spec.default_thresholds):
            rules.append(Recipe(spec, predictor, centre))
    return rules, notes


def randomised_rules(spec: Spec, plain: list[Recipe]) -> list[Recipe]:
    """Randomised versions of the `plain` rules, if missing outcomes or shift can leave the choice unidentified.

    The chance of B rises linearly across the sampled risks that leave it so. With unlimited data, that is Manski's rule
    for cell frequencies. A sample's noise blurs the ramp, so a narrower one competes too.
    """
    ambiguity = Ambiguity.in_each_cell(spec)
    widths = ambiguity.width[:, 0].clip(max=WIDEST_RAMP)  # for a cell in which nearly every outcome is missing
    if not widths.any():
        return []
    predictors = {id(each.predictor): each.predictor for each in plain}.values()
    return [
        Recipe(spec, Randomised(predictor, part * widths), ambiguity.middle[:, 0])
        for predictor in predictors
        if model_of(predictor, spec).own_thresholds is None
        for part in _RAMP_PARTS
    ]
