"""Greedy trees, grown a level at a time for all nodes and samples at once: a single tree, and gradient boosting.

`ranks[features, cells]` index the sorted `places[features, levels]`, which are the covariates' values in [-1, 1].
`nodes[cells, batch]` is the number of the node that each cell is in, for each sample's own tree.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from predthresh_jax.kernels._arrays import einsum, epsilon, ratio, sums_by, total

_FEW_ROWS = 16  # the most rows for which a comparison for each row is quicker than a gather
FEW_BINS = 64  # the most nodes × levels for which a matrix product is quicker than a histogram
# The least relative tolerance for ties: in float64, sums over thousands of cells lose more than a few epsilons.
_LEAST_ROUNDING = 1e-13


def _masked(nodes: Array, count: int, values: Array) -> Array:
    """Spread `values` over `count` tree nodes, `[count, cells, batch]`: a cell's value in its own node, and else 0."""
    return jnp.where(nodes == np.arange(count, dtype=np.int32)[:, None, None], values, 0)


def _picked(rows: Array, table: Array) -> Array:
    """Gather `table[rows[c, b], c, b]` for each cell c and sample b. The table broadcasts to `[rows, cells, batch]`."""
    if len(table) > _FEW_ROWS:
        return jnp.take_along_axis(table, rows[None], 0, mode="promise_in_bounds")[0]
    picked = jnp.broadcast_to(table[0], rows.shape)
    for row in range(1, len(table)):
        picked = jnp.where(rows == row, table[row], picked)
    return picked


def _side_sums(ranks: Array, levels: int, nodes: Array, count: int, values: Array) -> tuple[Array, Array]:
    """The sums of `values` to the left and to the right of each candidate split of each of `count` tree nodes.

    Both are `[count, features × (levels − 1), batch]`, where `levels` is the number of values of a covariate.
    """
    features, cells = ranks.shape
    if count * levels <= FEW_BINS:
        is_left = (ranks[:, None] <= np.arange(levels - 1)[:, None]).reshape(-1, cells)
        sides = jnp.concatenate([is_left, ~is_left]).astype(values.dtype)
        sides = jnp.broadcast_to(sides, (count, *sides.shape))  # a product for each node is quickest on a CPU
        left, right = jnp.split(einsum("nsc,ncb->nsb", sides, _masked(nodes, count, values)), 2, 1)
        return left, right
    bins = (nodes * features + jnp.arange(features)[:, None, None]) * levels + ranks[..., None]
    histogram = sums_by(bins, count * features * levels, values).reshape(count, features, levels, -1)
    left = lax.cumsum(histogram, 2)[:, :, :-1]
    right = lax.cumsum(histogram, 2, reverse=True)[:, :, 1:]
    return left.reshape(count, -1, nodes.shape[1]), right.reshape(count, -1, nodes.shape[1])


def _best_splits(ranks: Array, levels: int, nodes: Array, count: int, targets: Array, w: Array, scale: Array) -> Array:
    """The index `[count, batch]` of the split that most lowers the squared error of `targets`, in each tree node.

    It is -1 for a node that cannot split. `nodes` holds each cell's node, and `ranks` its covariates' ranks. Splits tie
    within the rounding of numbers of size `scale`, and the first wins.
    """
    left, right = _side_sums(ranks, levels, nodes, count, w)
    left_sum, right_sum = _side_sums(ranks, levels, nodes, count, w * targets)
    # A split's score is the square root of the fall in the squared error per unit of the node's weight.
    difference = jnp.abs(ratio(left_sum, left) - ratio(right_sum, right))
    scores = difference * jnp.sqrt(ratio(left, left + right) * ratio(right, left + right))
    scores = jnp.where((left > 0) & (right > 0), scores, -1)
    best = scores.max(1)
    is_best = scores >= (best - max(16 * epsilon(w), _LEAST_ROUNDING) * scale)[:, None]
    return jnp.where(best < 0, -1, lax.argmax(is_best, 1, np.int32))


def _goes_right(ranks: Array, places: Array, nodes: Array, splits: Array, w: Array) -> Array:
    """Whether each cell goes to the right child under its node's split, `[cells, batch]`.

    A node with no split sends all its cells left. A split point is midway between the two observed values beside it,
    and an empty cell on it goes left, as in scikit-learn.
    """
    levels = places.shape[1]
    if levels == 2:
        features = _picked(nodes, splits[:, None])
        return (features >= 0) & (_picked(features.clip(0), ranks[..., None]) > 0)
    features = _picked(nodes, splits.clip(0)[:, None] // (levels - 1))
    values = _picked(features, jnp.take_along_axis(places, ranks, 1)[..., None])
    below = jnp.where(splits < 0, jnp.inf, places[:, :-1].ravel()[splits])
    observed_above = jnp.where((values > _picked(nodes, below[:, None])) & (w > 0), values, jnp.inf)
    above = jnp.full_like(below, jnp.inf).at[nodes, jnp.arange(nodes.shape[1])].min(observed_above)
    return values > _picked(nodes, (below + above)[:, None] / 2 + 4 * epsilon(w))


def _leaves(depth: int, ranks: Array, places: Array, targets: Array, w: Array, scale: Array) -> tuple[Array, int]:
    """Grow a greedy least-squares tree for each sample. Returns each cell's leaf, and a bound on the number of leaves.

    Splits count as equal if they differ by no more than the rounding of numbers of the size `scale[batch]`.
    """
    targets, w, scale = lax.stop_gradient((targets, w, scale))
    nodes = jnp.zeros(targets.shape, jnp.int32)
    count = 1
    for _ in range(depth):
        splits = _best_splits(ranks, places.shape[1], nodes, count, targets, w, scale)
        nodes = 2 * nodes + _goes_right(ranks, places, nodes, splits, w)
        count = 2 * count
        if count > len(nodes):  # number only the nodes that hold a cell
            numbers = jnp.cumsum(sums_by(nodes, count, jnp.ones_like(nodes)) > 0, 0, jnp.int32) - 1
            nodes, count = jnp.take_along_axis(numbers, nodes, 0), len(nodes)
    return nodes, count


def _leaf_ratios(nodes: Array, count: int, top: Array, bottom: Array) -> Array:
    """The sum of `top` over each cell's leaf, divided by that of `bottom`: `[cells, batch]`."""
    return _picked(nodes, ratio(sums_by(nodes, count, top), sums_by(nodes, count, bottom))[:, None])


def fit_tree(depth: int, ranks: Array, places: Array, frequencies: Array, weights: Array) -> Array:
    """Fit a greedy classification tree to each sample, and predict each cell by its leaf's frequency.

    It splits by least squares, which for outcomes of 0 and 1 is the same as by Gini impurity. `ranks[features, cells]`
    index the covariates' sorted values `places[features, levels]`.
    """
    w = jnp.broadcast_to(weights / total(weights), frequencies.shape)
    deviations = frequencies - total(w * frequencies)  # which keep their digits where all risks are near 1
    nodes, count = _leaves(depth, ranks, places, deviations, w, total(frequencies, jnp.maximum))
    return _leaf_ratios(nodes, count, w * frequencies, w)


def fit_boosting(
    trees: int, depth: int, ranks: Array, places: Array, rate: Array, frequencies: Array, weights: Array
) -> Array:
    """Fit Friedman's gradient boosting of the log loss to each sample, and return the risks `[cells, batch]`.

    Each tree fits the residuals, and each leaf takes a Newton step times the learning `rate`. `ranks[features, cells]`
    index the covariates' sorted values `places[features, levels]`.
    """
    w = jnp.broadcast_to(weights / total(weights), frequencies.shape)
    events, others = total(w * frequencies), total(w * (1 - frequencies))
    has_both = (events > 0) & (others > 0)
    start = jnp.log(jnp.where(has_both, events, 1) / jnp.where(has_both, others, 1))
    scale = total(frequencies, jnp.maximum)

    def add_tree(log_odds: Array, _: None) -> tuple[Array, None]:
        risks = jax.nn.sigmoid(log_odds)
        residuals = frequencies - risks
        nodes, count = _leaves(depth, ranks, places, residuals, w, scale)
        return log_odds + rate * _leaf_ratios(nodes, count, w * residuals, w * risks * (1 - risks)), None

    log_odds, _ = lax.scan(add_tree, jnp.broadcast_to(start, frequencies.shape), length=trees)
    return jnp.where(has_both, jax.nn.sigmoid(log_odds), events > 0)
