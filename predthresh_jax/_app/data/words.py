"""Comparing names and values as people type them, and listing them in messages."""

import csv
import html
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

from predthresh_jax._common.text import printable
from predthresh_jax._errors import InputError

# Soft hyphen, zero-width space, direction marks, word joiner and byte-order mark.
_INVISIBLE = dict.fromkeys([0xAD, 0x200B, 0x200E, 0x200F, 0x2060, 0xFEFF])
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # As East Asian keyboards type ASCII.
_PLAIN = _INVISIBLE | _FULL_WIDTH
_MOST_NAMED = 12  # The most values listed in a message: enough to recognize a column by.
_LONGEST_QUOTE = 60  # The most characters quoted, so that a value leaves room on its line for the message.


def _holds_floats(value: object) -> bool:
    """Whether a value is a NumPy, JAX or pandas object with a floating dtype."""
    return getattr(getattr(value, "dtype", None), "kind", None) == "f"


def tidy(value: object) -> str:
    """Convert a value to normalised text, with no stray spaces, invisible characters or full-width forms."""
    if not isinstance(value, str | float) and _holds_floats(value) and getattr(value, "ndim", None) == 0:
        value = float(str(value))  # Widened directly, a float32 0.7 would be 0.699999988.
    if isinstance(value, float):
        return repr(float(value) + 0.0).removesuffix(".0")  # Adding zero turns -0 into 0.
    text = str(value)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_PLAIN))
    return " ".join(text.split())


def fold(value: object) -> str:
    """Convert a name or a value to normalised, case-folded text, the form in which they are compared."""
    return tidy(value).casefold()


def quote(value: object) -> str:
    """Put a value in quotation marks for a message, cut short if it is long."""
    text = tidy(value)
    return repr(text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "...")


def listing(values: Sequence[object]) -> str:
    """List the first few values in quotation marks for a message, and say how many more there are."""
    shown = ", ".join(quote(value) for value in values[:_MOST_NAMED])
    more = len(values) - _MOST_NAMED
    return f"{shown} and {more:,} more" if more > 0 else shown


def plural(count: int, noun: str) -> str:
    """Format a count with its noun, such as "1 row" or "2,000 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def on_the_rows(read: int, dropped: Mapping[str, int]) -> list[str]:
    """The sentences that say how many of the rows read were used, and how many were dropped for each reason."""
    used = f"Used {read - sum(dropped.values()):,} of {plural(read, 'row')}."
    return [used, *(f"Dropped {plural(count, 'row')}: {reason}." for reason, count in dropped.items())]


def as_list(values: object) -> list[Any]:
    if isinstance(values, str) or not isinstance(values, Iterable) or getattr(values, "ndim", None) == 0:
        return [values]
    # pandas would widen each float32 as it iterates.
    return list(values.to_numpy() if _holds_floats(values) and hasattr(values, "to_numpy") else values)


def split_list(text: str) -> list[str]:
    """Split a text such as "a,b,c" into its items. An item that holds a comma is written in double quotes."""
    return [item.strip() for item in next(csv.reader([tidy(text)], skipinitialspace=True))]


def find_column(name: object, names: Sequence[object], values_at: Callable[[int], Iterable[object]]) -> int:
    """The position of the column that has this name, in any letter case. It is an error if there is none.

    Several columns may share the name if their values, which `values_at` gives by position, are the same.
    """
    folded = [fold(other) for other in names]
    found = [i for i, other in enumerate(folded) if other == fold(name)]
    if len(found) > 1 and len({tuple(map(tidy, values_at(i))) for i in found}) > 1:
        places = " and ".join(str(i + 1) for i in found)
        raise InputError(f"Columns {places} have the same name, {quote(name)}. Rename all but one.")
    if not found:
        close = get_close_matches(fold(name), folded, n=1)
        hint = f" Did you mean {quote(names[folded.index(close[0])])}?" if close else ""
        raise InputError(f"There is no column {quote(name)}. The columns are {listing(names)}.{hint}")
    return found[0]


def checked_names(names: Sequence[str] | None) -> tuple[str, str] | None:
    """Check the user's names for treatments A and B, and return them as a pair."""
    if names is None:
        return None
    if len(given := [tidy(name) for name in as_list(names)]) != 2 or len(set(given) - {""}) != 2:
        raise InputError(f"--names is {names!r}; it must be two different names, for A and then B.")
    return given[0], given[1]


def _as_lines(part: Any) -> str:
    if isinstance(part, str):
        return printable(part)
    if isinstance(part, list):
        title, *items = map(printable, part)
        return "\n- ".join([title, *items])
    return part.map(printable).rename(columns=printable).to_string(index=False)


def as_text(parts: Iterable[Any]) -> str:
    """Format the parts of a report as plain text for a terminal.

    Each part is a paragraph, a DataFrame of text, or a list whose first item is its title.
    """
    return "\n\n".join(map(_as_lines, parts))


def _as_markup(part: Any) -> str:
    if isinstance(part, str):
        return f"<p>{html.escape(part)}</p>"
    if isinstance(part, list):
        title, *items = map(html.escape, part)
        return f"<p>{title}</p><ul>{''.join(f'<li>{item}</li>' for item in items)}</ul>"
    return part.to_html(index=False)


def as_html(parts: Iterable[Any]) -> str:
    """Format the parts of a report as HTML for a notebook.

    Each part is a paragraph, a DataFrame of text, or a list whose first item is its title.
    """
    return "".join(map(_as_markup, parts))
