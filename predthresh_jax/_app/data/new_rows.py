"""Read new rows as the original data were read, and write them out with the treatments of a stored rule."""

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
    """The result of applying a stored rule to new rows."""

    treatments: np.ndarray  # [rows]: "A" or "B"
    misfits: int  # the number of rows that fit no cell, and got the treatment `otherwise`
    warnings: list[str]


def _more(rows: np.ndarray) -> str:
    return f" The same goes for {plural(rows.sum() - 1, 'more row')}." if rows.sum() > 1 else ""


class Placing:
    """A table of new rows that a stored rule is being applied to, with its warnings and the rows that fit no cell.

    A row that fits no cell is an error, unless `otherwise` gives the treatment for such rows.
    """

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
        """Read a column of the new rows as the analysis read it, so that no row's treatment depends on the others.

        `values` lists the original data's values by level. They decide whether "-" is a test result or is missing.
        """
        frame = self.frame
        series = frame.iloc[:, find_column(name, list(frame.columns), lambda i: frame.iloc[:, i])]
        has_signs = bool({"+", "-"} & set(itertools.chain(*values)))
        return Column.from_series(name, series, self.decimal, self.point_may_group, has_signs)

    def reject(self, rows: np.ndarray, reason: str) -> None:
        """Mark the rows in a mask as fitting no cell. If no treatment was given for such rows, raise an error."""
        self.is_misfit |= rows
        if rows.any() and self.otherwise is None:
            raise InputError(
                f"No cell fits {self._first(rows)}: {reason}.{_more(rows)} To give such rows one treatment, add "
                "--otherwise A or B (in Python, otherwise=)."
            )

    def _first(self, rows: np.ndarray) -> str:
        return place(self.frame.index, int(rows.argmax()))

    def note_new_numbers(self, is_new: np.ndarray, column: Column, is_settled: np.ndarray) -> None:
        """Handle rows with a covariate value that the analysis lacked (`is_new`).

        Warn of those whose treatment follows from the assumed order of risks (`is_settled`), and reject the others.
        """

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
        """Add a warning if any score lies outside the analysis's range, `seen`, by more than that range's width."""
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
        """Reject the rows in a mask because their value is not one of the `levels` or, with no levels, not a number."""
        if rows.any():
            if levels is None:
                column.refuse_unclear_numbers()
            code = column.codes[rows.argmax()]
            value = "missing" if code < 0 else quote(column.values[code])
            allowed = f"its levels are {listing(levels.labels)}" if levels else "it must be a number"
            self.reject(rows, f"{quote(column.name)} is {value}, and {allowed}")

    def keep_only(self, conditions: Iterable[Condition], rounded: str | None = None) -> None:
        """Reject the rows that fail the conditions by which the analysis chose its own rows.

        The rule was made for those people alone. A condition on an absent column is skipped. `rounded` names a column
        of risks, whose rounding errors past 0 or 1 are clipped first.
        """
        for condition in conditions:
            if fold(condition.column) in map(fold, self.frame.columns):
                column = self.column(condition.column, [condition.values])
                if condition.column == rounded:
                    column = without_rounding(column)
                fails = condition.fails(column, ~self.is_misfit, must_occur=False) | condition.fails_if_missing(column)
                self.reject(fails, f"the analysis kept only rows with {condition}")

    def applied(self, treat: np.ndarray) -> Applied:
        """The result for the new rows: B where `treat` is true and A elsewhere, but `otherwise` where no cell fits."""
        treat = np.where(self.is_misfit, self.otherwise == "B", treat)
        return Applied(np.where(treat, "B", "A"), int(self.is_misfit.sum()), self.warnings)


def with_treatments(frame: pd.DataFrame, treatments: np.ndarray, column: str) -> pd.DataFrame:
    if fold(column) in map(fold, frame.columns):
        raise InputError(f"There is already a column {quote(column)}. Name the new one with --column (or column=).")
    result = frame.copy()
    result[column] = treatments
    return result


def _entry(field: Any) -> str:
    """Format one field as text for the CSV output."""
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
    """Format a table as CSV with its fields as given, escaping only what a spreadsheet would run as a formula."""
    fields = {number: list(map(_entry, frame.iloc[:, number].array)) for number in range(frame.shape[1])}
    return pd.DataFrame(fields).to_csv(index=False, header=list(map(_entry, frame.columns)), lineterminator="\n")


class StoredRule(Protocol):
    """The interface of a rule from `cut` or `analyze` that can be applied to new rows."""

    @property
    def columns(self) -> list[str]: ...

    @property
    def decimal(self) -> str | None: ...

    def of(self, placing: Placing) -> Applied: ...


def applied_to(
    frame: pd.DataFrame, rule: StoredRule, column: str, decimal: str | None, otherwise: str | None
) -> pd.DataFrame:
    """Apply a stored rule to a DataFrame, issue any warnings, and return a copy with the treatments in `column`."""
    applied = rule.of(Placing(frame, decimal, rule.decimal == ",", otherwise))
    warn(applied.warnings)
    return with_treatments(frame, applied.treatments, column)
