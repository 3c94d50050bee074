"""States as the solvers pass them around."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class StateList:
    """Each field is `[states, cells]`. Given these, nature picks each cell's welfare from the options of `Stakes`."""

    risks: np.ndarray  # of the population
    sampled: np.ndarray  # the risks that samples come from

    @classmethod
    def of(cls, states: "StateList | np.ndarray") -> "StateList":
        """Plain risks, of one state or several, are sampled as they are."""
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
        """`[states, 2 × cells]`, to tell states apart."""
        return np.hstack([self.risks, self.sampled])

    def unique(self) -> "StateList":
        return self[np.unique(self.rows, axis=0, return_index=True)[1]]
