"""Move risks `[cells, batch]` into a set of states, in time that grows with the links. Takes NumPy or JAX arrays."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from predthresh_jax._types import PyTree
from predthresh_jax.kernels._arrays import AnyArray, SameArray, namespace, ratio
from predthresh_jax.kernels._links import Links


class Jumps(NamedTuple):
    """Links as tables, in each of which a cell has one other that limits it, or else itself."""

    sources: AnyArray  # [tables, cells]
    limits: AnyArray  # [tables, cells, 1]


class RiskSet(NamedTuple):
    lower: AnyArray  # [cells, 1], as tight as the links imply
    upper: AnyArray
    jumps: tuple[Jumps, Jumps] | None  # from the cells that hold each one up, and from those that hold it down
    shares: AnyArray  # [cells, 1]
    mean: AnyArray | None


def _tables(targets: np.ndarray, sources: np.ndarray, limits: np.ndarray, ranks: np.ndarray) -> Jumps:
    """A table for each direction along each covariate, then for jumps of 2, 4, 8, … such links.

    If the cells are all combinations of the covariates, one pass through the tables follows every path.
    """
    cells, steps = len(ranks), ranks[sources] - ranks[targets]
    axis = (steps != 0).argmax(1)
    slot = (2 * axis + (steps[np.arange(len(axis)), axis] > 0)) * cells + targets
    order = np.argsort(slot, kind="stable")
    repeat = np.empty(len(slot), int)  # among the links of one direction into one cell
    repeat[order] = np.arange(len(slot)) - np.searchsorted(slot[order], slot[order])
    names, table = np.unique(np.stack([repeat, slot // cells], 1), axis=0, return_inverse=True)
    single, gaps = np.tile(np.arange(cells), (len(names), 1)), np.zeros((len(names), cells))
    single[table.ravel(), targets], gaps[table.ravel(), targets] = sources, limits
    found = []
    for is_repeat, source, gap in zip(names[:, 0], single, gaps, strict=True):
        found.append((source, gap))
        while not is_repeat and (source[source] != source).any():
            source, gap = source[source], gap + gap[source]
            found.append((source, gap))
    return Jumps(np.array([s for s, _ in found], np.int32), np.array([g for _, g in found])[..., None])


def jumps_of(links: Links) -> tuple[Jumps, Jumps] | None:
    if not len(links.pairs):
        return None
    i, j = links.pairs.T
    return _tables(i, j, links.limits, links.ranks), _tables(j, i, links.limits, links.ranks)


def _loop(on_host: bool, condition: Callable, body: Callable, carry: PyTree) -> PyTree:
    if not on_host:
        return lax.while_loop(condition, body, carry)
    while condition(carry):
        carry = body(carry)
    return carry


def _raised(jumps: Jumps, values: SameArray, tracked: bool) -> SameArray:
    """The least values above these that are nowhere further below a source than its limit.

    A loop of unknown length has no reverse derivative, so `tracked` follows which value each one came from.
    """
    xp = namespace(values)
    sources, limits = xp.asarray(jumps.sources), xp.asarray(jumps.limits, values.dtype)

    def through_table(carry: tuple) -> tuple:
        table, now, origins = carry
        pushed = now[sources[table]] - limits[table]
        origins = xp.where(pushed > now, origins[sources[table]], origins) if tracked else None
        return table + 1, xp.maximum(now, pushed), origins

    def through_all(carry: tuple) -> tuple:
        _, now, origins = _loop(xp is np, lambda c: c[0] < len(sources), through_table, (0, *carry[1:]))
        return (now > carry[1]).any(), now, origins

    if not tracked:
        return _loop(xp is np, lambda carry: carry[0], through_all, (True, values, None))[1]
    fixed, own = lax.stop_gradient(values), lax.broadcasted_iota(jnp.int32, values.shape, 0)
    _, raised, origins = _loop(False, lambda carry: carry[0], through_all, (True, fixed, own))
    return raised + xp.take_along_axis(values - fixed, origins, 0)


def envelopes(
    jumps: tuple[Jumps, Jumps] | None, low: SameArray, high: SameArray, tracked: bool = False
) -> tuple[SameArray, SameArray]:
    """The least risks above `low` and the greatest below `high` that keep every link."""
    if jumps is None:
        return low, high
    return _raised(jumps[0], low, tracked), 0.0 - _raised(jumps[1], -high, tracked)


def with_mean(allowed: RiskSet, risks: SameArray) -> SameArray:
    """Shift all risks alike until they have the set's mean. That keeps the links, and so does clipping."""
    if allowed.mean is None:
        return risks
    xp = namespace(risks)
    fixed = risks if xp is np else lax.stop_gradient(risks)

    def excess(shifted: SameArray) -> SameArray:
        return (allowed.shares * xp.clip(shifted, allowed.lower, allowed.upper)).sum(0) - allowed.mean

    def bisect(carry: tuple) -> tuple:
        step, shift = carry
        return step / 2, shift - step * xp.sign(excess(fixed + shift))

    first = (xp.ones((), risks.dtype), xp.zeros(risks.shape[1], risks.dtype))
    shift = _loop(xp is np, lambda carry: carry[0] > xp.finfo(risks.dtype).eps / 4, bisect, first)[1]
    if xp is not np:  # this adds nothing but the derivative: the cells inside their bounds share any change
        free = allowed.shares * ((fixed + shift > allowed.lower) & (fixed + shift < allowed.upper))
        shift = shift - ratio((free * (risks - fixed)).sum(0), free.sum(0))
    return xp.clip(risks + shift, allowed.lower, allowed.upper)


def into_set(allowed: RiskSet, risks: SameArray, tracked: bool = False) -> SameArray:
    """Clip, meet the links halfway between their two envelopes, and restore the mean. Risks inside stay as they are."""
    xp = namespace(risks)
    risks = xp.clip(risks, allowed.lower, allowed.upper)
    least, greatest = envelopes(allowed.jumps, risks, risks, tracked)
    return with_mean(allowed, xp.clip((least + greatest) / 2, allowed.lower, allowed.upper))
