"""Weighted counts of people and events at each value of a score, with design effects, intervals and tests."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

ONE_SIDE = 1 / 40  # the error probability on each side of a 95% confidence statement
_LIMIT_STEPS = 3  # fixed-point iterations for a confidence limit, since the design effect depends on the limit
_BEYOND_DOUBT = 30  # a log Bayes factor above this is decisive, and need not be exact


def _ratio(top: np.ndarray, bottom: np.ndarray, otherwise: float) -> np.ndarray:
    return np.divide(top, bottom, out=np.full(np.shape(top), otherwise), where=bottom > 0)


def centred_ranks(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each value's weighted mid-rank, centred on 0: the share of the weight below it (ties count half), less 1/2."""
    places = np.unique(values, return_inverse=True)[1]
    at_each = np.bincount(places, weights)
    return ((at_each.cumsum() - at_each / 2) / at_each.sum() - 0.5)[places]


class DesignEffects(NamedTuple):
    """The design effects of a weighted sample, among people without the event and among those with it.

    Each is Σw² / Σw, which is Kish's design effect n Σw² / (Σw)² times the mean weight. So it compares the sample with
    a simple random one of size Σw, not n, and Σw over it is the effective sample size. It is 1 if every w is 1.

    A person's rows are a cluster, taken as perfectly correlated, so w² becomes w × the total weight of the cluster.
    """

    others: Any = 1.0
    events: Any = 1.0

    def at(self, risk: Any) -> Any:
        """The design effect for an event frequency at risk p: its variance divided by p(1 − p) / Σw."""
        return risk * self.others + (1 - risk) * self.events


class Tally(NamedTuple):
    """The numbers of people and of events at each distinct value of a score, or their sums of weights if weighted.

    `squares` holds Σw², from which variances follow. For a person with several rows, w² is w × their total weight.
    """

    values: np.ndarray  # the scores, in increasing order. At least one person has each.
    people: np.ndarray
    events: np.ndarray
    squares: np.ndarray | None = None  # [2, values]: Σw², without the event and with it. None if every w is 1.

    @classmethod
    def of(
        cls, scores: np.ndarray, people: np.ndarray, events: np.ndarray, cluster_weights: np.ndarray | None = None
    ) -> "Tally":
        """Tally rows that come in any order.

        `cluster_weights` is, for each row, the sampling weight of one person in it, summed over all of that person's
        rows. None means that all are 1.
        """
        squares = None if cluster_weights is None else cluster_weights * np.stack([people - events, events])
        return cls(scores, people, events, squares).merged()

    @classmethod
    def joined(cls, parts: Sequence["Tally"]) -> "Tally":
        columns = zip(*parts, strict=True)
        return cls(*(None if each[0] is None else np.concatenate(each, -1) for each in columns)).merged()  # type: ignore[arg-type]

    def merged(self) -> "Tally":
        """This tally sorted by score, with equal scores combined. Scores with no people are dropped."""
        has_people = self.people > 0
        values, places = np.unique(self.values[has_people], return_inverse=True)

        def summed(by_row: np.ndarray) -> np.ndarray:
            return np.bincount(places, by_row[has_people])

        squares = None if self.squares is None else np.stack([summed(each) for each in self.squares])
        return Tally(values, summed(self.people), summed(self.events), squares)

    def grouped(self, groups: np.ndarray) -> "Tally":
        """This tally summed within groups. `groups[values]` numbers them, and those numbers become the scores."""
        return self._replace(values=groups).merged()

    @property
    def by_outcome(self) -> np.ndarray:
        """`[2, values]`: the weighted number of people without the event, and with it, at each score."""
        return np.stack([(self.people - self.events).clip(0), self.events])

    @property
    def all_squares(self) -> np.ndarray:
        """`[2, values]`: the sums of squared weights by outcome, which are the counts in an unweighted sample."""
        return self.by_outcome if self.squares is None else self.squares

    @property
    def effective_people(self) -> float:
        """The effective sample size, (Σw)² / Σw² (Kish, 1965)."""
        return float(self.people.sum() ** 2 / self.all_squares.sum())

    def design_effects_of(self, by_outcome: np.ndarray, squares: np.ndarray) -> DesignEffects:
        """The design effects in ranges of scores, from their sums of weights and of squared weights, `[2, ranges]`.

        A range may have few events or none. So each outcome's design effect is at least that of the whole sample,
        rescaled to the size of the weights in the range.
        """
        if self.squares is None:
            return DesignEffects()
        overall = self.squares.sum() / self.people.sum()
        usual = _ratio(self.squares.sum(1), self.by_outcome.sum(1), overall)
        scale = _ratio(squares.sum(0), usual @ by_outcome, 1.0)
        return DesignEffects(*np.maximum(np.outer(usual, scale), _ratio(squares, by_outcome, 0.0)))

    def risk_limits(self, by_outcome: np.ndarray, squares: np.ndarray, chance: float) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper Clopper-Pearson limits for the risk in ranges of scores, at effective sample sizes.

        The arrays are sums of weights and of squared weights, `[2, ranges]`. Each limit fails with probability
        `chance`.
        """
        from scipy.special import betaincinv

        design_effects = self.design_effects_of(by_outcome, squares)
        low = high = by_outcome[1] / by_outcome.sum(0)
        for _ in range(_LIMIT_STEPS):
            others, events = by_outcome / design_effects.at(low)
            low = np.minimum(low, np.nan_to_num(betaincinv(events, others + 1, chance), nan=0))
            others, events = by_outcome / design_effects.at(high)
            high = np.maximum(high, np.nan_to_num(betaincinv(events + 1, others, 1 - chance), nan=1))
        return low, high

    @property
    def holds_risks(self) -> bool:
        """Whether all the scores are between 0 and 1, so that they could be probabilities."""
        return bool(self.values[0] >= 0 and self.values[-1] <= 1)

    def _rank_sum(self) -> tuple[float, float]:
        """The events' Wilcoxon rank sum less its null mean, and its null variance. The null is a useless score."""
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
        """The z statistic of the Wilcoxon rank-sum test: the standard errors by which the AUC is above 1/2."""
        excess, variance = self._rank_sum()
        return excess / np.sqrt(variance) if variance else 0.0

    def on_scale_of(self, scores: np.ndarray, people: np.ndarray) -> "Tally":
        """This tally moved by quantile matching onto other `scores`, whose distribution has the weights `people`.

        The outcomes keep their order. People whom only their out-of-fold scores separate are tied again on the final
        fit's scale, so a cut's share treated is that which the final fit would give.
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
        """`[values]`: each score's quantile group, numbered in order, among about `count` groups of equal weight."""
        middles = (self.people.cumsum() - self.people / 2) / self.people.sum()
        return np.unique((middles * count).astype(int), return_inverse=True)[1]


def evidence_of_more(events: np.ndarray, people: np.ndarray, risk: float) -> np.ndarray:
    """The log Bayes factor that a binomial risk is above `risk` rather than equal to it, with a uniform prior above.

    It is -inf where the observed frequency is not above `risk`. If no one's risk is higher, the factor is a
    supermartingale as people are added. So it reaches 40 in at most 1 of 40 samples, however often it is looked at
    (Ville, 1939).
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
    """The log Bayes factor that a binomial risk is below `risk` rather than equal to it, with a uniform prior below."""
    return evidence_of_more(people - events, people, 1 - risk)


def is_on_both_sides(tally: Tally, break_even: float) -> bool:
    """Whether the risk in a tail of the scores is clearly on the other side of break-even from the overall risk."""
    evidence = evidence_of_less if tally.events.sum() > break_even * tally.people.sum() else evidence_of_more
    ends = [(tally.events[::step].cumsum(), tally.people[::step].cumsum()) for step in (1, -1)]
    return any((evidence(events, people, break_even) >= -np.log(ONE_SIDE)).any() for events, people in ends)
