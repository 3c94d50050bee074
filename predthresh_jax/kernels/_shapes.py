"""Sets of states that are not convex, each as a map from a box of *coordinates* `[coordinates, batch]` onto the set."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from predthresh_jax.kernels._arrays import AnyArray, SameArray, namespace, ratio
from predthresh_jax.kernels._linear import mix
from predthresh_jax.kernels._sets import Jumps, RiskSet, envelopes, into_set

MOST_LOG_ODDS = 20.0  # beyond these, a risk near 1 has too few digits to show that it is in the set
_STRETCH = 5.0  # of a coefficient's coordinate, so that small values are as easy to reach as large ones


def _moved(raw: Array, fixed: Array) -> Array:
    """`fixed`, with the derivative of `raw`. That is near enough for a search, and needs no path through a loop."""
    return fixed + (raw - lax.stop_gradient(raw))


def convex_risks(allowed: RiskSet, coordinates: Array) -> Array:
    """The coordinates are the risks, before they are moved into the set."""
    return _moved(coordinates, into_set(allowed, lax.stop_gradient(coordinates)))


class NearLogitSet(NamedTuple):
    design: AnyArray  # [cells, features], in [-1, 1]
    delta: AnyArray
    least: AnyArray  # [cells, 1]: the bounds, in log odds
    most: AnyArray
    anchor: AnyArray  # [cells, 1]: a linear function that the bounds allow
    centre: AnyArray  # the log odds of break-even
    steepest: AnyArray  # the largest coefficient
    is_rising: AnyArray  # [features, 1]: whether the links allow no negative slope
    rises: AnyArray  # [links, features]: of the covariates, along the other links


def _kept_rising(rises: Array, slopes: Array) -> Array:
    """Shrink negative slopes until the line falls along no link."""
    if not len(rises):
        return slopes
    up, down = (mix(rises, jnp.maximum(sign * slopes, 0)) for sign in (1, -1))
    allowed = jnp.where(rises[..., None] > 0, ratio(up, down * (down > up), 1.0)[:, None], 1).min(0)
    return jnp.where(slopes < 0, allowed * slopes, slopes)


def near_logit_risks(shape: NearLogitSet, allowed: RiskSet, coordinates: Array) -> Array:
    """The coordinates are the intercept, the slopes, and each cell's deviation."""
    terms = 1 + shape.design.shape[1]
    signed = 2 * coordinates - 1
    signed = signed.at[1:terms].set(jnp.where(shape.is_rising, coordinates[1:terms], signed[1:terms]))
    stretch = _STRETCH + jnp.log(shape.steepest / MOST_LOG_ODDS)
    coefficients = shape.steepest * jnp.sinh(stretch * signed[:terms]) / jnp.sinh(stretch)
    away = shape.centre + coefficients[0] - shape.anchor
    away += mix(shape.design, _kept_rising(jnp.asarray(shape.rises), coefficients[1:])) if terms > 1 else 0
    room = jnp.where(away > 0, shape.most - shape.anchor, shape.anchor - shape.least) + shape.delta
    line = shape.anchor + away * ratio(room, jnp.abs(away) * (jnp.abs(away) > room), 1.0).min(0)
    # These bounds rise with the covariates if the risks must, so the envelopes stay within them.
    raw = jnp.clip(line + shape.delta * signed[terms:], shape.least, shape.most)
    least, greatest = envelopes(allowed.jumps, lax.stop_gradient(raw), lax.stop_gradient(raw))
    return jnp.clip(jax.nn.sigmoid(_moved(raw, (least + greatest) / 2)), allowed.lower, allowed.upper)


def group_envelope(jumps: tuple[Jumps, Jumps] | None, groups: SameArray, risks: SameArray, sign: int) -> SameArray:
    """The nearest risks above these (`sign` 1) or below (−1) that keep the links and are equal within `groups`."""
    xp = namespace(risks)
    places = (groups, xp.arange(risks.shape[1]))

    def step(carry: tuple) -> tuple:
        tops = xp.full(risks.shape, -2, risks.dtype)
        if xp is np:
            np.maximum.at(tops, places, sign * carry[1])
        else:
            tops = tops.at[places].max(sign * carry[1])
        level = sign * tops[places]
        linked = envelopes(jumps, level, level)[sign < 0]
        return (linked != level).any(), linked

    if xp is not np:
        return lax.while_loop(lambda carry: carry[0], step, (True, risks))[1]
    carry = (True, risks)
    while carry[0]:
        carry = step(carry)
    return carry[1]


class SparseSet(NamedTuple):
    groups: AnyArray  # [cells, choices]: for each choice of covariates, the cells that agree on them share a number
    lower: AnyArray  # [cells, choices], as tight as the groups imply
    upper: AnyArray


def sparse_risks(shape: SparseSet, allowed: RiskSet, coordinates: Array) -> Array:
    """The coordinates are the choice of covariates, and each group's risk."""
    choices = shape.groups.shape[1]
    choice = jnp.minimum(coordinates[0] * choices, choices - 1).astype(jnp.int32)
    groups, lower, upper = (jnp.asarray(each)[:, choice] for each in shape[:3])
    raw = jnp.clip(jnp.take_along_axis(coordinates[1:], groups, 0), lower, upper)
    if allowed.jumps is None:
        return raw
    least, greatest = (group_envelope(allowed.jumps, groups, lax.stop_gradient(raw), sign) for sign in (1, -1))
    return _moved(raw, (least + greatest) / 2)


class Gap(NamedTuple):
    """How far the risk that is sampled may be from the population's. Each is `[cells, 1]`."""

    missing: AnyArray
    shift: AnyArray


def sampled_range(gap: Gap, risks: SameArray) -> tuple[SameArray, SameArray]:
    """The least and the greatest sampled risk for the population's `risks[cells, batch]`. Both rise with it."""
    xp = namespace(risks)
    seen = xp.asarray(1 - gap.missing)
    least, most = ratio(risks - gap.missing, seen, 0.0), ratio(risks, seen, 1.0)
    return xp.clip(least - gap.shift, 0, 1), xp.clip(most + gap.shift, 0, 1)
