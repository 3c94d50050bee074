"""What is known of one rule's maximum regret. Every search, proof and tournament passes this one record."""

from typing import NamedTuple

import numpy as np

from predthresh_jax._evaluate.evaluator import Evaluation
from predthresh_jax._states.state_list import StateList

_NEAR_THE_BOUND = 0.9


class SearchRecord(NamedTuple):
    """How thorough a search was. If few restarts came near the best, it may well have missed a worse state."""

    states: int = 0  # in which it scored the rule
    has_hardly_run: bool = False
    restarts: int = 0  # whose ends were scored
    near_best: int = 0


class WorstCase(NamedTuple):
    """The maximum is at least `value`, and at most `upper`."""

    states: StateList  # worst first
    value: float = 0.0  # the regret in the first
    std_error: float = 0.0
    upper: float = np.inf  # proven, over the whole set
    upper_is_simulated: bool = False  # in part, so that it fails with a tiny chance
    proven: bool = False  # whether both ends are exact, and within the tolerance of each other
    evaluation: Evaluation | None = None  # behind a value that may be reported, since its draws have chosen nothing

    # How the work went
    is_final: bool = True  # False if it stopped early because that was enough to refute a claim
    was_cut_short: bool = False  # by the clock
    search: SearchRecord = SearchRecord()
    unconverged: int = 0
    notes: tuple[str, ...] = ()

    @classmethod
    def at(cls, evaluation: Evaluation, upper: float = np.inf) -> "WorstCase":
        """From one state alone."""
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
        """Of a value that may be reported."""
        return self.evaluation is not None and self.evaluation.report.draws > 0

    def evaluated(self, evaluation: Evaluation) -> "WorstCase":
        """With the value to report. A simulated one may pass the bound by chance, which then rises to meet it."""
        value = round(evaluation.value, 15)
        return self._replace(
            states=evaluation.states,
            value=value,
            std_error=evaluation.std_error,
            upper=max(self.upper, value),
            evaluation=evaluation,
        )

    def bounded(self, upper: float, is_simulated: bool = False) -> "WorstCase":
        """With that bound, if it is the lower."""
        return self._replace(upper=upper, upper_is_simulated=is_simulated) if upper < self.upper else self

    def bounded_as(self, other: "WorstCase") -> "WorstCase":
        """With the bound that was proven for the same rule before, if it is the lower."""
        return self.bounded(other.upper, other.upper_is_simulated)

    def noting(self, *notes: str) -> "WorstCase":
        return self._replace(notes=(*self.notes, *notes))
