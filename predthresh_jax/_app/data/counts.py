"""From a table of people, or of counts, to the counts of each cell."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from predthresh_jax._app.data.column import Column, place
from predthresh_jax._app.data.frequency import MOST_ROWS, misread_as_people, misread_as_trials, spare_columns
from predthresh_jax._app.data.keep import Condition, Keep, parse_keep
from predthresh_jax._app.data.levels import (
    MAX_CELLS,
    Levels,
    binned_levels,
    ordered_levels,
    plain_levels,
    text_levels,
)
from predthresh_jax._app.data.missing import count_missing
from predthresh_jax._app.data.outcomes import (
    COUNT_HINT,
    check_totals,
    counted_events,
    people_in_rows,
    person_events,
    refuse_total_outcome,
)
from predthresh_jax._app.data.result import Counts
from predthresh_jax._app.data.table import Table, read_table
from predthresh_jax._app.data.words import as_list, find_column, fold, listing, plural, quote, tidy
from predthresh_jax._errors import InputError, TooLargeError
from predthresh_jax._types import Numbers, StrPath

Data: TypeAlias = StrPath | pd.DataFrame
Bins: TypeAlias = Mapping[str, Numbers]  # a covariate's edges
Order: TypeAlias = Mapping[str, Iterable[object]]  # a covariate's categories, from first to last


def count_cells(
    data: Data,
    *,
    outcome: str,
    by: str | Sequence[str],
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
) -> Counts:
    """Count the people and the events in each combination of the covariates.

    Args:
        data: A DataFrame, or the path of a CSV, TSV or xlsx file.
        outcome: The column that says whether a person had the event; with `trials`, the number of events.
        by: The covariates. Together they may make up to 24 cells.
        trials: The column with the number of people, if each row is a group.
        count: The column with the number of people, if each row is a cell and one outcome.
        event: The outcome's value for the event. Not needed for 0/1, yes/no and true/false.
        drop_missing: Drop and count the rows that lack a value in a used column, instead of refusing them.
        bins: The edges between a covariate's bins, as in `{"age": [40, 50, 60]}`.
        keep: Conditions that rows must all meet, as in `["birads=4,5", "age>=40"]` or `{"birads": [4, 5]}`.
        order: A covariate's categories from first to last, as in `{"grade": ["low", "mid", "high"]}`.
        columns: A name for every column, for a file with no header.
        encoding: The encoding of a text file that is neither Unicode nor Windows-1252.
        sheet: The name of a workbook's sheet.
        decimal: "." or ",", for when the numbers themselves do not show the decimal mark.
    """
    by = as_list(by)
    roles = [outcome, *by, *(name for name in (trials, count) if name is not None)]
    _check_options(roles, by, trials, count, event, decimal)
    edges, orders = _by_covariate("--bin", bins, by), _by_covariate("--order", order, by)
    if both := [name for name in edges if name in orders]:
        raise InputError(f"Column {quote(both[0])} has both --bin and --order. Bins are already in order.")
    conditions = parse_keep(keep)
    names = list({fold(name): name for name in [*roles, *(c.column for c in conditions)]}.values())
    table = _load(data, names, columns=columns, encoding=encoding, sheet=sheet)
    frame = table.frame
    series = {fold(name): frame.iloc[:, find_column(name, list(frame.columns))] for name in names}
    used = {k: Column.from_series(tidy(s.name), s, decimal, table.separator == ";") for k, s in series.items()}
    outcomes, by_columns = used[fold(outcome)], [used[fold(name)] for name in by]
    size = next((used[fold(name)] for name in (trials, count) if name is not None), None)
    rows, lost, dropped = _choose_rows(used, conditions, drop_missing, frame.index, None if count is None else size)

    factors = [_levels(used[k], rows, series[k].dtype, edges.get(k), orders.get(k)) for k in map(fold, by)]
    shape, notes = _shape(factors), list(table.notes)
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
    if not n.all():
        notes.append(f"No one is in {listing([labels[i] for i in np.flatnonzero(n == 0)])}.")
    if events.sum() in (0, n.sum()):
        notes.append(f"{'Everyone' if events.any() else 'No one'} has the event ({event_name}).")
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
        missing=count_missing(factors, by_columns, tested, size, rows, lost),
        warnings=() if count is not None else tuple(_misreadings(table, rows, by_columns, outcomes, size)),
    )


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
        raise InputError("--by must name at least one column.")
    folded = [fold(name) for name in roles]
    if twice := [name for name in roles if folded.count(fold(name)) > 1]:
        raise InputError(f"Column {quote(twice[0])} is named twice among --outcome, --by, --trials and --count.")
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


def _load(
    data: Data, names: list[str], *, columns: Sequence[str] | None, encoding: str | None, sheet: str | None
) -> Table:
    if isinstance(data, str | os.PathLike):
        return read_table(data, only=names, columns=columns, encoding=encoding, sheet=sheet)
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"data must be a pandas DataFrame or a file's path, not {type(data).__name__}.")
    for option, value in {"columns": columns, "encoding": encoding, "sheet": sheet}.items():
        if value is not None:
            raise InputError(f"{option}={value!r} is for reading a file, and the data is a DataFrame.")
    if not len(data):
        raise InputError("The DataFrame has no rows.")
    return Table(data, {}, whole=data if len(data) <= MOST_ROWS else None)


def _choose_rows(
    used: dict[str, Column], conditions: list[Condition], drop_missing: bool, index: pd.Index, count: Column | None
) -> tuple[np.ndarray, np.ndarray, dict[str, int]]:
    """Masks of the rows to count and of those lost to a missing value; and the rows left out, by their first reason."""
    rows, dropped = np.ones(len(index), dtype=bool), {}
    for condition in conditions:
        failing = condition.fails(used[fold(condition.column)], rows)
        if failing.any():
            dropped[f"fails {condition}"] = int(failing.sum())
            rows &= ~failing
    if count is not None:  # Programs that tabulate can add a row for missing values even if there are none.
        incomplete = rows & np.any([column.missing for column in used.values()], axis=0)
        no_one = incomplete & np.append(count.matching(0), False)[count.codes]
        if no_one.any():
            dropped["a missing value and a count of 0"] = int(no_one.sum())
            rows &= ~no_one
    kept = rows.copy()
    gaps = {column.name: gap for column in used.values() if (gap := column.missing & rows).any()}
    if gaps and not drop_missing:
        found = "; ".join(
            f"{quote(name)} in {plural(gap.sum(), 'row')} (first on {place(index, gap.argmax())})"
            for name, gap in gaps.items()
        )
        raise InputError(
            f"Values are missing: {found}. Fill them in, or drop those rows with --drop-missing "
            "(in Python, drop_missing=True)."
        )
    for name, gap in gaps.items():
        if (gap & rows).any():
            dropped[f"missing {name}"] = int((gap & rows).sum())
            rows &= ~gap
    if not rows.any():
        reasons = "; ".join(f"{reason} ({plural(count, 'row')})" for reason, count in dropped.items())
        raise InputError(f"No rows are left: {reasons}.")
    return rows, kept & ~rows, dropped


def _levels(
    column: Column, rows: np.ndarray, dtype: object, edges: list[object] | None, order: list[object] | None
) -> Levels:
    part = column.take(rows)
    if edges is not None:
        return binned_levels(part, edges)
    if order is not None:
        for value in order:
            column.require_match(value, "--order")
        return ordered_levels(part, order)
    if isinstance(dtype, pd.CategoricalDtype):
        return ordered_levels(part, as_list(dtype.categories)) if dtype.ordered else text_levels(part)
    return plain_levels(part)


def _shape(factors: list[Levels]) -> tuple[int, ...]:
    shape = tuple(len(factor.labels) for factor in factors)
    if math.prod(shape) > MAX_CELLS:
        sizes = " by ".join(f"{len(factor.labels)} of {quote(factor.name)}" for factor in factors)
        raise TooLargeError(
            f"The covariates make {math.prod(shape):,} cells ({sizes}), and the limit is {MAX_CELLS}. Use "
            "fewer covariates, wider bins (--bin) or fewer values (--keep)."
        )
    return shape
