"""A greedy classification tree, grown a level at a time for all nodes and samples at once."""

import jax.numpy as jnp
from jax import Array, lax

from predthresh_jax.kernels._arrays import epsilon, means_by, ratio, sums_by, total


def _goes_right(ranks: Array, places: Array, nodes: Array, count: int, f: Array, w: Array) -> Array:
    """`[cells, batch]`, for the best split of each of `count` nodes. A node that cannot split sends all left."""
    features, levels = places.shape
    eps = epsilon(f)
    bins = (nodes * features + jnp.arange(features)[:, None, None]) * levels + ranks[..., None]
    # Deviations from the node's mean keep their digits where all risks are near 1.
    deviations = f - jnp.take_along_axis(means_by(nodes, count, f, w), nodes, 0)
    people, excess = (
        sums_by(bins, count * features * levels, each).reshape(count, features, levels, -1)
        for each in (w, w * deviations)
    )

    def gain(reverse: bool) -> Array:
        """Of the side that ends or starts at each level. A split lowers Gini impurity by twice the sides' sum."""
        return ratio(lax.cumsum(excess, 2, reverse) ** 2, lax.cumsum(people, 2, reverse))

    following = lax.cummin(jnp.where(people > 0, places[..., None], jnp.inf), 2, reverse=True)[:, :, 1:]
    can_cut = (people[:, :, :-1] > 0) & (following < jnp.inf)
    scores = jnp.where(can_cut, jnp.sqrt(gain(False)[:, :, :-1] + gain(True)[:, :, 1:]), -1)
    scores = scores.reshape(count, -1, f.shape[1])
    rounding = 16 * eps * jnp.sqrt(sums_by(nodes, count, w * f**2))
    best = (scores >= scores.max(1, keepdims=True) - rounding[:, None]).argmax(1)
    middles = jnp.where(can_cut, (places[:, :-1, None] + following) / 2, jnp.inf).reshape(scores.shape)
    cut = jnp.take_along_axis(jnp.take_along_axis(middles, best[:, None], 1)[:, 0], nodes, 0)
    feature = jnp.take_along_axis(best // (levels - 1), nodes, 0)
    return places[feature, ranks[feature, jnp.arange(len(nodes))[:, None]]] > cut + 4 * eps


def fit_tree(depth: int, ranks: Array, places: Array, frequencies: Array, weights: Array) -> Array:
    """`ranks[features, cells]` index the sorted `places[features, levels]`, which lie in [-1, 1].

    A cut is midway between the two observed values beside it, and an empty cell on it goes left, as in scikit-learn.
    """
    w = jnp.broadcast_to(weights / total(weights), frequencies.shape)
    nodes = jnp.zeros(frequencies.shape, jnp.int32)
    count = 1
    for _ in range(depth):
        nodes = 2 * nodes + _goes_right(ranks, places, nodes, count, lax.stop_gradient(frequencies), w)
        count = 2 * count
        if count > len(nodes):  # number only the nodes that hold a cell
            numbers = jnp.cumsum(sums_by(nodes, count, jnp.ones_like(nodes)) > 0, 0, jnp.int32) - 1
            nodes, count = jnp.take_along_axis(numbers, nodes, 0), len(nodes)
    return jnp.take_along_axis(means_by(nodes, count, frequencies, w), nodes, 0)
