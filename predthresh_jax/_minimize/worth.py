"""What a rule is worth in data: how much larger a sample cell frequencies need to lose as little.

It is an estimate, since it takes a game at each of several sizes, and those games are short.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from predthresh_jax._maximize.proofs.cellwise import bound_by_own_risks
from predthresh_jax._maximize.search.starts import alike_states, random_states
from predthresh_jax._maximize.search.terrains import moves_of
from predthresh_jax._minimize.game import play
from predthresh_jax._minimize.single_cells import best_for_single_cells
from predthresh_jax._minimize.table import Combinations
from predthresh_jax._problem.cuts import at_least
from predthresh_jax._problem.samples.base import MOST_OBSERVATIONS
from predthresh_jax._problem.samples.stratified import Stratified
from predthresh_jax._problem.spec import Spec
from predthresh_jax.kernels._regret import gain_regret

_OFFSETS = np.array([0, -0.15, 0.15, -0.35, 0.35, -0.7, 0.7, -1.3, 1.3])  # of a cut from its own best, in errors
_MOST_TOGETHER = 32  # cells whose cuts are chosen together. With more, each keeps its own best.
_BLOCK = 4  # cells whose cuts vary at once
_ROUNDS = 12
_TRIES = 48  # states in each of nature's steps
_STEPS = np.geomspace(1, 0.1, 5)  # their sizes, in standard errors
_ACCURACY = 0.01  # of a game's value
_GROWTH = (1.1, 8.0)  # the least and the most by which the factor rises, until it is enough
_PRECISION = 1.04  # the ratio of a factor that is enough to one that is not
_NOTHING = 1e-9  # of the total stake: a regret that is only a proof's allowance for rounding


class _Cuts:
    """A `Planner` of the events that each cell needs for B. It also plays nature, on the host."""

    def __init__(self, spec: Spec, own_best: np.ndarray, own_regret: float) -> None:
        self.spec, self.moves, self.random = spec, moves_of(spec), np.random.default_rng(0)
        self.sizes, self.tolerance = spec.fit_weights[:, None], _ACCURACY * own_regret / 4
        self.cells, self.options = np.arange(spec.cells), own_best[:, None]
        if spec.cells <= _MOST_TOGETHER:
            error = self.sizes * spec.standard_errors(spec.default_thresholds)[:, None]
            steps = np.sign(_OFFSETS) * np.ceil(np.abs(_OFFSETS) * error)
            self.options = np.hstack([self.options + steps, 0 * self.sizes, self.sizes + 1]).clip(0, self.sizes + 1)
        self.states, self.table = np.zeros((0, spec.cells)), np.zeros((*self.options.shape, 0))
        self.picks = 0 * self.cells
        self.add(np.vstack([alike_states(spec, self.moves), random_states(spec, self.moves, _TRIES, self.random)]))

    def _regrets(self, needed: np.ndarray, states: np.ndarray) -> np.ndarray:
        """`[cells, cuts, states]`, for `needed[cells, cuts]`."""
        stakes, risks = self.spec.stakes, states.T
        gain = stakes.shares[:, None] * (stakes.slope[:, None] * risks + stakes.intercept)
        return gain_regret(gain[:, None], at_least(needed[..., None], self.sizes[..., None], risks[:, None]))

    def add(self, states: np.ndarray) -> None:
        self.states = np.vstack([self.states, states])
        self.table = np.concatenate([self.table, self._regrets(self.options, states)], -1)

    def value(self, rule: np.ndarray) -> float:
        return float(self.table[self.cells, rule].sum(0).max())

    def choose(self) -> tuple[np.ndarray, float]:
        picks, order = self.picks.copy(), np.arange(self.options.shape[1])
        for first in range(0, max(len(picks) - _BLOCK // 2, 1) if len(order) > 1 else 0, _BLOCK // 2):
            block = self.cells[first : first + _BLOCK]
            rest = np.delete(self.table[self.cells, picks], block, 0).sum(0)
            tables = [self.table[block[0]] + rest, *self.table[block[1:]]]
            picks[block] = Combinations([order] * len(block), self.tolerance / 8).best(tables)[0]
        self.picks = picks
        return picks, self.value(picks)

    def worst_states(self, rule: np.ndarray, claim: float) -> np.ndarray:
        """The first is exact for increasing risks in one covariate. Random steps allow for other restrictions."""
        region, needed = self.spec.convex_set(), self.options[self.cells, rule, None]
        unlinked = bound_by_own_risks(self.spec, partial(at_least, needed, self.sizes), 8 * self.tolerance, np.inf)[0]
        states = np.vstack([region.retract(unlinked), self.states[self.table[self.cells, rule].sum(0).argmax()]])
        for size in _STEPS:
            steps = self.random.normal(size=(2, _TRIES, len(rule))) + self.random.normal(size=(2, _TRIES, 1))
            near = region.retract(
                states[:, None] + size * self.moves.noise.T * steps * (np.arange(_TRIES) > 0)[:, None]
            )
            values = self._regrets(needed, near.reshape(-1, len(rule))).sum((0, 1)).reshape(2, _TRIES)
            states = near[[0, 1], values.argmax(1)]
        return states


def _cell_frequencies_lose(spec: Spec, factor: float) -> float:
    larger = replace(spec, sample=Stratified(np.round(factor * spec.fit_weights)))
    singles = best_for_single_cells(larger)
    if larger.convex_set().is_box:
        return float(singles.whole_regret.sum())
    cuts = _Cuts(larger, singles.whole, singles.whole_regret.sum())
    return cuts.value(play(cuts, cuts.worst_states, lambda claim: _ACCURACY * claim, lambda done: done < _ROUNDS)[0])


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
