"""The errors and warnings that users see."""

import os
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path

_PACKAGE = str(Path(__file__).parent) + os.sep


class InputError(ValueError):
    """An argument or a file is not what the call needs. The message names it and says what is allowed."""


class TooLargeError(InputError):
    """The work asked for is past a stated limit. The message gives its size and the limit."""


class CellCountError(InputError):
    """A list that should have one value a cell has another length."""


class NoStatesError(InputError):
    """No risks meet all the restrictions on the states."""


class AccuracyWarning(UserWarning):
    """The result is what was asked for, but may be far from the quantity of interest."""


def warn(notes: Iterable[str]) -> None:
    """Issue each distinct note as an `AccuracyWarning`, attributed to the line that called into the package."""
    level = 1
    frame = sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level = level + 1
        frame = frame.f_back
    for note in dict.fromkeys(notes):
        warnings.warn(note, AccuracyWarning, stacklevel=level)
