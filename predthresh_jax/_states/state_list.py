"""States as the solvers pass them around."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class StateList:
    """A list of states, as the population's risks and the sampled risks, each `[states, cells]`.

    Welfare is not stored: given these, nature picks each cell's welfare from the options of `Stakes`.
    """

    risks: np.ndarray  # the population's risks
    sampled: np.ndarray  # the risks that samples come from

    @classmethod
    def of(cls, states: "StateList | np.ndarray") -> "StateList":
        """Make a `StateList` from the risks of one state or several, with samples drawn from those same risks."""
        if isinstance(states, StateList):
            return states
        risks = np.atleast_2d(states)
        return cls(risks, risks)

    @classmethod
    def empty(cls, cells: int) -> "StateList":
        return cls.of(np.zeros((0, cells)))

    @classmethod
    def joined(cls, lists: "Iterable[StateList]") -> "StateList":
        parts = list(lists)
        return cls(np.vstack([part.risks for part in parts]), np.vstack([part.sampled for part in parts]))

    def __len__(self) -> int:
        return len(self.risks)

    def __getitem__(self, rows: slice | np.ndarray | list[int]) -> "StateList":
        return StateList(self.risks[rows], self.sampled[rows])

    def __add__(self, other: "StateList") -> "StateList":
        return StateList.joined([self, other])

    @property
    def rows(self) -> np.ndarray:
        """The population and sampled risks side by side, `[states, 2 × cells]`, as a key to tell states apart."""
        return np.hstack([self.risks, self.sampled])

    def unique(self) -> "StateList":
        return self[np.unique(self.rows, axis=0, return_index=True)[1]]
