"""Censored follow-up: outcomes at the horizon, inverse probability of censoring weights, and checks of the data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from predthresh_jax._app.data.words import plural, quote, tidy
from predthresh_jax._app.scores.tally import centred_ranks
from predthresh_jax._errors import InputError

_FEW_FOLLOWED = 10  # warn if fewer people reach the horizon event-free, since they stand for all who were censored
_FEW_EVENTS = 10  # fewer events than this by the horizon suggest that it is in the wrong units
_FEW_OF_THE_EVENTS = 0.02  # so does a smaller share than this of all the events in follow-up
_CLEAR_LEAVING = 3.5  # the critical z of the log-rank test for informative censoring
_MATERIAL_LEAVING = 0.03  # the least gap in mean rank (0 to 1) between the censored and those at risk that matters
_UNLIKELY = 1e-3  # the significance level of the sign test for rows that are start-stop intervals
_ONE_ROW_A_PERSON = (
    "Give one row a person, with the score at the start, the whole length of follow-up and the outcome at its end."
)


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Right-censored follow-up to a horizon, with competing events. The arrays are `[rows]`.

    "Leaving" means censoring: follow-up that ends with no event of any kind.
    """

    name: str  # the name of the column of times
    horizon: float
    times: np.ndarray
    left: np.ndarray  # the number of people whose follow-up ended in censoring
    events: np.ndarray  # the number whose follow-up ended in the event
    competing: np.ndarray  # the number whose follow-up ended in a competing event
    weights: np.ndarray  # the sampling weight of each person in the row

    def __post_init__(self) -> None:
        last = self.times[self.people > 0].max()
        if self.horizon > last:
            raise InputError(
                f"--horizon is {self.horizon:g}, but the longest follow-up in {quote(self.name)} is {tidy(last)}, so "
                "no one shows the risk by then. Choose an earlier horizon, in the same units."
            )

    @cached_property
    def people(self) -> np.ndarray:
        return self.left + self.events + self.competing

    @cached_property
    def censored(self) -> np.ndarray:
        """`[rows]`: the number of people censored before the horizon, whose outcome is not known."""
        return self.left * (self.times < self.horizon)

    @cached_property
    def counts(self) -> np.ndarray:
        """`[2, rows]`: the number of people known to be without the event by the horizon, and the number with it."""
        events = self.events * (self.times <= self.horizon)
        return np.stack([self.people - self.censored - events, events])

    @property
    def prevented(self) -> int:
        """The number of competing events by the horizon."""
        return int(self.competing @ (self.times <= self.horizon))

    @cached_property
    def _time_ranks(self) -> np.ndarray:
        """Each row's index among the distinct follow-up times, with the times truncated at the horizon."""
        return np.unique(np.minimum(self.times, self.horizon), return_inverse=True)[1]

    def _leaving(self, by_row: np.ndarray | float) -> np.ndarray:
        """`[times]`: the weighted sum of `by_row` over the people who are censored at each time."""
        return np.bincount(self._time_ranks, self.weights * self.censored * by_row)

    def _at_risk(self, by_row: np.ndarray | float) -> np.ndarray:
        """`[times]`: the weighted sum of `by_row` over the risk set for censoring at each time.

        An event that is tied with a censoring time was observed, so it counts as the earlier.
        """
        ending = np.bincount(self._time_ranks, self.weights * self.people * by_row)
        later = np.append(ending[:0:-1].cumsum()[::-1], 0)
        return later + self._leaving(by_row)

    @cached_property
    def _hazard_of_leaving(self) -> np.ndarray:
        at_risk = self._at_risk(1.0)
        return self._leaving(1.0) / np.where(at_risk > 0, at_risk, 1)

    def chance_of_staying(self) -> np.ndarray:
        """The Kaplan-Meier probability of being uncensored just before each row's time, or the horizon if earlier.

        Weighting by its inverse gives the Kaplan-Meier risk of the event, or the Aalen-Johansen cumulative incidence if
        there are competing events.
        """
        if not self.censored.any():
            return np.ones(len(self.times))
        return np.append(1, np.cumprod(1 - self._hazard_of_leaving))[self._time_ranks]

    def warnings(self) -> list[str]:
        """Warnings that the horizon is too late (few are followed that long) or too early (few events come by then)."""
        warnings = []
        followed = self.counts[0].sum() - self.prevented
        if self.censored.any() and followed < _FEW_FOLLOWED:
            warnings.append(
                f"Only {followed:.0f} people were followed to the horizon without the event, and they stand for "
                "all who left. The results are fragile: choose an earlier --horizon."
            )
        by_then, ever = self.counts[1].sum(), self.events.sum()
        if by_then < min(max(_FEW_EVENTS, _FEW_OF_THE_EVENTS * ever), ever / 2):
            warnings.append(
                f"Only {by_then:,.0f} of the {plural(int(ever), 'event')} came by the horizon of {tidy(self.horizon)}, "
                f"and {quote(self.name)} runs to {tidy(self.times.max())}. Check that the two are in the same units."
            )
        return warnings

    def on_leaving(self, name: str, trait: np.ndarray) -> list[str]:
        """A warning if censoring depends on the rank of a trait, such as the score, by a log-rank test for trend."""
        if not self.censored.any():
            return []
        ranks = centred_ranks(trait, self.weights * self.people)
        at_risk = self._at_risk(1.0).clip(np.finfo(float).tiny)
        means = self._at_risk(ranks) / at_risk
        spreads = (self._at_risk(ranks**2) / at_risk - means**2).clip(0)
        excess = self._leaving(ranks).sum() - self._leaving(1.0) @ means
        variance = self._leaving(self.weights) @ (spreads * (1 - self._hazard_of_leaving))
        if abs(excess) <= max(_CLEAR_LEAVING * np.sqrt(variance), _MATERIAL_LEAVING * self._leaving(1.0).sum()):
            return []
        return [
            f"Leaving before the horizon follows {name}: people with {'higher' if excess > 0 else 'lower'} values "
            "left sooner, by more than chance explains. The weights assume that censoring is the same for all, so the "
            "risks may be biased. Choose a horizon by which few had left."
        ]

    def check_rows_of_one_person(self, persons: np.ndarray) -> list[str]:
        """Refuse follow-up that is split into start-stop intervals, and return a warning if it only may be.

        The times of such rows rise within each person, and only the last row can have an event.
        """
        in_file_order = np.argsort(persons, kind="stable")
        has_next = np.diff(persons[in_file_order]) == 0
        if not has_next.any():
            return []
        by_time = np.lexsort([self.times, persons])
        if (np.diff(self.times[by_time])[has_next] == 0).any():
            return []
        ended = (self.events + self.competing)[by_time]
        is_sorted = (by_time == in_file_order).all()
        has_early_events = ended[:-1][has_next].any()
        # By chance, each such sign would point this way at most half of the time.
        signs = is_sorted * has_next.sum() + (not has_early_events) * ended[1:][has_next].sum()
        if 0.5**signs > _UNLIKELY:
            return []
        found = f"The rows look like follow-up that is split into start-stop intervals, as {quote(self.name)} differs"
        if has_early_events:
            return [f"{found} and rises within each person. If so, these results are wrong. {_ONE_ROW_A_PERSON}"]
        raise InputError(
            f"{found} within each person and only their last row has an event. Each earlier row would count as "
            f"someone who left. {_ONE_ROW_A_PERSON}"
        )
