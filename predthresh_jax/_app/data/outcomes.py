"""The events and trials that each row stands for."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from predthresh_jax._app.data.column import Column, place
from predthresh_jax._app.data.levels import Levels
from predthresh_jax._app.data.words import fold, listing, quote, tidy
from predthresh_jax._errors import InputError

_TRUTH = {"1": "1", "yes": "1", "y": "1", "true": "1", "0": "0", "no": "0", "n": "0", "false": "0"}
_TOTAL = re.compile(r"\b((sub)?totals?|totale|sum|all|overall|both|gesamt|summe)\b")
_MOST_PEOPLE = 10**12  # Far below where float64 sums stop being exact.
COUNT_HINT = "If each row is one outcome and its number of people, give --count in place of --trials."
_ON_COMPETING = (
    "Name each outcome that prevents the event, such as death, with --competing (in Python, competing=). Do not leave "
    "out its rows or code it as no event, which overstates the risk. All who were last seen with neither need one code."
)
_ON_OTHER_VALUES = (
    "Correct any slips. If it counts events, name the column of totals with --trials. Code an outcome that prevents "
    "the event, such as death, as no event, or give predthresh cut --competing with --time. Leave out rows with --keep "
    "only if their outcome was not recorded."
)


def competing_events(column: Column, competing: Sequence[object]) -> np.ndarray:
    """[rows]: whether the outcome is one of the `competing` values, each of which must occur."""
    if not competing:
        return np.zeros(len(column.codes), bool)
    meanings = _meanings(column)
    named = [_meaning_of(value, column, meanings, "--competing") for value in competing]
    return np.append(np.isin(meanings, named), False)[column.codes]


def _meaning_of(value: object, column: Column, meanings: np.ndarray, option: str) -> str:
    """The canonical form of an outcome value that an option names, such as "1" for "yes". It must be in the column."""
    meaning = _TRUTH.get(fold(value), "")
    if meaning and {meaning} <= set(meanings) <= {"0", "1"}:
        return meaning
    return _meanings(column)[column.require_match(value, option).argmax()]


def person_events(
    column: Column, rows: np.ndarray, event: object, is_timed: bool = False, competing: Sequence[object] = ()
) -> tuple[np.ndarray, str]:
    """Read a column with one outcome a row. Return whether each row in `rows` has the event, and the event's name.

    `event` is the value that means the event, by default 1, yes or true. `is_timed` says that there are follow-up
    times.
    """
    is_competing = competing_events(column, competing)
    plain = column.take(rows & ~is_competing)
    meanings = set(_meanings(plain))
    name = quote(column.name)
    if len(meanings) > 2:
        besides = " besides the competing ones" if competing else ""
        remedy = _ON_COMPETING if is_timed else _ON_OTHER_VALUES
        raise InputError(f"The outcome {name} must have two values{besides}, but has {plain.listed()}. {remedy}")
    if event is None:
        if not meanings <= {"0", "1"}:
            raise InputError(
                f"The outcome {name} has the values {plain.listed()}. Say which is the event with --event "
                "(in Python, event=). If it counts events, name the column of totals with --trials."
            )
        meaning = "1"
    else:
        # The rows kept may have no events, so the event need only be somewhere in the column.
        meaning = _meaning_of(event, column, _meanings(column.take(~is_competing)), "--event")
        if len(meanings - {meaning}) > 1:
            raise InputError(f"--event is {quote(event)}, but in the rows kept {name} is {plain.listed()}.")
    if meaning in _meanings(column.take(is_competing)):
        raise InputError(f"--competing names {quote(meaning)}, which is the event itself. Name the event with --event.")
    return (_meanings(column) == meaning)[column.codes[rows]], f"{column.name} = {_spelling(column, meaning)}"


def _spelling(column: Column, meaning: str) -> str:
    """The column's own word for a canonical outcome value, such as "Yes" for "1". A number is given in plain form."""
    words = column.values[(_meanings(column) == meaning) & np.isnan(column.numbers)]
    return max(map(tidy, words), default=meaning)


def _meanings(column: Column) -> np.ndarray:
    """[values]: the canonical form of each outcome value, shared by its spellings: "1" for 1.0, Yes and TRUE."""
    pairs = zip(column.folded, column.numbers, strict=True)
    return np.array([_TRUTH.get(t, t) if np.isnan(x) else tidy(x) for t, x in pairs], dtype=object)


def counted_events(events: Column, trials: Column, places: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """Check grouped data, and return the events and the trials in each row. `places` names the rows in errors."""
    hint = f" {COUNT_HINT}" if len({_TRUTH.get(text, text) for text in events.folded}) <= 2 else ""
    try:
        counted = _whole_numbers(events, "--trials")
    except InputError as error:
        raise InputError(f"{error}{hint}") from None
    totals = people_in_rows(trials, "--trials")
    if (counted > totals).any():
        row = int((counted > totals).argmax())
        raise InputError(
            f"On {place(places, row)}, {quote(events.name)} is {counted[row]} and {quote(trials.name)} is "
            f"only {totals[row]}. --outcome counts the events, and --trials counts everyone.{hint}"
        )
    return counted, totals


def sum_of_counts(events: Column, others: Column, rows: np.ndarray) -> Column:
    """A column of the people in each row: events plus non-events (`others`). Only `rows` must hold valid counts."""
    for column in (events, others):
        _whole_numbers(column.take(rows), "--non-events")
    return Column.from_series(others.name, pd.Series(people_or_nan(events) + people_or_nan(others)))


def people_in_rows(column: Column, option: str) -> np.ndarray:
    """[rows]: the number of people in each row, from a column of counts. Invalid counts or all zeros are an error."""
    people = _whole_numbers(column, option)
    if not people.any():
        raise InputError(f"Column {quote(column.name)} is 0 in every row used, so there is no one to count.")
    return people


def people_or_nan(column: Column) -> np.ndarray:
    """[rows]: the number of people in each row, or NaN where the column has no valid count."""
    numbers = _as_counts(column).amounts
    return np.append(np.where(_cannot_count(numbers), np.nan, numbers), np.nan)[column.codes]


def _as_counts(column: Column) -> Column:
    """The column, marked so that a point may be a thousands separator.

    A count written "1.000" is more likely a thousand than one, whatever separates the file's fields.
    """
    return replace(column, point_may_group=True)


def _cannot_count(numbers: np.ndarray) -> np.ndarray:
    return (numbers < 0) | (numbers != np.floor(numbers)) | (numbers > _MOST_PEOPLE)


def _whole_numbers(column: Column, option: str) -> np.ndarray:
    numbers = _as_counts(column).require_numbers(f"to be used with {option}")
    wrong = _cannot_count(numbers)
    if wrong.any():
        raise InputError(
            f"Column {quote(column.name)} must count people, in whole numbers from 0 to {_MOST_PEOPLE:.0e}, "
            f"but has {listing(column.values[wrong].tolist())}. It cannot hold rates. For survey weights on a "
            "score, use predthresh cut with --weights."
        )
    return numbers.astype(np.int64)[column.codes]


def is_total(column: Column) -> np.ndarray:
    """[rows]: whether each row's value has a word such as "Total", which marks a sum of other rows."""
    return np.array([*(bool(_TOTAL.search(text)) for text in column.folded), False])[column.codes]


def refuse_total_outcome(outcome: Column) -> None:
    """Raise an error if an outcome is a word such as "Total", whose row would count as people without the event."""
    for value, text in zip(outcome.values, outcome.folded, strict=True):
        if _TOTAL.fullmatch(text):
            raise InputError(
                f"The outcome {quote(outcome.name)} has the value {quote(value)}, which sums other rows. Remove "
                f"those rows, or leave them out with --keep '{outcome.name}!={value}'."
            )


def _last_sums_the_rest(factor: Levels, events: np.ndarray, trials: np.ndarray) -> bool:
    return factor.codes[-1] == len(factor.labels) - 1 and all(2 * x[-1] == x.sum() for x in (events, trials))


def check_totals(factors: list[Levels], events: np.ndarray, trials: np.ndarray) -> list[str]:
    """Refuse a level such as "Total" whose counts sum the other rows, and return notes on rows that may be totals."""
    notes = []
    for factor in factors:
        if factor.has_apart and _last_sums_the_rest(factor, events, trials):
            notes.append(f"The last row has no {quote(factor.name)} and sums the others. If it is a total, remove it.")
        for level, label in enumerate(factor.labels):
            rows = factor.codes == level
            if not _TOTAL.search(fold(label)) or rows.all() or trials[rows].sum() < trials[~rows].sum():
                continue
            what = f"{quote(label)} in column {quote(factor.name)}"
            fix = f"leave it out with --keep '{factor.name}!={label}'"
            if all(x[rows].sum() == x[~rows].sum() for x in (events, trials)):
                raise InputError(f"{what} is the sum of the other rows. Remove it, or {fix}.")
            notes.append(f"{what} was counted as a category. If it sums other rows, {fix}.")
    return notes
