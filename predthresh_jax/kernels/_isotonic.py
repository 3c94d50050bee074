"""The weighted least-squares fit that never falls as a covariate rises.

Cells with equal covariates are one *point*. The loops find only which points pool, so the fit has a derivative.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from predthresh_jax.kernels._arrays import epsilon, means_by, ratio, sums_by
from predthresh_jax.kernels._linear import mix
from predthresh_jax.kernels._sets import Jumps, envelopes

_ROUNDING = 8  # units of the last digit: a frequency must be so far above the mean of its pool to split it


def _by_point(points: Array, count: int, frequencies: Array, weights: Array) -> tuple[Array, Array]:
    weights = jnp.broadcast_to(weights, frequencies.shape)
    return means_by(points[:, None], count, frequencies, weights), sums_by(points[:, None], count, weights)


def fit_chain(points: Array, places: Array, frequencies: Array, weights: Array) -> Array:
    """For one covariate, with the sorted values `places`. All adjacent violators pool at once, until none is left.

    An empty point lies on the line between its neighbours, or level with the nearest, as in scikit-learn.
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
    """For few points, by minimum lower sets (Brunk, 1955): the one with the least mean pools, and so on.

    `lower_sets[sets, points]` lists them all, and `is_below[i, j]` says that point j is at or below point i. An empty
    point is midway between the least and the greatest value that the others allow.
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
    """For many points. In each pool, the fit is above the mean on the upper set that gains most over that mean.

    So all pools split there, until none can (Maxwell and Muckstadt, 1985). `best` finds those sets, and `jumps` are
    the order's links. A pool's number is that of the points in the pools below it. Empty points are as in `fit_order`.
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
