"""Reading a file: which row is the header, and which rows are data."""

import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from predthresh_jax._app.data.column import MISSING
from predthresh_jax._app.data.delimited import read_delimited
from predthresh_jax._app.data.formats import ZIP, refuse_other_formats
from predthresh_jax._app.data.frequency import MOST_ROWS
from predthresh_jax._app.data.numerals import parse_numbers
from predthresh_jax._app.data.raw_rows import HEAD_ROWS, RawRows, check_widths, names_found
from predthresh_jax._app.data.typed_files import read_folder, read_typed
from predthresh_jax._app.data.words import as_list, find_column, fold, listing, plural, quote, tidy
from predthresh_jax._app.data.workbook import read_workbook
from predthresh_jax._errors import InputError

_HEADER_HINT = "If the file has no header, name its columns with --columns."


@dataclass(frozen=True, eq=False)
class Table:
    """The data rows of a file, and an account of its other rows."""

    frame: pd.DataFrame  # Trimmed texts, and floats for a sheet's number cells. The index is the line number.
    dropped: Mapping[str, int]  # The number of rows left out, by reason: all but the frame's and the header.
    notes: tuple[str, ...] = ()
    separator: str | None = None
    whole: pd.DataFrame | None = None  # Every column, if asked for or if short enough to be a frequency table.


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    only: Sequence[str] | None = None,
    keep_whole: bool = False,
) -> Table:
    """Read a text, xlsx, Stata or Parquet file, or a folder of Parquet parts. Contents, not names, say which it is.

    Args:
        columns: A name for every column, for a file with no header.
        encoding: The encoding of a text file that is neither Unicode nor Windows-1252.
        sheet: The name of a workbook's sheet.
        only: The columns to return. Their names also tell the header from a title above it.
        keep_whole: Keep every column too, however long the table is.
    """
    given = None if columns is None else [tidy(name) for name in as_list(columns)]
    wanted = [] if only is None else [tidy(name) for name in as_list(only)]
    source = Path(path).expanduser()
    try:
        if source.is_dir():
            typed = read_folder(source)
        elif (found := read_typed(raw := source.read_bytes())) is not None:
            typed = found
        else:
            return _table(_grid(raw, given, encoding, sheet, wanted), given, wanted, keep_whole)
        table = table_of(typed.frame, keep_whole, columns=columns, encoding=encoding, sheet=sheet)
        notes = [note for name, note in typed.notes.items() if not wanted or fold(name) in map(fold, wanted)]
        return replace(table, notes=tuple(notes))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def table_of(frame: pd.DataFrame, keep_whole: bool = False, **options: object) -> Table:
    """Wrap a DataFrame as a `Table`. The `options` for text files and workbooks must all be None."""
    for option, value in options.items():
        if value is not None:
            raise InputError(
                f"{option}={value!r} is for reading a text file or a workbook, not a DataFrame, Stata or Parquet."
            )
    if not len(frame):
        raise InputError("The DataFrame has no rows.")
    return Table(frame, {}, whole=frame if keep_whole or len(frame) <= MOST_ROWS else None)


def _grid(raw: bytes, given: list[str] | None, encoding: str | None, sheet: str | None, wanted: list[str]) -> RawRows:
    """Split the bytes of a text file or a workbook into rows of fields, before the header is known."""
    refuse_other_formats(raw)
    if raw.startswith(ZIP):
        if encoding is not None:
            raise InputError("--encoding is for text files, and this is a workbook.")
        return read_workbook(raw, sheet, wanted if given is None else [])
    if sheet is not None:
        raise InputError("--sheet is for workbooks, and this is a text file.")
    return read_delimited(raw, encoding, wanted, None if given is None else len(given))


def _table(grid: RawRows, given: list[str] | None, wanted: list[str], keep_whole: bool) -> Table:
    """Find the header and the data among a file's rows, leaving out titles, empty rows, repeated headers and notes.

    `given` are the user's names for the columns of a file with no header, and `wanted` are the columns to return.
    """
    fields = grid.fields
    everything = np.arange(len(fields))
    empty = _rows_where(fields, everything, lambda _, text: not text)
    rows = np.delete(everything, empty)
    if not rows.size:
        raise InputError("It is empty.")
    head = [[tidy(field) for field in fields[row]] for row in rows[:HEAD_ROWS]]
    if given is None:
        above = _find_header(head, wanted)
        names = head[above]
        rows = rows[above:]
        width = len(names) if grid.widths is None else int(grid.widths[rows[0]])
        rows = rows[1:]
    else:
        above = _count_titles(grid, rows, head, given)
        names = given + [""] * (fields.shape[1] - len(given))
        width = len(given)
        rows = rows[above:]
    folded = [fold(name) for name in names]
    repeats = _rows_where(fields, rows, lambda column, text: text == folded[column])
    rows = np.setdiff1d(rows, repeats, assume_unique=True)
    below = _count_footnotes(fields, rows) if width > 1 else 0
    rows, footnotes = rows[: len(rows) - below], rows[len(rows) - below :]
    if not rows.size:
        raise InputError(f"It has a header and no rows of data. {_HEADER_HINT}")
    notes = grid.notes + check_widths(grid, rows, width)
    if below:
        notes += (f"From line {grid.lines[footnotes[0]]} on, the text was taken as notes and not as data.",)

    places = [i for i in range(width) if names[i] or any(map(tidy, fields[rows, i]))]
    titles = [names[i] or f"column {i + 1}" for i in places]
    picked = [find_column(name, titles, lambda i: fields[rows, places[i]]) for name in wanted or titles]
    lines = pd.Index(grid.lines[rows], name="line")
    frame = pd.DataFrame({titles[i]: _trim(fields[rows, places[i]]) for i in picked}, index=lines, dtype=object)
    typed = [
        title if number in picked or not keep_whole else names[places[number]] for number, title in enumerate(titles)
    ]
    whole = (
        pd.DataFrame(fields[rows][:, places], lines, typed, dtype=object)
        if keep_whole or len(rows) <= MOST_ROWS
        else None
    )
    dropped = {
        "above the table": above,
        "empty": len(empty),
        "repeated header": len(repeats),
        "below the table": below,
    }
    return Table(frame, {reason: count for reason, count in dropped.items() if count}, notes, grid.separator, whole)


def _rows_where(fields: np.ndarray, rows: np.ndarray, test: Callable[[int, str], bool]) -> np.ndarray:
    """The indices among `rows` at which every field passes `test(column number, case-folded text)`."""
    # A column with few values is quick to test, and leaves few rows for one with a million IDs.
    for column in sorted(range(fields.shape[1]), key=lambda i: len(set(fields[:HEAD_ROWS, i]))):
        codes, values = pd.factorize(fields[rows, column])
        rows = rows[np.array([test(column, fold(value)) for value in values], dtype=bool)[codes]]
    return rows


def _trim(fields: np.ndarray) -> np.ndarray:
    try:
        return np.fromiter(map(str.strip, fields), dtype=object, count=len(fields))
    except TypeError:  # A sheet's number cells.
        return np.array([v.strip() if isinstance(v, str) else v for v in fields], dtype=object)


def _filled_width(row: list[str]) -> int:
    """The number of fields in a row, up to the last one that is not empty."""
    return max(i + 1 for i, text in enumerate(row) if text)


def _usual_width(head: list[list[str]]) -> int:
    counts = Counter(map(_filled_width, head))
    return max(counts, key=lambda width: (counts[width], width))


def _find_header(head: list[list[str]], wanted: list[str]) -> int:
    """The index of the header among a file's first rows.

    It is the first row with the most of the `wanted` names or, if none are wanted, the first that is as wide as the
    data.
    """
    found = [names_found(row, wanted) for row in head]
    if wanted and max(found) == names_found(wanted, wanted):
        return found.index(max(found))
    usual = _usual_width(head)
    header = next(i for i, row in enumerate(head) if _filled_width(row) >= usual)
    texts = [text for text in head[header] if fold(text) not in MISSING]
    if wanted and usual == 1:
        raise InputError(
            f"It has only one column, {quote(head[header][0])}. Commas, semicolons, tabs, bars or spaces must "
            "separate the fields."
        )
    if wanted and not max(found):
        names = listing([text for text in head[header] if text])
        raise InputError(f"There is no column {quote(wanted[0])}. The header is {names}. {_HEADER_HINT}")
    if not wanted and not np.isnan(parse_numbers(texts)).any():
        raise InputError(f"Its first row holds numbers and no names. {_HEADER_HINT}")
    return found.index(max(found)) if wanted else header


def _count_titles(grid: RawRows, rows: np.ndarray, head: list[list[str]], given: list[str]) -> int:
    """The number of title lines, which have no separator, at the top of a file with no header.

    It also checks that the number of column names `given` suits the file.
    """
    filled = max(map(_filled_width, head))
    most = grid.fields.shape[1]
    if not (filled if grid.widths is None else _usual_width(head)) <= len(given) <= most:
        raise InputError(f"--columns has {plural(len(given), 'name')}, but the file has {plural(filled, 'column')}.")
    if grid.widths is None or len(given) == 1:
        return 0
    return int(np.argmax(grid.widths[rows] > 1))


def _count_footnotes(fields: np.ndarray, rows: np.ndarray) -> int:
    """The number of footnote rows at a table's end: those after an empty row with only text in the first column."""
    count = 0
    for position in range(len(rows) - 1, 0, -1):
        first, *others = map(tidy, fields[rows[position]])
        if any(others) or not np.isnan(parse_numbers([first])[0]):
            break
        if rows[position] - rows[position - 1] > 1:
            count = len(rows) - position
    return count
