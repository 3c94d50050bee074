"""A factorized column, so that text is processed once for each distinct value and not once for each row."""

import datetime
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property

import numpy as np
import pandas as pd

from predthresh_jax._app.data.numerals import are_plain, has_units, parse_numbers, read_column, remedy_for
from predthresh_jax._app.data.words import fold, listing, quote, tidy
from predthresh_jax._errors import InputError

MISSING = frozenset(
    {"", "?", ".", "-", "--", "–", "—", "na", "n/a", "n.a.", "<na>", "nan", "null", "\\n"}
    | {"#n/a", "#null!", "#div/0!", "#value!", "#ref!", "#name?", "#num!"}
)
EXACT = 2**53  # Whole numbers above this lose digits as floats.
LONGEST_ID = 2**64  # A whole number below this may identify someone, so that every digit matters.
RISK_ROUNDING = 1e-6  # How far past 0 or 1 a few steps of float32 arithmetic can put a risk.
_MOST_BRACKETS = 24  # Up to this many distinct percentages or sums of money may be the names of categories.


def place(index: pd.Index, position: int) -> str:
    """Where a row is, for a message: a file's line, or a DataFrame's row label."""
    return f"{'line' if index.name == 'line' else 'row'} {index[position]}"


@dataclass(frozen=True, eq=False)
class Aliased:
    """A field that also goes by a second name, as a Stata label does by its code."""

    value: str | float
    alias: str
    is_amount: bool = False  # Whether the alias is the number to use where one is needed.

    def __str__(self) -> str:
        return tidy(self.value)


def _with_alias(field: object) -> object:
    """Wrap a datetime as an `Aliased`: its text without a time of midnight, and its full text as the alias.

    That is how a spreadsheet shows it. Any other field is returned unchanged.
    """
    if isinstance(field, datetime.datetime):
        return Aliased(str(field).removesuffix(" 00:00:00"), str(field))
    return field


def _plain(field: object) -> str | float:
    """A field's value without any alias, as a float or else as normalised text."""
    value = field.value if isinstance(field, Aliased) else field
    if isinstance(value, Decimal) and "." in str(value):  # As text, 1.500 could be 1500.
        return float(value)
    return value if isinstance(value, float) else tidy(value)


@dataclass(frozen=True, eq=False)
class Column:
    """A column of data, factorized into its distinct values and an integer code for each row.

    Row i holds `values[codes[i]]`, or is missing if its code is -1. Every value is in some row.
    """

    name: str
    codes: np.ndarray  # [rows]
    values: np.ndarray  # [values]: floats, or objects that are normalised texts and floats
    decimal: str | None = None  # The decimal mark, if the user gave it.
    point_may_group: bool = False  # Whether "1.234" could mean 1234 here.
    aliased: np.ndarray | None = None  # [values]: each one's `Aliased` or None. It is None if no value has one.

    @classmethod
    def from_series(
        cls,
        name: str,
        series: pd.Series,
        decimal: str | None = None,
        point_may_group: bool = False,
        has_signs: bool | None = None,
    ) -> "Column":
        """Factorize a pandas Series, normalising its text and recognising markers of missing values such as "NA".

        With `has_signs`, "-" is a negative test result and not a missing value. By default that is so if the series
        holds a "+".
        """
        try:
            codes, distinct = pd.factorize(series)
        except TypeError as error:
            raise InputError(f"Column {quote(name)} must hold numbers or text: {error}.") from error
        values = np.asarray(distinct, np.float16 if series.dtype == np.float16 else None)  # factorize widens it
        has_long_ids = values.dtype.kind in "iu" and (np.abs(values) > EXACT).any()
        if values.dtype.kind in "iuf" and not has_long_ids:
            # Widened directly, a float32 0.7 would fall below a bin edge of 0.7.
            narrow = values.dtype.kind == "f" and values.dtype.itemsize < 8
            return cls(name, codes, (values.astype(str) if narrow else values).astype(float))
        fields = items = distinct.tolist()
        if not (set(map(type, fields)) == {str} and are_plain(fields)):  # plain numerals need no tidying
            fields = list(map(_with_alias, fields))
            items = list(map(_plain, fields))
        absent = MISSING - {"-"} if ("+" in items if has_signs is None else has_signs) else MISSING
        present = np.array([isinstance(v, float) or v.casefold() not in absent for v in items], dtype=bool)
        column = cls(name, codes, np.array(items, dtype=object), decimal, point_may_group)
        aliased = [field if isinstance(field, Aliased) else None for field in fields]
        if any(aliased):
            column = replace(column, aliased=np.array(aliased, dtype=object))
        return column._only(codes, present)

    def _only(self, codes: np.ndarray, wanted: np.ndarray) -> "Column":
        """A copy with these row `codes` and only the values in the mask `wanted`. Rows with others become missing."""
        renumbered = np.append(np.where(wanted, np.cumsum(wanted) - 1, -1), -1)
        aliased = None if self.aliased is None else self.aliased[wanted]
        return replace(self, codes=renumbered[codes], values=self.values[wanted], aliased=aliased)

    def renamed(self, target: np.ndarray) -> "Column":
        """The column with values merged: value i is replaced by value `target[i]`, which must map to itself."""
        return self._only(np.append(target, -1)[self.codes], target == np.arange(len(target)))

    def take(self, rows: np.ndarray) -> "Column":
        """The column restricted to the rows where the boolean mask `rows` is true."""
        if rows.all():
            return self
        codes = self.codes[rows]
        return self._only(codes, np.bincount(codes + 1, minlength=len(self.values) + 1)[1:] > 0)

    @property
    def missing(self) -> np.ndarray:
        """[rows]: whether the row has no value."""
        return self.codes < 0

    @cached_property
    def folded(self) -> np.ndarray:
        """[values]: each distinct value as normalised, case-folded text, the form in which values are compared."""
        return np.array([fold(value) for value in self.values], dtype=object)

    @cached_property
    def _is_written(self) -> np.ndarray:
        """[values]: whether each distinct value is text, and not a float."""
        if self.values.dtype != object:
            return np.zeros(len(self.values), bool)
        return np.array([isinstance(value, str) for value in self.values], dtype=bool)

    @property
    def _texts(self) -> list[str]:
        return self.values[self._is_written].tolist()

    @property
    def _may_be_brackets(self) -> bool:
        """Whether the values may name categories although they look like numbers, as in 5%, 10% and none."""
        if len(self.values) > _MOST_BRACKETS or not self._is_written.all() or not has_units(self._texts):
            return False
        without_unit = [text for text in self._texts if not has_units([text])]
        return bool(np.isnan(parse_numbers(without_unit)).all())

    @property
    def is_text(self) -> bool:
        """Whether the column holds categories and not numbers, judged from its values alone."""
        is_no_number = np.isnan(self.numbers)
        return bool(is_no_number.all() or (is_no_number.any() and self._may_be_brackets))

    @cached_property
    def numbers(self) -> np.ndarray:
        """[values]: each distinct value as a finite number, or NaN if it is not one."""
        if self.values.dtype == object:
            numbers = np.where(self._is_written, np.nan, self.values).astype(float)
            numbers[self._is_written] = self._read_numbers()
        else:
            numbers = self.values
        return np.where(np.isfinite(numbers), numbers, np.nan)

    @cached_property
    def amounts(self) -> np.ndarray:
        """[values]: each distinct value as a number, or NaN. In a partly labelled Stata column, a label is its code."""
        if self.aliased is None:
            return self.numbers
        under_labels = [float(field.alias) if field and field.is_amount else np.nan for field in self.aliased]
        return np.where(np.isnan(self.numbers), under_labels, self.numbers)

    @property
    def row_amounts(self) -> np.ndarray:
        """[rows]: each row's value as a number, or NaN if it is missing or is not a number."""
        return np.append(self.amounts, np.nan)[self.codes]

    def _read_numbers(self) -> np.ndarray:
        try:
            return read_column(self._texts, self.decimal, self.point_may_group, self.name)
        except InputError:
            if self._may_be_brackets:
                return np.full(len(self.values), np.nan)
            raise

    def refuse_unclear_numbers(self) -> None:
        """Raise an error if the column's decimal mark or unit is ambiguous.

        `numbers` suppresses that error for a column whose values may be categories.
        """
        read_column(self._texts, self.decimal, self.point_may_group, self.name)

    def require_numbers(self, purpose: str) -> np.ndarray:
        """[values]: each distinct value as a number. If some are not numbers, raise an error that lists them.

        `purpose`, such as "to be binned", tells the user why numbers are needed.
        """
        others = list(map(tidy, self.values[np.isnan(self.amounts)]))
        if others:
            self.refuse_unclear_numbers()
            raise InputError(
                f"Column {quote(self.name)} must hold numbers {purpose}, but has {listing(others)}.{remedy_for(others)}"
            )
        return self.amounts

    def matching(self, value: object) -> np.ndarray:
        """[values]: whether each distinct value equals the user's `value`, as a number, as text or by its alias."""
        same_number = self.numbers == parse_numbers([tidy(value)])[0]
        if same_number.any():
            return same_number
        same_text = self.folded == fold(value)
        if same_text.any() or self.aliased is None:
            return same_text
        return np.array([field is not None and fold(field.alias) == fold(value) for field in self.aliased], bool)

    def rows_with(self, values: Iterable[object]) -> np.ndarray:
        """[rows]: whether each row holds any of these values."""
        found = np.any([np.zeros(len(self.values), bool), *map(self.matching, values)], 0)
        return np.append(found, False)[self.codes]

    def require_match(self, value: object, option: str) -> np.ndarray:
        """[values]: whether each distinct value equals `value`. If none does, raise an error that names `option`."""
        found = self.matching(value)
        if not found.any():
            hint = " To drop missing values, use --drop-missing." if fold(value) in MISSING else ""
            raise InputError(
                f"{option} names {quote(value)}, which is not a value of column {quote(self.name)}. "
                f"Its values are {self.listed()}.{hint}"
            )
        return found

    def listed(self) -> str:
        """The column's first few distinct values in sorted order, as text for a message."""
        numeric = not np.isnan(self.numbers).any()
        _, first = np.unique(self.numbers if numeric else self.folded, return_index=True)
        return listing(self.values[first].tolist()) or "all missing"


def without_rounding(column: Column) -> Column:
    """Clip a column of risks to [0, 1] where a value is outside that range only by rounding error."""
    with suppress(InputError):  # Numbers that cannot be read are reported later, if their rows are used.
        risks = column.numbers.clip(0, 1)
        excess = np.abs(column.numbers - risks)
        if (is_rounded := (excess > 0) & (excess <= RISK_ROUNDING)).any():
            return replace(column, values=np.where(is_rounded, risks, column.values))
    return column
