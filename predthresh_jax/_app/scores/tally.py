"""The people and events at each value of a score, and what they show of the risks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

ONE_SIDE = 1 / 40  # the chance of an error on each side of a statement that holds at 95%
_LIMIT_STEPS = 3  # toward a limit whose own risk sets the weights' effect
_BEYOND_DOUBT = 30  # log Bayes factor, from which it need not be exact


def _ratio(top: np.ndarray, bottom: np.ndarray, otherwise: float) -> np.ndarray:
    return np.divide(top, bottom, out=np.full(np.shape(top), otherwise), where=bottom > 0)


def centred_ranks(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The share of the weight below each value, with ties counted half, less a half."""
    places = np.unique(values, return_inverse=True)[1]
    at_each = np.bincount(places, weights)
    return ((at_each.cumsum() - at_each / 2) / at_each.sum() - 0.5)[places]


class Hefts(NamedTuple):
    """The weight that moves with one outcome, on average, among people without the event and among those with it.

    It is 1 in a plain sample. Otherwise it is a person's weight, in all of their rows.
    """

    others: Any = 1.0
    events: Any = 1.0

    def at(self, risk: Any) -> Any:
        """How many times larger a frequency's variance is at this risk than its weight alone implies."""
        return risk * self.others + (1 - risk) * self.events


class Tally(NamedTuple):
    """In a sample with weights, `people` and `events` are sums of weights."""

    values: np.ndarray  # in increasing order, and each with someone
    people: np.ndarray
    events: np.ndarray
    squares: np.ndarray | None = None  # [2, values]: weight × heft, without the event and with it. None if all are 1.

    @classmethod
    def of(cls, scores: np.ndarray, people: np.ndarray, events: np.ndarray, hefts: np.ndarray | None = None) -> "Tally":
        """From rows in any order."""
        squares = None if hefts is None else hefts * np.stack([people - events, events])
        return cls(scores, people, events, squares).merged()

    @classmethod
    def joined(cls, parts: Sequence["Tally"]) -> "Tally":
        columns = zip(*parts, strict=True)
        return cls(*(None if each[0] is None else np.concatenate(each, -1) for each in columns)).merged()  # type: ignore[arg-type]

    def merged(self) -> "Tally":
        """With each value once, in order, and none that no one has."""
        has_people = self.people > 0
        values, places = np.unique(self.values[has_people], return_inverse=True)

        def summed(by_row: np.ndarray) -> np.ndarray:
            return np.bincount(places, by_row[has_people])

        squares = None if self.squares is None else np.stack([summed(each) for each in self.squares])
        return Tally(values, summed(self.people), summed(self.events), squares)

    def grouped(self, groups: np.ndarray) -> "Tally":
        """With each value's number in `groups` for its score."""
        return self._replace(values=groups).merged()

    @property
    def by_outcome(self) -> np.ndarray:
        """`[2, values]`: those without the event, and those with it."""
        return np.stack([(self.people - self.events).clip(0), self.events])

    @property
    def all_squares(self) -> np.ndarray:
        return self.by_outcome if self.squares is None else self.squares

    @property
    def effective_people(self) -> float:
        """In a plain sample whose mean would be as precise (Kish, 1965)."""
        return float(self.people.sum() ** 2 / self.all_squares.sum())

    def hefts_of(self, by_outcome: np.ndarray, squares: np.ndarray) -> Hefts:
        """For runs of values with these sums, each `[2, runs]`.

        A run may have few events or none. So each outcome's heft is at least its usual one, scaled to the run.
        """
        if self.squares is None:
            return Hefts()
        overall = self.squares.sum() / self.people.sum()
        usual = _ratio(self.squares.sum(1), self.by_outcome.sum(1), overall)
        scale = _ratio(squares.sum(0), usual @ by_outcome, 1.0)
        return Hefts(*np.maximum(np.outer(usual, scale), _ratio(squares, by_outcome, 0.0)))

    def risk_limits(self, by_outcome: np.ndarray, squares: np.ndarray, chance: float) -> tuple[np.ndarray, np.ndarray]:
        """Clopper and Pearson's limits for the risks of runs with these sums. Each fails with that chance."""
        from scipy.special import betaincinv

        hefts = self.hefts_of(by_outcome, squares)
        low = high = by_outcome[1] / by_outcome.sum(0)
        for _ in range(_LIMIT_STEPS):
            others, events = by_outcome / hefts.at(low)
            low = np.minimum(low, np.nan_to_num(betaincinv(events, others + 1, chance), nan=0))
            others, events = by_outcome / hefts.at(high)
            high = np.maximum(high, np.nan_to_num(betaincinv(events + 1, others, 1 - chance), nan=1))
        return low, high

    @property
    def holds_risks(self) -> bool:
        return bool(self.values[0] >= 0 and self.values[-1] <= 1)

    def _rank_sum(self) -> tuple[float, float]:
        """Of the events, about its mean if the score means nothing, and its variance then."""
        everyone = self.people.sum()
        events = self.events.sum()
        ranks = self.people.cumsum() - self.people / 2 - everyone / 2
        variance = events * (everyone - events) / max(everyone - 1, 1) * (self.people @ ranks**2) / everyone
        if self.squares is not None:
            errors = np.array([events, everyone - events]) / everyone  # of each outcome, from the overall risk
            variance = errors**2 @ self.squares @ ranks**2
        return float(self.events @ ranks), float(variance)

    @property
    def auc(self) -> float:
        """The chance that a person with the event has the higher score than one without, where a tie counts half."""
        pairs = self.events.sum() * (self.people - self.events).sum()
        return 0.5 + self._rank_sum()[0] / pairs if pairs else 0.5

    @property
    def trend(self) -> float:
        """The standard errors by which `auc` is above 1/2."""
        excess, variance = self._rank_sum()
        return excess / np.sqrt(variance) if variance else 0.0

    def on_scale_of(self, scores: np.ndarray, people: np.ndarray) -> "Tally":
        """With other scores, in the proportions of `people`, which are handed out by rank. Outcomes keep their order.

        Out-of-fold scores split people whom the final fit cannot tell apart. On the final fit's scale they are tied
        again, so a cut treats as many of them as it says.
        """
        other = Tally.of(scores, people, 0 * people)
        people_so_far = other.people.cumsum() * (self.people.sum() / other.people.sum())

        def so_far(by_value: np.ndarray) -> np.ndarray:
            return np.interp(people_so_far, np.append(0, self.people.cumsum()), np.append(0, by_value.cumsum()))

        if self.squares is None:  # in whole people
            people_so_far = np.round(people_so_far)
            sums = [people_so_far, np.floor(so_far(self.events) + 0.5)]
        else:
            sums = [people_so_far, so_far(self.events), np.stack([so_far(each) for each in self.squares])]
        people, events, *squares = (np.diff(each, prepend=0).clip(0) for each in sums)
        return Tally(other.values, people, np.minimum(events, people), *squares).merged()  # rounding can add events

    def groups(self, count: int) -> np.ndarray:
        """`[values]`: about so many runs of values with equally many people, numbered in order."""
        middles = (self.people.cumsum() - self.people / 2) / self.people.sum()
        return np.unique((middles * count).astype(int), return_inverse=True)[1]


def evidence_of_more(events: np.ndarray, people: np.ndarray, risk: float) -> np.ndarray:
    """The log Bayes factor for a higher risk than this, with an even prior on those.

    If no one's risk is higher, the factor is a supermartingale as people are added. So it reaches 40 in at most 1 of 40
    samples, however many points are looked at (Ville, 1939).
    """
    from scipy.special import betainc, betaln

    evidence = np.full(len(events), -np.inf)
    is_high = events > risk * people
    events, others = events[is_high], (people - events)[is_high]
    for_any = betaln(events + 1, others + 1) - events * np.log(risk) - (others + 1) * np.log1p(-risk)
    matters = for_any < _BEYOND_DOUBT
    for_any[matters] += np.log(betainc(others[matters] + 1, events[matters] + 1, 1 - risk))
    evidence[is_high] = for_any
    return evidence


def evidence_of_less(events: np.ndarray, people: np.ndarray, risk: float) -> np.ndarray:
    return evidence_of_more(people - events, people, 1 - risk)


def is_on_both_sides(tally: Tally, break_even: float) -> bool:
    """Whether the people at one end of the scores are clearly on the other side of break-even from the whole."""
    evidence = evidence_of_less if tally.events.sum() > break_even * tally.people.sum() else evidence_of_more
    ends = [(tally.events[::step].cumsum(), tally.people[::step].cumsum()) for step in (1, -1)]
    return any((evidence(events, people, break_even) >= -np.log(ONE_SIDE)).any() for events, people in ends)
