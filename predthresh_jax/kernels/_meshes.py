"""Let the public kernels take arrays that are sharded over a caller's mesh.

Along explicit axes JAX demands that every operation say how its result is sharded. The kernels make those axes
automatic while they run, so that the compiler chooses.
"""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec, auto_axes, explicit_axes

Kernel = TypeVar("Kernel", bound=Callable[..., Array])


def _explicit_axes(mesh: AbstractMesh) -> tuple[str, ...]:
    return tuple(name for name, kind in zip(mesh.axis_names, mesh.axis_types, strict=True) if kind == AxisType.Explicit)


def _mesh_in_use(arrays: list[Array]) -> AbstractMesh | None:
    """The device mesh that the caller has set, or else that of one of `arrays`. None unless it has explicit axes."""
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(array).sharding.mesh for array in arrays)]
    mesh = next((mesh for mesh in meshes if not mesh.empty), None)
    return mesh if mesh is not None and _explicit_axes(mesh) else None


def _in_callers_axes(function: Callable, axes: tuple[str, ...]) -> Callable:
    """Wrap a user's function so that, if it fails under automatic sharding, it is retried with `axes` explicit.

    That is needed when it closes over arrays that are sharded along those mesh axes.
    """

    @wraps(function)
    def called(*arrays: Array, **keywords: Array) -> Array:
        try:
            return function(*arrays, **keywords)
        except ValueError:  # JAX has no type for a clash of meshes, and any other cause is raised again below
            explicit = explicit_axes(lambda *a: function(*a[0], **a[1]), axes=axes, in_sharding=PartitionSpec())
            return explicit(arrays, keywords)

    return called


def _is_on_this_host(value: object) -> bool:
    """Whether `value` is a concrete JAX array, other than a random key, that this process can read in full."""
    if not isinstance(value, Array) or isinstance(value, jax.core.Tracer):
        return False
    return value.is_fully_addressable and not jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def sharded_like(batched: str, *, has_cells: bool = True) -> Callable[[Kernel], Kernel]:
    """Decorate a kernel so that it runs on a mesh with explicit axes, and shards its result like argument `batched`.

    `has_cells` is False if the result lacks that argument's last axis, the cells.
    """

    def decorate(kernel: Kernel) -> Kernel:
        signature = inspect.signature(kernel)

        @wraps(kernel)
        def on_any_mesh(*arguments: Any, **keywords: Any) -> Array:
            mesh = _mesh_in_use([value for value in (*arguments, *keywords.values()) if isinstance(value, Array)])
            if mesh is None:
                return kernel(*arguments, **keywords)
            axes = _explicit_axes(mesh)
            given = signature.bind(*arguments, **keywords).arguments
            for name, value in given.items():
                if name != batched and _is_on_this_host(value):
                    given[name] = np.asarray(value)  # since it may have to be static
                elif callable(value):
                    given[name] = _in_callers_axes(value, axes)
            arrays = {name: value for name, value in given.items() if isinstance(value, Array)}
            spec = tuple(jax.typeof(arrays[batched]).sharding.spec) if batched in arrays else ()
            result = NamedSharding(mesh, PartitionSpec(*(spec if has_cells else spec[:-1])))
            automatic = auto_axes(lambda arrays: kernel(**given | arrays), axes=axes, out_sharding=result)
            return jax.jit(automatic)(arrays)  # which finds the devices, if the caller has set no mesh

        return cast(Kernel, on_any_mesh)

    return decorate
