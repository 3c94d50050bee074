"""The moves of the search for the worst state, on points `[coordinates, batch]` in a box.

A point holds the coordinates of one state. A *jump* changes one coordinate at random. All take NumPy or JAX arrays.
"""

from typing import NamedTuple

import numpy as np

from predthresh_jax.kernels._arrays import AnyArray, SameArray, namespace, total
from predthresh_jax.kernels._sets import RiskSet, into_set, with_mean

UNIFORMS_A_JUMP = 4  # how many uniform random numbers one jump uses
_TO_FAR_BOUND = 0.45  # the probability of a jump to a bound, more likely the farther one
_TO_ANYWHERE = 0.1  # the probability of a jump to a uniform value
_TO_CENTRE = 0.1  # the probability of a jump to near break-even. All other jumps are nudges from the current value.
_CENTRE_SCALES = 3  # a jump to near break-even lands within this many of the coordinate's scales
_SMALLEST_NUDGE = 1e-3  # the least size of a nudge, as a fraction of the coordinate's scale


class Neighbours(NamedTuple):
    """How far one cell's risk may be from another's, given the ranks of their covariates."""

    ranks: AnyArray  # [features, cells, 1 or batch]
    rise: AnyArray  # the most that a risk may be above another's, for each rank by which its cell is higher
    fall: AnyArray  # the most that it may be below, for each such rank


class Box(NamedTuple):
    """The bounds on the coordinates that a search over states moves through, and hints on how to move them.

    Each array's last axis has length 1, or holds a different box for each point.
    """

    lower: AnyArray  # [coordinates, 1 or batch]
    upper: AnyArray
    centre: AnyArray  # the coordinates at which the risks are at break-even
    scale: AnyArray  # the size of a move that matters, in each coordinate
    influence: AnyArray  # [coordinates, 1]: each one's part in regret and in the fit, which scales its gradient
    picks: AnyArray  # the coordinates from which a jump picks one at random. Those that matter more are repeated.
    pick_count: AnyArray  # [1 or batch]: how many of `picks` count. The rest are padding.
    risks: RiskSet | None = None  # the set that the risks must stay in, if they are the first coordinates
    neighbours: Neighbours | None = None  # the limits on differences between those risks, if there are any


def _entries(table: AnyArray, rows: SameArray) -> SameArray:
    """Gather row `rows[b]` of `table[..., rows, 1 or batch]` for each point b of the batch, as `[..., batch]`."""
    xp = namespace(rows)
    if table.shape[-1] == 1:
        return xp.asarray(table)[..., rows, 0]
    return xp.take_along_axis(xp.asarray(table), rows.reshape(*[1] * (table.ndim - 1), -1), -2)[..., 0, :]


def _with_risks(points: SameArray, risks: SameArray) -> SameArray:
    return risks if len(risks) == len(points) else namespace(points).concatenate([risks, points[len(risks) :]])


def into_box(box: Box, points: SameArray) -> SameArray:
    """Clip points to the box, and move any risks among their coordinates into the allowed set. Points inside stay."""
    points = namespace(points).clip(points, box.lower, box.upper)
    if box.risks is None:
        return points
    return _with_risks(points, into_set(box.risks, points[: len(box.risks.lower)]))


def _pushed(neighbours: Neighbours, risks: SameArray, cell: SameArray) -> SameArray:
    """Clip the other risks to the range that the risk of `cell` allows them, under monotonicity and `max_step`."""
    xp = namespace(risks)
    steps = neighbours.ranks - _entries(neighbours.ranks, cell)[:, None]
    up = total(xp.maximum(steps, 0))
    down = total(xp.maximum(-steps, 0))
    own = _entries(risks, cell)
    least = own - neighbours.rise * down - neighbours.fall * up
    most = own + neighbours.rise * up + neighbours.fall * down
    return xp.clip(risks, least, most)


def jumped(box: Box, points: SameArray, uniforms: SameArray) -> SameArray:
    """Move one random coordinate of each point: to a bound, to anywhere, to near break-even, or by a small nudge."""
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
    """Set coordinate `moving[batch]` of each point to `targets[batch]`, which must be within its bounds.

    The other risks then move as far as the set's constraints between cells, and its known mean, require.
    """
    xp = namespace(points)
    moved = xp.where(xp.arange(len(points))[:, None] == moving, targets, points)
    if box.risks is None:
        return moved
    risks = moved[: len(box.risks.lower)]
    if box.neighbours is not None:
        risks = _pushed(box.neighbours, risks, xp.minimum(moving, len(risks) - 1))
        risks = xp.clip(risks, box.risks.lower, box.risks.upper)
    return _with_risks(moved, with_mean(box.risks, risks))
