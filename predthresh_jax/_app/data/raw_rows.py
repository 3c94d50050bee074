"""The fields of a file before its header is known, and rows that have too many or too few of them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from predthresh_jax._app.data.numerals import parse_numbers
from predthresh_jax._app.data.words import fold, plural
from predthresh_jax._errors import InputError

HEAD_ROWS = 200  # How many rows are searched for the separator and the header.


@dataclass(frozen=True, eq=False)
class RawRows:
    """Every row of a text file or a sheet, padded with "" to one width."""

    fields: np.ndarray  # [rows, columns] of objects: texts, and floats for a sheet's number cells
    lines: np.ndarray  # [rows]: the line or sheet row on which the row starts, from 1
    widths: np.ndarray | None = None  # [rows]: fields before padding; None in a sheet, where none can shift
    separator: str | None = None
    notes: tuple[str, ...] = ()


def names_found(row: Iterable[object], names: Sequence[str]) -> int:
    """How many of the column `names` occur among a row's fields, in any letter case."""
    return len({fold(field) for field in row} & {fold(name) for name in names})


def check_widths(grid: RawRows, rows: np.ndarray, width: int) -> tuple[str, ...]:
    """Refuse a data row that may have gained or lost a field in its middle, which would shift its columns.

    `width` is the table's number of columns. Return a note if some rows only lack their last fields.
    """
    if grid.widths is None:
        return ()
    widths = grid.widths[rows]
    long = rows[widths > width]
    short = rows[widths < width]
    whole = rows[widths == width]
    if long.size:
        filled = (_folded(grid.fields[long, width:]) != "").any(axis=1)
        # If the last column is sometimes empty, an extra empty field may have been pushed out of it.
        if filled.any() or (_folded(grid.fields[whole, width - 1]) == "").any():
            hint = f"Put double quotes around a value that holds {grid.separator!r}."
            raise _ragged(grid, long[filled.argmax()], width, hint)
    if not short.size:
        return ()
    if grid.separator == " ":
        raise _ragged(grid, short[0], width, "Spaces do not show which field is empty. Write NA or . for it.")
    # A row that lost a field in its middle ends with a value that belongs to the last column.
    parted = short[grid.widths[short] > 1]
    ends = _folded(grid.fields[parted, grid.widths[parted] - 1])
    last = list(set(_folded(grid.fields[rows, width - 1])) - {""})
    shifted = pd.Index(ends).isin(last)
    if not np.isnan(parse_numbers(last)).all():
        shifted |= ~np.isnan(parse_numbers(ends.tolist()))
    if shifted.any():
        raise _ragged(grid, parted[shifted.argmax()], width, "Give it one for each column, even if empty.")
    count = plural(short.size, "short row")
    first = grid.lines[short[0]]
    return (f"The last columns were taken as empty in {count}, first on line {first}.",)


def _folded(fields: np.ndarray) -> np.ndarray:
    codes, values = pd.factorize(fields.ravel())
    return np.array([fold(value) for value in values], dtype=object)[codes].reshape(fields.shape)


def _ragged(grid: RawRows, row: int, width: int, hint: str) -> InputError:
    """The error for a row that has the wrong number of fields."""
    assert grid.widths is not None
    count = plural(grid.widths[row], "field")
    return InputError(f"Line {grid.lines[row]} has {count}, and the table has {width} columns. {hint}")
