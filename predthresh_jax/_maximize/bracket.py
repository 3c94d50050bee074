"""The lower and upper bounds on one rule's maximum regret, which the proofs and the search tighten together."""

from functools import partial

import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._evaluate.samplers.base import Draws
from predthresh_jax._maximize.polish import NEARBY, polished
from predthresh_jax._maximize.worst_case import WorstCase
from predthresh_jax._states.state_list import StateList

_KEPT = 8  # the most states that a bracket keeps
_SPACING = 0.02  # states nearer than this fraction of the range of all risks count as one


class Bracket:
    """Lower and upper bounds on one rule's maximum regret, which are tightened in place and kept in `found`.

    The lower bound is the regret in the worst state tried so far, simulated on `draws` if need be. The upper is always
    proven, within `budget`. A caller that only needs to know that regret is well above `floor` lets proofs stop sooner.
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
        self._values = np.zeros(0)  # the regret in each of the states found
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
        """The gap between the bounds at which work stops. It widens once regret far exceeds the level to be refuted."""
        return max(self._tolerance, (self.lower - self._floor) / 4)

    @property
    def is_closed(self) -> bool:
        return bool(len(self.states)) and self.upper - self.lower <= self.tolerance

    @property
    def is_done(self) -> bool:
        return self.is_closed or self.budget.must_stop()

    def offer(self, states: StateList) -> None:
        """Evaluate regret in these states of the set, and keep the worst few distinct states seen so far."""
        if not len(states):
            return
        values = np.append(self._values, self.evaluator.values(states, self.thresholds, self._draws))
        states = self.states + states
        kept = distinct(states.rows, values, _KEPT, _SPACING * np.ptp(states.rows))
        self._values = values[kept]
        self.found = self.found._replace(states=states[kept], value=float(self._values[0]))

    def offer_near(self, risks: np.ndarray) -> None:
        """Move `risks[states, cells]` into the set, and evaluate them as candidates for the worst state."""
        self.offer(self.evaluator.spec.space.states_near(risks))

    def polish(self) -> None:
        """Raise the lower bound by a local search from the worst state found. Regret must be exact, not simulated."""
        space = self.evaluator.spec.space
        score = partial(self.evaluator.values, thresholds=self.thresholds)
        start = space.points_of(self.states[:1])
        self.offer(space.states(polished(space, score, start, NEARBY, np.random.default_rng(0), self.budget)))

    def prove(self, upper: float, is_simulated: bool = False) -> None:
        """Record a proven upper bound, plus an allowance for rounding, if it is the lowest so far."""
        self.found = self.found.bounded(float(upper) + self.rounding, is_simulated)


def distinct(rows: np.ndarray, values: np.ndarray, keep: int, spacing: np.ndarray | float) -> np.ndarray:
    """The indices of up to `keep` rows of highest value, skipping any within `spacing` of a kept one in all columns."""
    order = np.argsort(-values, kind="stable")
    kept: list[int] = []
    while len(order) and len(kept) < keep:
        kept.append(order[0])
        order = order[(np.abs(rows[order] - rows[order[0]]) > spacing).any(1)]
    return np.array(kept, int)
