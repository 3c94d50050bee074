"""From a table of people, or of counts, to the counts of each cell."""

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd

from predthresh_jax._app.data.column import Column, place
from predthresh_jax._app.data.frequency import misread_as_people, misread_as_trials, spare_columns
from predthresh_jax._app.data.keep import Condition, Keep, parse_keep
from predthresh_jax._app.data.levels import MAX_CELLS, Levels
from predthresh_jax._app.data.missing import CENSORING, count_missing, lacking_only_outcome
from predthresh_jax._app.data.outcomes import (
    COUNT_HINT,
    check_totals,
    counted_events,
    people_in_rows,
    person_events,
    refuse_total_outcome,
    sum_of_counts,
)
from predthresh_jax._app.data.recoding import Recoding
from predthresh_jax._app.data.result import Counts
from predthresh_jax._app.data.score import ScoreCells, score_cells, score_of, without_rounding
from predthresh_jax._app.data.table import Table, read_table, table_of
from predthresh_jax._app.data.words import as_list, find_column, fold, listing, plural, quote, tidy
from predthresh_jax._errors import InputError, TooLargeError
from predthresh_jax._types import Numbers, StrPath

Data: TypeAlias = StrPath | pd.DataFrame
Bins: TypeAlias = Mapping[str, Numbers]  # a covariate's edges
Order: TypeAlias = Mapping[str, Iterable[object]]  # a covariate's categories, from first to last
Values: TypeAlias = Mapping[str, Iterable[object]]  # some of a covariate's values, or lists of them
_Made = TypeVar("_Made")


def count_cells(
    data: Data,
    *,
    outcome: str,
    by: str | Sequence[str] = (),
    trials: str | None = None,
    count: str | None = None,
    event: object = None,
    drop_missing: bool = False,
    bins: Bins | None = None,
    keep: Keep | None = None,
    order: Order | None = None,
    columns: Sequence[str] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    non_events: str | None = None,
    merge: Values | None = None,
    own_level: Values | None = None,
    category: str | Sequence[str] = (),
    score: str | None = None,
    break_even: float = 0.5,
    any_missing: bool = False,
) -> Counts:
    """Count the people and the events in each combination of the covariates. `analyze` describes the arguments.

    A `score` is the last covariate, with an edge at `break_even`.
    """
    by = [*as_list(by), *([] if score is None else [score])]
    if non_events is not None and (trials, count) != (None, None):
        raise InputError("--non-events does not go with --trials or --count. Each says how many people a row has.")
    if non_events is not None and event is not None:
        raise InputError("--event does not go with --non-events, where the outcome is the number of events.")
    trials = non_events or trials
    roles = [outcome, *by, *(name for name in (trials, count) if name is not None)]
    _check_options(roles, by, trials, count, event, decimal)
    recodings = _recodings(by, bins, order, merge, own_level, category)
    conditions = parse_keep(keep)
    names = list({fold(name): name for name in [*roles, *(c.column for c in conditions)]}.values())
    table = _load(data, names, columns=columns, encoding=encoding, sheet=sheet)
    frame = table.frame
    series = {
        fold(name): frame.iloc[:, find_column(name, list(frame.columns), lambda i: frame.iloc[:, i])] for name in names
    }
    used = {k: Column.from_series(tidy(s.name), s, decimal, table.separator == ";") for k, s in series.items()}
    if score is not None:
        used[fold(score)] = without_rounding(used[fold(score)])
    outcomes, by_columns = used[fold(outcome)], [used[fold(name)] for name in by]
    size = next((used[fold(name)] for name in (trials, count) if name is not None), None)
    optional = {key for key, recoding in recodings.items() if recoding.apart is not None}
    rows, lost, dropped = _choose_rows(
        used, optional, conditions, drop_missing or any_missing, frame.index, None if count is None else size, outcomes
    )
    needed = [column for key, column in used.items() if key not in optional and column is not outcomes]
    everyone = rows | lacking_only_outcome(by_columns, needed, size, lost)
    # People with no outcome make levels if they may have any risk. Otherwise they only fill a bin that would be empty.
    masks = (everyone, rows) if any_missing else (rows, everyone)
    if non_events is not None:
        size = sum_of_counts(outcomes, used[fold(non_events)], rows)
    cut, notes = None, list(table.notes)
    if score is not None:
        option = "--count" if count else "--trials"

        def cut_among(mask: np.ndarray) -> ScoreCells:
            people = np.ones(mask.sum())  # Of a row with no outcome, it matters only that someone is in it.
            if size is not None:
                people[rows[mask]] = people_in_rows(size.take(rows), option)
            return score_cells(by_columns[-1].take(mask), people, rows[mask], recodings[fold(score)], break_even)

        cut = _from_either(masks, cut_among)
        recodings[fold(score)], notes = cut.recoding, notes + cut.notes

    def levels_among(key: str, mask: np.ndarray) -> Levels:
        found = recodings[key].levels(used[key], mask, series[key].dtype)
        return replace(found, codes=found.codes[rows[mask]])

    factors = [_from_either(masks, partial(levels_among, key)) for key in map(fold, by)]
    shape = _shape(factors)
    if size is None:
        row_events, event_name = person_events(outcomes, rows, event)
        row_trials = np.ones(len(row_events))
    elif count is not None:
        refuse_total_outcome(outcomes.take(rows))
        has_event, event_name = person_events(outcomes, rows, event)
        row_trials = people_in_rows(size.take(rows), "--count")
        row_events = has_event * row_trials
    else:
        row_events, row_trials = counted_events(outcomes.take(rows), size.take(rows), frame.index[rows])
        event_name = outcomes.name
    if size is not None:
        notes += check_totals(factors, row_events, row_trials)
    tested = [column for name, column in used.items() if name not in map(fold, roles)]
    cells = np.ravel_multi_index([factor.codes for factor in factors], shape)
    n, events = (np.bincount(cells, w, math.prod(shape)).astype(np.int64) for w in (row_trials, row_events))

    layout = list(zip(factors, np.unravel_index(np.arange(len(n)), shape), strict=True))
    levels = {factor.name: tuple(factor.labels[i] for i in at) for factor, at in layout}
    labels = tuple(", ".join(f"{name}: {levels[name][i]}" for name in levels) for i in range(len(n)))
    features = [(name, x[at]) for factor, at in layout for name, x in factor.features().items()]
    covariates = np.column_stack([x for _, x in features])
    for array in (n, events, covariates):
        array.setflags(write=False)
    missing = count_missing(factors, by_columns, tested, size, rows, lost)
    if empty := [labels[i] for i in np.flatnonzero(n + missing.outcomes == 0)]:
        notes.append(f"No one is in {listing(empty)}.")
    if unseen := [labels[i] for i in np.flatnonzero((n == 0) & (missing.outcomes > 0))]:
        notes.append(f"Every outcome is missing in {listing(unseen)}.")
    if events.sum() in (0, n.sum()):
        notes.append(f"{'Everyone' if events.any() else 'No one'} has the event ({event_name}).")
    scored = None
    if cut is not None:
        is_above = np.isin(np.arange(shape[-1]), factors[-1].locate(cut.above))
        scored = score_of(factors[-1].name, cut.scores, is_above[layout[-1][1]], cells, row_trials, row_events)
    return Counts(
        by=tuple(levels),
        labels=labels,
        levels=levels,
        n=n,
        events=events,
        covariates=covariates,
        features=tuple(name for name, _ in features),
        ordered={factor.name: factor.scores is not None for factor in factors},
        event=event_name,
        rows_read=len(frame) + sum(table.dropped.values()),
        dropped={**table.dropped, **dropped},
        notes=tuple(notes),
        missing=missing,
        warnings=() if count or non_events else tuple(_misreadings(table, rows, by_columns, outcomes, size)),
        factors=tuple(replace(factor, codes=factor.codes[:0].copy()) for factor in factors),
        keep=(*conditions, *(cut.limits if cut else ())),
        decimal=decimal,
        score=scored,
    )


def _from_either(masks: tuple[np.ndarray, np.ndarray], make: Callable[[np.ndarray], _Made]) -> _Made:
    """What the rows in the first mask make, or those in the second if the first are refused."""
    first, second = masks
    if (first != second).any():
        with suppress(InputError):
            return make(first)
    return make(second)


def _misreadings(table: Table, rows: np.ndarray, by: list[Column], outcome: Column, trials: Column | None) -> list[str]:
    """Warnings that the table may need --count."""
    if table.whole is None:
        return []
    roles = [column.name for column in (*by, outcome, trials) if column is not None]
    spare = spare_columns(table.whole, rows, roles)
    by, outcome = [column.take(rows) for column in by], outcome.take(rows)
    if trials is None:
        return misread_as_people(by, outcome, spare)
    return misread_as_trials(by, outcome, trials.take(rows), spare)


def _check_options(
    roles: list[str], by: list[str], trials: object, count: object, event: object, decimal: object
) -> None:
    if trials is not None and count is not None:
        raise InputError(
            "--count does not go with --trials. Give --count if the outcome says who had the event, and --trials "
            "if it is the number of events."
        )
    if not by:
        raise InputError("--by must name at least one column, unless there is a --score.")
    folded = [fold(name) for name in roles]
    if twice := [name for name in roles if folded.count(fold(name)) > 1]:
        raise InputError(
            f"Column {quote(twice[0])} is named twice among --outcome, --by, --score, --trials and --count."
        )
    if trials is not None and event is not None:
        raise InputError(f"--event does not go with --trials, where the outcome is the number of events. {COUNT_HINT}")
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ',', not {decimal!r}.")


def _by_covariate(option: str, given: Mapping[str, object] | None, by: list[str]) -> dict[str, list[object]]:
    """An option's lists under the folded names of their covariates."""
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{option} must map a column's name to a list, and is {given!r}.")
    found = {}
    for name, values in (given or {}).items():
        if fold(name) not in map(fold, by):
            raise InputError(f"{option} names {quote(name)}, which is not among --by: {listing(by)}.")
        if fold(name) in found:
            raise InputError(f"{option} names {quote(name)} twice.")
        found[fold(name)] = as_list(values)
    return found


def _recodings(
    by: list[str],
    bins: Bins | None,
    order: Order | None,
    merge: Values | None,
    own_level: Values | None,
    category: object,
) -> dict[str, Recoding]:
    """By the folded name of each covariate."""
    edges, orders = _by_covariate("--bin", bins, by), _by_covariate("--order", order, by)
    merges, apart = _by_covariate("--merge", merge, by), _by_covariate("--own-level", own_level, by)
    codes = _by_covariate("--category", dict.fromkeys(as_list(category), ()), by)
    groups = {  # one list, or a list of lists
        key: [given]
        if all(len(as_list(item)) == 1 for item in given) and not any(isinstance(item, list) for item in given)
        else list(map(as_list, given))
        for key, given in merges.items()
    }
    return {
        k: Recoding(edges.get(k), orders.get(k), groups.get(k, ()), apart.get(k), k in codes) for k in map(fold, by)
    }


def _load(
    data: Data, names: list[str], *, columns: Sequence[str] | None, encoding: str | None, sheet: str | None
) -> Table:
    if isinstance(data, str | os.PathLike):
        return read_table(data, only=names, columns=columns, encoding=encoding, sheet=sheet)
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"data must be a pandas DataFrame or a file's path, not {type(data).__name__}.")
    return table_of(data, columns=columns, encoding=encoding, sheet=sheet)


def _choose_rows(
    used: dict[str, Column],
    optional: set[str],
    conditions: list[Condition],
    drop_missing: bool,
    index: pd.Index,
    count: Column | None,
    outcome: Column,
) -> tuple[np.ndarray, np.ndarray, dict[str, int]]:
    """Masks of the rows to count and of those lost to a missing value; and the rows left out, by their first reason.

    The `optional` columns may lack a value.
    """
    needed = [column for key, column in used.items() if key not in optional]
    rows, dropped = np.ones(len(index), dtype=bool), {}
    for condition in conditions:
        failing = condition.fails(used[key := fold(condition.column)], rows)
        failing |= rows & condition.fails_if_missing(used[key]) & (key in optional)
        if failing.any():
            dropped[f"fails {condition}"] = int(failing.sum())
            rows &= ~failing
    if count is not None:  # Programs that tabulate can add a row for missing values even if there are none.
        incomplete = rows & np.any([column.missing for column in needed], axis=0)
        no_one = incomplete & np.append(count.matching(0), False)[count.codes]
        if no_one.any():
            dropped["a missing value and a count of 0"] = int(no_one.sum())
            rows &= ~no_one
    kept = rows.copy()
    gaps = {column.name: gap for column in needed if (gap := column.missing & rows).any()}
    if gaps and not drop_missing:
        found = "; ".join(
            f"{quote(name)} in {plural(gap.sum(), 'row')} (first on {place(index, gap.argmax())})"
            for name, gap in gaps.items()
        )
        on_outcomes = f" {CENSORING}" if outcome.name in gaps else ""
        raise InputError(
            f"Values are missing: {found}. Fill them in, or drop those rows with --drop-missing "
            f"(in Python, drop_missing=True). A covariate's may be a level of their own, with --own-level.{on_outcomes}"
        )
    for name, gap in gaps.items():
        if (gap & rows).any():
            dropped[f"missing {name}"] = int((gap & rows).sum())
            rows &= ~gap
    if not rows.any():
        reasons = "; ".join(f"{reason} ({plural(count, 'row')})" for reason, count in dropped.items())
        raise InputError(f"No rows are left: {reasons}.")
    return rows, kept & ~rows, dropped


def _shape(factors: list[Levels]) -> tuple[int, ...]:
    shape = tuple(len(factor.labels) for factor in factors)
    if math.prod(shape) > MAX_CELLS:
        sizes = " by ".join(f"{len(factor.labels)} of {quote(factor.name)}" for factor in factors)
        raise TooLargeError(
            f"The covariates make {math.prod(shape):,} cells ({sizes}), and the limit is {MAX_CELLS}. Use "
            "fewer covariates, wider bins (--bin) or fewer values (--keep)."
        )
    return shape
