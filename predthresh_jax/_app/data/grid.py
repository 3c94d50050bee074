"""The fields of a file, before its header is known."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from predthresh_jax._app.data.words import fold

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
    """How many of the names are in a row."""
    return len({fold(field) for field in row} & {fold(name) for name in names})
