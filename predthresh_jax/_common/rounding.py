"""Recover the numbers that a user meant from their rounded forms, since ties depend on them.

In float32, 0.7 is 0.699999988. Seven events in ten are a tie with the first number and above the second.
"""

import numpy as np

_TYPED_DIGITS = 5  # a float32 that prints in this few digits was typed, and not computed
_MOST_DIGITS = 9  # enough to tell any two float32 numbers apart
_COMPUTED_ERROR = 2.0**-23  # what an operation or two in float32, as in 1 − U, adds to a number near 1
_COMPUTED_PLACES = 4  # such a number is read as a decimal with this many places, or as a fraction
_LARGEST_DENOMINATOR = 1000  # fractions this simple lie further apart than twice that error
_SHORT_BINARY = 2.0**-16  # a multiple of this fits in float32 without having come from it
_ROUNDINGS = 8  # the most rounding errors that a computed covariate is assumed to have gathered


def simple_fractions(values: np.ndarray, error: float) -> np.ndarray:
    """The first continued-fraction convergent within `error` of each value, or NaN if its denominator is large."""
    found = np.full(values.shape, np.nan)
    rest = values
    top = np.ones(values.shape)
    last_top = np.zeros(values.shape)
    bottom = last_top
    last_bottom = top
    with np.errstate(all="ignore"):
        while (is_open := np.isnan(found) & (bottom <= _LARGEST_DENOMINATOR)).any():
            whole = np.floor(rest)
            top, last_top = whole * top + last_top, top
            bottom, last_bottom = whole * bottom + last_bottom, bottom
            is_near = (np.abs(top / bottom - values) <= error) & (bottom <= _LARGEST_DENOMINATOR)
            found = np.where(is_open & is_near, top / bottom, found)
            rest = 1 / (rest - whole)
    return found


def _shortest_decimals(narrow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shortest decimal that rounds to each low-precision float, and its number of significant digits."""
    exact = narrow.astype(float)
    decimals = exact.copy()
    digits = np.full(exact.shape, _MOST_DIGITS)
    with np.errstate(all="ignore"):
        exponent = np.floor(np.log10(np.abs(exact)))
        for count in range(_MOST_DIGITS, 0, -1):
            places = count - 1 - exponent
            up, down = 10 ** places.clip(0), 10 ** (-places).clip(0)  # whole powers of ten are exact
            rounded = np.round(exact * up / down) * down / up
            fits = rounded.astype(narrow.dtype) == narrow
            decimals[fits] = rounded[fits]
            digits[fits] = count
    return decimals, digits


def _widened(narrow: np.ndarray) -> np.ndarray:
    """Convert low-precision floats to float64, as the short decimals or simple fractions that they stand for."""
    distinct, places = np.unique(narrow.ravel(), return_inverse=True)
    meant, digits = _shortest_decimals(distinct)
    computed = (digits > _TYPED_DIGITS) & (np.abs(meant) < 2)
    exact = distinct[computed].astype(float)
    decimal = exact.round(_COMPUTED_PLACES)
    simple = np.where(np.abs(decimal - exact) <= _COMPUTED_ERROR, decimal, simple_fractions(exact, _COMPUTED_ERROR))
    is_rare = (simple == 0) | ((simple == 1) & (exact < 1))  # a risk of 1.234567e-8 is not meant as 0
    meant[computed] = np.where(np.isnan(simple) | is_rare, meant[computed], simple)
    return meant[places].reshape(narrow.shape)


def is_narrow(dtype: np.dtype) -> bool:
    """Whether the dtype is a floating type with less precision than float64."""
    if isinstance(dtype, np.dtype) and dtype.kind != "V":
        return dtype.kind == "f" and dtype.itemsize < 8
    import jax.numpy as jnp  # NumPy knows neither bfloat16 nor the types of random keys

    return bool(jnp.issubdtype(dtype, jnp.floating)) and dtype.itemsize < 8


def as_meant(value: object) -> np.ndarray:
    """Convert a number or any container of numbers to a NumPy array, undoing low-precision rounding.

    Such floats become the simple numbers that they stand for, so a float32 0.7 becomes the float64 0.7.
    """
    if getattr(value, "ndim", None) == 2 and hasattr(value, "items"):  # a DataFrame, whose columns may differ in type
        return np.transpose([as_meant(column) for _, column in value.items()])
    if isinstance(value, list | tuple) and any(hasattr(item, "dtype") or np.iterable(item) for item in value):
        return np.array([item if isinstance(item, str) else as_meant(item) for item in value])
    array = np.asarray(value)
    if array.dtype == object and array.ndim and array is value:
        return as_meant(array.tolist())
    return _widened(array) if is_narrow(array.dtype) else array


def as_computed(values: np.ndarray) -> np.ndarray:
    """Convert a model's output to float64, reading float32 results as the simple numbers that they stand for.

    Output that was computed in float32 is recognised even if it has since been cast to float64.
    """
    if is_narrow(values.dtype):
        return _widened(values)
    values = values.astype(float)
    with np.errstate(all="ignore"):
        narrow = values.astype(np.float32)
        was_narrow = (narrow == values).all() and (values % _SHORT_BINARY > 0).any()
    return _widened(narrow) if was_narrow else values


def rounding_of(column: np.ndarray) -> float:
    """The largest floating-point rounding error to expect in the values of a computed covariate."""
    return float(_ROUNDINGS * np.finfo(float).eps * np.abs(column).max())


def merged_levels(column: np.ndarray) -> np.ndarray:
    """The covariate, with values that differ only by rounding, such as 0.3 and 0.1 × 3, made equal."""
    levels, places = np.unique(column, return_inverse=True)
    is_new = np.append(True, np.diff(levels) > rounding_of(column))
    return column if is_new.all() else levels[is_new][np.cumsum(is_new) - 1][places]
