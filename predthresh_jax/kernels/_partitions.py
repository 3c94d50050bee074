"""Sums over the groups of many *partitions* of the cells at once, and the way back from groups to cells."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from predthresh_jax.kernels._arrays import AnyArray, einsum


class Steps(NamedTuple):
    """All the partitions of ordered cells into a lower and an upper group. Partition k has k cells in the lower."""

    order: AnyArray  # [cells]: the cells' numbers, from the lowest
    places: AnyArray  # [cells]: each one's place in that order

    @classmethod
    def along(cls, heights: np.ndarray) -> "Steps":
        order = np.argsort(heights, kind="stable").astype(np.int32)
        return cls(order, np.argsort(order).astype(np.int32))

    def sums(self, values: Array) -> Array:
        """The sum of `values[cells, batch]` over each group of each partition, `[partitions, groups, batch]`."""
        below = jnp.pad(jnp.cumsum(values[self.order], 0), ((1, 0), (0, 0)))
        return jnp.stack([below, below[-1] - below], 1)

    def spread(self, values: Array) -> Array:
        """Each cell's sum `[cells, batch]` of `values[partitions, groups, batch]` over the groups that it is in."""
        when_below = lax.cumsum(values[1:, 0], reverse=True)
        when_above = lax.cumsum(values[:-1, 1])
        return (when_below + when_above)[self.places]

    def groups_in(self, partitions: np.ndarray) -> np.ndarray:
        """Each cell's group (0 or 1) in the partitions with these numbers, as a NumPy array `[partitions, cells]`."""
        return (np.asarray(self.places) >= partitions[:, None]).astype(np.int8)


class Groups(NamedTuple):
    """An explicit list of partitions of the cells. Each one's last group is not stored: it is the remaining cells."""

    members: AnyArray  # [partitions, groups − 1, cells]: 1 where a cell is in a group

    @classmethod
    def numbered(cls, groups: np.ndarray) -> "Groups":
        """Build the partitions from `groups[partitions, cells]`, the number of each cell's group in each."""
        return cls((groups[:, None] == np.arange(max(groups.max(), 1))[:, None]).astype(float))

    def sums(self, values: Array) -> Array:
        listed = einsum("pgx,xb->pgb", self.members, values)
        return jnp.concatenate([listed, values.sum(0) - listed.sum(1, keepdims=True)], 1)

    def spread(self, values: Array) -> Array:
        return values[:, -1].sum(0) + einsum("pgx,pgb->xb", self.members, values[:, :-1] - values[:, -1:])

    def groups_in(self, partitions: np.ndarray) -> np.ndarray:
        members = np.asarray(self.members)
        groups = np.where(members.any(1), members.argmax(1), members.shape[1])
        return groups.astype(np.int16)[partitions]


class Alone(NamedTuple):
    """The single partition in which each cell is a group of its own."""

    cells: AnyArray  # the cells' numbers

    def sums(self, values: Array) -> Array:
        return values[None]

    def spread(self, values: Array) -> Array:
        return values[0]

    def groups_in(self, partitions: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self.cells, (len(partitions), len(self.cells)))


Partitions: TypeAlias = Steps | Groups | Alone
