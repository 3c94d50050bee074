"""The rows of a table that are used, with the people and the events that each stands for."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from predthresh_jax._app.data.column import Column, place
from predthresh_jax._app.data.frequency import misread_as_people, misread_as_trials, spare_columns
from predthresh_jax._app.data.keep import Condition
from predthresh_jax._app.data.missing import ASK_FOR_TIMES, MissingOutcomesError, on_dropped_rows
from predthresh_jax._app.data.outcomes import (
    counted_events,
    people_in_rows,
    person_events,
    refuse_total_outcome,
    sum_of_counts,
)
from predthresh_jax._app.data.table import Table, read_table, table_of
from predthresh_jax._app.data.words import find_column, fold, plural, quote, tidy
from predthresh_jax._errors import InputError
from predthresh_jax._types import StrPath

Data: TypeAlias = StrPath | pd.DataFrame


@dataclass(frozen=True)
class Roles:
    """The role that the user gave to each column: outcome, covariate, number of people, and so on."""

    outcome: str
    covariates: Sequence[str]
    trials: str | None
    count: str | None
    non_events: str | None
    event: object
    others: Sequence[str] = ()  # further columns that each row must have, which may be covariates too
    time: str | None = None  # the column of follow-up times, which is among the `others`
    competing: Sequence[object] = ()  # competing events: outcomes that prevent the event

    @property
    def size(self) -> str | None:
        """The name of the column from which a row's number of people comes, or None if each row is one person."""
        return self.non_events or self.trials or self.count

    @property
    def names(self) -> list[str]:
        return [self.outcome, *self.covariates, *([] if self.size is None else [self.size]), *self.others]


class Outcomes(NamedTuple):
    events: np.ndarray  # [rows used]
    people: np.ndarray
    event: str  # the event's name


@dataclass(frozen=True, eq=False)
class Rows:
    """A table's needed columns, with masks of the rows that are used and of those lost to a missing value."""

    table: Table
    roles: Roles
    columns: dict[str, Column]  # by their case-folded names
    dtypes: dict[str, object]
    is_used: np.ndarray  # [rows]
    is_lost: np.ndarray  # [rows]: whether it was dropped for a missing value
    dropped: dict[str, int]  # the number of rows left out, by their first reason

    def column(self, name: str) -> Column:
        return self.columns[fold(name)]

    @cached_property
    def size(self) -> Column | None:
        """The column with the number of people in each row, or None if each row is one person."""
        if self.roles.size is None:
            return None
        given = self.column(self.roles.size)
        return sum_of_counts(self.column(self.roles.outcome), given, self.is_used) if self.roles.non_events else given

    @cached_property
    def outcomes(self) -> Outcomes:
        column = self.column(self.roles.outcome)
        used = self.is_used
        roles = self.roles
        if self.size is not None and roles.count is None:
            return Outcomes(
                *counted_events(column.take(used), self.size.take(used), self.table.frame.index[used]), column.name
            )
        if self.size is not None:
            refuse_total_outcome(column.take(used))
        has_event, name = person_events(column, used, roles.event, roles.time is not None, roles.competing)
        if self.size is None:
            return Outcomes(1.0 * has_event, np.ones(len(has_event)), name)
        people = people_in_rows(self.size.take(used), "--count")
        return Outcomes(has_event * people, people, name)

    @cached_property
    def warnings_on_dropped(self) -> list[str]:
        """A list with a warning if the event rate differs between the rows used and those lost to a missing value."""
        needed = [self.roles.outcome, *([] if self.roles.size is None else [self.roles.size])]
        is_known = self.is_lost & ~np.any([self.column(name).missing for name in needed], axis=0)
        if is_known.any():
            with suppress(InputError):  # Their outcomes need not be readable.
                both = self.is_used | is_known
                events, people, _ = replace(self, is_used=both).outcomes
                return on_dropped_rows(events, people, is_known[both])
        return []

    @property
    def warnings(self) -> list[str]:
        return [*self._misreadings(), *self.warnings_on_dropped]

    def _misreadings(self) -> list[str]:
        """Warnings that the data look like a frequency table, and so may need --count."""
        roles = self.roles
        used = self.is_used
        if self.table.whole is None or roles.count or roles.non_events:
            return []
        spare = spare_columns(self.table.whole, used, roles.names)
        by = [self.column(name).take(used) for name in roles.covariates]
        outcome = self.column(roles.outcome).take(used)
        if self.size is None:
            return misread_as_people(by, outcome, spare)
        return misread_as_trials(by, outcome, self.size.take(used), spare)


def rows_of(
    table: Table, roles: Roles, conditions: list[Condition], optional: set[str], drop_missing: bool, decimal: str | None
) -> Rows:
    """Find the needed columns of a table, and choose the rows to use.

    `optional` has the case-folded names of the columns in which a value may be missing.
    """
    frame = table.frame
    series = {
        fold(name): frame.iloc[:, find_column(name, list(frame.columns), lambda i: frame.iloc[:, i])]
        for name in names_needed(roles, conditions)
    }
    columns = {
        key: Column.from_series(tidy(each.name), each, decimal, table.separator == ";") for key, each in series.items()
    }
    masks = _choose_rows(columns, roles, optional, conditions, drop_missing, frame.index)
    return Rows(table, roles, columns, {key: each.dtype for key, each in series.items()}, *masks)


def credit_of(data: Data) -> str | None:
    """The data's attribution, for the foot of a report. Only a DataFrame can have one, in `attrs["credit"]`."""
    return getattr(data, "attrs", {}).get("credit")


def names_needed(roles: Roles, conditions: list[Condition]) -> list[str]:
    return list({fold(name): name for name in [*roles.names, *(each.column for each in conditions)]}.values())


def load(
    data: Data, names: list[str], *, columns: Sequence[str] | None, encoding: str | None, sheet: str | None
) -> Table:
    if isinstance(data, str | os.PathLike):
        return read_table(data, only=names, columns=columns, encoding=encoding, sheet=sheet)
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"data must be a pandas DataFrame or a file's path, not {type(data).__name__}.")
    return table_of(data, columns=columns, encoding=encoding, sheet=sheet)


def _choose_rows(
    used: dict[str, Column],
    roles: Roles,
    optional: set[str],
    conditions: list[Condition],
    drop_missing: bool,
    index: pd.Index,
) -> tuple[np.ndarray, np.ndarray, dict[str, int]]:
    """Choose the rows that meet the conditions and have a value in every column that is not `optional`.

    Return a mask of those rows, a mask of the rows lost to a missing value, and the number of rows left out for each
    reason. A row counts under its first reason only.
    """
    needed = [column for key, column in used.items() if key not in optional]
    rows = np.ones(len(index), dtype=bool)
    dropped = {}
    for condition in conditions:
        failing = condition.fails(used[key := fold(condition.column)], rows)
        failing |= rows & condition.fails_if_missing(used[key]) & (key in optional)
        if failing.any():
            dropped[f"fails {condition}"] = int(failing.sum())
            rows &= ~failing
    if roles.count is not None:  # Programs that tabulate can add a row for missing values even if there are none.
        count = used[fold(roles.count)]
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
        if roles.time is not None and used[fold(roles.time)].name in gaps:
            raise InputError(f"Values are missing: {found}. {ASK_FOR_TIMES}")
        outcome = used[fold(roles.outcome)]
        error = MissingOutcomesError if outcome.name in gaps else InputError
        on_covariates = " A covariate's may be a level of their own, with --own-level."
        raise error(
            f"Values are missing: {found}. Fill them in, or drop those rows with --drop-missing "
            f"(in Python, drop_missing=True).{on_covariates if gaps.keys() - {outcome.name} else ''}"
        )
    for name, gap in gaps.items():
        if (gap & rows).any():
            dropped[f"missing {name}"] = int((gap & rows).sum())
            rows &= ~gap
    if not rows.any():
        reasons = "; ".join(f"{reason} ({plural(count, 'row')})" for reason, count in dropped.items())
        raise InputError(f"No rows are left: {reasons}.")
    return rows, kept & ~rows, dropped
