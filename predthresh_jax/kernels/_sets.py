"""Move risks `[cells, batch]` into a convex set of states. The functions take NumPy or JAX arrays.

The set has bounds, *links* (limits on the difference between two cells' risks) and perhaps a known mean. The time taken
grows with the number of links.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from predthresh_jax.kernels._arrays import AnyArray, SameArray, constant, namespace, ratio, repeat, repeat_while
from predthresh_jax.kernels._links import Links


class Jumps(NamedTuple):
    """Limits on differences between risks, laid out as tables so that each table is enforced by one gather.

    In each table a cell has one source cell and a limit on their difference. A cell with no limit is its own source.
    """

    sources: AnyArray  # [tables, cells]
    limits: AnyArray  # [tables, cells, 1]


class OnePass(Jumps):
    """Tables of limits between risks on a full grid of covariates, where one pass through them enforces them all."""


class RiskSet(NamedTuple):
    """A convex set of states as arrays: bounds on each risk, limits on their differences, and any known mean."""

    lower: AnyArray  # [cells, 1], as tight as the links imply
    upper: AnyArray
    jumps: tuple[Jumps, Jumps] | None  # the links that bound each risk from below, and those that bound it from above
    shares: AnyArray  # [cells, 1]
    mean: AnyArray | None


def _tables(targets: np.ndarray, sources: np.ndarray, limits: np.ndarray, ranks: np.ndarray) -> Jumps:
    """Lay out the links from cells `sources` to cells `targets`, with their `limits`, as tables with one source a cell.

    There is a table for each direction along each covariate, followed by tables for paths of 2, 4, 8, … such links
    (pointer jumping).
    """
    cells = len(ranks)
    steps = ranks[sources] - ranks[targets]
    axis = (steps != 0).argmax(1)
    slot = (2 * axis + (steps[np.arange(len(axis)), axis] > 0)) * cells + targets
    order = np.argsort(slot, kind="stable")
    repeat = np.empty(len(slot), int)  # among the links of one direction into one cell
    repeat[order] = np.arange(len(slot)) - np.searchsorted(slot[order], slot[order])
    names, table = np.unique(np.stack([repeat, slot // cells], 1), axis=0, return_inverse=True)
    single = np.tile(np.arange(cells), (len(names), 1))
    gaps = np.zeros((len(names), cells))
    single[table.ravel(), targets] = sources
    gaps[table.ravel(), targets] = limits
    found = []
    for is_repeat, source, gap in zip(names[:, 0], single, gaps, strict=True):
        found.append((source, gap))
        while not is_repeat and (source[source] != source).any():
            source, gap = source[source], gap + gap[source]
            found.append((source, gap))
    return Jumps(np.array([s for s, _ in found], np.int32), np.array([g for _, g in found])[..., None])


def jumps_of(links: Links) -> tuple[Jumps, Jumps] | None:
    """The links as two sets of tables, which bound each risk from below and from above. None if there are no links."""
    if not len(links.pairs):
        return None
    first, second = links.pairs.T
    combinations = math.prod((links.ranks.max(0) + 1).tolist())
    is_product = combinations == len(links.ranks) == len(np.unique(links.ranks, axis=0))
    kind = OnePass if is_product else Jumps
    holding_up = _tables(first, second, links.limits, links.ranks)
    holding_down = _tables(second, first, links.limits, links.ranks)
    return kind(*holding_up), kind(*holding_down)


class _Raising(NamedTuple):
    values: Any
    origins: Any  # the cell that each value came from, if that is tracked
    has_changed: Any = True  # in the last pass


def _raised(jumps: Jumps, values: SameArray, tracked: bool) -> SameArray:
    """Raise `values` as little as possible, so that none is further below its source cell's value than its limit.

    A loop of unknown length has no reverse-mode derivative. So `tracked` records which input each result came from, and
    passes the gradient to that.
    """
    xp = namespace(values)
    sources = xp.asarray(jumps.sources)
    limits = xp.asarray(jumps.limits, values.dtype)

    def through_table(table: Any, now: _Raising) -> _Raising:
        pushed = now.values[sources[table]] - limits[table]
        origins = xp.where(pushed > now.values, now.origins[sources[table]], now.origins) if tracked else None
        return now._replace(values=xp.maximum(now.values, pushed), origins=origins)

    def through_all(before: _Raising) -> _Raising:
        after = repeat(xp, len(sources), through_table, before)
        return after._replace(has_changed=(after.values > before.values).any())

    start = _Raising(values, None)
    if tracked:
        start = _Raising(constant(values), lax.broadcasted_iota(jnp.int32, values.shape, 0))
    if isinstance(jumps, OnePass):
        end = through_all(start)
    else:
        end = repeat_while(xp, lambda now: now.has_changed, through_all, start)
    return end.values + xp.take_along_axis(values - start.values, end.origins, 0) if tracked else end.values


def envelopes(
    jumps: tuple[Jumps, Jumps] | None, low: SameArray, high: SameArray, tracked: bool = False
) -> tuple[SameArray, SameArray]:
    """The least risks at or above `low`, and the greatest at or below `high`, that meet all limits between cells.

    `tracked` makes them differentiable in reverse mode.
    """
    if jumps is None:
        return low, high
    return _raised(jumps[0], low, tracked), 0.0 - _raised(jumps[1], -high, tracked)


def with_mean(allowed: RiskSet, risks: SameArray) -> SameArray:
    """Shift all risks by one amount and clip them to their bounds, so that they have the set's known mean.

    The amount is found by bisection. Neither the shift nor the clipping breaks a limit between cells. If the set has no
    known mean, nothing changes.
    """
    if allowed.mean is None:
        return risks
    xp = namespace(risks)
    fixed = constant(risks)

    def bisect(number: Any, shift: SameArray) -> SameArray:
        mean = (allowed.shares * xp.clip(fixed + shift, allowed.lower, allowed.upper)).sum(0)
        return shift - (0.5**number * xp.sign(mean - allowed.mean)).astype(shift.dtype)

    shift = repeat(xp, xp.finfo(risks.dtype).nmant + 2, bisect, xp.zeros(risks.shape[1], risks.dtype))
    if xp is not np:  # this adds nothing but the derivative: the cells inside their bounds share any change
        free = allowed.shares * ((fixed + shift > allowed.lower) & (fixed + shift < allowed.upper))
        shift = shift - ratio((free * (risks - fixed)).sum(0), free.sum(0))
    return xp.clip(risks + shift, allowed.lower, allowed.upper)


def into_set(allowed: RiskSet, risks: SameArray, tracked: bool = False) -> SameArray:
    """Move risks to a nearby point of the `allowed` set, not always the nearest. Risks inside stay as they are.

    They are clipped, replaced by the midpoint of their two envelopes under the limits between cells, and shifted to any
    known mean. `tracked` makes this differentiable in reverse mode.
    """
    xp = namespace(risks)
    risks = xp.clip(risks, allowed.lower, allowed.upper)
    least, greatest = envelopes(allowed.jumps, risks, risks, tracked)
    return with_mean(allowed, xp.clip((least + greatest) / 2, allowed.lower, allowed.upper))
