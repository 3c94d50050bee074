"""The best thresholds among candidates, without a table of states × threshold vectors."""

import math
import time
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from predthresh_jax._errors import TooLargeError
from predthresh_jax._problem import checks
from predthresh_jax._problem.problem import Problem
from predthresh_jax._solvers.engine import Engine
from predthresh_jax._solvers.game import Nature, Planner, play

MOST_VECTORS = 20_000_000


class Combinations:
    """Exactly minimise, over one pick for each part, the largest Σ_part table[part][pick, state].

    Every combination keeps a lower bound from a few states. The least is checked against all states, and
    its worst one joins the few. Among equally good combinations, the least total `distance` wins.
    """

    def __init__(self, distances: Sequence[np.ndarray], tolerance: float) -> None:
        self.shape, self.tolerance = tuple(map(len, distances)), tolerance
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


class Ladder:
    """A planner's knowledge: regret by cell, for each of `rungs[cells, rungs]` in each state added."""

    def __init__(self, engine: Engine, rungs: np.ndarray, states: np.ndarray) -> None:
        self.engine, self.rungs = engine, rungs
        self.table, self.states = np.zeros((*rungs.shape, 0)), states[:0]
        self.distance = np.abs(rungs - engine.problem._best_thresholds[:, None]).clip(0, 3)
        self._seen: set[bytes] = set()
        self.add(states)

    def add(self, states: np.ndarray) -> None:
        new = {state.tobytes(): state for state in states if state.tobytes() not in self._seen}
        self._seen.update(new)
        if new:
            states = np.array(list(new.values()))
            self.table = np.concatenate([self.table, self.engine.table(states, self.rungs)], -1)
            self.states = np.vstack([self.states, states])

    def picks(self, thresholds: np.ndarray) -> np.ndarray:
        """The nearest rungs."""
        return np.abs(self.rungs.clip(-9, 9) - thresholds.clip(-9, 9)[:, None]).argmin(1)

    def values(self, picks: Any) -> np.ndarray:
        return self.table[np.arange(len(self.rungs)), picks].sum(0)

    def thresholds(self, picks: Any) -> np.ndarray:
        return self.rungs[np.arange(len(self.rungs)), picks]

    def value(self, rule: np.ndarray) -> float:
        return float(self.values(self.picks(rule)).max(initial=0))


class _Candidates(Ladder):
    def __init__(self, nature: Nature, candidates: np.ndarray, common: bool) -> None:
        super().__init__(nature.engine, candidates, nature.known_states())
        self.common = common
        distances = self.distance.sum(0)[None] if common else self.distance
        self.combinations = Combinations(list(distances), 4 * self.engine.quantum)

    def choose(self) -> tuple[np.ndarray, float]:
        picks, claim = self.combinations.best(list(self.table.sum(0)[None] if self.common else self.table))
        return self.thresholds(picks), claim


def candidates_of(problem: Problem, candidates: Any) -> np.ndarray:
    """`[cells, candidates]`."""
    if candidates is None:
        candidates = np.arange(1, 10) / 10 if problem._welfare_known else np.arange(5, 16) / 10
    checked = checks.in_range("candidates", candidates, problem._highest_threshold, infinite=True)
    return np.tile(np.unique(checked), (problem.cells, 1))


def can_list(candidates: np.ndarray) -> bool:
    return candidates.shape[1] ** len(candidates) <= MOST_VECTORS


def refuse_too_many(candidates: np.ndarray) -> None:
    if not can_list(candidates):
        cells, count = candidates.shape
        raise TooLargeError(
            f"{count} candidates for each of {cells} cells are {checks.magnitude(count**cells)} threshold vectors; "
            f"the limit is {MOST_VECTORS:,}. Use search_thresholds, fewer candidates, or common=True."
        )


def candidate_notes(problem: Problem) -> list[str]:
    """For the default candidates, which stop at 0.1 and 0.9."""
    best = problem._best_thresholds[problem.shares > 0]
    far = best[np.abs(best - 0.5) > 0.4 + 1e-9]
    if not problem._welfare_known or not far.size:
        return []
    room = min(far[0], 1 - far[0])
    example = ", ".join(f"{far[0] + room * step:.3g}" for step in (-0.5, -0.25, 0, 0.25, 0.5))
    return [
        f"The default candidates, 0.1 to 0.9, are too coarse for the break-even risk {far[0]:.3g}, so other "
        f"thresholds may be far better. Set candidates=[{example}], or use search_thresholds."
    ]


def play_thresholds(
    planner: Planner, nature: Nature, rounds: float = np.inf, deadline: float = np.inf
) -> tuple[np.ndarray, list[str]]:
    """The planner's final thresholds, and a note if time or rounds ran out first."""
    deadline = min(deadline, nature.deadline)
    thresholds, finished = play(
        planner, nature, nature.slack, lambda done: done < rounds and time.monotonic() < deadline
    )
    return thresholds, [] if finished else ["Time ran out, so other thresholds may be better. Raise time_limit."]


def best_candidates(
    nature: Nature, candidates: np.ndarray, common: bool, rounds: float = np.inf
) -> tuple[np.ndarray, list[str]]:
    return play_thresholds(_Candidates(nature, candidates, common), nature, rounds)
