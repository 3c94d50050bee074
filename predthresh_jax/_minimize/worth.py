"""What a rule is worth in data: how much larger a sample cell frequencies need to lose as little.

It is an estimate, since it takes a game at each of several sizes, and those games are short.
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

_OFFSETS = np.array([-1.3, -0.7, -0.35, -0.15, 0, 0.15, 0.35, 0.7, 1.3])  # of a cut from its own best, in errors
_MOST_TOGETHER = 32  # cells whose cuts are chosen together. With more, each keeps its own best.
_BUDGET = Budget(0.5, is_limit=False)  # for the game at one size
_FIRST_STATES = 96
_ROUNDS = 12
_ACCURACY = 0.01  # of a game's value
_GROWTH = (1.1, 8.0)  # the least and the most by which the factor rises, until it is enough
_PRECISION = 1.04  # the ratio of a factor that is enough to one that is not
_NOTHING = 1e-9  # of the total stake: a regret that is only a proof's allowance for rounding


def _thresholds(spec: Spec, needed: np.ndarray) -> np.ndarray:
    """Those at which a cell's frequency gives B from `needed[cells, ...]` events on."""
    sizes = spec.fit_weights[:, None]
    between = (needed - 0.5) / sizes.clip(1)
    return np.select([needed <= 0, needed > sizes], [-np.inf, np.inf], between)


def _candidates(spec: Spec, own_best: np.ndarray) -> np.ndarray:
    """`[cells, candidates]`, about the events that each cell would need on its own."""
    if spec.cells > _MOST_TOGETHER:
        return _thresholds(spec, own_best[:, None])
    errors = spec.fit_weights * spec.standard_errors(spec.default_thresholds)
    steps = np.sign(_OFFSETS) * np.ceil(np.abs(_OFFSETS) * errors[:, None])
    near = _thresholds(spec, own_best[:, None] + steps)
    return np.pad(near, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))


def _are_alike(spec: Spec) -> bool:
    """Whether the cells have the same worst risk on their own, which no link then forbids."""
    traits = (spec.fit_weights, spec.default_thresholds, *spec.risk_range)
    return spec.cells > _MOST_TOGETHER and spec.convex_set().mean is None and not np.ptp(traits, 1).any()


def _cell_frequencies_lose(spec: Spec, factor: float) -> float:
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
    """The factor on every cell's size at which its own frequency, with searched thresholds, loses only `regret`."""
    sizes = spec.fit_weights
    if regret <= _NOTHING * spec.total_stake or not sizes[spec.shares > 0].all():
        return None
    too_small = enough = 1.0
    largest = MOST_OBSERVATIONS / sizes.max()
    while (loses := _cell_frequencies_lose(spec, enough)) > regret:
        if enough >= largest:
            return None
        too_small, enough = enough, min(enough * np.clip((loses / regret) ** 2, *_GROWTH), largest)  # as 1 / √n
    while enough > _PRECISION * too_small:
        middle = math.sqrt(too_small * enough)
        is_enough = _cell_frequencies_lose(spec, middle) <= regret
        too_small, enough = (too_small, middle) if is_enough else (middle, enough)
    return round(float(enough), 1)
