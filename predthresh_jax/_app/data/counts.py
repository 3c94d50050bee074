"""From a table of people, or of counts, to the counts of each cell."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from predthresh_jax._app.data.column import Column
from predthresh_jax._app.data.fitting import fitted_score
from predthresh_jax._app.data.formula import FITTED_NAME
from predthresh_jax._app.data.levels import MOST_CELLS, Levels, ways_past
from predthresh_jax._app.data.missing import (
    MissingOutcomesError,
    count_missing,
    count_unplaced,
    lacking_only_outcome,
    on_censoring,
)
from predthresh_jax._app.data.outcomes import (
    check_totals,
)
from predthresh_jax._app.data.reading import Reading, read, refuse_fitting_the_outcome
from predthresh_jax._app.data.recoding import Recoding
from predthresh_jax._app.data.result import Counts
from predthresh_jax._app.data.rows import Data, Rows
from predthresh_jax._app.data.sampling import WeighedRows
from predthresh_jax._app.data.score import (
    Cutting,
    ScoreCells,
    cells_at_best_cut,
    refuse_recoding,
    score_cells,
    score_of,
    without_rounding,
)
from predthresh_jax._app.data.words import as_list, fold, listing, quote
from predthresh_jax._errors import InputError, TooLargeError

_Masks: TypeAlias = tuple[np.ndarray, np.ndarray]
_Made = TypeVar("_Made")


def count_cells(
    data: Data,
    *,
    outcome: str,
    by: str | Sequence[str] = (),
    score: str | None = None,
    break_even: float | None = 0.5,
    any_missing: bool = False,
    cutting: Cutting | None = None,
    fit: str | Sequence[str] = (),
    seed: int = 0,
    most_cells: int = MOST_CELLS,
    **reading: Any,
) -> Counts:
    """Count the people and the events in each combination of the covariates. `analyze` describes the arguments.

    A `score` is the last covariate, with an edge at `break_even`. With `cutting` it is the only one, and has an edge at
    its best cut too. The covariates to `fit` make such a score. If each cell is to have its own `break_even`, that is
    None, and the score has only the edges in `bins`.
    """
    covariates = [*as_list(by), *([] if score is None else [score]), *as_list(fit)]
    refuse_fitting_the_outcome(outcome, fit)
    how = Reading(**reading)
    try:
        found = read(data, outcome, covariates, replace(how, drop_missing=how.drop_missing or any_missing))
    except MissingOutcomesError as error:
        has_capacity = cutting is not None and cutting.has_capacity
        raise InputError(f"{error} {on_censoring(bool(as_list(fit)), has_capacity)}") from None
    rows = found.rows
    recodings = found.recodings
    if as_list(fit):
        assert break_even is not None
        counts = _by_fitted_score(rows, recodings, cutting or Cutting(), break_even, seed)
    else:
        counts = _by_cell(rows, recodings, _ScoreOptions(score, break_even, cutting), any_missing, most_cells)
    return replace(
        counts,
        rows_read=found.rows_read,
        dropped=found.dropped,
        notes=(*rows.table.notes, *counts.notes),
        warnings=(*rows.misreadings, *counts.warnings),
        keep=(*found.conditions, *counts.keep),
        decimal=how.decimal,
    )


class _ScoreOptions(NamedTuple):
    name: str | None
    break_even: float | None
    cutting: Cutting | None


def _by_fitted_score(
    rows: Rows, recodings: dict[str, Recoding], cutting: Cutting, break_even: float, seed: int
) -> Counts:
    events, people, event = rows.outcomes
    fitted = fitted_score(rows, recodings, WeighedRows(np.stack([people - events, events])), seed)
    tally = fitted.tally
    scored = pd.DataFrame({FITTED_NAME: tally.values, "people": tally.people, "events": tally.events})
    counts = count_cells(
        scored, outcome="events", trials="people", score=FITTED_NAME, break_even=break_even, cutting=cutting
    )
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


def _cells_of_score(rows: Rows, column: Column, recoding: Recoding, score: _ScoreOptions, masks: _Masks) -> ScoreCells:
    refuse_recoding(column.name, recoding)
    used = rows.is_used
    events, people, _ = rows.outcomes
    if score.cutting:
        assert score.break_even is not None
        return cells_at_best_cut(column.take(used), people, events, score.cutting, score.break_even)

    def cells_among(mask: np.ndarray) -> ScoreCells:
        everyone = np.ones(mask.sum())  # Of a row with no outcome, it matters only that someone is in it.
        everyone[used[mask]] = people
        return score_cells(column.take(mask), everyone, used[mask], recoding, score.break_even)

    return _from_either(masks, cells_among)


def _by_cell(
    rows: Rows, recodings: dict[str, Recoding], score: _ScoreOptions, any_missing: bool, most_cells: int
) -> Counts:
    """With no account of the table."""
    used = rows.is_used
    outcome = rows.column(rows.roles.outcome)
    by = {key: rows.columns[key] for key in recodings}
    optional = {key for key, recoding in recodings.items() if recoding.apart is not None}
    needed = [column for key, column in rows.columns.items() if key not in optional and column is not outcome]
    given_size = None if rows.roles.size is None else rows.column(rows.roles.size)
    everyone = used | lacking_only_outcome(list(by.values()), needed, given_size, rows.is_lost)
    # People with no outcome make levels if they may have any risk. Otherwise they only fill a bin that would be empty.
    masks = (everyone, used) if any_missing else (used, everyone)
    scored = None
    if score.name is not None:
        key = fold(score.name)
        if not score.cutting:
            by[key] = without_rounding(by[key])
        scored = _cells_of_score(rows, by[key], recodings[key], score, masks)
        recodings = recodings | {key: scored.recoding}

    def levels_among(key: str, mask: np.ndarray) -> Levels:
        found = recodings[key].levels(by[key], mask, rows.dtypes[key], most_cells)
        return replace(found, codes=found.codes[used[mask]])

    factors = [_from_either(masks, partial(levels_among, key)) for key in by]
    shape = _shape(factors, most_cells)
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
        score=score_of(scored, factors, cells, row_people, row_events, score.break_even) if scored else None,
    )


def _from_either(masks: _Masks, make: Callable[[np.ndarray], _Made]) -> _Made:
    """What the rows in the first mask make, or those in the second if the first are refused."""
    first, second = masks
    if (first != second).any():
        with suppress(InputError):
            return make(first)
    return make(second)


def _shape(factors: list[Levels], most: int) -> tuple[int, ...]:
    shape = tuple(len(factor.labels) for factor in factors)
    if math.prod(shape) > most:
        sizes = " by ".join(f"{len(factor.labels)} of {quote(factor.name)}" for factor in factors)
        raise TooLargeError(
            f"The covariates make {math.prod(shape):,} cells ({sizes}), and the limit is {most:,}. Use "
            f"fewer covariates, wider bins (--bin) or fewer values (--keep).{ways_past(most)}"
        )
    return shape
