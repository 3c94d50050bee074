"""Isotonic regression: the weighted least-squares fit that never falls as a covariate rises.

Cells with equal covariates are one *point*, and `points[cells]` numbers each cell's. A *pool* is a set of points with
one fitted value. The loops only decide which points pool, so the fit has a derivative.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from predthresh_jax.kernels._arrays import epsilon, means_by, ratio, sums_by
from predthresh_jax.kernels._linear import mix
from predthresh_jax.kernels._sets import Jumps, envelopes

_ROUNDING = 8  # machine epsilons, relative, by which a frequency must exceed the mean of its pool to split it


def _by_point(points: Array, count: int, frequencies: Array, weights: Array) -> tuple[Array, Array]:
    """Merge cells that share a number in `points`, and return mean frequencies and total weights, `[count, batch]`."""
    weights = jnp.broadcast_to(weights, frequencies.shape)
    return means_by(points[:, None], count, frequencies, weights), sums_by(points[:, None], count, weights)


def fit_chain(points: Array, places: Array, frequencies: Array, weights: Array) -> Array:
    """Isotonic regression on one covariate, by pooling adjacent violators, all at once in each round.

    `places` are the covariate's sorted distinct values, and `points[cells]` index them. A value with no observations is
    interpolated linearly between its neighbours, or level with the nearest, as in scikit-learn.
    """
    count = len(places)
    f, w = _by_point(points, count, frequencies, weights)
    number = jnp.arange(count)[:, None]

    def fitted(starts: Array, f: Array) -> Array:
        pools = jnp.maximum(jnp.cumsum(starts, 0) - 1, 0)
        return jnp.take_along_axis(means_by(pools, count, f, w), pools, 0)

    def pool(carry: tuple) -> tuple:
        fit = fitted(carry[1], lax.stop_gradient(f))
        falls = jnp.pad(fit[1:] < fit[:-1], ((1, 0), (0, 0)))
        return falls.any(), carry[1] & ~falls

    fit = fitted(lax.while_loop(lambda carry: carry[0], pool, (True, w > 0))[1], f)
    before, after = lax.cummax(jnp.where(w > 0, number, -1)), lax.cummin(jnp.where(w > 0, number, count), reverse=True)
    before, after = jnp.where(before < 0, after, before), jnp.where(after == count, before, after)
    low, high = jnp.take_along_axis(fit, before, 0), jnp.take_along_axis(fit, after, 0)
    return (low + (high - low) * ratio(places[:, None] - places[before], places[after] - places[before]))[points]


def fit_order(points: Array, lower_sets: Array, is_below: Array, frequencies: Array, weights: Array) -> Array:
    """Isotonic regression on a small partial order, by the minimum lower sets algorithm (Brunk, 1955).

    `points[cells]` is each cell's point in the order. `lower_sets[sets, points]` lists all non-empty lower sets, and
    `is_below[i, j]` says that point j is at or below point i. A point with no observations is fitted midway between the
    least and the greatest value that the others allow.
    """
    count = len(is_below)
    f, w = _by_point(points, count, frequencies, weights)

    def pool(carry: tuple) -> tuple:
        done, pools = carry
        left = w * (pools == count)
        means = ratio(mix(lower_sets, left * lax.stop_gradient(f)), mix(lower_sets, left), jnp.inf)
        numbers = jnp.arange(len(means), dtype=means.dtype)[:, None]
        least = jnp.where(means <= means.min(0), numbers, len(means) - 1).min(0)  # far quicker than argmin on a CPU
        return done + 1, jnp.where((lower_sets[least.astype(jnp.int32)].T > 0) & (left > 0), done, pools)

    def is_left(carry: tuple) -> Array:
        return (carry[0] < count) & ((carry[1] == count) & (w > 0)).any()

    pools = lax.while_loop(is_left, pool, (0, jnp.full(f.shape, count)))[1]
    fit = jnp.take_along_axis(means_by(pools, count + 1, f, w), pools, 0)
    low, high = jnp.where(w > 0, fit, -jnp.inf), jnp.where(w > 0, fit, jnp.inf)
    least = jnp.where(is_below[..., None], low, high.min(0)).max(1).clip(min=high.min(0))
    most = jnp.where(is_below.T[..., None], high, low.max(0)).min(1).clip(max=low.max(0))
    return jnp.where(w > 0, fit, (least + most) / 2)[points]


def fit_by_splitting(
    points: Array, best: Callable, jumps: tuple[Jumps, Jumps], frequencies: Array, weights: Array
) -> Array:
    """Isotonic regression on a large partial order, by recursive partitioning (Maxwell and Muckstadt, 1985).

    Each pool of points splits at the upper set that gains most over the pool's mean, which `best` finds, until none
    can. A pool's label is the number of points in the pools below it. `points[cells]` is each cell's point in the
    order, and `jumps` are the order's constraints. Points with no observations are fitted as in `fit_order`.
    """
    count = jumps[0].sources.shape[1]
    f, w = _by_point(points, count, frequencies, weights)
    fixed_f, fixed_w = lax.stop_gradient((f, w))

    def in_pool(pools: Array, values: Array) -> Array:
        return jnp.take_along_axis(sums_by(pools, count, values), pools, 0)

    def split(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        pools = carry[1]
        means = ratio(in_pool(pools, fixed_w * fixed_f), in_pool(pools, fixed_w))
        is_upper = best(fixed_w * (fixed_f - means * (1 + _ROUNDING * epsilon(f))), 0.0, pools)
        moves = is_upper * in_pool(pools, (~is_upper).astype(pools.dtype))
        return moves.any(), pools + moves

    pools = lax.while_loop(lambda carry: carry[0], split, (jnp.array(True), jnp.zeros(f.shape, jnp.int32)))[1]
    fit = ratio(in_pool(pools, w * f), in_pool(pools, w))

    def with_empty_points() -> Array:
        least = jnp.where(w > 0, fit, jnp.inf).min(0, initial=1)
        most = jnp.where(w > 0, fit, -jnp.inf).max(0, initial=0)
        low, high = envelopes(jumps, jnp.where(w > 0, fit, least), jnp.where(w > 0, fit, most), tracked=True)
        return jnp.where(w > 0, fit, (low + high) / 2)[points]

    return lax.cond((w[points] > 0).all(), lambda: fit[points], with_empty_points)
