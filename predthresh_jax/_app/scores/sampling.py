"""How the rows stand for the population. Each kind of sample is a way to weigh them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from predthresh_jax._app.data.rows import Rows
from predthresh_jax._app.data.words import fold, listing, quote, tidy
from predthresh_jax._app.scores.tally import Tally
from predthresh_jax._errors import InputError, TooLargeError

_MOST_FOLLOWED = 20_000_000  # people, each of whom is an entry for the Kaplan-Meier estimate
_FEW_FOLLOWED = 10  # people at the horizon, who then stand for all without the event


class Entries(NamedTuple):
    """People who share a row, a score and an outcome. Each is `[entries]`."""

    rows: np.ndarray
    scores: np.ndarray
    has_event: np.ndarray
    weights: np.ndarray  # of them all together
    hefts: np.ndarray | None  # as for `Tally.of`

    @property
    def tally(self) -> Tally:
        return Tally.of(self.scores, self.weights, self.weights * self.has_event, self.hefts)


class WeighedRows(NamedTuple):
    counts: np.ndarray  # [2, rows]: the people who are known to be without the event, and those with it
    weights: Any = 1.0  # [2, rows], for each of those people
    persons: np.ndarray | None = None  # [rows]: whose each is, if a person may have several
    censored: int = 0  # people whose outcome is not known, and who are in no count
    warnings: tuple[str, ...] = ()

    @property
    def weighted(self) -> np.ndarray:
        return self.counts * self.weights

    @property
    def people_by_outcome(self) -> np.ndarray:
        """`[2]`. Someone with rows of both kinds is in both."""
        if self.persons is None:
            return self.counts.sum(1)
        return np.array([len(np.unique(self.persons[each > 0])) for each in self.counts])

    def entries(self, scores: np.ndarray, dealt: np.ndarray | None = None) -> Entries:
        """For `scores[rows]`. Or for `scores[folds, rows]`, with the counts as they are `dealt`, `[2, folds, rows]`."""
        weights = np.broadcast_to(self.weights, self.counts.shape)
        dealt = self.counts[:, None] if dealt is None else dealt
        outcomes, folds, rows = np.nonzero((dealt > 0) & (weights > 0)[:, None])
        each = weights[outcomes, rows]
        hefts = each if self.persons is None else np.bincount(self.persons, self.weighted.sum(0))[self.persons[rows]]
        own_scores = np.atleast_2d(scores)[folds, rows]
        return Entries(
            rows, own_scores, outcomes == 1, each * dealt[outcomes, folds, rows], None if (hefts == 1).all() else hefts
        )

    def tally(self, scores: np.ndarray, dealt: np.ndarray | None = None) -> Tally:
        return self.entries(scores, dealt).tally


@dataclass(frozen=True)
class Sampling:
    """What the user says of the sample. With none of these, it is a random one with complete follow-up."""

    weights: str | None = None
    prevalence: float | None = None
    time: str | None = None
    horizon: float | None = None
    id: str | None = None

    def __post_init__(self) -> None:
        if (self.time is None) != (self.horizon is None):
            raise InputError("--time and --horizon go together: the risk is that of an event by the horizon.")
        if self.horizon is not None and self.horizon <= 0:
            raise InputError(f"--horizon is {self.horizon:g}; it must be above 0, in the units of --time.")
        if self.prevalence is not None and not 0 < self.prevalence < 1:
            hint = f" If that is a percentage, write {self.prevalence / 100:g}." if 1 <= self.prevalence < 100 else ""
            raise InputError(f"--prevalence is {self.prevalence:g}; it must be a share above 0 and below 1.{hint}")
        if self.prevalence is not None and self.time is not None:
            raise InputError(
                "--prevalence does not go with --time. Cases and controls who were chosen by their outcome do not show "
                "how many people left. For a sample of a cohort, give each row's chance of being chosen, inverted, as "
                "--weights."
            )

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.weights, self.time, self.id) if name is not None]


def _not_negative(rows: Rows, name: str, option: str) -> np.ndarray:
    column = rows.column(name).take(rows.is_used)
    numbers = column.require_numbers(f"to be {option}")
    if negative := numbers[numbers < 0].tolist():
        raise InputError(f"{option} {quote(column.name)} must not be negative, but has {listing(negative)}.")
    return numbers[column.codes]


def _chance_of_staying(times: np.ndarray, counts: np.ndarray, horizon: float) -> np.ndarray:
    """`[rows]`: of not having left before each row's time, or before the horizon, by Kaplan and Meier's estimate.

    Someone whose event came at the time when others left was seen to have it, so the event counts as the earlier.
    """
    from scipy.stats import CensoredData, ecdf

    if counts.sum() > _MOST_FOLLOWED:
        raise TooLargeError(f"--time is for at most {_MOST_FOLLOWED:,} people, and the rows count {counts.sum():,.0f}.")
    left, had_event = (np.repeat(times, each.astype(np.int64)) for each in counts)
    staying = ecdf(CensoredData(uncensored=left, right=np.nextafter(had_event, -np.inf))).sf
    return staying.evaluate(np.nextafter(np.minimum(times, horizon), -np.inf))


def _at_the_horizon(sample: WeighedRows, times: np.ndarray, horizon: float, name: str) -> WeighedRows:
    """Those whose outcome is known by then also stand for those who left."""
    left, had_event = sample.counts
    last = times[left + had_event > 0].max()
    if horizon > last:
        raise InputError(
            f"--horizon is {horizon:g}, but the longest follow-up in {quote(name)} is {tidy(last)}, so no one shows "
            "the risk by then. Choose an earlier horizon, in the same units."
        )
    counts = np.stack([left * (times >= horizon) + had_event * (times > horizon), had_event * (times <= horizon)])
    censored = int(sample.counts.sum() - counts.sum())
    staying = _chance_of_staying(times, sample.counts, horizon) if censored else np.ones(len(times))
    warnings: tuple[str, ...] = ()
    if censored and counts[0].sum() < _FEW_FOLLOWED:
        warnings = (
            f"Only {counts[0].sum():.0f} people were followed to the horizon without the event, and they stand for "
            "all who left. The results are fragile: choose an earlier --horizon.",
        )
    weights = sample.weights / np.where(staying > 0, staying, np.inf)
    return WeighedRows(counts, weights, sample.persons, censored, warnings)


def _with_prevalence(sample: WeighedRows, prevalence: float) -> WeighedRows:
    totals = sample.weighted.sum(1)
    for total, missing in zip(totals, ("controls", "cases"), strict=True):
        if not total:
            raise InputError(f"--prevalence is for a sample of cases and controls, but the rows have no {missing}.")
    return sample._replace(weights=sample.weights * (np.array([1 - prevalence, prevalence]) / totals)[:, None])


def sample_of(rows: Rows, sampling: Sampling) -> WeighedRows:
    """Of the rows that are used. Only the proportions of the weights matter, so equal ones are all 1."""
    for name in sampling.columns:
        if fold(name) in map(fold, [rows.roles.outcome, rows.roles.size]):
            raise InputError(
                f"Column {quote(name)} already says what happened, so it cannot be --weights, --time or --id."
            )
    events, people, _ = rows.outcomes
    sample = WeighedRows(np.stack([people - events, events]), np.ones((2, len(people))))
    if sampling.id is not None:
        if rows.roles.size is not None:
            raise InputError(
                "--id is for rows of one person each, and does not go with --trials, --count or --non-events."
            )
        column = rows.column(sampling.id).take(rows.is_used)
        sample = sample._replace(persons=np.unique(column.folded, return_inverse=True)[1][column.codes])
    if sampling.weights is not None:
        weights = _not_negative(rows, sampling.weights, "--weights")
        if not weights @ people:
            raise InputError(f"--weights {quote(sampling.weights)} is 0 for everyone.")
        sample = sample._replace(counts=sample.counts * (weights > 0), weights=sample.weights * weights)
    if sampling.time is not None and sampling.horizon is not None:
        sample = _at_the_horizon(sample, _not_negative(rows, sampling.time, "--time"), sampling.horizon, sampling.time)
    if sampling.prevalence is not None:
        sample = _with_prevalence(sample, sampling.prevalence)
    return sample._replace(weights=sample.weights / sample.weights[sample.counts > 0].max())
