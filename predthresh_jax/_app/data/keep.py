"""Conditions on the rows to keep, such as "birads=4,5" and "age>=40"."""

import operator
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from predthresh_jax._app.data.column import Column
from predthresh_jax._app.data.numerals import parse_numbers
from predthresh_jax._app.data.words import as_list, quote, split_list, tidy
from predthresh_jax._errors import InputError

Keep = str | Sequence[str] | Mapping[str, object]

_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_CONDITION = re.compile(r"(.+?) ?(<=|>=|!=|==|=|<|>) ?(.+)")


@dataclass(frozen=True)
class Condition:
    """A condition that a row must meet to be kept, such as "birads = 4, 5" or "age >= 40".

    The `sign` is = or != with a list of values, or an inequality with one number.
    """

    column: str
    sign: str
    values: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.column} {self.sign} {', '.join(self.values)}"

    def fails_if_missing(self, column: Column) -> np.ndarray:
        """[rows]: whether each row fails the condition by being missing, if missing counts as a value of its own.

        Such a value differs from all others and has no order, so it passes only !=.
        """
        return column.missing & (self.sign != "!=")

    def fails(self, column: Column, candidates: np.ndarray, must_occur: bool = True) -> np.ndarray:
        """[rows]: whether each row is among the `candidates` and fails the condition.

        A row with a missing value is not known to fail. With `must_occur`, it is an error for = or != to name a value
        that the column lacks.
        """
        if self.sign in _COMPARISONS:
            part = column.take(candidates)
            numbers = part.require_numbers(f"for --keep {self}")
            passes = _COMPARISONS[self.sign](numbers, parse_numbers([self.values[0]])[0])
            failing = np.zeros_like(candidates)
            failing[candidates] = np.append(~passes, False)[part.codes]
            return failing
        named = np.any(
            [column.require_match(v, "--keep") if must_occur else column.matching(v) for v in self.values], axis=0
        )
        return candidates & np.append(named if self.sign == "!=" else ~named, False)[column.codes]


def parse_keep(keep: Keep | None) -> list[Condition]:
    """Parse the conditions on rows from texts such as "age>=40", or from a mapping of columns to the values to keep."""
    if keep is None:
        return []
    if not isinstance(keep, Mapping):
        return [_parse(tidy(text)) for text in as_list(keep)]
    conditions = [Condition(tidy(name), "=", tuple(map(tidy, as_list(v)))) for name, v in keep.items()]
    for condition in conditions:
        if not condition.values:
            raise InputError(f"keep lists no values for column {quote(condition.column)}.")
    return conditions


def _parse(text: str) -> Condition:
    match = _CONDITION.fullmatch(text)
    if not match:
        raise InputError(f"--keep {quote(text)} is not a condition such as birads=4,5 or age>=40.")
    column = match[1]
    sign = match[2].replace("==", "=")
    values = split_list(match[3])
    if sign in _COMPARISONS and (len(values) != 1 or np.isnan(parse_numbers(values)[0])):
        raise InputError(f"--keep {quote(text)} needs one number after {sign}, such as 40 or 2.5.")
    return Condition(column, sign, tuple(values))
