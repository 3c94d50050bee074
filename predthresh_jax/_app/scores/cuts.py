"""Every cut of a score. The best in the data is the empirical-welfare rule, on a line with a cell for each value."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from predthresh_jax._app.scores.tally import EVIDENCE, Tally, evidence_of_less, evidence_of_more
from predthresh_jax._errors import InputError

_TIE = 1e-10  # of the gain from treating everyone at a risk of 1
_FEWEST_DIGITS, _MOST_DIGITS = 3, 17


def checked_capacity(name: str, capacity: object) -> float:
    """None is no limit."""
    if capacity is None:
        return 1.0
    given = np.asarray(capacity)
    if given.ndim == 0 and given.dtype.kind in "iuf":
        share = float(str(given))  # widened directly, a float32 0.7 would be less than 7 in 10
        if 0 < share <= 1:
            return share
        hint = f" If {share:g} is a percentage, write {share / 100:g}." if 1 < share <= 100 else ""
        raise InputError(f"{name} is {share:g}; it must be a share of the people, above 0 and at most 1.{hint}")
    raise InputError(f"{name} is {capacity!r}; it must be one number, the largest share of the people that gets B.")


def _short_number(above: float, at_most: float) -> float:
    """`at_most` to few digits, which separate the same values."""
    rounded = (float(f"{at_most:.{digits}g}") for digits in range(_FEWEST_DIGITS, _MOST_DIGITS + 1))
    return next(number for number in rounded if above < number <= at_most)


@dataclass(frozen=True, eq=False)
class Cuts:
    """Cut k gives B to the k riskiest values of the score, so there is one more cut than values."""

    tally: Tally
    break_even: float
    rises: bool = True  # whether risk rises with the score
    capacity: float = 1.0

    def riskiest_first(self, by_value: np.ndarray) -> np.ndarray:
        return by_value[::-1] if self.rises else by_value

    @cached_property
    def people(self) -> np.ndarray:
        """`[cuts]`: those who get B."""
        return np.append(0, self.riskiest_first(self.tally.people).cumsum())

    @cached_property
    def events(self) -> np.ndarray:
        return np.append(0, self.riskiest_first(self.tally.events).cumsum())

    @cached_property
    def gains(self) -> np.ndarray:
        """`[cuts]`: over A for everyone, for each person, where B gains the risk less break-even."""
        return (self.events - self.break_even * self.people) / self.people[-1]

    @cached_property
    def widest(self) -> int:
        """The last cut within the capacity."""
        return int(np.searchsorted(self.people / self.people[-1], self.capacity + _TIE, "right")) - 1

    def best_up_to(self, last: int) -> int:
        """Of equally good cuts, the one that treats fewest."""
        gains = self.gains[: last + 1]
        return int((gains >= gains.max() - _TIE).argmax())

    @cached_property
    def best(self) -> int:
        return self.best_up_to(self.widest)

    @cached_property
    def plausible(self) -> tuple[int, int]:
        """The first and the last cut that may be the best for the true risks, at 95%, if the score orders them.

        Beyond the true best cut all risks are on one side of break-even. So a cut is ruled out if the people between it
        and the best one in the data are clearly on the other side.
        """
        best, stop = self.best, self.widest + 1
        people, events = (np.abs(each[:stop] - each[best]) for each in (self.people, self.events))
        if_narrower = evidence_of_more(events[:best], people[:best], self.break_even)
        if_wider = evidence_of_less(events[best:], people[best:], self.break_even)
        stands = np.flatnonzero(np.append(if_narrower, if_wider) < EVIDENCE)
        return int(stands[0]), int(stands[-1])

    def edge(self, cut: int) -> float:
        """The score from which a cut gives B, or below which it does if risk falls. Infinite for all and for none."""
        values = self.tally.values
        below = len(values) - cut if self.rises else cut
        if below in (0, len(values)):
            return np.inf if below else -np.inf
        return _short_number(values[below - 1], values[below])

    def treats(self, scores: np.ndarray) -> np.ndarray:
        """Whether the best cut gives them B."""
        return (scores >= self.edge(self.best)) == self.rises

    @property
    def at_break_even(self) -> int | None:
        """The cut that takes the score at its word, if it can be a risk."""
        if not (self.rises and self.tally.holds_risks):
            return None
        return int((self.tally.values >= self.break_even).sum())
