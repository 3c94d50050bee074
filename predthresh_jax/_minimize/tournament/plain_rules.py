"""The built-in predictors that suit a problem's states, as rules."""

from collections.abc import Iterator

import numpy as np

from predthresh_jax._errors import TooLargeError
from predthresh_jax._minimize.priors.levels import Doubt
from predthresh_jax._predictors.averages import Cell, Kernel, Marginal
from predthresh_jax._predictors.base import Predictor, model_of
from predthresh_jax._predictors.empirical_welfare import EmpiricalWelfare
from predthresh_jax._predictors.isotonic import Isotonic
from predthresh_jax._predictors.logit import Logit
from predthresh_jax._predictors.randomised import WIDEST_RAMP, Randomised
from predthresh_jax._problem.spec import Spec
from predthresh_jax._rules.recipe import Recipe
from predthresh_jax.kernels._arrays import ratio

_BALANCES = (0.15, 0.4, 1.0, 2.5)  # times the variance, against the squared bias: one for each width of kernel
_TYPICAL_CELLS = 32  # from which a kernel's width is found
_BISECTIONS = 30
_RAMP_PARTS = (1, 0.7)  # of the width that is best with unlimited data
_NARROWEST = 1.2  # times `max_step`: a narrower kernel is all but `Cell()`


def _width(distances: np.ndarray, sizes: np.ndarray, variance: float) -> float:
    """That of the triangular kernel with the least maximum squared error (Sacks and Ylvisaker, 1978)."""
    near = np.minimum(distances, 1)
    narrow, wide = np.zeros(len(near)), np.ones(len(near))
    for _ in range(_BISECTIONS):
        middle = (narrow + wide) / 2
        is_wide = (near * (middle[:, None] - near).clip(0)) @ sizes > variance
        narrow, wide = np.where(is_wide, narrow, middle), np.where(is_wide, middle, wide)
    return float(np.median(wide))


def _kernels(spec: Spec) -> Iterator[Kernel]:
    """Triangular in the most by which two cells' risks can differ."""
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
    """Whether it treats just as the empirical-welfare rule does."""
    sizes = spec.fit_weights
    lower, upper = spec.risk_range
    if spec.one_break_even is None or spec.space.sparse or not spec.space.samples_population or not sizes.all():
        return False
    is_open = lower.max() < spec.one_break_even < upper.min()
    return bool(is_open and np.allclose(ratio(spec.cell_stakes, sizes) * sizes.sum(), spec.total_stake))


def _predictors(spec: Spec) -> Iterator[Predictor]:
    """Those with the best bounds come first, which spares the others their proofs."""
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
    """At break-even, and where outcomes are missing at the thresholds that allow for those too. It also gives notes."""
    centre = Doubt.in_each_cell(spec).centre[:, 0]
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
    """Where samples may mislead, the same predictors with a ramp across the risks that leave the choice open.

    With unlimited data, that is Manski's rule for cell frequencies. A sample's noise blurs the ramp, so a narrower one
    competes too.
    """
    doubt = Doubt.in_each_cell(spec)
    widths = doubt.width[:, 0].clip(max=WIDEST_RAMP)  # for a cell in which nearly every outcome is missing
    if not widths.any():
        return []
    predictors = {id(each.predictor): each.predictor for each in plain}.values()
    return [
        Recipe(spec, Randomised(predictor, part * widths), doubt.middle[:, 0])
        for predictor in predictors
        if model_of(predictor, spec).own_thresholds is None
        for part in _RAMP_PARTS
    ]
