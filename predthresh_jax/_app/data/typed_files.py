"""Stata and Parquet files, whose columns have names and types of their own."""

import io
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np
import pandas as pd

from predthresh_jax._app.data.column import Aliased
from predthresh_jax._app.data.numerals import parse_numbers
from predthresh_jax._app.data.words import listing, quote, tidy
from predthresh_jax._common.process_state import caught_warnings
from predthresh_jax._errors import InputError

# Before Stata 13: the format's number (102 to 115), the byte order, and the file type, which is 1.
_STATA = rb"<stata_dta>|[\x66-\x73](?:[\x01\x02]\x01|\x00\x01\x00)"
_PARQUET = rb"PAR1[\x00-\x08\x15]"
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_TABLE_LOGS = ("_delta_log", ".hoodie")  # Beside these, a folder also holds the parts of earlier versions.


class Typed(NamedTuple):
    """The table of a Stata or Parquet file, with notes for the user on how its columns were read."""

    frame: pd.DataFrame
    notes: dict[str, str]  # By the name of the column that each is about.


def _each_value(series: pd.Series, meaning: Callable[[float], object]) -> np.ndarray:
    """[rows]: the result of `meaning` for each row's number, computed once for each distinct one. NaN stays NaN."""
    codes, distinct = pd.factorize(series)
    meanings = [meaning(float(tidy(number))) for number in distinct.to_numpy()]  # so that a float32 0.7 stays 0.7
    return np.array([*meanings, np.nan], dtype=object)[codes]


def _year(number: float) -> Aliased:
    """A year as its number, with the timestamp of its first moment as an alias.

    pandas reads a Stata year as that timestamp, and a stored analysis may name it so.
    """
    return Aliased(number, f"{number:04.0f}-01-01 00:00:00")


def _years(raw: bytes, frame: pd.DataFrame) -> dict[str, np.ndarray]:
    """The date columns of a Stata file that are stored as years, by name, with each row's year.

    pandas does not show a column's format, so they are found by comparing the dates with the stored numbers.
    """
    names = list(frame.select_dtypes("datetime"))
    if not names:
        return {}
    stored = pd.read_stata(io.BytesIO(raw), columns=names, convert_dates=False, convert_categoricals=False)
    years = {}
    for name in names:
        dates = frame[name].dropna().dt
        if (dates.is_year_start & (dates.year == stored[name][dates.year.index])).all():
            years[name] = _each_value(stored[name], _year)
    return years


def _shown(raw: bytes, names: list[str]) -> dict[str, pd.Series | None]:
    """Read the columns of a Stata file that are among `names` and have value labels, with labels in place of codes.

    A column that uses one label twice maps to None, since pandas refuses it.
    """
    try:
        frame = pd.read_stata(io.BytesIO(raw), columns=names, order_categoricals=False)
    except ValueError:
        half = len(names) // 2
        return _shown(raw, names[:half]) | _shown(raw, names[half:]) if half else dict.fromkeys(names)
    return {name: frame[name] for name in frame.select_dtypes("category")}


def _labelled(codes: pd.Series, shown: pd.Series, label_sets: list[dict[float, str]]) -> tuple[np.ndarray, str | None]:
    """Combine a Stata column's codes with its value labels. Return the rows' values, and a note for the user or None.

    `shown` has each row's label, and `label_sets` all the file's maps from codes to labels. Labels are read as text,
    since their codes need not be an order of risk.
    """
    distinct = codes.dropna().drop_duplicates().sort_values()
    pairs = zip(distinct.tolist(), shown[distinct.index], strict=True)
    used = {code: label for code, label in pairs if isinstance(label, str)}
    labels = max((each for each in label_sets if used.items() <= each.items()), key=len, default=used)
    spelled = parse_numbers(list(map(tidy, labels.values())))
    if (~np.isnan(spelled) & (spelled != list(labels))).any():  # The labels are the numbers, and the codes are not.
        return _each_value(codes, lambda code: used.get(code, code)), None
    is_partial = len(used) < len(distinct) or len(labels) == 1
    values = _each_value(codes, lambda code: Aliased(used[code], tidy(code), is_partial) if code in used else code)
    if not (is_partial and used):
        return values, None
    return values, (
        f"Column {quote(codes.name)} has labels on only some numbers: "
        f"{listing([f'{tidy(code)} = {label}' for code, label in used.items()])}. Where numbers are needed, as in "
        "bins, those are used. A code for no answer needs --own-level or --keep."
    )


def _read_stata(raw: bytes) -> Typed:
    with caught_warnings(), pd.read_stata(io.BytesIO(raw), iterator=True, convert_categoricals=False) as reader:
        frame = reader.read()
        label_sets = list(reader.value_labels().values())
        numeric = list(frame.select_dtypes("number"))
        labelled = _shown(raw, numeric) if label_sets and numeric else {}
        years = _years(raw, frame)
    notes = {}
    for name, shown in labelled.items():
        if shown is None:
            notes[name] = (
                f"Column {quote(name)} has one label twice, so its codes were read as numbers. As a covariate it is "
                "ordered by them, unless --order or --category is given."
            )
            continue
        frame[name], note = _labelled(frame[name], shown, label_sets)
        if note is not None:
            notes[name] = note
    for name, values in years.items():
        frame[name] = values
    return Typed(frame, notes)


def _read_part(raw: bytes, partitions: Mapping[str, str | None]) -> tuple[pd.DataFrame, set[str]]:
    """Read one Parquet file, adding a constant column for each of its Hive `partitions`.

    Return the table, and the names of the columns that were saved as categorical.
    """
    from pyarrow import parquet

    table = parquet.ParquetFile(io.BytesIO(raw)).read()
    frame = table.to_pandas(integer_object_nulls=True)  # As floats, long whole numbers would lose digits.
    frame = frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True)
    for name, value in partitions.items():
        if name not in frame:
            frame[name] = value
    described = (table.schema.pandas_metadata or {}).get("columns", [])
    return frame, {column["name"] for column in described if column["pandas_type"] == "categorical"}


def _read_parquet(parts: Mapping[Path, bytes]) -> Typed:
    """Read Parquet files as one table. `parts` maps each one's path within its folder to its bytes."""
    frames = []
    categories: set[str] = set()
    for path, raw in parts.items():
        frame, saved_as_categories = _read_part(raw, _partitions(path))
        frames.append(frame)
        categories |= saved_as_categories
        if different := set(frame) ^ set(frames[0]):
            raise InputError(
                f"Its parts {quote(next(iter(parts)))} and {quote(path)} are not of one table: only one of them has "
                f"{listing(sorted(different, key=str))}."
            )
    whole = pd.concat([frame for frame in frames if len(frame)] or frames)
    notes = {
        name: f"Column {quote(name)} was saved as categories, but Parquet did not keep them or any order of theirs. "
        "Its numbers are in increasing order and its text has none, unless --order or --category is given."
        for name, dtype in whole.dtypes.items()
        if name in categories and not isinstance(dtype, pd.CategoricalDtype)
    }
    return Typed(whole, notes)


def _partitions(path: Path) -> dict[str, str | None]:
    """The column values that Hive partition folders in a path, such as "site=a", give to the rows of that file."""
    pairs = [folder.split("=", 1) for folder in path.parent.parts if "=" in folder]
    return {unquote(name): None if value == _NULL_PARTITION else unquote(value) for name, value in pairs}


def _is_bookkeeping(path: Path) -> bool:
    """Whether a path is metadata that Parquet writers leave beside the data, such as _SUCCESS or .part-0.crc."""
    return any(name.startswith((".", "_")) and "=" not in name for name in path.parts)


def _checked(kind: str, read: Callable[[], Typed]) -> Typed:
    """Call `read`, number its rows from 1, and turn any failure into an `InputError` that names the `kind` of file."""
    try:
        frame, notes = read()
    except InputError:
        raise
    except ImportError:
        raise InputError(f"It is {kind}, which needs pyarrow: pip install pyarrow. Or export it as CSV.") from None
    except Exception as error:  # a damaged file can fail anywhere in these readers
        raise InputError(f"It is {kind} that cannot be read ({error}). Export it as CSV.") from error
    if not len(frame):
        raise InputError(f"It is {kind} with no rows of data.")
    return Typed(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), notes)


def read_typed(raw: bytes) -> Typed | None:
    """Read the bytes of a Stata or Parquet file, or return None for any other kind of file."""
    if re.match(_STATA, raw):
        return _checked("a Stata file", lambda: _read_stata(raw))
    if re.match(_PARQUET, raw):
        return _checked("a Parquet file", lambda: _read_parquet({Path(): raw}))
    return None


def read_folder(folder: Path) -> Typed:
    """Read the Parquet files in a folder and below it as one table, in the order of their names."""
    if any((folder / log).is_dir() for log in _TABLE_LOGS):
        raise InputError("It is a Delta or Hudi table, whose parts may hold deleted rows. Export it as Parquet or CSV.")
    parts = {}
    for path in sorted(folder.rglob("*"), key=_natural_order):
        part = path.relative_to(folder)
        if path.is_dir() or _is_bookkeeping(part):
            continue
        parts[part] = path.read_bytes()
        if not re.match(_PARQUET, parts[part]):
            raise InputError(
                f"It is a folder, and {quote(part)} in it is not Parquet. Give one file, or a folder of Parquet parts."
            )
    if not parts:
        raise InputError("It is a folder with no Parquet parts. Give a file.")
    return _checked("a folder of Parquet parts", lambda: _read_parquet(parts))


def _natural_order(path: Path) -> list[str | int]:
    """A sort key that compares the numbers in a path by value, so that part 2 comes before part 10."""
    return [int(piece) if piece.isdecimal() else piece for piece in re.split(r"(\d+)", path.as_posix())]
