"""Array conventions shared by the kernels.

Private kernels put the cell axis first and the long axis (states or samples, called `batch`) last, which is
the layout that XLA vectorises. Public kernels take `[..., cells]` and convert with `cells_first`.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial, reduce, wraps
from types import ModuleType
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

AnyArray: TypeAlias = Array | np.ndarray  # for a kernel that the host runs too
SameArray = TypeVar("SameArray", Array, np.ndarray)  # the same, where the result is of the argument's kind
Carry = TypeVar("Carry")
Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")
# A sort key for `first_best`: values to minimise, and a function from the least of them to the tolerance for ties.
Key: TypeAlias = tuple[Array, Callable[[Array], Array] | None]

_TIE_FLOAT64 = 1e-10  # the tolerance for ties: above the rounding of a fit, and below any difference that matters
_TIE_FLOAT32 = 1e-6  # the same in float32
_UNROLLED = 12  # the most rows in an unrolled reduction: a longer one takes longer to compile than fusing it saves
# For each way to combine two arrays: its `lax` primitive, which is quicker to trace, and its reduction.
_COMBINATIONS: dict[Callable, tuple[Callable, Callable]] = {
    jnp.add: (lax.add, jnp.sum),
    jnp.minimum: (lax.min, jnp.min),
    jnp.maximum: (lax.max, jnp.max),
}

# Without this, a float32 product is TF32 on recent GPUs and bfloat16 on TPUs.
einsum = partial(jnp.einsum, precision="highest")


def namespace(*arrays: object) -> ModuleType:
    """NumPy if all the arguments are NumPy arrays, so that the host can compute in float64, and else `jax.numpy`."""
    return np if all(isinstance(array, np.ndarray) for array in arrays) else jnp


def constant(values: SameArray) -> SameArray:
    """Apply `stop_gradient` to a JAX array, and return a NumPy array as it is."""
    return values if isinstance(values, np.ndarray) else lax.stop_gradient(values)


def repeat(xp: ModuleType, count: int, body: Callable[[Any, Carry], Carry], carry: Carry) -> Carry:
    """Run `carry = body(step, carry)` `count` times: as a Python loop if `xp` is NumPy, and else as `fori_loop`."""
    if xp is not np:
        return lax.fori_loop(0, count, body, carry)
    for number in range(count):
        carry = body(number, carry)
    return carry


def repeat_while(
    xp: ModuleType, condition: Callable[[Carry], Any], body: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """Run `carry = body(carry)` while `condition` holds: as a Python loop if `xp` is NumPy, and else as `while_loop`.

    A GPU waits for the host at every step, so use `repeat` wherever the number of steps can be known.
    """
    if xp is not np:
        return lax.while_loop(condition, body, carry)
    while condition(carry):
        carry = body(carry)
    return carry


def precision_scope(dtype: DTypeLike) -> AbstractContextManager:
    """A context in which JAX's 64-bit mode is on for float64 and off otherwise. It affects only this thread."""
    home = jax if hasattr(jax, "enable_x64") else jax.experimental  # it moved in JAX 0.8
    return home.enable_x64(np.dtype(dtype) == np.float64)


def broadcasting(kernel: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a kernel so that it promotes ranks as NumPy does, even if the caller has told JAX to refuse that."""

    @wraps(kernel)
    def allowed(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with jax.numpy_rank_promotion("allow"):
            return kernel(*arguments, **keywords)

    return allowed


def tie_tolerance(dtype: DTypeLike) -> float:
    """How near a prediction must be to a threshold to count as equal to it."""
    if not jnp.issubdtype(dtype, jnp.floating) or np.dtype(dtype).itemsize == 8:
        return _TIE_FLOAT64
    return max(_TIE_FLOAT32, float(jnp.finfo(dtype).eps))


def epsilon(like: AnyArray) -> float:
    return float(jnp.finfo(like.dtype).eps)


def total(terms: SameArray, combine: Callable = jnp.add) -> SameArray:
    """Reduce the first axis by `add`, `minimum` or `maximum`.

    A short axis is combined row by row, which XLA can fuse with the operations around it.
    """
    if isinstance(terms, np.ndarray):
        return getattr(np, combine.__name__).reduce(terms)
    pairwise, whole = _COMBINATIONS[combine]
    if 0 < len(terms) <= _UNROLLED:
        rows = [lax.slice_in_dim(terms, i, i + 1) for i in range(len(terms))]
        return lax.squeeze(reduce(pairwise, rows), [0])
    return whole(terms, 0)


def first_best(keys: Sequence[Key], values: Sequence[AnyArray]) -> list[Array]:
    """Select, for each column, the row that is lexicographically least in `keys`, and return each of `values` there.

    A key is an array `[rows, batch]` and an optional function that gives the tolerance for ties with its least value.
    Ties go to the later keys, and then to the first row.
    """
    alive: Array | bool = True
    for key, tolerance in keys:
        key = jnp.where(alive, key, jnp.inf)
        least = total(key, jnp.minimum)
        alive = key <= (least + tolerance(least) if tolerance else least)
    position = np.arange(len(key), dtype=key.dtype)[:, None]
    chosen = position == total(jnp.where(alive, position, len(key)), jnp.minimum)
    return [total(jnp.where(chosen, value, 0)) for value in values]


def ratio(top: SameArray, bottom: SameArray, otherwise: AnyArray | float = 0.0) -> SameArray:
    """Divide safely: `top / bottom` where `bottom` is positive, and else `otherwise`, with a finite gradient."""
    positive = bottom > 0
    xp = namespace(top, bottom)
    return xp.where(positive, top / xp.where(positive, bottom, 1), otherwise)


def cells_first(fit: Callable[[Array, Array], Array], frequencies: Array, weights: Array) -> Array:
    """Apply a fit that works on `[cells, batch]` to frequencies and weights `[..., cells]`, and restore their shape."""
    cells = frequencies.shape[-1]
    if weights.ndim > 1:
        frequencies, weights = jnp.broadcast_arrays(frequencies, weights)
    fitted = fit(frequencies.reshape(-1, cells).T, weights.reshape(-1, cells).T)
    return fitted.T.reshape(frequencies.shape)


def sums_by(groups: Array, count: int, values: Array) -> Array:
    """The sum of `values` in each of `count` groups, `[count, batch]`: a segment sum for each column.

    `groups[..., batch]` or `[..., 1]` holds the group numbers, and broadcasts with `values`.
    """
    batch = max(groups.shape[-1], values.shape[-1])
    return jnp.zeros((count, batch), values.dtype).at[groups, jnp.arange(batch)].add(values)


def means_by(groups: Array, count: int, frequencies: Array, weights: Array) -> Array:
    """The weighted mean frequency in each of `count` groups, `[count, batch]`, or 0 for an empty group."""
    return ratio(sums_by(groups, count, weights * frequencies), sums_by(groups, count, weights))
