"""The leaves of a user's pytree: numbers to tune, other numbers, and things that are not numbers at all."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from predthresh_jax._common import checks
from predthresh_jax._common.rounding import as_meant
from predthresh_jax._types import PyTree


def _is_numeric(leaf: Any) -> bool:
    """Whether a pytree leaf is a number, or an array or table of numbers or Booleans. A typed random key is not."""
    if isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return jnp.issubdtype(leaf.dtype, jnp.number) or leaf.dtype == bool
    return isinstance(leaf, int | float) or hasattr(leaf, "to_numpy")


def frozen_leaves(params: PyTree) -> PyTree:
    """A copy of the pytree in which each float and each numeric array is a read-only NumPy array."""

    def kept(leaf: Any) -> Any:
        return checks.frozen(as_meant(leaf), None) if _is_numeric(leaf) and not isinstance(leaf, int) else leaf

    return jax.tree.map(kept, params)


class Parameters(NamedTuple):
    """A user's pytree of parameters, split into `traced` leaves (a compiled program's arguments) and constants."""

    tree: PyTree
    traced: tuple[int, ...]  # the indices of those leaves in the flattened tree

    @classmethod
    def of(cls, tree: PyTree, traces_ints: bool) -> "Parameters":
        """Mark the numeric leaves of `tree` as traced, including Python ints and bools only if `traces_ints`.

        Those cannot be traced if they set a shape or a branch.
        """
        leaves = enumerate(jax.tree.leaves(tree))
        return cls(
            tree, tuple(i for i, leaf in leaves if _is_numeric(leaf) and (traces_ints or not isinstance(leaf, int)))
        )

    @property
    def arrays(self) -> list[np.ndarray]:
        leaves = jax.tree.leaves(self.tree)
        return [np.asarray(leaves[place]) for place in self.traced]

    def with_arrays(self, arrays: Sequence[Any]) -> PyTree:
        leaves, structure = jax.tree.flatten(self.tree)
        for place, array in zip(self.traced, arrays, strict=True):
            leaves[place] = array
        return jax.tree.unflatten(structure, leaves)


def floating(params: PyTree) -> Parameters:
    """Mark the floating-point leaves, which a search tunes. If there are none, integers are converted and tuned."""
    numbers = Parameters.of(params, traces_ints=True)
    if all(array.dtype.kind != "f" for array in numbers.arrays):
        return Parameters(numbers.with_arrays([array.astype(float) for array in numbers.arrays]), numbers.traced)
    pairs = zip(numbers.traced, numbers.arrays, strict=True)
    return Parameters(params, tuple(place for place, array in pairs if array.dtype.kind == "f"))
