"""The types of arguments that many calls share."""

import os
from collections.abc import Sequence
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np


class _ConvertsToArray(Protocol):
    """A NumPy, JAX or pandas array."""

    def __array__(self) -> np.ndarray: ...


Number: TypeAlias = float | _ConvertsToArray
Numbers: TypeAlias = Number | Sequence[Number] | Sequence[Sequence[Number]]
Method: TypeAlias = Literal["auto", "exact", "monte_carlo"]
By: TypeAlias = Literal["upper", "value"]
Over: TypeAlias = Literal["grid", "set"]
Way: TypeAlias = Literal["default", "common", "specific", "searched"]
DType: TypeAlias = Literal["float32", "float64"] | np.dtype | type | None
StrPath: TypeAlias = str | os.PathLike[str]
PyTree: TypeAlias = Any  # nested tuples, lists and dicts of arrays, for which Python has no type
