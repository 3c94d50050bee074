"""A table of regret for each candidate threshold in each state found, and the minimax choice from it.

A cell's part in regret depends on its own threshold alone, so the table needs no row for each vector.
"""

import math
from collections.abc import Iterable, Sequence
from functools import reduce

import numpy as np

from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._states.state_list import StateList
from predthresh_jax.kernels._regret import cell_regrets

Picks = np.ndarray | tuple[int, ...]  # the index of each cell's candidate

_FAR = 3.0  # stands for an infinite threshold in a distance, since no finite one is above 2


class RegretTable:
    """Each cell's part in regret, `table[cells, candidates, states]`, at the thresholds `candidates`."""

    def __init__(self, evaluator: Evaluator, candidates: np.ndarray, states: StateList) -> None:
        self.evaluator = evaluator
        self.candidates = candidates
        self.table = np.zeros((*candidates.shape, 0))
        self.distance = np.abs(candidates - evaluator.spec.default_thresholds[:, None]).clip(0, _FAR)
        self._cells = np.arange(len(candidates))
        self._seen: set[bytes] = set()
        self.add(states)

    def add(self, states: StateList, alike: Sequence["RegretTable"] = ()) -> None:
        """Add the regrets in any new `states` to this table, and to the tables in `alike`.

        Those must have the same candidates and states and differ only in known welfare, so as to share chances of B.
        """
        new = {key: number for number, row in enumerate(states.rows) if (key := row.tobytes()) not in self._seen}
        if not new:
            return
        states = states[list(new.values())]
        treated = self.evaluator.chances(states, self.candidates)
        for each in (self, *alike):
            each._extend(new, cell_regrets(each.evaluator.stakes, states.risks.T, treated))

    def _extend(self, keys: Iterable[bytes], regrets: np.ndarray) -> None:
        self._seen.update(keys)
        self.table = np.concatenate([self.table, regrets], -1)

    def nearest(self, thresholds: np.ndarray) -> np.ndarray:
        return np.abs(self.candidates.clip(-_FAR, _FAR) - thresholds.clip(-_FAR, _FAR)[:, None]).argmin(1)

    def thresholds(self, picks: Picks) -> np.ndarray:
        return self.candidates[self._cells, picks]

    def values(self, picks: Picks) -> np.ndarray:
        """The regret in each state when each cell uses the candidate threshold that `picks` indexes."""
        return self.table[self._cells, picks].sum(0)

    def value(self, rule: np.ndarray) -> float:
        return float(self.values(self.nearest(rule)).max(initial=0))


class Combinations:
    """An exact solver that picks one row of each table, to minimise max over states of Σ_i table[i][pick_i, state].

    It uses constraint generation. Every combination keeps a lower bound from a few states. The one with the least bound
    is checked against all states, and its worst one joins the few. Ties go to the least total of `distances`.
    """

    def __init__(self, distances: Sequence[np.ndarray], tolerance: float) -> None:
        self.shape = tuple(map(len, distances))
        self.tolerance = tolerance
        self.distance = _outer_sum(distances).round(9)
        self.bounds = np.zeros(math.prod(self.shape))

    def best(self, tables: Sequence[np.ndarray]) -> tuple[tuple[int, ...], float]:
        while True:
            ties = np.flatnonzero(self.bounds <= self.bounds.min() + self.tolerance)
            number = int(ties[self.distance[ties].argmin()])
            picks = tuple(map(int, np.unravel_index(number, self.shape)))
            values = reduce(np.add, [table[pick] for table, pick in zip(tables, picks, strict=True)])
            if values.max(initial=0) <= self.bounds[number] + self.tolerance / 8:
                return picks, float(values.max(initial=0))
            np.maximum(self.bounds, _outer_sum([table[:, values.argmax()] for table in tables]), out=self.bounds)


def _outer_sum(parts: Sequence[np.ndarray]) -> np.ndarray:
    return reduce(lambda sums, part: np.add.outer(sums, part).ravel(), parts)
