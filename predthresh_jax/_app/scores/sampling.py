"""Sampling weights for the rows, from survey weights, case-control sampling, censoring and repeated rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from predthresh_jax._app.data.missing import ASK_FOR_TIMES
from predthresh_jax._app.data.outcomes import competing_events, people_or_nan
from predthresh_jax._app.data.reading import Read
from predthresh_jax._app.data.recoding import Recoding
from predthresh_jax._app.data.rows import Rows
from predthresh_jax._app.data.words import fold, listing, quote
from predthresh_jax._app.scores.follow_up import FollowUp
from predthresh_jax._app.scores.tally import Tally
from predthresh_jax._errors import InputError

_FEW_HEAVY = 10  # a variance estimate is unreliable if its effective number of terms, (Σw²)² / Σw⁴, is below this
_LARGE_DESIGN_EFFECT = 2  # Kish's design effect, from which that brings a warning


class Entries(NamedTuple):
    """A weighted sample as entries: sets of people who share a row, a score and an outcome. Arrays are `[entries]`."""

    rows: np.ndarray
    scores: np.ndarray
    has_event: np.ndarray
    weights: np.ndarray  # the total weight of the entry's people
    cluster_weights: np.ndarray | None  # one person's weight, summed over all their rows. None if all are 1.

    @property
    def tally(self) -> Tally:
        return Tally.of(self.scores, self.weights, self.weights * self.has_event, self.cluster_weights)


class WeighedRows(NamedTuple):
    """The rows of a table as a weighted sample: each row's counts by outcome, and their sampling weights."""

    counts: np.ndarray  # [2, rows]: the people who are known to be without the event, and those with it
    weights: Any = 1.0  # [2, rows]: the weight of each one of those people
    persons: np.ndarray | None = None  # [rows]: the index of each row's person, if a person may have several rows
    follow_up: FollowUp | None = None
    warnings: tuple[str, ...] = ()

    @property
    def censored(self) -> int:
        """The number of people who were censored before the horizon, and so are not in `counts`."""
        return int(self.follow_up.censored.sum()) if self.follow_up else 0

    @property
    def weighted(self) -> np.ndarray:
        return self.counts * self.weights

    @property
    def people_by_outcome(self) -> np.ndarray:
        """`[2]`: the number of people without the event, and with it. Someone with rows of both kinds is in both."""
        if self.persons is None:
            return self.counts.sum(1)
        return np.array([len(np.unique(self.persons[each > 0])) for each in self.counts])

    def entries(self, scores: np.ndarray, dealt: np.ndarray | None = None) -> Entries:
        """The sample split into one entry for each row and outcome, with its score from `scores[rows]`.

        For cross-validation, give `scores[folds, rows]`, and each fold's counts as `dealt[2, folds, rows]`.
        """
        weights = np.broadcast_to(self.weights, self.counts.shape)
        dealt = self.counts[:, None] if dealt is None else dealt
        outcomes, folds, rows = np.nonzero((dealt > 0) & (weights > 0)[:, None])
        each = weights[outcomes, rows]
        cluster_weights = (
            each if self.persons is None else np.bincount(self.persons, self.weighted.sum(0))[self.persons[rows]]
        )
        own_scores = np.atleast_2d(scores)[folds, rows]
        return Entries(
            rows,
            own_scores,
            outcomes == 1,
            each * dealt[outcomes, folds, rows],
            None if (cluster_weights == 1).all() else cluster_weights,
        )

    def tally(self, scores: np.ndarray, dealt: np.ndarray | None = None) -> Tally:
        return self.entries(scores, dealt).tally


@dataclass(frozen=True)
class Sampling:
    """The sampling design that the user declares. By default it is a simple random sample with complete follow-up."""

    weights: str | None = None
    prevalence: float | None = None
    time: str | None = None
    horizon: float | None = None
    id: str | None = None
    competing: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if (self.time is None) != (self.horizon is None):
            raise InputError("--time and --horizon go together: the risk is that of an event by the horizon.")
        if self.competing and self.time is None:
            raise InputError(
                "--competing needs --time and --horizon. If everyone's outcome is known, code a competing event as "
                "no event."
            )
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


def _persons(rows: Rows, name: str, among: np.ndarray) -> np.ndarray:
    """An index of the person in each row `among`, by the ID column `name`.

    Rows with no ID are all taken as one person's, which is conservative.
    """
    column = rows.column(name).take(among)
    return np.append(np.unique(column.folded, return_inverse=True)[1], len(column.values))[column.codes]


def _on_rows_left_out(found: Read, time: str) -> list[str]:
    """Warnings, or an error, if rows were dropped according to how their follow-up ended, which biases the risks."""
    rows = found.rows
    events, people, _ = rows.outcomes
    warnings = []
    if (rows.is_lost & rows.column(time).missing).any():
        if (events == people).all():
            raise InputError(f"{quote(time)} is missing for everyone without the event. {ASK_FOR_TIMES}")
        if rows.warnings_on_dropped:
            warnings.append(f"Rows were dropped that have no {quote(time)}. {ASK_FOR_TIMES}")
    for condition in found.conditions:
        if fold(condition.column) == fold(rows.roles.outcome) and f"fails {condition}" in rows.dropped:
            warnings.append(
                f"Keeping only rows with {condition} chooses people by how their follow-up ended, so the risks are "
                "wrong. Keep every row, and name an outcome that prevents the event with --competing."
            )
    return warnings


def _at_the_horizon(sample: WeighedRows, found: Read, time: str, horizon: float) -> WeighedRows:
    """The sample with its outcomes as of the horizon, under inverse probability of censoring weighting."""
    rows = found.rows
    warnings = _on_rows_left_out(found, time)
    others, events = sample.counts
    competing = others * competing_events(rows.column(rows.roles.outcome), rows.roles.competing)[rows.is_used]
    times = _not_negative(rows, time, "--time")
    follow_up = FollowUp(time, horizon, times, others - competing, events, competing, sample.weights[0])
    if sample.persons is not None:
        warnings += follow_up.check_rows_of_one_person(sample.persons)
    staying = follow_up.chance_of_staying()
    weights = sample.weights / np.where(staying > 0, staying, np.inf)
    return WeighedRows(follow_up.counts, weights, sample.persons, follow_up, (*warnings, *follow_up.warnings()))


def _on_the_weights(sample: WeighedRows) -> tuple[str, ...]:
    """A warning, if a few large weights dominate the variance, so that it cannot be estimated reliably."""
    weights = sample.weights / sample.weights[sample.counts > 0].max()
    people, total, squares, fourths = ((sample.counts * weights**power).sum() for power in (0, 1, 2, 4))
    if squares**2 / fourths >= _FEW_HEAVY or people * squares / total**2 < _LARGE_DESIGN_EFFECT:
        return ()
    return (
        f"A few weights dominate: the largest is {1 / total:.1%} of their sum, and the {people:,.0f} people have an "
        f"effective sample size of about {total**2 / squares:,.0f}. The 95% intervals, ranges and band may then fail "
        "more often than they say.",
    )


def _with_prevalence(sample: WeighedRows, prevalence: float) -> WeighedRows:
    """The case-control sample reweighted so that the cases' share of the weight is `prevalence`."""
    totals = sample.weighted.sum(1)
    for total, missing in zip(totals, ("controls", "cases"), strict=True):
        if not total:
            raise InputError(f"--prevalence is for a sample of cases and controls, but the rows have no {missing}.")
    return sample._replace(weights=sample.weights * (np.array([1 - prevalence, prevalence]) / totals)[:, None])


def sample_of(found: Read, sampling: Sampling) -> WeighedRows:
    """The rows in use as a sample, weighted for the declared design. The largest weight is scaled to 1."""
    rows = found.rows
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
        sample = sample._replace(persons=_persons(rows, sampling.id, rows.is_used))
    if sampling.weights is not None:
        weights = _not_negative(rows, sampling.weights, "--weights")
        if not weights @ people:
            raise InputError(f"--weights {quote(sampling.weights)} is 0 for everyone.")
        sample = sample._replace(counts=sample.counts * (weights > 0), weights=sample.weights * weights)
    if sampling.time is not None and sampling.horizon is not None:
        sample = _at_the_horizon(sample, found, sampling.time, sampling.horizon)
    sample = sample._replace(warnings=sample.warnings + _on_the_weights(sample))
    if sampling.prevalence is not None:
        sample = _with_prevalence(sample, sampling.prevalence)
    return sample._replace(weights=sample.weights / sample.weights[sample.counts > 0].max())


def lacking_only_follow_up(rows: Rows, recodings: Mapping[str, Recoding], sampling: Sampling) -> np.ndarray:
    """`[all rows]`: a mask of rows dropped for a missing outcome, time or ID that can still be scored and weighted.

    A case-control sample has none, since its weights depend on the outcome.
    """
    is_lacking = rows.is_lost & (sampling.prevalence is None)
    may_lack = {fold(name) for name in (rows.roles.outcome, sampling.time, sampling.id) if name is not None}
    may_lack |= {key for key, recoding in recodings.items() if recoding.apart is not None}
    for key, column in rows.columns.items():
        if key not in may_lack:
            is_lacking &= ~column.missing
    return is_lacking


def census_of(rows: Rows, sampling: Sampling, among: np.ndarray) -> WeighedRows:
    """The weighted sample of everyone in the rows `among`, with or without an outcome. All count as non-events."""
    people = np.ones(among.sum()) if rows.size is None else np.nan_to_num(people_or_nan(rows.size.take(among)))
    weights = np.ones(len(people))
    if sampling.weights is not None:
        weights = np.nan_to_num(rows.column(sampling.weights).take(among).row_amounts).clip(0)
    persons = None if sampling.id is None else _persons(rows, sampling.id, among)
    return WeighedRows(np.stack([people, 0 * people]), weights / weights.max(), persons)
