"""Take a snapshot of a user's function, so that no cache can answer for an earlier version of it.

JAX keeps compiled programs by a function's identity, but a function may read a global, an attribute or an
array that has changed since. So every call traces the function afresh. Programs are then kept by what the
trace computes, and an unchanged function compiles nothing.
"""

import copy
import hashlib
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun
from jax.extend.core.primitives import copy_p
from jax.sharding import NamedSharding
from jax.typing import ArrayLike

from predthresh_jax._common.rounding import as_meant, is_narrow

try:
    from jax.extend.core import check_jaxpr
except ImportError:  # before JAX 0.10
    from jax.core import check_jaxpr  # type: ignore[attr-defined, no-redef]

# JAX also keeps the traces of jitted helpers and of loop bodies. Under a new value of this, it keeps none.
_trace_number = jax.make_user_context()
_trace_numbers = itertools.count()
_NUMBERS_A_FIT = 40  # array elements that a fused program computes in the time of a linear fit
_WHILE_REPEATS = 20  # the assumed iterations of a while loop, whose length no trace shows
_PLACING = ("reshard", "sharding_constraint")  # operations that only say where an array goes
_CALLBACK = "callback"  # in the name of each operation that runs Python, whose code no trace shows


@dataclass(frozen=True)
class Snapshot:
    """A function of arrays, frozen as its jaxpr at the time of tracing. Snapshots that compute the same are equal."""

    digest: str
    traced: ClosedJaxpr = field(compare=False)
    unique: object = None  # set if it runs Python, for which the digest cannot vouch

    def __call__(self, *arrays: ArrayLike) -> Array:
        typed = (jax.numpy.asarray(array, like.dtype) for array, like in zip(arrays, self.traced.in_avals, strict=True))
        return jaxpr_as_fun(self.traced)(*typed)[0]

    @property
    def cost(self) -> float:
        """A rough guess at the time of one call, in linear fits."""
        return _numbers_made(self.traced) / _NUMBERS_A_FIT

    @property
    def calls_back(self) -> bool:
        return self.unique is not None

    @property
    def loses_digits(self) -> bool:
        """Whether the function loses precision: it returns a float narrower than float64, or has a rounded constant."""
        narrow = [np.asarray(const) for const in self.traced.consts if is_narrow(const.dtype)]
        return is_narrow(self.traced.out_avals[0].dtype) or any((as_meant(a) != a).any() for a in narrow)


def _repeats(step: JaxprEqn) -> int:
    """How many times a jaxpr equation runs its inner jaxprs: a scan's length, a guess for a while loop, or else 1."""
    return _WHILE_REPEATS if step.primitive.name == "while" else step.params.get("length", 1)


def _numbers_made(part: object) -> int:
    """Count the array elements that a jaxpr computes, loops included. `part` may also be an equation's parameters."""
    if isinstance(part, list | tuple):
        return sum(map(_numbers_made, part))
    if not isinstance(part, ClosedJaxpr | Jaxpr):
        return 0
    return sum(
        sum(getattr(result.aval, "size", 0) for result in step.outvars)
        + _repeats(step) * _numbers_made(list(step.params.values()))
        for step in getattr(part, "jaxpr", part).eqns
    )


def _constants(part: object) -> Iterator[Array]:
    """Yield every constant in a jaxpr, or in the parameters of one of its equations."""
    if isinstance(part, list | tuple):
        for item in part:
            yield from _constants(item)
    elif isinstance(part, Literal):
        yield part.val
    elif isinstance(part, ClosedJaxpr | Jaxpr):
        yield from getattr(part, "consts", ())
        body = getattr(part, "jaxpr", part)
        yield from _constants([*body.outvars, *([*step.invars, *step.params.values()] for step in body.eqns)])


def _without_mesh(part: Any) -> Any:
    """A jaxpr, or a parameter of one of its equations, as it would be if no array were sharded."""
    if type(part) in (list, tuple):
        return type(part)(map(_without_mesh, part))
    if isinstance(part, NamedSharding):
        return None
    if not isinstance(part, ClosedJaxpr | Jaxpr):
        return part
    body: Any = getattr(part, "jaxpr", part)
    steps = [
        step.replace(primitive=copy_p, params={})
        if step.primitive.name in _PLACING
        else step.replace(params={name: _without_mesh(value) for name, value in step.params.items()})
        for step in body.eqns
    ]
    constants = [jax.device_get(constant) for constant in getattr(part, "consts", ())]
    examples = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in body.invars]
    again = jax.make_jaxpr(jaxpr_as_fun(ClosedJaxpr(body.replace(eqns=steps), constants)))(*examples)
    return again if isinstance(part, ClosedJaxpr) else again.jaxpr


def _trace(function: Callable[..., Array], examples: Sequence[np.ndarray]) -> ClosedJaxpr:
    def predictor(*arrays: Array) -> Array:  # a new function, which JAX has never seen
        return function(*arrays)

    with _trace_number(next(_trace_numbers)), jax.default_matmul_precision("highest"):
        traced = jax.make_jaxpr(predictor)(*examples)
        is_on_a_mesh = any(not jax.typeof(constant).sharding.mesh.empty for constant in _constants(traced))
        return _without_mesh(traced) if is_on_a_mesh else traced  # our programs have a mesh of their own


def _is_well_typed(traced: ClosedJaxpr) -> bool:
    try:
        check_jaxpr(traced.jaxpr)
    except TypeError:
        return False
    return True


def _trace_in_our_precision(function: Callable[..., Array], examples: Sequence[np.ndarray]) -> ClosedJaxpr:
    """Trace `function` to a jaxpr in the current precision, isolated from JAX's cache of converted constants.

    JAX 0.10 converts a NumPy constant once, and reuses that in any precision for as long as a trace holds it. So the
    user's float32 programs can give our float64 trace the wrong types. And our trace would do the same to their next
    program, unless it holds copies.
    """
    traced = _trace(function, examples)
    if not _is_well_typed(traced):
        del traced
        jax.clear_caches()
        traced = _trace(function, examples)
    copies = [copy.deepcopy(const) if isinstance(const, np.ndarray) else const for const in traced.consts]
    return ClosedJaxpr(traced.jaxpr, copies)


def snapshot(function: Callable[..., Array], examples: Sequence[np.ndarray]) -> Snapshot:
    """Trace `function` on arrays like `examples`, with its matrix products in the highest precision."""
    traced = _trace_in_our_precision(function, examples)
    text = re.sub(r" at 0x[0-9a-f]+", "", str(traced))  # without addresses in memory
    state = hashlib.sha256(text.encode())
    for constant in _constants(traced):  # the text leaves out arrays, and may round numbers
        is_key = jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
        state.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return Snapshot(state.hexdigest(), traced, object() if _CALLBACK in text else None)
