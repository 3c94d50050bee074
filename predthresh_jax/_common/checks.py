"""Turn arguments into read-only arrays, or raise an error that names the argument and its value."""

from collections.abc import Sequence
from decimal import Decimal
from typing import TypeVar, cast

import numpy as np
from numpy.typing import DTypeLike

from predthresh_jax._common.rounding import as_meant
from predthresh_jax._errors import CellCountError, InputError

Item = TypeVar("Item")
Word = TypeVar("Word", bound=str)


def show(value: object) -> str:
    """A value as text for an error message or a repr, shortened if it is long. A NumPy array takes one line."""
    if isinstance(value, np.ndarray):
        if value.size <= 24:
            return repr(value.tolist())
        value = np.array2string(value, threshold=12, separator=", ")
        return " ".join(value.split())
    text = repr(value)
    return text if len(text) <= 160 else text[:157] + "..."


def frozen(values: object, dtype: DTypeLike | None = float) -> np.ndarray:
    """A read-only copy of the values, as a NumPy array."""
    array = np.array(values, dtype)
    array.flags.writeable = False
    return array


def assign(instance: object, **fields: object) -> None:
    """Set fields of a frozen dataclass while it is being made."""
    for name, value in fields.items():
        object.__setattr__(instance, name, value)


def numeric(name: str, value: object, *, max_axes: int | None = 1, infinite: bool = False) -> np.ndarray:
    """Check that an argument holds numbers, finite unless `infinite`, and return it as a read-only float array."""
    try:
        if value is None or (array := as_meant(value)).dtype.kind in "USc":
            raise TypeError
        array = frozen(array)
    except (TypeError, ValueError):
        raise InputError(f"{name} is {show(value)}; it must be a number or an array of numbers.") from None
    if max_axes is not None and array.ndim > max_axes:
        allowed = ("one number", "one number or a list of numbers", "a list or a table of numbers")[max_axes]
        raise InputError(f"{name} is {show(array)}, of shape {array.shape}; it must be {allowed}.")
    if array.size == 0:
        raise InputError(f"{name} is empty; it needs at least one value.")
    if np.isnan(array).any() or not (infinite or np.isfinite(array).all()):
        raise InputError(
            f"{name} is {show(array)}; it must hold {'numbers' if infinite else 'finite numbers'}, without NaN."
        )
    return array


def in_range(
    name: str,
    value: object,
    high: float = 1,
    *,
    strict: bool = False,
    infinite: bool = False,
    max_axes: int | None = 1,
) -> np.ndarray:
    """Check that an argument's numbers are from 0 to `high`, and return them as a read-only array.

    `strict` excludes both ends, and `infinite` also allows -inf and inf.
    """
    array = numeric(name, value, max_axes=max_axes, infinite=infinite)
    finite = array[np.isfinite(array)]
    bad = finite[(finite <= 0) | (finite >= high)] if strict else finite[(finite < 0) | (finite > high)]
    if bad.size:
        allowed = f"strictly between 0 and {high:g}" if strict else f"from 0 to {high:g}"
        extremes = ", or -inf for always B, or inf for never B" if infinite else ""
        may_be_percentage = high < bad[0] < 100 or (bad[0] == 100 and not strict)
        hint = f" If {bad[0]:g} is a percentage, write {bad[0] / 100:g}." if may_be_percentage else ""
        raise InputError(f"{name} is {show(array)}; it must be {allowed}{extremes}.{hint}")
    return array


def whole(name: str, value: object, least: int, *, max_axes: int | None = 1) -> np.ndarray:
    """Check that an argument holds whole numbers of at least `least`, and return them as a read-only array."""
    array = numeric(name, value, max_axes=max_axes)
    if np.asarray(value).dtype == bool or (array != np.round(array)).any() or (array < least).any():
        raise InputError(f"{name} is {show(value)}; it must be a whole number, {least} or more.")
    if (array > 2**53).any():
        raise InputError(f"{name} is {show(value)}; it must be at most 2**53.")
    return frozen(array, np.int64)


def count(name: str, value: object, least: int) -> int:
    return int(whole(name, value, least, max_axes=0))


def positive(name: str, value: object) -> float:
    number = float(numeric(name, value, max_axes=0, infinite=True))
    if np.asarray(value).dtype == bool or number <= 0:
        raise InputError(f"{name} is {show(value)}; it must be a number above 0.")
    return number


def not_negative(name: str, value: object) -> float:
    number = float(numeric(name, value, max_axes=0))
    if np.asarray(value).dtype == bool or number < 0:
        raise InputError(f"{name} is {show(value)}; it must be a number, 0 or more.")
    return number


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool) and (getattr(value, "dtype", None) != np.dtype(bool) or getattr(value, "ndim", 0)):
        raise InputError(f"{name} is {show(value)}; it must be True or False.")
    return bool(value)


def choice(name: str, value: Word, allowed: tuple[str, ...]) -> Word:
    if not isinstance(value, str) or value not in allowed:
        raise InputError(f"{name} is {show(value)}; it must be one of {', '.join(map(repr, allowed))}.")
    return value


def one_or_several(value: Item | Sequence[Item]) -> list[Item]:
    return list(value) if isinstance(value, list | tuple) else [cast(Item, value)]


def per_cell(name: str, checked: object, cells: int) -> np.ndarray:
    """Broadcast one number, or one for each cell, to a read-only `[cells]` array. Any other length is an error."""
    array = np.asarray(checked)
    if array.ndim and len(array) != cells:
        raise CellCountError(
            f"{name} is {show(array)}: {len(array)} values for {cells} cells. Give one number, or one a cell."
        )
    return frozen(np.broadcast_to(array, cells), array.dtype)


def same_length(**arrays: np.ndarray) -> list[np.ndarray]:
    """Broadcast per-cell arguments to a common length, before the number of cells is known.

    Each is one number or one for each cell. If all are single numbers, they stay so.
    """
    cells = next((len(array) for array in arrays.values() if array.ndim), None)
    return [array if cells is None else per_cell(name, array, cells) for name, array in arrays.items()]


def arguments_of(instance: object) -> dict[str, object]:
    """The values of a dataclass's fields, by name."""
    return {name: getattr(instance, name) for name in getattr(instance, "__dataclass_fields__", ())}


RARE = {"rare": True}  # the metadata of a field that is printed only where it is not the default


class Described:
    """A mixin whose repr shows a frozen dataclass as the call that constructs it."""

    def __repr__(self) -> str:
        fields = getattr(self, "__dataclass_fields__", {})
        given = arguments_of(self)
        public = {name: each for name, each in fields.items() if not name.startswith("_")}
        shown = [name for name, each in public.items() if not each.metadata or np.any(given[name] != each.default)]
        return f"{type(self).__name__}({', '.join(f'{name}={show(given[name])}' for name in shown)})"


def magnitude(number: int) -> str:
    """Format a count of any size: in full below 10**18, and in scientific notation from there on."""
    return f"{number:,}" if number < 10**18 else f"{Decimal(number):.2e}"
