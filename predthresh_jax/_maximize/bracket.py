"""Where the proofs and the search work on one rule: they offer it states, and bounds."""

from functools import partial

import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._evaluate.samplers.base import Draws
from predthresh_jax._maximize.polish import NEARBY, polished
from predthresh_jax._maximize.worst_case import WorstCase
from predthresh_jax._states.state_list import StateList

_KEPT = 8  # states
_SPACING = 0.02  # of the range of all risks: states nearer than this count as one


class Bracket:
    """It narrows what is `found`, whose value is always the evaluator's own regret, and whose bound is always proven.

    The budget is for the proofs. A caller that only needs to know that regret is well above `floor` lets them stop
    sooner. A simulation compares states on `draws`.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        thresholds: np.ndarray,
        tolerance: float,
        budget: Budget,
        floor: float = np.inf,
        draws: Draws | None = None,
    ) -> None:
        self.evaluator = evaluator
        self.thresholds = thresholds
        self.budget = budget
        self.region = evaluator.spec.convex_set()
        self.rounding = evaluator.rounding
        self.found = WorstCase(StateList.empty(evaluator.spec.cells))
        self._values = np.zeros(0)  # in each of its states
        self._tolerance = tolerance
        self._floor = floor
        self._draws = draws

    @property
    def states(self) -> StateList:
        return self.found.states

    @property
    def lower(self) -> float:
        return self.found.value

    @property
    def upper(self) -> float:
        return self.found.upper

    @property
    def tolerance(self) -> float:
        return max(self._tolerance, (self.lower - self._floor) / 4)

    @property
    def is_closed(self) -> bool:
        return bool(len(self.states)) and self.upper - self.lower <= self.tolerance

    @property
    def is_done(self) -> bool:
        return self.is_closed or self.budget.must_stop()

    def offer(self, states: StateList) -> None:
        """Evaluate states of the set, and keep the worst few that differ."""
        if not len(states):
            return
        values = np.append(self._values, self.evaluator.values(states, self.thresholds, self._draws))
        states = self.states + states
        kept = distinct(states.rows, values, _KEPT, _SPACING * np.ptp(states.rows))
        self._values = values[kept]
        self.found = self.found._replace(states=states[kept], value=float(self._values[0]))

    def offer_near(self, risks: np.ndarray) -> None:
        """The same for `risks[states, cells]` that may lie outside the set."""
        self.offer(self.evaluator.spec.space.states_near(risks))

    def polish(self) -> None:
        """Reach the maximum that is nearest to the worst state. It is for exact values."""
        space = self.evaluator.spec.space
        score = partial(self.evaluator.values, thresholds=self.thresholds)
        start = space.points_of(self.states[:1])
        self.offer(space.states(polished(space, score, start, NEARBY, np.random.default_rng(0), self.budget)))

    def prove(self, upper: float, is_simulated: bool = False) -> None:
        self.found = self.found.bounded(float(upper) + self.rounding, is_simulated)


def distinct(rows: np.ndarray, values: np.ndarray, keep: int, spacing: np.ndarray | float) -> np.ndarray:
    """The numbers of the rows of highest value, leaving out those within `spacing` of a higher one in every column."""
    order = np.argsort(-values, kind="stable")
    kept: list[int] = []
    while len(order) and len(kept) < keep:
        kept.append(order[0])
        order = order[(np.abs(rows[order] - rows[order[0]]) > spacing).any(1)]
    return np.array(kept, int)
