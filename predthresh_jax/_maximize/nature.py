"""Nature, the planner's opponent, who answers thresholds with their worst states."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._evaluate.chunks import Grid
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._maximize.worst_case import WorstCase
from predthresh_jax._problem.welfare import Payoffs
from predthresh_jax._states.state_list import StateList
from predthresh_jax._types import Over
from predthresh_jax.kernels._regret import decide

_STATES_PER_ANSWER = 3  # that later questions start from


class Query(NamedTuple):
    """A call of `worst_case` that is about to be made."""

    nature: "Nature"
    thresholds: np.ndarray
    claim: float = np.inf


class Nature(ABC):
    """It remembers its answers, so asking again costs little."""

    over: ClassVar[Over]
    grid: Grid | None = None  # that it sweeps

    def __init__(self, evaluator: Evaluator, budget: Budget, tolerance: float | None = None) -> None:
        self.evaluator = evaluator
        self.spec = evaluator.spec
        self.tolerance = tolerance or 8 * evaluator.resolution  # how far an answer may be from the true maximum
        self._given_budget = budget
        self._answers: dict[bytes, WorstCase] = {}
        self._learned = StateList.empty(self.spec.cells)

    @cached_property
    def budget(self) -> Budget:
        """For all its answers. It starts when it is first needed."""
        return self._given_budget.start()

    @property
    def choosing(self) -> Budget:
        """The part of it for a planner's questions."""
        return self.budget

    def worst_case(self, thresholds: np.ndarray, claim: float = np.inf) -> WorstCase:
        """The worst states. Given a planner's `claim` of the maximum, any that clearly refute it will do."""
        key = self._key(thresholds)
        self._answers[key] = self._answer(thresholds, claim, self._answers.get(key))
        return self._answers[key]

    def judge(self, thresholds: np.ndarray) -> WorstCase:
        """The worst states for a verdict, found in a way that had no part in choosing the thresholds."""
        return self.worst_case(thresholds)

    def has_judged(self, thresholds: np.ndarray) -> bool:
        """Whether `judge` can find nothing more."""
        return self._has_final_answer(thresholds)

    def is_certain_of(self, thresholds: np.ndarray) -> bool:
        """Whether another nature, with other random numbers and more time, would give the same verdict."""
        return True

    @abstractmethod
    def _answer(self, thresholds: np.ndarray, claim: float, earlier: WorstCase | None) -> WorstCase: ...

    @property
    def answers_together(self) -> bool:
        """Whether `prepare` saves work. The values of its answers are then exact."""
        return False

    def prepare(self, queries: Sequence[Query]) -> None:  # noqa: B027
        """Do at once the work for queries to this nature, and to those that `with_welfare` made of it."""

    def with_welfare(self, welfare: np.ndarray | Payoffs) -> "Nature":
        """For other known welfare. It shares the fits, and starts with no answers."""
        return type(self)(self.evaluator.with_welfare(welfare), self._given_budget)

    def _has_final_answer(self, thresholds: np.ndarray) -> bool:
        earlier = self._answers.get(self._key(thresholds))
        return earlier is not None and earlier.is_final

    def _remember(self, thresholds: np.ndarray, answer: WorstCase) -> None:
        self._answers[self._key(thresholds)] = answer

    def _key(self, thresholds: np.ndarray) -> bytes:
        """The same for thresholds that make the same rule. A classifier predicts only 0 and 1."""
        if self.evaluator.model.rules is None:
            return thresholds.tobytes()
        return decide(np.array([0.0, 1.0]), self.evaluator.cuts(thresholds)[..., None]).tobytes()

    @property
    def known_states(self) -> StateList:
        found = [answer.states[:_STATES_PER_ANSWER] for answer in self._answers.values()]
        return StateList.joined([self._learned, *found])

    def learn(self, states: StateList) -> None:
        """States that were found for other rules, and may be bad for these too."""
        self._learned += states

    def known_worst(self, thresholds: np.ndarray) -> float:
        """The largest regret in the states found so far."""
        return float(self.evaluator.values(self.known_states, thresholds).max())

    def slack(self, claim: float) -> float:
        """By how much regret may exceed a planner's claim and still confirm it."""
        return self.tolerance / 2
