"""CSV and TSV files: the encoding, the separator and the fields."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice, repeat
from typing import Protocol

import numpy as np
import pandas as pd

from predthresh_jax._app.data.raw_rows import HEAD_ROWS, RawRows, names_found
from predthresh_jax._app.data.words import fold, plural
from predthresh_jax._errors import InputError

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_SEPARATORS = "\t;|,"  # The first wins a tie: commas inside fields are the most common.
_HEAD_LETTERS = 1_000_000  # How many characters are searched for the separator.
_ENCODING_HINT = "Name its encoding with --encoding (such as cp1250 or shift_jis), or save it as UTF-8."


def read_delimited(raw: bytes, encoding: str | None, names: Sequence[str], width: int | None) -> RawRows:
    """Decode a delimited text file and split it into rows of fields.

    The expected column `names`, or the expected number of columns (`width`), help to detect its separator.
    """
    text, notes = _decode(raw, encoding)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text.lstrip("\ufeff").rstrip("\x1a")  # Old Windows programs end a file with Ctrl-Z.
    if "\0" in text:
        raise InputError("It holds zero bytes, so it is damaged or is not a CSV, TSV or xlsx file.")
    first_line = 1
    is_spaced = False
    if declared := re.match(r'"?sep=(.)"?[,;\t ]*\n', text, re.IGNORECASE):
        separator = declared[1]
        text = text[declared.end() :]
        first_line = 2
    elif _is_one_column(text, names):
        separator = "\t"  # which leaves decimal commas alone
    else:
        separator = max(_SEPARATORS, key=lambda candidate: _separator_score(text, candidate, names, width))
        best = _separator_score(text, separator, names, width)
        spaced = _separator_score(_with_tabs(text[:_HEAD_LETTERS]), "\t", names, width)
        if is_spaced := spaced[0] > best[0] and spaced[1] >= best[1]:
            text = _with_tabs(text)
            separator = "\t"
    if not text.strip():
        raise InputError("It is empty.")
    widths, lines = _measure(text, separator, first_line)
    if is_spaced and width is None and _has_row_names(text, widths):
        text = "\t" + text
        widths[0] = widths[0] + 1
    # pandas is fast and lean but pads short rows silently, which is why `_measure` reads the text too.
    # An added first row tells pandas the width, even if the file opens with an empty line.
    ruler = separator.join(map(str, range(widths.max()))) + "\n"
    try:
        fields = pd.read_csv(
            io.BytesIO((ruler + text).encode()),
            sep=separator,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        ).to_numpy()
    except pd.errors.ParserError as error:
        raise InputError(f"It cannot be split into fields: {error}") from error
    if len(fields) != len(widths):
        raise InputError("Its quotation marks leave it unclear where the rows end.")
    notes += _check_line_breaks(text, separator, widths, lines, first_line)
    return RawRows(fields, lines[:-1], widths, " " if is_spaced else separator, notes)


def _is_one_column(text: str, names: Sequence[str]) -> bool:
    """Whether the file is a single column: its first line is the only name wanted, which does not recur below.

    If the name recurs, the first line may be the title of a table that has that column.
    """
    first, _, rest = text[:_HEAD_LETTERS].casefold().partition("\n")
    return list(map(fold, names)) == [fold(first.strip('"'))] and fold(names[0]) not in rest


def _has_row_names(text: str, widths: np.ndarray) -> bool:
    """Whether data rows start with a quoted row name that the header lacks, as R's write.table writes them."""
    return len(widths) > 1 and (widths[1:] == widths[0] + 1).all() and text.count('\n"') == len(widths) - 1


def _with_tabs(text: str) -> str:
    """Convert space-separated text to tab-separated. Spaces inside quotation marks stay."""
    trimmed = re.sub(r"^[ \t]+|(?<![ \t])[ \t]+$", "", text, flags=re.MULTILINE)
    return re.sub(r'("[^"\n]*")|[ \t]+', lambda match: match[1] or "\t", trimmed)


def _decode(raw: bytes, encoding: str | None) -> tuple[str, tuple[str, ...]]:
    """Decode a file's bytes, detecting the encoding if none is given. Return the text and any notes for the user."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), None)
    if encoding is not None:
        try:
            "".encode(encoding)
            family = codecs.lookup(encoding).name.removesuffix("-sig")
        except (LookupError, ValueError) as error:
            raise InputError(f"{encoding!r} is not a known encoding. {_ENCODING_HINT}") from error
        if marked and not marked.startswith(family):
            raise InputError(f"Its byte-order mark says {marked}, not {encoding}. Leave out --encoding.")
    known = marked or encoding or _unmarked_utf16(raw)
    try:
        return raw.decode(known or "utf-8"), ()
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(known or "utf-8", "replace").count("\n") + 1
        # If other parts are UTF-8, a code page would spell one value in two ways.
        if not known and raw.decode("utf-8", "ignore").isascii():
            with suppress(UnicodeDecodeError):
                note = "The file is not UTF-8 and was read as Windows-1252. If letters look wrong, "
                return raw.decode("cp1252"), (note + "give --encoding.",)
        raise InputError(f"Line {line} is not {known or 'UTF-8'} text. {_ENCODING_HINT}") from error


def _unmarked_utf16(raw: bytes) -> str | None:
    """Detect UTF-16 that has no byte-order mark, and return the name of its encoding, or else None.

    In UTF-16 every digit and separator has a zero byte, always on the same side.
    """
    head = raw[:4096]
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if abs(even - odd) <= len(head) // 8:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


class _Reader(Protocol):
    """What `csv.reader` returns, for which the standard library has no public type."""

    @property
    def line_num(self) -> int: ...

    def __iter__(self) -> "_Reader": ...

    def __next__(self) -> list[str]: ...


def _reader(text: str, separator: str, strict: bool) -> _Reader:
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=strict)


def _separator_score(text: str, separator: str, names: Sequence[str], width: int | None) -> tuple[int, int]:
    """Score a candidate separator on the top of the file, as a pair in which larger is better.

    The first part is the most column `names` found in one row or, if `width` is given, the number of rows that wide.
    The second is the number of rows that have the most common width above 1.
    """
    rows: list[list[str]] = []
    with suppress(csv.Error):
        rows.extend(islice(filter(None, _reader(text[:_HEAD_LETTERS], separator, False)), HEAD_ROWS))
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if width is not None:
        return widths[width], max(widths.values(), default=0)
    return max((names_found(row, names) for row in rows), default=0), max(widths.values(), default=0)


def _measure(text: str, separator: str, first_line: int) -> tuple[np.ndarray, np.ndarray]:
    """Count the fields and lines of each row of delimited text.

    Return the number of fields in each row, and the line on which each row starts, followed by the line after the last.
    """
    if '"' not in text:  # Then a row is a line, and counting is several times faster than splitting.
        rows = text.removesuffix("\n").split("\n")
        separators = np.fromiter(map(str.count, rows, repeat(separator)), dtype=int, count=len(rows))
        return separators + 1, np.arange(len(rows) + 1) + first_line
    if '" ' in text:  # Strict reading would refuse spaces after a closing quotation mark.
        text = re.sub(rf'" +(?={re.escape(separator)}|\n|\Z)', '"', text)
    reader = _reader(text, separator, True)
    widths = []
    ends = [0]
    try:
        for row in reader:
            widths.append(len(row))
            ends.append(reader.line_num)
    except csv.Error as error:
        raise InputError(
            f"The row on line {ends[-1] + first_line} has a quotation mark that is out of place or is "
            f"never closed, or a very long field ({error})."
        ) from error
    return np.array(widths), np.array(ends) + first_line


def _check_line_breaks(
    text: str, separator: str, widths: np.ndarray, lines: np.ndarray, first_line: int
) -> tuple[str, ...]:
    """Refuse rows that stray quotation marks have joined, and return a note if a field really spans several lines."""
    long_rows = np.flatnonzero(np.diff(lines) > 1)
    if not long_rows.size:
        return ()
    physical = text.split("\n")
    for row in long_rows:
        parts = physical[lines[row] - first_line : lines[row + 1] - first_line]
        if widths[row] > 1 and all(part.count(separator) == widths[row] - 1 for part in parts):
            raise InputError(
                f"Lines {lines[row]} to {lines[row + 1] - 1} look like separate rows, but quotation marks "
                "join them into one. Remove the marks."
            )
    count = plural(long_rows.size, "row")
    first = lines[long_rows[0]]
    return (f"A quoted field runs over several lines in {count}, first on line {first}.",)
