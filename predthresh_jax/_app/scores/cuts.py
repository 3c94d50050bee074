"""The gain from every cut of a score, the cut that is best in the data, and a confidence range for the true best.

Choosing that cut is the empirical-welfare rule, on a line with a cell for each value of the score.
"""

from dataclasses import dataclass
from decimal import Context, Decimal
from functools import cached_property
from typing import NamedTuple

import numpy as np

from predthresh_jax._app.scores.tally import ONE_SIDE, DesignEffects, Tally, evidence_of_less, evidence_of_more
from predthresh_jax._errors import InputError

_TIE = 1e-10  # the tolerance for gains and shares, where treating everyone at a risk of 1 gains about 1
_BREAK_EVEN_DIGITS = 15  # decimals to which a break-even is rounded, so that 1 − 0.7 is 0.3
_FEWEST_DIGITS, _MOST_DIGITS = 3, 17  # significant digits of a reported threshold


def checked_capacity(name: str, capacity: object) -> float:
    """Validate a capacity, the largest share of people who may get B. None means no limit, and gives 1."""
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


def short_number(above: float, at_most: float) -> float:
    """`at_most` rounded to the fewest significant digits, from 3 on, that leave it in (`above`, `at_most`]."""
    rounded = (float(f"{at_most:.{digits}g}") for digits in range(_FEWEST_DIGITS, _MOST_DIGITS + 1))
    return next(number for number in rounded if above < number <= at_most)


def places_among(values: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The index of the greatest of the sorted `values` that is not above each score, or 0 if there is none."""
    return (np.searchsorted(values, scores, "right") - 1).clip(0)


def edge_below(score: float, known: np.ndarray) -> float:
    """A threshold with few digits that is at most `score`, and above every lower one of the sorted `known` scores."""
    return short_number(known[np.searchsorted(known, score) - 1], score)


def nearest_in_gap(above: float, at_most: float, break_even: float) -> float:
    """The threshold nearest to break-even, to few digits, in the gap (`above`, `at_most`] between two scores."""
    wanted = round(float(break_even), _BREAK_EVEN_DIGITS)
    if wanted > at_most:
        return short_number(above, at_most)
    if wanted > above:
        return wanted
    contexts = map(Context, range(_FEWEST_DIGITS, _MOST_DIGITS + 1))
    just_above = (float(context.next_plus(Decimal(repr(float(above))))) for context in contexts)
    return next((number for number in just_above if above < number <= at_most), float(at_most))


class SplitGroup(NamedTuple):
    """A group of people with the same score, of whom only some fit within the capacity."""

    score: float
    people: float
    room: float  # how many of them fit
    gain: float  # the total gain if those are treated too, in the units of `Cuts.gains`


@dataclass(frozen=True, eq=False)
class Cuts:
    """All the threshold rules on a score, with their gains in the data and inference on which is best.

    Cut k gives B to the k riskiest values of the score, so there is one more cut than there are values.
    """

    tally: Tally
    break_even: float
    rises: bool = True  # whether risk rises with the score
    capacity: float = 1.0  # the largest share of the people that may get B
    census: Tally | None = None  # everyone whose score is known, if some of them lack an outcome
    is_fitted_risk: bool = False  # whether the score is a model's own estimate of the risk

    def riskiest_first(self, by_value: np.ndarray) -> np.ndarray:
        return by_value[..., ::-1] if self.rises else by_value

    @cached_property
    def people(self) -> np.ndarray:
        """`[cuts]`: the weighted number of people with a known outcome to whom each cut gives B."""
        return np.append(0, self.riskiest_first(self.tally.people).cumsum())

    @cached_property
    def events(self) -> np.ndarray:
        return np.append(0, self.riskiest_first(self.tally.events).cumsum())

    @cached_property
    def _counted(self) -> Tally:
        """The tally of everyone with a score, with or without an outcome, rounded down to the values of `tally`."""
        if self.census is None:
            return self.tally
        places = places_among(self.tally.values, self.census.values)
        return self.census._replace(values=self.tally.values[places]).merged()

    @cached_property
    def treated(self) -> np.ndarray:
        """`[cuts]`: the weighted number who get B, with or without a known outcome. Shares and the capacity use it."""
        return np.append(0, self.riskiest_first(self._counted.people).cumsum())

    @property
    def shares(self) -> np.ndarray:
        return self.treated / self.treated[-1]

    def _squares_of(self, tally: Tally) -> np.ndarray:
        """`[2, cuts]`: the sum of squared weights of the people whom each cut treats, without the event and with it."""
        return np.pad(self.riskiest_first(tally.all_squares).cumsum(1), ((0, 0), (1, 0)))

    def _effective_size_for_share(self, cut: int, share: float) -> float:
        """The effective sample size for estimating the share of people that a cut treats, if it is truly `share`."""
        if self._counted.squares is None or cut in (0, len(self.tally.values)):
            return max(self._counted.effective_people, 1)
        above, everyone = self._squares_of(self._counted)[:, [cut, -1]].sum(0)
        design_effects = DesignEffects(
            (everyone - above) / (self.treated[-1] - self.treated[cut]), above / self.treated[cut]
        )
        return max(self.treated[-1] / design_effects.at(share), 1)

    @cached_property
    def gains(self) -> np.ndarray:
        """`[cuts]`: each cut's mean gain in the data over A for all, where B gains a person's risk less break-even."""
        return (self.events - self.break_even * self.people) / self.people[-1]

    @cached_property
    def widest(self) -> int:
        """The index of the cut that treats the most people without exceeding the capacity."""
        return int(np.searchsorted(self.shares, self.capacity + _TIE, "right")) - 1

    def best_up_to(self, last: int) -> int:
        """The index of the cut with the greatest gain, among cuts 0 to `last`. Ties go to the narrowest."""
        gains = self.gains[: last + 1]
        return int((gains >= gains.max() - _TIE).argmax())

    @cached_property
    def best(self) -> int:
        return self.best_up_to(self.widest)

    @property
    def split_group(self) -> SplitGroup | None:
        """The people at the score where the capacity runs out, or None unless treating some would beat the best cut."""
        room = (self.capacity + _TIE) * self.treated[-1] - self.treated[self.widest]
        if self.widest == len(self.tally.values):
            return None
        score, people = (self.riskiest_first(each)[self.widest] for each in self._counted[:2])
        risk = self.riskiest_first(self.tally.events / self.tally.people)[self.widest]
        one_person = self.riskiest_first(self._counted.all_squares)[:, self.widest].sum() / people
        room = one_person * np.floor(room / one_person)
        gain = self.gains[self.widest] + room * (risk - self.break_even) / self.treated[-1]
        return SplitGroup(float(score), people, room, float(gain)) if gain > self.gains[self.best] + _TIE else None

    def _plausible_without_capacity(self, if_wider: float) -> tuple[int, int]:
        """The first and the last cut of a confidence set for the true best cut, ignoring the capacity.

        A cut is ruled out if a Bayes factor shows that the people between it and the empirically best cut have risks on
        the side of break-even that it treats wrongly. `if_wider` is the error probability for cuts that treat more.
        """
        best = self.best_up_to(len(self.tally.values))
        people = np.abs(self.people - self.people[best])
        events = np.minimum(np.abs(self.events - self.events[best]), people)
        squares = self._squares_of(self.tally)
        squares = np.abs(squares - squares[:, best, None])
        design_effect = self.tally.design_effects_of(np.stack([people - events, events]), squares).at(self.break_even)
        people = people / design_effect
        events = events / design_effect
        narrower_stands = evidence_of_more(events[:best], people[:best], self.break_even) < -np.log(ONE_SIDE)
        wider_stands = evidence_of_less(events[best:], people[best:], self.break_even) < -np.log(if_wider)
        stands = np.flatnonzero(np.append(narrower_stands, wider_stands))
        return int(stands[0]), int(stands[-1])

    @cached_property
    def may_be_widest(self) -> tuple[int, int]:
        """A confidence range (first cut, last cut) for the widest cut that fits the capacity in the population.

        That cut is a quantile of the score, so this is the distribution-free binomial interval for a quantile.
        """
        from scipy.stats import binom

        people = round(self._effective_size_for_share(self.widest, self.capacity))
        fewest, most = binom.ppf([ONE_SIDE, 1 - ONE_SIDE / 2], people, self.capacity) * (self.treated[-1] / people)
        first = int(np.searchsorted(self.treated, fewest, "left")) - 1
        last = int(np.searchsorted(self.treated, most, "right")) - 1
        return max(first, 0), last

    @cached_property
    def plausible(self) -> tuple[int, int]:
        """A 95% confidence range (first cut, last cut) for the best cut for new people, if risk is monotone in score.

        With a capacity, the best is the narrower of the unconstrained best and the widest that fits. An error in either
        can put it beyond the last cut, so the two share that side's error probability.
        """
        if self.capacity == 1:
            return self._plausible_without_capacity(ONE_SIDE)
        first, last = np.minimum(self._plausible_without_capacity(ONE_SIDE / 2), self.may_be_widest).tolist()
        return min(first, self.best), max(last, self.best)

    @property
    def plausible_scores(self) -> tuple[float, float]:
        """The 95% confidence range for the best cut, as the least and the greatest threshold on the score.

        New people also have scores between those in the data, so the range takes in the gap at each end.
        """
        lowest, highest = sorted(map(self._values_below, self.plausible))
        values = self.tally.values
        least = np.nextafter(values[lowest - 1], np.inf) if lowest else -np.inf
        greatest = values[highest] if highest < len(values) else np.inf
        return float(least), float(greatest)

    @property
    def share_of_new_people(self) -> tuple[float, float]:
        """A 95% Clopper-Pearson interval for the share of new people whom the chosen cut treats.

        It is approximate, because the same data chose the cut.
        """
        from scipy.special import betaincinv

        if np.isinf(self.edge(self.best)):
            return (1.0, 1.0) if self.best else (0.0, 0.0)
        share = self.shares[self.best]
        treated, others = self._effective_size_for_share(self.best, share) * np.array([share, 1 - share])
        return float(betaincinv(treated, others + 1, ONE_SIDE)), float(betaincinv(treated + 1, others, 1 - ONE_SIDE))

    def _values_below(self, cut: int) -> int:
        return len(self.tally.values) - cut if self.rises else cut

    def edge(self, cut: int) -> float:
        """The score from which a cut gives B, or below which it does if risk falls. Infinite for all or no one."""
        values = self.tally.values
        below = self._values_below(cut)
        if below in (0, len(values)):
            return np.inf if below else -np.inf
        return edge_below(values[below], (self.census or self.tally).values)

    @cached_property
    def threshold(self) -> float:
        """The score threshold of the empirically best cut.

        If `is_fitted_risk`, it is as near to break-even as the gap between observed scores and the capacity allow.
        """
        edge = self.edge(self.best)
        if not self.is_fitted_risk or np.isinf(edge) or self.best != self.best_up_to(len(self.tally.values)):
            return edge
        below = self._values_below(self.best)
        nearest = nearest_in_gap(self.tally.values[below - 1], self.tally.values[below], self.break_even)
        everyone = self.census or self.tally
        fits = everyone.people @ (everyone.values >= nearest) <= (self.capacity + _TIE) * self.treated[-1]
        return nearest if fits else edge

    def treats(self, scores: np.ndarray) -> np.ndarray:
        """Whether the empirically best cut gives B to a person with each of these scores."""
        return (scores >= self.threshold) == self.rises

    @property
    def at_break_even(self) -> int | None:
        """The cut that gives B where the score itself reaches break-even. None if the score cannot be a risk."""
        if not (self.rises and self.tally.holds_risks):
            return None
        return int((self.tally.values >= self.break_even).sum())
