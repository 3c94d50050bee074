"""Moves of points `[coordinates, batch]` in a box of coordinates. They take NumPy or JAX arrays."""

from typing import NamedTuple

import numpy as np

from predthresh_jax.kernels._arrays import AnyArray, SameArray, namespace, total
from predthresh_jax.kernels._sets import RiskSet, into_set, with_mean

UNIFORMS_A_JUMP = 4
_TO_FAR_BOUND = 0.45  # the chance of this kind of jump
_TO_ANYWHERE = 0.1
_TO_CENTRE = 0.1  # the rest are nudges
_CENTRE_SCALES = 3  # within which a jump to the centre lands
_SMALLEST_NUDGE = 1e-3  # of a coordinate's scale


class Neighbours(NamedTuple):
    """How one risk limits the others."""

    ranks: AnyArray  # [features, cells, 1 or batch]
    rise: AnyArray  # the most that a risk may be above another's, for each rank by which its cell is higher
    fall: AnyArray  # the most that it may be below, likewise


class Box(NamedTuple):
    """Where the coordinates may go. The last axis is 1, or has another box for each point."""

    lower: AnyArray  # [coordinates, 1 or batch]
    upper: AnyArray
    centre: AnyArray  # where the risks are at break-even
    scale: AnyArray  # of a move that matters
    influence: AnyArray  # [coordinates, 1]: each one's part in regret and in the fit, which scales its gradient
    picks: AnyArray  # coordinates, of which a jump moves one at random. Those that matter more are repeated.
    pick_count: AnyArray  # [1 or batch]: their number, after which the rest are padding
    risks: RiskSet | None = None  # if the first coordinates are the risks themselves
    neighbours: Neighbours | None = None  # if those are linked


def _entries(table: AnyArray, rows: SameArray) -> SameArray:
    """`[..., batch]`: each point's own row of `table[..., rows, 1 or batch]`."""
    xp = namespace(rows)
    if table.shape[-1] == 1:
        return xp.asarray(table)[..., rows, 0]
    return xp.take_along_axis(xp.asarray(table), rows.reshape(*[1] * (table.ndim - 1), -1), -2)[..., 0, :]


def _with_risks(points: SameArray, risks: SameArray) -> SameArray:
    return risks if len(risks) == len(points) else namespace(points).concatenate([risks, points[len(risks) :]])


def into_box(box: Box, points: SameArray) -> SameArray:
    """Points inside stay as they are."""
    points = namespace(points).clip(points, box.lower, box.upper)
    if box.risks is None:
        return points
    return _with_risks(points, into_set(box.risks, points[: len(box.risks.lower)]))


def _pushed(neighbours: Neighbours, risks: SameArray, cell: SameArray) -> SameArray:
    """Move the other risks as far as this cell's requires."""
    xp = namespace(risks)
    steps = neighbours.ranks - _entries(neighbours.ranks, cell)[:, None]
    up = total(xp.maximum(steps, 0))
    down = total(xp.maximum(-steps, 0))
    own = _entries(risks, cell)
    least = own - neighbours.rise * down - neighbours.fall * up
    most = own + neighbours.rise * up + neighbours.fall * down
    return xp.clip(risks, least, most)


def jumped(box: Box, points: SameArray, uniforms: SameArray) -> SameArray:
    """Move one coordinate of each point at random."""
    xp = namespace(points)
    which, kind, where, how_far = uniforms
    moving = xp.asarray(box.picks)[(which * box.pick_count).astype(np.int32)]
    now, lower, upper, scale = (_entries(table, moving) for table in (points, box.lower, box.upper, box.scale))
    span = upper - lower
    side = 2 * where - 1

    far_bound = xp.where(now - lower < where * span, upper, lower)
    anywhere = lower + where * span
    near_centre = _entries(box.centre, moving) + _CENTRE_SCALES * side * how_far * scale
    nudged = now + side * span * (_SMALLEST_NUDGE * scale / xp.maximum(span, scale)) ** how_far
    limits = np.cumsum([_TO_FAR_BOUND, _TO_ANYWHERE, _TO_CENTRE]).tolist()
    target = xp.select([kind < limit for limit in limits], [far_bound, anywhere, near_centre], nudged)
    return moved_to(box, points, moving, xp.clip(target, lower, upper))


def moved_to(box: Box, points: SameArray, moving: SameArray, targets: SameArray) -> SameArray:
    """Set one coordinate of each point to a value within its bounds, and push the risks that are linked to it along."""
    xp = namespace(points)
    moved = xp.where(xp.arange(len(points))[:, None] == moving, targets, points)
    if box.risks is None:
        return moved
    risks = moved[: len(box.risks.lower)]
    if box.neighbours is not None:
        risks = _pushed(box.neighbours, risks, xp.minimum(moving, len(risks) - 1))
        risks = xp.clip(risks, box.risks.lower, box.risks.upper)
    return _with_risks(moved, with_mean(box.risks, risks))
