"""A rule's relative efficiency: how much more data cell frequencies need to match its maximum regret.

It is an estimate, since thresholds must be searched at each of several sizes, and those searches are short.
"""

import math
from dataclasses import replace

import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.effort import QUICK_LOOK
from predthresh_jax._devices.settings import Settings
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._maximize.on_set import SetNature
from predthresh_jax._minimize.game import play_thresholds
from predthresh_jax._minimize.improving import ImprovingPlanner
from predthresh_jax._minimize.single_cells import best_for_single_cells
from predthresh_jax._predictors.averages import Cell
from predthresh_jax._problem.samples.base import MOST_OBSERVATIONS
from predthresh_jax._problem.samples.stratified import Stratified
from predthresh_jax._problem.spec import Spec

_OFFSETS = np.array([-1.3, -0.7, -0.35, -0.15, 0, 0.15, 0.35, 0.7, 1.3])  # in standard errors: see `_candidates`
_MOST_TOGETHER = 32  # the most cells whose thresholds are chosen jointly. With more, each keeps its own best.
_BUDGET = Budget(0.5, is_limit=False)  # for the threshold search at one sample size
_FIRST_STATES = 96
_ROUNDS = 12
_ACCURACY = 0.01  # the relative tolerance of that search
_GROWTH = (1.1, 8.0)  # the least and the greatest ratio of one trial factor to the last, until one is enough
_PRECISION = 1.04  # bisection ends at this ratio of a factor that is enough to one that is not
_NOTHING = 1e-9  # a regret below this fraction of the total stake is only a proof's allowance for rounding


def _thresholds(spec: Spec, needed: np.ndarray) -> np.ndarray:
    """The thresholds at which a cell's frequency gives B once it has `needed[cells, ...]` events or more."""
    sizes = spec.fit_weights[:, None]
    between = (needed - 0.5) / sizes.clip(1)
    return np.select([needed <= 0, needed > sizes], [-np.inf, np.inf], between)


def _candidates(spec: Spec, own_best: np.ndarray) -> np.ndarray:
    """Candidate thresholds `[cells, candidates]` around `own_best`, each cell's best cut-off count on its own."""
    if spec.cells > _MOST_TOGETHER:
        return _thresholds(spec, own_best[:, None])
    errors = spec.fit_weights * spec.standard_errors(spec.default_thresholds)
    steps = np.sign(_OFFSETS) * np.ceil(np.abs(_OFFSETS) * errors[:, None])
    near = _thresholds(spec, own_best[:, None] + steps)
    return np.pad(near, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))


def _are_alike(spec: Spec) -> bool:
    """Whether there are many cells, all with the same size, break-even risk and bounds, and no known mean.

    They then share one worst risk, which no constraint between cells forbids.
    """
    traits = (spec.fit_weights, spec.default_thresholds, *spec.risk_range)
    return spec.cells > _MOST_TOGETHER and spec.convex_set().mean is None and not np.ptp(traits, 1).any()


def _cell_frequencies_lose(spec: Spec, factor: float) -> float:
    """The estimated maximum regret of `Cell()` with searched thresholds, if every cell is `factor` times as large."""
    larger = replace(spec, sample=Stratified(np.round(factor * spec.fit_weights)))
    singles = best_for_single_cells(larger)
    unlinked = float(singles.whole_regret.sum())
    if larger.convex_set().is_box or _are_alike(larger):
        return unlinked
    evaluator = Evaluator.build(larger, Cell(), Settings(dtype="float64", effort=QUICK_LOOK))
    nature = SetNature(evaluator, _BUDGET, _ACCURACY * unlinked, verdicts=0)
    states = larger.space.states(larger.space.starts(_FIRST_STATES, np.random.default_rng(0)))
    start = _thresholds(larger, singles.whole[:, None])[:, 0]
    planner = ImprovingPlanner(evaluator, _candidates(larger, singles.whole), states, start, nature.slack(0.0) / 2)
    return planner.value(play_thresholds(planner, nature, _ROUNDS).thresholds)


def worth_in_data(spec: Spec, regret: float) -> float | None:
    """The factor, at least 1, on every cell's size at which `Cell()` with searched thresholds matches this `regret`.

    None if the regret is negligible, a cell with a share has no observations, or no allowed size is enough.
    """
    sizes = spec.fit_weights
    if regret <= _NOTHING * spec.total_stake or not sizes[spec.shares > 0].all():
        return None
    too_small = enough = 1.0
    largest = MOST_OBSERVATIONS / sizes.max()
    while (loses := _cell_frequencies_lose(spec, enough)) > regret:
        if enough >= largest:
            return None
        too_small, enough = enough, min(enough * np.clip((loses / regret) ** 2, *_GROWTH), largest)  # regret ∝ 1/√n
    while enough > _PRECISION * too_small:
        middle = math.sqrt(too_small * enough)
        is_enough = _cell_frequencies_lose(spec, middle) <= regret
        too_small, enough = (too_small, middle) if is_enough else (middle, enough)
    return round(float(enough), 1)
