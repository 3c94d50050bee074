"""Upper bounds on a polynomial over boxes, from its Bernstein coefficients, for branch and bound."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from predthresh_jax.kernels._arrays import einsum, ratio
from predthresh_jax.kernels._binomial import binomial_terms

_PRIMAL_DUAL_STEPS = 80  # iterations for the multipliers: more would only tighten a bound that holds after any number
_LEAST_LOAD = 0.5  # floor on a column's absolute sum. It caps that coordinate's step at 2, the width of the box.


def _restriction(degree: int, low: Array, high: Array) -> Array:
    """The matrices that turn Bernstein coefficients on [0, 1] into those on [low, high], `[cells, boxes, new, old]`.

    Each is the product of two de Casteljau subdivisions.
    """
    trials = np.arange(degree + 1)[:, None, None]
    left = binomial_terms(degree + 1, trials, high)
    right = binomial_terms(degree + 1, trials, ratio(high - low, high, 1.0))[::-1, ::-1]
    return einsum("jixb,kjxb->xbik", right, left)


def _restrictions(shape: tuple[int, ...], low: Array, high: Array) -> list[Array]:
    """The de Casteljau matrices `[boxes, new, old]` that restrict each cell's Bernstein coefficients to [low, high].

    `shape` is the number of coefficients along each cell, and `low` and `high` are `[cells, boxes]`. If all cells have
    one degree they share the work, which compiles sooner.
    """
    if len(set(shape)) == 1:
        return list(_restriction(shape[0] - 1, low, high))
    return [_restriction(length - 1, low[cell, None], high[cell, None])[0] for cell, length in enumerate(shape)]


def _multipliers(rise: Array, rows: Array, room: Array) -> tuple[Array, Array]:
    """Roughly solve each box's linear program: maximise rise · u over −1 ≤ u ≤ 1, subject to rows u ≤ room.

    Returns u and the Lagrange multipliers. Any multipliers ≥ 0 give a valid bound, so a few steps of the primal-dual
    hybrid gradient method are enough.
    """
    scale = jnp.abs(rise).max(-1, keepdims=True)
    rise = ratio(rise, scale)
    norm = jnp.abs(rows).sum(-1)
    rows = ratio(rows, norm[..., None])
    room = ratio(room, norm)
    load = jnp.maximum(jnp.abs(rows).sum(1), _LEAST_LOAD)

    def step(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        point, prices = carry
        moved = jnp.clip(point + (rise - (prices[..., None] * rows).sum(1)) / load, -1, 1)
        return moved, jnp.maximum(prices + (rows * (2 * moved - point)[:, None]).sum(-1) - room, 0)

    point, prices = lax.fori_loop(0, _PRIMAL_DUAL_STEPS, step, (jnp.zeros_like(rise), jnp.zeros_like(room)))
    return point, ratio(prices * scale, norm)


def bound_boxes(
    coefficients: Array, frame: Array, low: Array, high: Array, ends: Array, rows: Array, limits: Array
) -> tuple[Array, Array]:
    """Bound a function of the risks p from above on each box from `low` to `high`, by its Bernstein coefficients.

    Returns the bounds `[boxes]`, and a point `[boxes, cells]` in each box where the function is likely to be high.

    The function is a polynomial plus, for each cell, a line whose values at the box's two ends are
    `ends[2, boxes, cells]`. The polynomial's `coefficients[boxes or 1, ...]` are given on the enclosing boxes
    `frame[2, boxes, cells]`. The bound holds where rows p ≤ limits, and uses those constraints by Lagrangian
    relaxation. Without that, a maximum on a face of the set would be approached only at the rate of the boxes' width.
    """
    shape = coefficients.shape[1:]
    boxes = len(low)
    local = jnp.broadcast_to(coefficients, (boxes, *shape))
    start, end = (ratio(side - frame[0], frame[1] - frame[0]).clip(0, 1) for side in (low, high))
    for length, matrix in zip(shape, _restrictions(shape, start.T, end.T), strict=True):
        local = einsum("bor,bno->brn", local.reshape(boxes, length, -1), matrix)
    local = local.reshape(boxes, *shape)

    def face(cell: int, end: int) -> Array:
        return lax.index_in_dim(local, end, cell + 1).reshape(boxes, -1).mean(1)

    def highest(middle: Array, slopes: Array) -> Array:
        """The largest Bernstein coefficient after adding `middle` + Σ slope × u, for u from −1 to 1 across the box."""
        result = local.reshape(boxes, -1)
        for cell, length in enumerate(shape):
            line = slopes[:, cell, None] * np.linspace(-1, 1, length, dtype=low.dtype)
            result = (result.reshape(boxes, length, math.prod(shape[cell + 1 :])) + line[..., None]).max(1)
        return middle + result[:, 0]

    centre = (low + high) / 2
    half = (high - low) / 2
    middle = ends.mean(0).sum(-1)
    slopes = (ends[1] - ends[0]) / 2
    rise = slopes + jnp.stack([face(cell, n - 1) - face(cell, 0) for cell, n in enumerate(shape)], 1) / 2
    bound = highest(middle, slopes)
    point = jnp.sign(rise)
    if len(rows):
        scaled = rows * half[:, None]
        room = limits - einsum("bx,lx->bl", centre, rows)
        point, prices = _multipliers(rise, scaled, room)
        priced = highest(middle + (prices * room).sum(1), slopes - (prices[..., None] * scaled).sum(1))
        bound = jnp.minimum(bound, priced)
    return bound, centre + half * point
