"""Nature, the planner's opponent: given a rule's thresholds, it finds the states in which regret is largest."""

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

_STATES_PER_ANSWER = 3  # states from each answer that later searches start from


class Query(NamedTuple):
    """A pending request for the worst states of some thresholds, so that several can be answered together."""

    nature: "Nature"
    thresholds: np.ndarray
    claim: float = np.inf


class Nature(ABC):
    """The planner's opponent, which finds the worst states for given thresholds, and caches its answers."""

    over: ClassVar[Over]
    grid: Grid | None = None  # the grid that it searches, if any

    def __init__(self, evaluator: Evaluator, budget: Budget, tolerance: float | None = None) -> None:
        self.evaluator = evaluator
        self.spec = evaluator.spec
        self.tolerance = tolerance or 8 * evaluator.resolution  # how far an answer may be from the true maximum
        self._given_budget = budget
        self._answers: dict[bytes, WorstCase] = {}
        self._learned = StateList.empty(self.spec.cells)

    @cached_property
    def budget(self) -> Budget:
        """The time budget for all its searches together. The clock starts when this is first read."""
        return self._given_budget.start()

    @property
    def choosing(self) -> Budget:
        """The part of the time budget for the searches made while the planner is still choosing thresholds."""
        return self.budget

    def worst_case(self, thresholds: np.ndarray, claim: float = np.inf) -> WorstCase:
        """Find the states in which these thresholds have the largest regret.

        Given the planner's claimed maximum regret, the search may stop at any states that clearly exceed it.
        """
        key = self._key(thresholds)
        self._answers[key] = self._answer(thresholds, claim, self._answers.get(key))
        return self._answers[key]

    def judge(self, thresholds: np.ndarray) -> WorstCase:
        """Find the worst states for the final report, by a search that had no part in choosing the thresholds."""
        return self.worst_case(thresholds)

    def has_judged(self, thresholds: np.ndarray) -> bool:
        """Whether these thresholds have had their full search, so that `judge` can find nothing more."""
        return self._has_final_answer(thresholds)

    def is_certain_of(self, thresholds: np.ndarray) -> bool:
        """Whether a search with other random numbers and more time would find the same maximum regret."""
        return True

    @abstractmethod
    def _answer(self, thresholds: np.ndarray, claim: float, earlier: WorstCase | None) -> WorstCase: ...

    @property
    def answers_together(self) -> bool:
        """Whether answering several queries at once, by `prepare`, saves work. The regrets found are then exact."""
        return False

    def prepare(self, queries: Sequence[Query]) -> None:  # noqa: B027
        """Answer several queries at once and cache the results. Each is to this nature or a `with_welfare` copy."""

    def with_welfare(self, welfare: np.ndarray | Payoffs) -> "Nature":
        """A copy for other known welfare. It shares the model's fits, and starts with no cached answers."""
        return type(self)(self.evaluator.with_welfare(welfare), self._given_budget)

    def _has_final_answer(self, thresholds: np.ndarray) -> bool:
        earlier = self._answers.get(self._key(thresholds))
        return earlier is not None and earlier.is_final

    def _remember(self, thresholds: np.ndarray, answer: WorstCase) -> None:
        self._answers[self._key(thresholds)] = answer

    def _key(self, thresholds: np.ndarray) -> bytes:
        """The cache key of thresholds, equal for those that make the same rule. A classifier predicts only 0 and 1."""
        if self.evaluator.model.rules is None:
            return thresholds.tobytes()
        return decide(np.array([0.0, 1.0]), self.evaluator.cuts(thresholds)[..., None]).tobytes()

    @property
    def known_states(self) -> StateList:
        found = [answer.states[:_STATES_PER_ANSWER] for answer in self._answers.values()]
        return StateList.joined([self._learned, *found])

    def learn(self, states: StateList) -> None:
        """Remember states that were found elsewhere, as candidates for the worst state in later searches."""
        self._learned += states

    def known_worst(self, thresholds: np.ndarray) -> float:
        """The largest regret of these thresholds among the states found so far."""
        return float(self.evaluator.values(self.known_states, thresholds).max())

    def slack(self, claim: float) -> float:
        """The amount by which regret may exceed the planner's claimed maximum and still confirm it."""
        return self.tolerance / 2
