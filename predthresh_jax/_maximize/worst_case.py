"""What is known of one rule's maximum regret. Every search, proof and tournament passes this one record."""

from typing import NamedTuple

import numpy as np

from predthresh_jax._evaluate.evaluator import Evaluation
from predthresh_jax._states.state_list import StateList

_NEAR_THE_BOUND = 0.9  # a value of at least this fraction of the upper bound shows that a search missed little


class SearchRecord(NamedTuple):
    """How thorough a search was. If few restarts came near the best, it may well have missed a worse state."""

    states: int = 0  # the number of states in which it scored the rule
    has_hardly_run: bool = False
    restarts: int = 0  # the number of restarts whose final states were scored
    near_best: int = 0  # how many of those came near the highest regret


class WorstCase(NamedTuple):
    """A rule's worst states found, with bounds on its maximum regret: at least `value`, and at most `upper`."""

    states: StateList  # worst first
    value: float = 0.0  # the regret in the first state
    std_error: float = 0.0
    upper: float = np.inf  # a proven bound over the whole set
    upper_is_simulated: bool = False  # whether that bound rests on a simulation, and so fails with a tiny chance
    proven: bool = False  # whether both ends are exact, and within the tolerance of each other
    evaluation: Evaluation | None = None  # the source of a reportable value, whose draws played no part in any choice

    # How the work went
    is_final: bool = True  # False if it stopped early because that was enough to refute a claim
    was_cut_short: bool = False  # whether the deadline ended the work
    search: SearchRecord = SearchRecord()
    unconverged: int = 0
    notes: tuple[str, ...] = ()

    @classmethod
    def at(cls, evaluation: Evaluation, upper: float = np.inf) -> "WorstCase":
        """The worst case that consists of one evaluated state, with an optional upper bound."""
        return cls(evaluation.states, upper=upper).evaluated(evaluation)

    @property
    def gap(self) -> float:
        return self.upper - self.value

    @property
    def hardly_searched(self) -> bool:
        """Whether the search tried too few states to rely on, and no bound shows that it missed little."""
        return self.search.has_hardly_run and self.value < _NEAR_THE_BOUND * self.upper

    @property
    def is_simulated(self) -> bool:
        """Whether the value to report was estimated by simulation. It is False until that value has been evaluated."""
        return self.evaluation is not None and self.evaluation.report.draws > 0

    def evaluated(self, evaluation: Evaluation) -> "WorstCase":
        """A copy with this evaluation's state and value. `upper` rises to meet a simulated value that exceeds it."""
        value = round(evaluation.value, 15)
        return self._replace(
            states=evaluation.states,
            value=value,
            std_error=evaluation.std_error,
            upper=max(self.upper, value),
            evaluation=evaluation,
        )

    def bounded(self, upper: float, is_simulated: bool = False) -> "WorstCase":
        """A copy with this upper bound, if it is lower than the present one."""
        return self._replace(upper=upper, upper_is_simulated=is_simulated) if upper < self.upper else self

    def bounded_as(self, other: "WorstCase") -> "WorstCase":
        """A copy with the upper bound of `other`, an earlier result for the same rule, if that is lower."""
        return self.bounded(other.upper, other.upper_is_simulated)

    def noting(self, *notes: str) -> "WorstCase":
        return self._replace(notes=(*self.notes, *notes))
