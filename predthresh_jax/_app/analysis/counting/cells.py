"""Count the people and events in each cell, from a table of people or of counts."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd

from predthresh_jax._app.analysis.counting.counts import Counts
from predthresh_jax._app.analysis.counting.score import (
    Cutting,
    ScoreCells,
    cells_at_best_cut,
    refuse_recoding,
    score_cells,
    score_of,
)
from predthresh_jax._app.data.column import Column, without_rounding
from predthresh_jax._app.data.levels import MOST_CELLS, Levels, ways_past
from predthresh_jax._app.data.missing import (
    MissingOutcomesError,
    count_missing,
    count_unplaced,
    lacking_only_outcome,
    on_censoring,
)
from predthresh_jax._app.data.outcomes import check_totals
from predthresh_jax._app.data.reading import Read, Reading, read, refuse_fitting_the_outcome
from predthresh_jax._app.data.recoding import Recoding
from predthresh_jax._app.data.rows import Data, Rows
from predthresh_jax._app.data.words import as_list, fold, listing, quote
from predthresh_jax._app.scores.fitting import fitted_score
from predthresh_jax._app.scores.formula import FITTED_NAME
from predthresh_jax._app.scores.sampling import Sampling, WeighedRows, census_of, lacking_only_follow_up
from predthresh_jax._app.scores.tally import Tally
from predthresh_jax._errors import InputError, TooLargeError

_Masks: TypeAlias = tuple[np.ndarray, np.ndarray]
_Made = TypeVar("_Made")


@dataclass(frozen=True, kw_only=True)
class Counting:
    """The options that say which columns of a table define the cells, and how a score is binned.

    A `score` is the last covariate, with a bin edge at `break_even`. With `cutting` it is the only covariate, and has
    an edge at its best cut too. Such a score can also be fitted, from the covariates in `fit`. If each cell is to have
    its own break-even risk, `break_even` is None, and the score has only the edges that the user gives.
    """

    outcome: str
    by: str | Sequence[str] = ()
    score: str | None = None
    fit: str | Sequence[str] = ()
    break_even: float | None = 0.5
    cutting: Cutting | None = None
    any_missing: bool = False
    seed: int = 0
    most_cells: int = MOST_CELLS

    @property
    def fits(self) -> bool:
        return bool(as_list(self.fit))

    @property
    def has_capacity(self) -> bool:
        return self.cutting is not None and self.cutting.has_capacity


def read_people(data: Data, counting: Counting, reading: Reading) -> Read:
    """Read the outcome and the covariates from the data, and select the rows that will be counted."""
    refuse_fitting_the_outcome(counting.outcome, counting.fit)
    score = [] if counting.score is None else [counting.score]
    covariates = [*as_list(counting.by), *score, *as_list(counting.fit)]
    if counting.any_missing:
        reading = replace(reading, drop_missing=True)
    try:
        return read(data, counting.outcome, covariates, reading)
    except MissingOutcomesError as error:
        raise InputError(f"{error} {on_censoring(counting.fits, counting.has_capacity)}") from None


def count_cells(found: Read, counting: Counting) -> Counts:
    """Count the people and the events in each combination of the covariates."""
    rows = found.rows
    count = _by_fitted_score if counting.fits else _by_cell
    counts = count(rows, found.recodings, counting)
    return replace(
        counts,
        rows_read=found.rows_read,
        dropped=found.dropped,
        notes=(*rows.table.notes, *counts.notes),
        warnings=(*rows.warnings, *counts.warnings),
        keep=(*found.conditions, *counts.keep),
        decimal=found.decimal,
    )


def _without_outcome(
    rows: Rows, recodings: dict[str, Recoding], scores_among: Callable[[np.ndarray], np.ndarray]
) -> Tally | None:
    """Tally by score the people who were dropped for a missing outcome, or return None if there are none.

    The share treated and the capacity count them too. `scores_among` gives the scores of the rows in a mask.
    """
    is_lacking = lacking_only_follow_up(rows, recodings, Sampling())
    if not is_lacking.any():
        return None
    among = rows.is_used | is_lacking  # the rows that are used help to settle each column's decimal mark
    scores = scores_among(among)
    people = census_of(rows, Sampling(), among).counts[0] * (is_lacking[among] & ~np.isnan(scores))
    return Tally.of(scores, people, 0 * people) if people.any() else None


def _by_fitted_score(rows: Rows, recodings: dict[str, Recoding], counting: Counting) -> Counts:
    """Fit a risk score to the rows, and count the cells of its out-of-fold values, with an edge at the best cut."""
    events, people, event = rows.outcomes
    fitted = fitted_score(rows, recodings, WeighedRows(np.stack([people - events, events])), counting.seed)
    tally = fitted.tally
    scored = pd.DataFrame({FITTED_NAME: tally.values, "people": tally.people, "events": tally.events})
    if others := _without_outcome(rows, recodings, partial(fitted.formula.risks_in, rows)):
        scored = pd.concat([scored, pd.DataFrame({FITTED_NAME: others.values, "people": others.people})])
    cutting = (counting.cutting or Cutting())._replace(is_fitted_risk=True)
    as_a_score = Counting(outcome="events", score=FITTED_NAME, break_even=counting.break_even, cutting=cutting)
    counts = count_cells(read_people(scored, as_a_score, Reading(trials="people", drop_missing=True)), as_a_score)
    assert counts.score is not None
    return replace(
        counts,
        event=event,
        notes=fitted.notes,
        warnings=fitted.warnings,
        missing=count_unplaced(
            list(rows.columns.values()), rows.column(rows.roles.outcome), rows.size, rows.is_lost, len(counts.n)
        ),
        score=counts.score._replace(formula=fitted.formula),
    )


def _cells_of_score(rows: Rows, column: Column, recoding: Recoding, counting: Counting, masks: _Masks) -> ScoreCells:
    """Bin the score in `column`: at its best cut, or else from the rows of the first of `masks` that gives no error."""
    refuse_recoding(column.name, recoding)
    used = rows.is_used
    events, people, _ = rows.outcomes
    if counting.cutting:
        assert counting.break_even is not None
        census = None
        if others := _without_outcome(rows, {}, lambda among: column.take(among).row_amounts):
            census = Tally.joined([Tally.of(column.take(used).row_amounts, people, events), others])
        return cells_at_best_cut(column.take(used), people, events, counting.cutting, counting.break_even, census)

    def cells_among(mask: np.ndarray) -> ScoreCells:
        everyone = np.ones(mask.sum())  # A row with no outcome counts as 1, since it only needs to be non-empty.
        everyone[used[mask]] = people
        return score_cells(column.take(mask), everyone, used[mask], recoding, counting.break_even)

    return _from_either(masks, cells_among)


def _by_cell(rows: Rows, recodings: dict[str, Recoding], counting: Counting) -> Counts:
    """Count the people and events in each cell. The caller fills in the rows read and dropped, and the warnings."""
    used = rows.is_used
    outcome = rows.column(rows.roles.outcome)
    by = {key: rows.columns[key] for key in recodings}
    optional = {key for key, recoding in recodings.items() if recoding.apart is not None}
    needed = [column for key, column in rows.columns.items() if key not in optional and column is not outcome]
    given_size = None if rows.roles.size is None else rows.column(rows.roles.size)
    everyone = used | lacking_only_outcome(list(by.values()), needed, given_size, rows.is_lost)
    # People with no outcome define levels if they may have any risk. Otherwise they only fill bins that would be empty.
    masks = (everyone, used) if counting.any_missing else (used, everyone)
    scored = None
    if counting.score is not None:
        key = fold(counting.score)
        if not counting.cutting:
            by[key] = without_rounding(by[key])
        scored = _cells_of_score(rows, by[key], recodings[key], counting, masks)
        recodings = recodings | {key: scored.recoding}

    def levels_among(key: str, mask: np.ndarray) -> Levels:
        found = recodings[key].levels(by[key], mask, rows.dtypes[key], counting.most_cells)
        return replace(found, codes=found.codes[used[mask]])

    factors = [_from_either(masks, partial(levels_among, key)) for key in by]
    shape = _shape(factors, counting.most_cells)
    row_events, row_people, event = rows.outcomes
    notes = [*(scored.notes if scored else ()), *(check_totals(factors, row_events, row_people) if rows.size else ())]
    cells = np.ravel_multi_index([factor.codes for factor in factors], shape)
    n, events = (np.bincount(cells, each, math.prod(shape)).astype(np.int64) for each in (row_people, row_events))

    layout = list(zip(factors, np.unravel_index(np.arange(len(n)), shape), strict=True))
    levels = {factor.name: tuple(factor.labels[i] for i in at) for factor, at in layout}
    labels = tuple(", ".join(f"{name}: {levels[name][i]}" for name in levels) for i in range(len(n)))
    features = [(name, x[at]) for factor, at in layout for name, x in factor.features().items()]
    covariates = np.column_stack([x for _, x in features])
    for array in (n, events, covariates):
        array.setflags(write=False)
    tested = [column for key, column in rows.columns.items() if key not in map(fold, rows.roles.names)]
    missing = count_missing(factors, list(by.values()), tested, rows.size, used, rows.is_lost)
    if empty := [labels[i] for i in np.flatnonzero(n + missing.outcomes == 0)]:
        notes.append(f"No one is in {listing(empty)}.")
    if unseen := [labels[i] for i in np.flatnonzero((n == 0) & (missing.outcomes > 0))]:
        notes.append(f"Every outcome is missing in {listing(unseen)}.")
    if events.sum() in (0, n.sum()):
        notes.append(f"{'Everyone' if events.any() else 'No one'} has the event ({event}).")
    return Counts(
        by=tuple(levels),
        labels=labels,
        levels=levels,
        n=n,
        events=events,
        covariates=covariates,
        features=tuple(name for name, _ in features),
        ordered={factor.name: factor.scores is not None for factor in factors},
        event=event,
        rows_read=0,
        dropped={},
        notes=tuple(notes),
        missing=missing,
        warnings=(),
        factors=tuple(replace(factor, codes=factor.codes[:0].copy()) for factor in factors),
        keep=tuple(scored.limits if scored else ()),
        score=score_of(scored, factors, cells, row_people, row_events, counting.break_even) if scored else None,
    )


def _from_either(masks: _Masks, make: Callable[[np.ndarray], _Made]) -> _Made:
    """Return `make` of the first mask of rows, or of the second if the first raises an `InputError`."""
    first, second = masks
    if (first != second).any():
        with suppress(InputError):
            return make(first)
    return make(second)


def _shape(factors: list[Levels], most: int) -> tuple[int, ...]:
    """The number of levels of each covariate. It raises an error if they make more than `most` cells."""
    shape = tuple(len(factor.labels) for factor in factors)
    if math.prod(shape) > most:
        sizes = " by ".join(f"{len(factor.labels)} of {quote(factor.name)}" for factor in factors)
        raise TooLargeError(
            f"The covariates make {math.prod(shape):,} cells ({sizes}), and the limit is {most:,}. Use "
            f"fewer covariates, wider bins (--bin) or fewer values (--keep).{ways_past(most)}"
        )
    return shape
