"""A column as its distinct values, so that the work on text is done once a value and not once a row."""

import datetime
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property

import numpy as np
import pandas as pd

from predthresh_jax._app.data.words import fold, listing, quote, tidy
from predthresh_jax._errors import InputError

MISSING = frozenset(
    {"", "?", ".", "-", "--", "–", "—", "na", "n/a", "n.a.", "<na>", "nan", "null", "\\n"}
    | {"#n/a", "#null!", "#div/0!", "#value!", "#ref!", "#name?", "#num!"}
)
EXACT = 2**53  # Whole numbers above this lose digits as floats.
LONGEST_ID = 2**64  # A whole number below this may identify someone, so that every digit matters.
RISK_ROUNDING = 1e-6  # How far past 0 or 1 a few steps of float32 arithmetic can put a risk.

_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+(?:[{mark}]\d*)?"
        rf"|(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?)"
    )
    for mark, group in (".,", ",.")
}
_PLAIN = {mark: str.maketrans(mark, ".", group + " '’") for mark, group in (".,", ",.")}
_DECIMAL_HINT = 'Give the decimal mark with --decimal . or --decimal , (in Python, decimal="." or ",").'


def parse_numbers(texts: list[str], mark: str = ".") -> np.ndarray:
    """Tidy texts as numbers with this decimal mark; NaN for a text that is not one."""
    joined = "\n".join(texts).replace("−", "-")
    if texts and not re.search(rf"[^0-9eE+\n{mark}-]", joined):
        with suppress(ValueError):
            return np.array(joined.replace(mark, ".").split("\n"), dtype=float)
    matches = _NUMBER[mark].fullmatch
    plain = _PLAIN[mark]
    items = joined.split("\n") if texts else []
    return np.array([float(text.translate(plain)) if matches(text) else np.nan for text in items])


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
    """A moment at midnight is a date, as it is in a sheet."""
    if isinstance(field, datetime.datetime):
        return Aliased(str(field).removesuffix(" 00:00:00"), str(field))
    return field


def _plain(field: object) -> str | float:
    value = field.value if isinstance(field, Aliased) else field
    if isinstance(value, Decimal) and "." in str(value):  # As text, 1.500 could be 1500.
        return float(value)
    return value if isinstance(value, float) else tidy(value)


@dataclass(frozen=True, eq=False)
class Column:
    """Row i holds `values[codes[i]]`, or is missing if its code is -1. Every value is in some row."""

    name: str
    codes: np.ndarray  # [rows]
    values: np.ndarray  # [values]: floats, or objects that are tidy texts and floats
    decimal: str | None = None  # The decimal mark, if the user gave it.
    point_may_group: bool = False  # Whether "1.234" could mean 1234 here.
    aliased: np.ndarray | None = None  # [values]: its `Aliased`, or None; if any value has one

    @classmethod
    def from_series(
        cls,
        name: str,
        series: pd.Series,
        decimal: str | None = None,
        point_may_group: bool = False,
        has_signs: bool | None = None,
    ) -> "Column":
        """If it `has_signs`, "-" is a test result and not a missing value. By default it has if it holds a "+"."""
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
        fields = list(map(_with_alias, distinct.tolist()))
        items = list(map(_plain, fields))
        absent = MISSING - {"-"} if ("+" in items if has_signs is None else has_signs) else MISSING
        present = np.array([isinstance(v, float) or v.casefold() not in absent for v in items], dtype=bool)
        column = cls(name, codes, np.array(items, dtype=object), decimal, point_may_group)
        aliased = [field if isinstance(field, Aliased) else None for field in fields]
        if any(aliased):
            column = replace(column, aliased=np.array(aliased, dtype=object))
        return column._only(codes, present)

    def _only(self, codes: np.ndarray, wanted: np.ndarray) -> "Column":
        renumbered = np.append(np.where(wanted, np.cumsum(wanted) - 1, -1), -1)
        aliased = None if self.aliased is None else self.aliased[wanted]
        return replace(self, codes=renumbered[codes], values=self.values[wanted], aliased=aliased)

    def renamed(self, target: np.ndarray) -> "Column":
        """With each value in place of those that name it in `target[values]`."""
        return self._only(np.append(target, -1)[self.codes], target == np.arange(len(target)))

    def take(self, rows: np.ndarray) -> "Column":
        """The column in the rows where a mask is true."""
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
        """[values]: the text that is compared."""
        return np.array([fold(value) for value in self.values], dtype=object)

    @cached_property
    def numbers(self) -> np.ndarray:
        """[values]: the value as a finite number, or NaN."""
        if self.values.dtype == object:
            is_text = np.array([isinstance(value, str) for value in self.values], dtype=bool)
            numbers = np.where(is_text, np.nan, self.values).astype(float)
            numbers[is_text] = self._read_numbers(self.values[is_text].tolist())
        else:
            numbers = self.values
        return np.where(np.isfinite(numbers), numbers, np.nan)

    @cached_property
    def amounts(self) -> np.ndarray:
        """[values]: `numbers`, and the number under each label of a column that is only partly labelled."""
        if self.aliased is None:
            return self.numbers
        under_labels = [float(field.alias) if field and field.is_amount else np.nan for field in self.aliased]
        return np.where(np.isnan(self.numbers), under_labels, self.numbers)

    @property
    def row_amounts(self) -> np.ndarray:
        """[rows]: `amounts`, with NaN where the value is missing."""
        return np.append(self.amounts, np.nan)[self.codes]

    def _read_numbers(self, texts: list[str]) -> np.ndarray:
        """One decimal mark serves the whole column. Its values must show which, or the user must say."""
        if self.decimal is None and not self.point_may_group and "," not in "".join(texts):
            return parse_numbers(texts)
        # If the last value is a number only with a decimal comma, and no value has a point, that settles it.
        last = texts[-1:]
        only_comma = np.isnan(parse_numbers(last, ".")) & ~np.isnan(parse_numbers(last, ","))
        if only_comma.any() and self.decimal != "." and "." not in "".join(texts):
            return parse_numbers(texts, ",")
        point = parse_numbers(texts, ".")
        comma = parse_numbers(texts, ",")
        needs_point = np.isnan(comma) & ~np.isnan(point)
        needs_comma = np.isnan(point) & ~np.isnan(comma)
        where = f"Column {quote(self.name)}"
        if self.decimal is not None:
            numbers, misfits = (point, needs_comma) if self.decimal == "." else (comma, needs_point)
            if misfits.any():
                value = quote(texts[misfits.argmax()])
                raise InputError(f"{where} holds {value}, but the decimal mark given is {self.decimal!r}.")
            return numbers
        if needs_point.any() and needs_comma.any():
            pair = listing([texts[needs_point.argmax()], texts[needs_comma.argmax()]])
            raise InputError(f"{where} mixes decimal points and decimal commas: {pair}. Use one of them.")
        if needs_point.any() or needs_comma.any():
            return point if needs_point.any() else comma
        for i in np.flatnonzero(np.abs(point - comma) > 0):
            if self.point_may_group or "," in texts[i]:
                readings = f"{tidy(point[i])} or {tidy(comma[i])}"
                raise InputError(f"{where} holds {quote(texts[i])}, which may be {readings}. {_DECIMAL_HINT}")
        return point

    def require_numbers(self, purpose: str) -> np.ndarray:
        """`amounts`, or an error that lists the values that are not numbers."""
        others = self.values[np.isnan(self.amounts)].tolist()
        if others:
            raise InputError(f"Column {quote(self.name)} must hold numbers {purpose}, but has {listing(others)}.")
        return self.amounts

    def matching(self, value: object) -> np.ndarray:
        """[values]: whether it equals a value that the user gave, as a number, as text or by its alias."""
        same_number = self.numbers == parse_numbers([tidy(value)])[0]
        if same_number.any():
            return same_number
        same_text = self.folded == fold(value)
        if same_text.any() or self.aliased is None:
            return same_text
        return np.array([field is not None and fold(field.alias) == fold(value) for field in self.aliased], bool)

    def rows_with(self, values: Iterable[object]) -> np.ndarray:
        """[rows]: whether it matches any of these values."""
        found = np.any([np.zeros(len(self.values), bool), *map(self.matching, values)], 0)
        return np.append(found, False)[self.codes]

    def require_match(self, value: object, option: str) -> np.ndarray:
        """`matching`, or an error if nothing matches."""
        found = self.matching(value)
        if not found.any():
            hint = " To drop missing values, use --drop-missing." if fold(value) in MISSING else ""
            raise InputError(
                f"{option} names {quote(value)}, which is not a value of column {quote(self.name)}. "
                f"Its values are {self.listed()}.{hint}"
            )
        return found

    def listed(self) -> str:
        """The values in order, for a message."""
        numeric = not np.isnan(self.numbers).any()
        _, first = np.unique(self.numbers if numeric else self.folded, return_index=True)
        return listing(self.values[first].tolist()) or "all missing"


def without_rounding(column: Column) -> Column:
    """With 0 or 1 for a score that is past it only by rounding."""
    with suppress(InputError):  # Numbers that cannot be read are reported later, if their rows are used.
        risks = column.numbers.clip(0, 1)
        excess = np.abs(column.numbers - risks)
        if (is_rounded := (excess > 0) & (excess <= RISK_ROUNDING)).any():
            return replace(column, values=np.where(is_rounded, risks, column.values))
    return column
