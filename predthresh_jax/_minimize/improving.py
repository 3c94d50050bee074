"""Local search for thresholds: block coordinate descent on tabulated maximum regret, a few cells at a time."""

import numpy as np

from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._minimize.table import Combinations, RegretTable
from predthresh_jax._states.state_list import StateList

_TOGETHER = 4  # cells whose thresholds vary at once
_REACH = 5  # how many strides a threshold may move in either direction
_STRIDES = (12, 4, 1, 1)  # the stride of each pass, in candidates


class ImprovingPlanner(RegretTable):
    """A planner that improves thresholds by local search among sorted `candidates`, a few cells at a time.

    It changes its rule only if maximum regret in the known states falls by more than `least_gain`.
    """

    def __init__(
        self, evaluator: Evaluator, candidates: np.ndarray, states: StateList, start: np.ndarray, least_gain: float
    ) -> None:
        super().__init__(evaluator, candidates, states)
        self.tried = [self.nearest(start)]
        self.least_gain = least_gain
        self.random = np.random.default_rng(evaluator.settings.seed)

    def worst(self, picks: np.ndarray) -> float:
        return float(self.values(picks).max())

    def proposals(self, best: np.ndarray) -> list[np.ndarray]:
        """More starting points for the local search, as indices of candidates. A subclass may supply some."""
        return []

    def _options(self, changes: np.ndarray, pick: int, stride: int) -> np.ndarray:
        """The indices of the candidates to try for one cell, about `stride` apart around its `pick`, which comes last.

        `changes` marks where regret differs between adjacent candidates. Of a run with equal regret, only one is tried.
        """
        firsts = np.append(0, np.flatnonzero(changes) + 1)
        middles = (firsts + np.append(firsts[1:], len(changes) + 1) - 1) // 2
        here = np.searchsorted(firsts, pick, "right") - 1
        step = max(1, round(stride * len(firsts) / len(changes)))
        near = (here + step * np.arange(-_REACH, _REACH + 1)).clip(0, len(firsts) - 1)
        return np.append(middles[np.unique(near[near != here])], pick)

    def _improve(self, picks: np.ndarray) -> np.ndarray:
        picks = picks.copy()
        changes = np.abs(np.diff(self.table, axis=1)).max(-1) > 0
        for stride in _STRIDES if changes.size else ():
            for cells in np.array_split(self.random.permutation(len(picks)), -(-len(picks) // _TOGETHER)):
                options = [self._options(changes[cell], picks[cell], stride) for cell in cells]
                tables = [self.table[cell, each] for cell, each in zip(cells, options, strict=True)]
                tables[0] = tables[0] + self.values(picks) - sum(table[-1] for table in tables)  # the other cells
                distances = [np.abs(each - each[-1]) for each in options]
                chosen, _ = Combinations(distances, 4 * self.evaluator.resolution).best(tables)
                picks[cells] = [each[pick] for each, pick in zip(options, chosen, strict=True)]
        return picks

    def choose(self) -> tuple[np.ndarray, float]:
        best = min(self.tried, key=self.worst)
        rival = min(map(self._improve, [best, *self.proposals(best)]), key=self.worst)
        if self.worst(rival) < self.worst(best) - self.least_gain:
            best = rival
            self.tried.append(rival)
        return self.thresholds(best), self.worst(best)
