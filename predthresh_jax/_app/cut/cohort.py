"""The weighted sample from which a rule is chosen, with each person's score, outcome and gain from B."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from predthresh_jax._app.cut.stakes import Lines
from predthresh_jax._app.scores.fitting import Fitted
from predthresh_jax._app.scores.sampling import Entries, WeighedRows
from predthresh_jax._app.scores.tally import Tally, centred_ranks

MOST_KINDS = 12  # the most kinds of people (those with the same stakes) that get a cut each
_MOST_GROUPS = 400  # the most strata of neighbouring scores in the test of `dependence`
_PEOPLE_A_GROUP = 20  # the least mean effective size of those strata


@dataclass(frozen=True, eq=False)
class Cohort:
    """A weighted sample with each person's score, outcome and gain from B. Each array is `[entries]`.

    An entry is the people of one row, or of one score, who share an outcome. `hefts` are the cluster weights: one
    person's weight, summed over all their rows. So `weights * hefts` is the Σw² of Kish's design effect.
    """

    tally: Tally
    places: np.ndarray  # the index of each entry's score among the tally's values
    has_event: np.ndarray
    weights: np.ndarray
    hefts: np.ndarray | float  # stored pickles hold this name
    lines: Lines
    rows: np.ndarray | None = None  # each entry's row of the data, if the stakes differ by row
    census: "Cohort | None" = None  # everyone whose score is known, if that differs from these entries

    @classmethod
    def alike(cls, tally: Tally, lines: Lines) -> "Cohort":
        """The cohort of a tally's people, who all have the same gain from B at a given risk."""
        outcomes, places = np.nonzero(tally.by_outcome)
        weights = tally.by_outcome[outcomes, places]
        cluster_weights = 1.0 if tally.squares is None else tally.squares[outcomes, places] / weights
        return cls(tally, places, outcomes == 1, weights, cluster_weights, lines)

    @classmethod
    def of_entries(cls, tally: Tally, places: np.ndarray, entries: Entries, lines: Lines) -> "Cohort":
        """A cohort whose gains from B differ by row, as in `lines[rows]`. `places` locates each score in `tally`."""
        cluster_weights = 1.0 if entries.cluster_weights is None else entries.cluster_weights
        return cls(
            tally, places, entries.has_event, entries.weights, cluster_weights, lines.take(entries.rows), entries.rows
        )

    @classmethod
    def of_scores(cls, scores: np.ndarray, sample: WeighedRows, lines: Lines) -> "Cohort":
        entries = sample.entries(scores)
        tally = entries.tally
        if not lines.stakes.ndim:
            return cls.alike(tally, lines)
        return cls.of_entries(tally, np.searchsorted(tally.values, entries.scores), entries, lines)

    @classmethod
    def of_fit(cls, fitted: Fitted, sample: WeighedRows, lines: Lines) -> "Cohort":
        """The cohort for a fitted score. Each entry gets the final fit's score at the rank of its out-of-fold score."""
        if not lines.stakes.ndim:
            return cls.alike(fitted.tally, lines)
        entries = sample.entries(fitted.log_odds, fitted.counts)
        unseen = entries.tally
        places = np.searchsorted(fitted.tally.people.cumsum(), unseen.people.cumsum() - unseen.people / 2)
        places = places.clip(max=len(fitted.tally.values) - 1)[np.searchsorted(unseen.values, entries.scores)]
        return cls.of_entries(fitted.tally, places, entries, lines)

    @property
    def everyone(self) -> "Cohort":
        """The cohort of all with a score, even if they lack an outcome. The share treated and capacity count them."""
        return self.census or self

    @property
    def scores(self) -> np.ndarray:
        return self.tally.values[self.places]

    @cached_property
    def shares(self) -> np.ndarray:
        return self.weights / self.weights.sum()

    @cached_property
    def gains(self) -> np.ndarray:
        """The gain from B over A for one person of each entry, given their observed outcome."""
        return np.where(self.has_event, self.lines.with_event, self.lines.without_event)

    @cached_property
    def kinds(self) -> list[np.ndarray] | None:
        """A mask of the entries for each kind of people with the same gains from B, from the lowest break-even on.

        It is None if there are more than `MOST_KINDS`, or if B is better for anyone only at low risks.
        """
        lines = np.broadcast_to(self.lines.without_event + 1j * self.lines.with_event, self.places.shape)
        if len(np.unique(lines[: 100 * MOST_KINDS])) > MOST_KINDS or self.lines.is_reversed.any():
            return None
        distinct, first = np.unique(lines, return_index=True)
        if len(distinct) > MOST_KINDS:
            return None
        break_evens = np.broadcast_to(self.lines.break_evens, lines.shape)[first]
        return [lines == each for each in distinct[np.argsort(break_evens, kind="stable")]]

    @property
    def lines_of_kinds(self) -> list[Lines]:
        return [self.lines.take(int(kind.argmax())) for kind in self.kinds or ()]

    @property
    def is_alike(self) -> bool:
        """Whether everyone has the same gain from B at a given risk."""
        return self.kinds is not None and len(self.kinds) == 1


def dependence(
    scores: np.ndarray,
    has_event: np.ndarray,
    weights: np.ndarray,
    cluster_weights: np.ndarray | float,
    trait: np.ndarray,
) -> float:
    """A z statistic, in absolute value, for association between the outcome and a trait within strata of the score.

    It is the larger of two score tests, for a linear and for a quadratic term in the trait's rank. `cluster_weights` is
    one person's weight, summed over all their rows.
    """
    tally = Tally.of(scores, weights, weights * has_event, np.broadcast_to(cluster_weights, weights.shape))
    count = int(np.clip(tally.effective_people / _PEOPLE_A_GROUP, 1, _MOST_GROUPS))
    by_value = np.arange(len(tally.values)) if len(tally.values) <= count else tally.groups(count)
    groups = by_value[np.searchsorted(tally.values, scores)]

    def within_groups(by_entry: np.ndarray) -> np.ndarray:
        return by_entry - (np.bincount(groups, weights * by_entry) / np.bincount(groups, weights))[groups]

    ranks = centred_ranks(trait, weights)
    errors = within_groups(1.0 * has_event)
    typical = np.bincount(groups, weights * errors**2) / np.bincount(groups, weights)
    found = [0.0]
    for shape in (within_groups(ranks), within_groups(ranks**2)):
        # The larger of the variance that is seen and the one that is expected, since a rare event makes either rough.
        variance = max((weights * cluster_weights * shape**2) @ each for each in (errors**2, typical[groups]))
        if variance > np.finfo(float).eps * weights.sum():
            found.append(abs(weights @ (errors * shape)) / np.sqrt(variance))
    return max(found)
