"""xlsx files: the sheet and its cells."""

import datetime
import io
from collections.abc import Sequence
from decimal import Decimal
from itertools import islice

import numpy as np

from predthresh_jax._app.data.column import LONGEST_ID, Aliased
from predthresh_jax._app.data.raw_rows import HEAD_ROWS, RawRows, names_found
from predthresh_jax._app.data.words import fold, listing, quote, tidy
from predthresh_jax._common.process_state import caught_warnings
from predthresh_jax._errors import InputError

Rows = list[tuple[object, ...]]

_DIGITS = 15  # The significant digits that a spreadsheet shows and compares.


def read_workbook(raw: bytes, sheet: str | None, names: Sequence[str]) -> RawRows:
    """Read one sheet of an xlsx file as rows of fields.

    It is the named `sheet`, or else the only one with data, or the only one with the expected column `names`.
    """
    sheets = _load(raw, sheet)
    filled = [title for title, rows in sheets.items() if any(v is not None for row in rows for v in row)]
    if not filled:
        raise InputError("It is empty." if sheet is None else f"Sheet {quote(sheet)} is empty.")
    chosen = filled
    notes = []
    if len(filled) > 1:
        wanted = names_found(names, names)
        chosen = [
            title
            for title in filled
            if any(names_found(row, names) == wanted for row in islice(sheets[title], HEAD_ROWS))
        ]
        if len(chosen) != 1:
            raise InputError(f"It has the sheets {listing(filled)}. Choose one with --sheet.")
        notes.append(f"Sheet {quote(chosen[0])} was read, since no other has the columns asked for.")
    rows = sheets[chosen[0]]
    fields = np.full((len(rows), max(map(len, rows))), "", dtype=object)
    for i, row in enumerate(rows):
        fields[i, : len(row)] = [_field(value) for value in row]
    return RawRows(fields, np.arange(1, len(rows) + 1), notes=tuple(notes))


def _load(raw: bytes, sheet: str | None) -> dict[str, Rows]:
    import openpyxl  # Slow to import, and most files are text.

    sheets = {}
    try:
        with caught_warnings():  # About styles and other unread parts.
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            titles = [page.title for page in book.worksheets]
            for page in book.worksheets:
                if sheet is None or fold(page.title) == fold(sheet):
                    page.reset_dimensions()  # Some programs declare too small a size, which would hide rows.
                    sheets[page.title] = list(page.iter_rows(values_only=True))
    except Exception as error:  # openpyxl passes on whatever the zip and XML readers raise.
        raise InputError(f"It is damaged or is not an xlsx file ({error}). Save it as xlsx or CSV.") from error
    if sheet is not None and not sheets:
        raise InputError(f"There is no sheet {quote(sheet)}. The sheets are {listing(titles)}.")
    return sheets


def _field(value: object) -> str | float | Aliased:
    """Convert a sheet's cell to text or a float, rounded as a spreadsheet shows it. A long ID keeps its digits."""
    if value is None:
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        shown = float(f"{value:.{_DIGITS}g}")
        if 10**_DIGITS <= abs(value) < LONGEST_ID and value == int(value):
            return Aliased(str(int(Decimal(repr(value)))), tidy(shown))
        return shown
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return str(value)
