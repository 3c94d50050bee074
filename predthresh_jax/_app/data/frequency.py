"""Detect a frequency table, with one row for each cell and outcome, that was read without --count."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from predthresh_jax._app.data.column import MISSING, Column
from predthresh_jax._app.data.words import fold, quote, tidy
from predthresh_jax._errors import InputError

MOST_ROWS = 5000  # A longer table is not examined.
_LEAST_FILLED = 0.7  # People who fill this much of a cross-classification would almost surely repeat a combination.
_LEAST_FILLED_IF_NAMED = 0.2  # Enough if a column's name says that it is a count.
_LEAST_PAIRED = 0.25  # The fraction of the rows that must have a twin with the other outcome.
_OUTCOME_CODES = ({0.0, 1.0}, {1.0, 2.0})
_COUNT_NAME = re.compile(
    r"[_#]?(n|nobs|num|number|counts?|freq|frequency|total|anzahl|(n[_ .]|number of )?(people|persons|patients))_?"
)
_NO_WHOLE_NUMBER = re.compile(r"[^\d\s.,'’+eE]|[.,](?!\d{3}(\D|$))\d*[1-9]")
_ID_NAME = re.compile(r"(.*[_ .])?id")


def _holds_measurements(series: pd.Series) -> bool:
    """Whether a column looks like measurements, and so is neither categories nor a count.

    That is so if its values rarely recur and the first is not a whole number.
    """
    first = tidy(series.iloc[0])
    return bool(_NO_WHOLE_NUMBER.search(first)) and fold(first) not in MISSING and 2 * series.nunique() > len(series)


def spare_columns(frame: pd.DataFrame, rows: np.ndarray, roles: Sequence[str]) -> list[Column]:
    """The columns not named in `roles` that could be categories or a count, restricted to the mask `rows`."""
    taken = set(map(fold, roles))
    columns = []
    for name, series in frame[rows].items():
        with suppress(InputError, TypeError):  # One that cannot be read is left out.
            if fold(name) not in taken and not _holds_measurements(series):
                columns.append(Column.from_series(tidy(name), series))
    return columns


def misread_as_people(by: list[Column], outcome: Column, spare: list[Column]) -> list[str]:
    """Return a warning if rows that were read as one person each look like a frequency table.

    They do if no combination of categories and outcome repeats, and one of the unused (`spare`) columns could count
    people.
    """
    categories = sorted(_categories(spare, outcome), key=lambda each: len(each.values))
    key = _key(by, outcome, categories)
    filled_with_all = _filled(by, key)
    last_first = spare[::-1]  # Among equally likely columns, the last is tried first.
    for column in sorted(last_first, key=lambda each: (not _named_as_count(each), -len(each.values))):
        filled = filled_with_all
        if column in key:  # The key is short, so the work is linear and not quadratic in the number of columns.
            filled = _filled(by, _key(by, outcome, [other for other in categories if other is not column]))
        if filled >= (_LEAST_FILLED_IF_NAMED if _named_as_count(column) else _LEAST_FILLED) and _could_count(column):
            return [
                "Each row was counted as one person, but the data look like a frequency table: no combination of "
                f"categories and outcome has two rows, and {quote(column.name)} holds whole numbers. If it counts "
                f"people, these results are wrong: give --count {quote(column.name)} (in Python, count=)."
            ]
    return []


def misread_as_trials(by: list[Column], outcome: Column, trials: Column, spare: list[Column]) -> list[str]:
    """Return a warning if rows that were read as events out of trials look like a frequency table.

    They do if the outcome takes only two codes, and is needed to tell the rows apart. `spare` are the unused columns.
    """
    if set(outcome.numbers.tolist()) not in _OUTCOME_CODES or trials.numbers.max() <= 1:
        return []
    groups = [*by, *_categories(spare, outcome)]
    if not _combinations(groups) < _combinations([*groups, outcome]) == len(outcome.codes):
        return []
    return [
        f"{quote(outcome.name)} was read as a number of events, but the data look like a frequency table: it is only "
        f"{outcome.listed()}, with a row for each. If it says who had the event, these results are wrong: give "
        f"--count {quote(trials.name)} in place of --trials (in Python, count=)."
    ]


def _named_as_count(column: Column) -> bool:
    return bool(_COUNT_NAME.fullmatch(fold(column.name)))


def _could_count(column: Column) -> bool:
    """Whether a column could count people: it holds whole numbers, and is not a 0/1 flag.

    A constant or an ID is ruled out too, unless its name says that it is a count.
    """
    try:
        numbers = column.numbers[column.codes[~column.missing]]
    except InputError:  # Such as "1,234", which is a whole number if it is a count.
        return _named_as_count(column)
    if not ((numbers >= 0) & (numbers == np.floor(numbers))).all() or numbers.max(initial=0) <= 1:
        return False
    steps = np.diff(numbers)
    is_label = not steps.any() or (steps.min() > 0 and np.median(steps) == 1) or _ID_NAME.fullmatch(fold(column.name))
    return _named_as_count(column) or not is_label


def _categories(spare: list[Column], outcome: Column) -> list[Column]:
    """The unused columns that could be further categories: their values recur, and do not just restate the outcome."""
    recurring = [column for column in spare if 2 * _combinations([column]) <= len(column.codes)]
    outcomes = _combinations([outcome])
    return [column for column in recurring if _combinations([column, outcome]) > outcomes]


def _possible(key: list[Column]) -> int:
    """The number of cells in the cross-classification by the `key` columns, the first of which is a binary outcome."""
    return 2 * math.prod(_combinations([column]) for column in key[1:])


def _key(by: list[Column], outcome: Column, categories: list[Column]) -> list[Column]:
    """The columns that cross-classify the rows: the outcome, then each of `by` and `categories` that splits them more.

    No more are added once the rows are too few to fill the cross-classification.
    """
    key = [outcome]
    combinations = _combinations(key)
    for column in [*by, *categories]:
        if (with_it := _combinations([*key, column])) > combinations:
            key.append(column)
            combinations = with_it
            if len(outcome.codes) < _LEAST_FILLED_IF_NAMED * _possible(key):
                break
    return key


def _filled(by: list[Column], key: list[Column]) -> float:
    """The fraction of the cross-classification by the `key` columns that has a row.

    It is 0 if any combination has two rows, or if few rows are paired with one that has the other outcome.
    """
    rows = len(key[0].codes)
    paired = 2 * (rows - _combinations([*by, *key[1:]]))
    return rows / _possible(key) if _combinations(key) == rows and paired >= _LEAST_PAIRED * rows else 0.0


def _combinations(columns: list[Column]) -> int:
    """The number of distinct combinations of these columns' values that occur in the rows."""
    codes = np.zeros(len(columns[0].codes), np.int64)
    for column in columns:
        codes, _ = pd.factorize(codes * (len(column.values) + 1) + column.codes + 1)
    return int(codes.max()) + 1
