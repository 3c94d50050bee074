"""Nature, the planner's opponent, who answers thresholds with their worst states."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from predthresh_jax._devices import clock
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._maximize.bracket import Restarts
from predthresh_jax.kernels._regret import decide

_STATES_PER_ANSWER = 3  # that later questions start from


class WorstCase(NamedTuple):
    states: np.ndarray  # [states, cells], worst first
    value: float  # of the first, as it was ranked
    upper: float | None = None  # proven, over the whole set
    unconverged: int = 0
    is_final: bool = True  # False if the work stopped early because that was enough to refute a claim
    restarts: Restarts = Restarts()


class Query(NamedTuple):
    """A call of `worst_case` that is about to be made."""

    nature: "Nature"
    thresholds: np.ndarray
    claim: float = np.inf


class Nature(ABC):
    """It remembers its answers, so asking again costs little."""

    over: ClassVar[str]  # "grid" or "set"

    def __init__(self, evaluator: Evaluator, seconds: float, tolerance: float | None = None) -> None:
        self.evaluator, self.spec = evaluator, evaluator.spec
        self.tolerance = tolerance or 8 * evaluator.resolution  # how far an answer may be from the true maximum
        self.seconds = seconds  # for all its answers
        self._answers: dict[bytes, WorstCase] = {}
        self._started: float | None = None

    def worst_case(self, thresholds: np.ndarray, claim: float = np.inf) -> WorstCase:
        """The worst states. Given a planner's `claim` of the maximum, any that clearly refute it will do."""
        self._started = self._started or clock.now()
        key = self._key(thresholds)
        self._answers[key] = self._answer(thresholds, claim, self._answers.get(key))
        return self._answers[key]

    @abstractmethod
    def _answer(self, thresholds: np.ndarray, claim: float, earlier: WorstCase | None) -> WorstCase: ...

    @property
    def answers_together(self) -> bool:
        """Whether `prepare` saves work. The values of its answers are then exact."""
        return False

    def prepare(self, queries: Sequence[Query]) -> None:  # noqa: B027
        """Do at once the work for queries to this nature, and to those that `with_welfare` made of it."""

    def with_welfare(self, welfare: np.ndarray) -> "Nature":
        """For other known welfare. It shares the fits, and starts with no answers."""
        return type(self)(self.evaluator.with_welfare(welfare), self.seconds)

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
    def known_states(self) -> np.ndarray:
        found = [answer.states[:_STATES_PER_ANSWER] for answer in self._answers.values()]
        return np.vstack([np.zeros((0, self.spec.state_length)), *found])

    @property
    def seconds_left(self) -> float:
        """The clock starts with the first question."""
        return self.seconds - (clock.now() - self._started if self._started else 0)

    def slack(self, claim: float) -> float:
        """By how much regret may exceed a planner's claim and still confirm it."""
        return self.tolerance / 2
