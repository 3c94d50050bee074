"""The people and events at each value of a score, and what they show of the risks."""

from typing import NamedTuple

import numpy as np

EVIDENCE = np.log(40)  # which chance reaches in at most 1 of 40 samples, so that two sides together hold at 95%


class Tally(NamedTuple):
    values: np.ndarray  # in increasing order, and each with someone
    people: np.ndarray
    events: np.ndarray

    @classmethod
    def of(cls, scores: np.ndarray, people: np.ndarray, events: np.ndarray) -> "Tally":
        """From rows in any order."""
        has_people = people > 0
        values, places = np.unique(scores[has_people], return_inverse=True)
        return cls(values, np.bincount(places, people[has_people]), np.bincount(places, events[has_people]))

    @property
    def holds_risks(self) -> bool:
        return bool(self.values[0] >= 0 and self.values[-1] <= 1)

    def _rank_sum(self) -> tuple[float, float]:
        """Of the events, about its mean if the score means nothing, and its variance then."""
        everyone, events = self.people.sum(), self.events.sum()
        ranks = self.people.cumsum() - self.people / 2 - everyone / 2
        variance = events * (everyone - events) / max(everyone - 1, 1) * (self.people @ ranks**2) / everyone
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
        """With other scores for the same people, which are handed out by rank. The outcomes keep their order.

        Out-of-fold scores split people whom the final fit cannot tell apart. On the final fit's scale they are tied
        again, so a cut treats as many of them as it says.
        """
        other = Tally.of(scores, people, 0 * people)
        so_far = np.interp(
            other.people.cumsum(), np.append(0, self.people.cumsum()), np.append(0, self.events.cumsum())
        )
        return other._replace(events=np.diff(np.floor(so_far + 0.5), prepend=0))

    def groups(self, count: int) -> np.ndarray:
        """`[values]`: about so many runs of values with equally many people, numbered in order."""
        middles = (self.people.cumsum() - self.people / 2) / self.people.sum()
        return np.unique((middles * count).astype(int), return_inverse=True)[1]


def evidence_of_more(events: np.ndarray, people: np.ndarray, risk: float) -> np.ndarray:
    """The log Bayes factor for a higher risk than this, with an even prior on those.

    If no one's risk is higher, the factor is a supermartingale as people are added. So the chance that it ever reaches
    `EVIDENCE` is within that constant's limit, however many points are looked at (Ville, 1939).
    """
    from scipy.special import betainc, betaln

    evidence = np.full(len(events), -np.inf)
    is_high = events > risk * people
    events, others = events[is_high], (people - events)[is_high]
    above = betaln(events + 1, others + 1) + np.log(betainc(others + 1, events + 1, 1 - risk))
    evidence[is_high] = above - events * np.log(risk) - (others + 1) * np.log1p(-risk)
    return evidence


def evidence_of_less(events: np.ndarray, people: np.ndarray, risk: float) -> np.ndarray:
    return evidence_of_more(people - events, people, 1 - risk)


def is_on_both_sides(tally: Tally, break_even: float) -> bool:
    """Whether the people at one end of the scores are clearly on the other side of break-even from the whole."""
    evidence = evidence_of_less if tally.events.sum() > break_even * tally.people.sum() else evidence_of_more
    ends = [(tally.events[::step].cumsum(), tally.people[::step].cumsum()) for step in (1, -1)]
    return any((evidence(events, people, break_even) >= EVIDENCE).any() for events, people in ends)
