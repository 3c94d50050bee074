"""Bounds on a polynomial over boxes, from its Bernstein coefficients."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from predthresh_jax.kernels._arrays import einsum, ratio
from predthresh_jax.kernels._binomial import binomial_terms

_PRIMAL_DUAL_STEPS = 80  # more would only tighten a bound that holds after any number
_LEAST_LOAD = 0.5  # caps the step of a coordinate that few constraints involve at 2, the width of the box


def _restriction(degree: int, low: Array, high: Array) -> Array:
    """`[cells, boxes, new, old]`: coefficients on [low, high] from those on [0, 1], as de Casteljau's two cuts."""
    trials = np.arange(degree + 1)[:, None, None]
    left = binomial_terms(degree + 1, trials, high)
    right = binomial_terms(degree + 1, trials, ratio(high - low, high, 1.0))[::-1, ::-1]
    return einsum("jixb,kjxb->xbik", right, left)


def _restrictions(shape: tuple[int, ...], low: Array, high: Array) -> list[Array]:
    """Each cell's, for `low[cells, boxes]`. Cells that all have one degree share the work, which compiles sooner."""
    if len(set(shape)) == 1:
        return list(_restriction(shape[0] - 1, low, high))
    return [_restriction(length - 1, low[cell, None], high[cell, None])[0] for cell, length in enumerate(shape)]


def _multipliers(rise: Array, rows: Array, room: Array) -> tuple[Array, Array]:
    """Nearly solve max rise · u over −1 ≤ u ≤ 1 with rows u ≤ room, for each box: (u, multipliers).

    Any multipliers ≥ 0 give a valid bound, so a few primal-dual steps are enough.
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
    """An upper bound `[boxes]` and a promising point `[boxes, cells]` for each box `low` to `high`.

    `coefficients[boxes or 1, ...]` are on the boxes `frame[2, boxes, cells]`, which hold the boxes themselves.
    The function is the polynomial plus, for each cell, a line whose values at the box's two ends are
    `ends[2, boxes, cells]`. It is bounded where rows p ≤ limits, by adding Lagrange terms. Without them a
    maximum on a face of the set would be approached only at the rate of the boxes' width.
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
        """The largest coefficient after adding Σ slope × u, for u from −1 to 1 across the box."""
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
