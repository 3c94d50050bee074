"""Read new rows as the data were read, and write them with their treatments."""

import itertools
from collections.abc import Iterable
from decimal import Decimal
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from predthresh_jax._app.data.column import LONGEST_ID, Aliased, Column, place, without_rounding
from predthresh_jax._app.data.keep import Condition
from predthresh_jax._app.data.levels import Levels
from predthresh_jax._app.data.words import find_column, fold, listing, plural, quote, tidy
from predthresh_jax._common.text import inert
from predthresh_jax._errors import InputError, warn


class Applied(NamedTuple):
    treatments: np.ndarray  # [rows]: "A" or "B"
    misfits: int  # the rows that fit no cell, and got the treatment given for those
    warnings: list[str]


def _more(rows: np.ndarray) -> str:
    return f" The same goes for {plural(rows.sum() - 1, 'more row')}." if rows.sum() > 1 else ""


class Placing:
    """The rows of one table. Those that fit no cell are an error, unless they get a treatment `otherwise`."""

    def __init__(self, frame: pd.DataFrame, decimal: str | None, point_may_group: bool, otherwise: str | None) -> None:
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"frame must be a pandas DataFrame, not {type(frame).__name__}.")
        if otherwise not in (None, "A", "B"):
            raise InputError(f"otherwise is {otherwise!r}; it must be 'A' or 'B'.")
        self.frame = frame
        self.decimal = decimal
        self.point_may_group = point_may_group
        self.otherwise = otherwise
        self.is_misfit = np.zeros(len(frame), bool)
        self.warnings: list[str] = []

    def column(self, name: str, values: Iterable[Iterable[str]] = ()) -> Column:
        """It is read as the analysis read it, so that no row's treatment depends on the others."""
        frame = self.frame
        series = frame.iloc[:, find_column(name, list(frame.columns), lambda i: frame.iloc[:, i])]
        has_signs = bool({"+", "-"} & set(itertools.chain(*values)))
        return Column.from_series(name, series, self.decimal, self.point_may_group, has_signs)

    def reject(self, rows: np.ndarray, reason: str) -> None:
        self.is_misfit |= rows
        if rows.any() and self.otherwise is None:
            raise InputError(
                f"No cell fits {self._first(rows)}: {reason}.{_more(rows)} To give such rows one treatment, add "
                "--otherwise A or B (in Python, otherwise=)."
            )

    def _first(self, rows: np.ndarray) -> str:
        return place(self.frame.index, int(rows.argmax()))

    def note_new_numbers(self, is_new: np.ndarray, column: Column, is_settled: np.ndarray) -> None:
        def lacked(rows: np.ndarray) -> str:
            return f"{quote(column.name)} is {tidy(column.row_amounts[rows][0])}, which the analysis lacked"

        if (is_open := is_new & ~is_settled).any():
            self.reject(is_open, f"{lacked(is_open)}, and the assumed order does not settle its treatment")
        if (follows := is_new & ~self.is_misfit).any():
            self.warnings.append(
                f"In {self._first(follows)}, {lacked(follows)}.{_more(follows)} The treatment follows from that of the "
                "nearest cells, by the assumed order."
            )

    def warn_if_far(self, column: Column, seen: tuple[float, float]) -> None:
        """Of scores that are further outside those that were `seen` than that range is wide."""
        scores = column.row_amounts
        least, greatest = seen
        is_far = np.abs(scores - scores.clip(least, greatest)) > greatest - least
        if is_far.any():
            self.warnings.append(
                f"{quote(column.name)} is {tidy(scores[is_far][0])} in {self._first(is_far)}, far outside the range of "
                f"{least:.6g} to {greatest:.6g} that the analysis had.{_more(is_far)} The rule was applied as usual. "
                "Check that the units are the same."
            )

    def reject_values(self, rows: np.ndarray, column: Column, levels: Levels | None) -> None:
        if rows.any():
            if levels is None:
                column.refuse_unclear_numbers()
            code = column.codes[rows.argmax()]
            value = "missing" if code < 0 else quote(column.values[code])
            allowed = f"its levels are {listing(levels.labels)}" if levels else "it must be a number"
            self.reject(rows, f"{quote(column.name)} is {value}, and {allowed}")

    def keep_only(self, conditions: Iterable[Condition], rounded: str | None = None) -> None:
        """The rule was made for these people alone. The column `rounded` holds risks."""
        for condition in conditions:
            if fold(condition.column) in map(fold, self.frame.columns):
                column = self.column(condition.column, [condition.values])
                if condition.column == rounded:
                    column = without_rounding(column)
                fails = condition.fails(column, ~self.is_misfit, must_occur=False) | condition.fails_if_missing(column)
                self.reject(fails, f"the analysis kept only rows with {condition}")

    def applied(self, treat: np.ndarray) -> Applied:
        treat = np.where(self.is_misfit, self.otherwise == "B", treat)
        return Applied(np.where(treat, "B", "A"), int(self.is_misfit.sum()), self.warnings)


def with_treatments(frame: pd.DataFrame, treatments: np.ndarray, column: str) -> pd.DataFrame:
    if fold(column) in map(fold, frame.columns):
        raise InputError(f"There is already a column {quote(column)}. Name the new one with --column (or column=).")
    result = frame.copy()
    result[column] = treatments
    return result


def _entry(field: Any) -> str:
    value = field.value if isinstance(field, Aliased) else field
    if isinstance(value, str):
        return inert(value)
    if isinstance(value, np.ndarray):  # a Parquet list
        return str(value.tolist())
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, Decimal):
        return f"{value:f}"
    if isinstance(value, float | np.floating) and value.is_integer() and abs(float(value)) < LONGEST_ID:
        return str(int(value))
    return tidy(value)


def as_typed(frame: pd.DataFrame) -> str:
    """CSV, in which only what a spreadsheet would run as a formula is changed."""
    fields = {number: list(map(_entry, frame.iloc[:, number].array)) for number in range(frame.shape[1])}
    return pd.DataFrame(fields).to_csv(index=False, header=list(map(_entry, frame.columns)), lineterminator="\n")


class StoredRule(Protocol):
    """What `cut` or `analyze` found, as new rows need it."""

    @property
    def columns(self) -> list[str]: ...

    @property
    def decimal(self) -> str | None: ...

    def of(self, placing: Placing) -> Applied: ...


def applied_to(
    frame: pd.DataFrame, rule: StoredRule, column: str, decimal: str | None, otherwise: str | None
) -> pd.DataFrame:
    """For a call from Python, whose warnings are issued."""
    applied = rule.of(Placing(frame, decimal, rule.decimal == ",", otherwise))
    warn(applied.warnings)
    return with_treatments(frame, applied.treatments, column)
