"""Sums over groups of cells, where each sample may have its own groups."""

import jax.numpy as jnp
from jax import Array

from predthresh_jax.kernels._arrays import ratio


def sums_by(groups: Array, count: int, values: Array) -> Array:
    """`[count, batch]`, for `groups[..., batch]` and values that broadcast to them. Groups may also be `[..., 1]`."""
    batch = max(groups.shape[-1], values.shape[-1])
    return jnp.zeros((count, batch), values.dtype).at[groups, jnp.arange(batch)].add(values)


def means_by(groups: Array, count: int, frequencies: Array, weights: Array) -> Array:
    """`[count, batch]`: each group's pooled frequency, or 0 if it is empty."""
    return ratio(sums_by(groups, count, weights * frequencies), sums_by(groups, count, weights))
