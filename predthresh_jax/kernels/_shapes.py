"""Sets of states that are not convex, each as a map from a box of coordinates `[coordinates, batch]` onto the set.

The coordinates are from 0 to 1. The maps take NumPy or JAX arrays.
"""

from typing import Any, NamedTuple

import numpy as np

from predthresh_jax.kernels._arrays import AnyArray, SameArray, constant, namespace, ratio, repeat, repeat_while
from predthresh_jax.kernels._linear import mix
from predthresh_jax.kernels._sets import Jumps, OnePass, RiskSet, envelopes, with_mean

GENTLE_SLOPE = 0.27  # the unit of a coefficient in log odds: it is this times the sinh of its stretched coordinate
_FAR_LOG_ODDS = 700.0  # log odds are clipped to ± this, where a risk is about the least float above 0
_LARGEST_SHIFT = 15.0  # the bisection for a shift in log odds stays within ± the sinh of this, beyond any log odds
_SHRINKINGS = 14  # bisection steps, on a log scale, for the shrinkage factor in `_within_limits`
_LEAST_FACTOR = 1e-8  # that factor lies between this and 1


def _moved(raw: SameArray, fixed: SameArray) -> SameArray:
    """Return `fixed` with the derivative of `raw`: a straight-through gradient, which is near enough for a search."""
    return fixed + (raw - constant(raw))


def chosen(coordinate: SameArray, choices: int) -> SameArray:
    """Turn a coordinate in [0, 1] into an index from 0 to `choices` − 1, by equal intervals."""
    return namespace(coordinate).minimum(coordinate * choices, choices - 1).astype(np.int32)


def _columns(table: AnyArray, choice: SameArray) -> SameArray:
    table = namespace(choice).asarray(table)
    return table if table.shape[1] == 1 else table[:, choice]


# Risks that depend on few covariates


class SparseSet(NamedTuple):
    """The states whose risks depend on only a few covariates, as arrays with a column for each choice of those."""

    groups: AnyArray  # [cells, choices]: for each choice of covariates, the cells that agree on them share a number
    lower: AnyArray  # [cells, choices], as tight as the groups imply
    upper: AnyArray


def group_envelope(jumps: tuple[Jumps, Jumps] | None, groups: SameArray, values: SameArray, sign: int) -> SameArray:
    """The nearest values above (`sign` 1) or below (−1) that agree within `groups` and meet limits between cells."""
    xp = namespace(values)
    places = (groups, xp.arange(values.shape[1]))

    def levelled(values: SameArray) -> SameArray:
        tops = xp.full(values.shape, -np.inf, values.dtype)
        if xp is np:
            np.maximum.at(tops, places, sign * values)
        else:
            tops = tops.at[places].max(sign * values)
        return sign * tops[places]

    def linked(values: SameArray) -> SameArray:
        least, greatest = envelopes(jumps, values, values)
        return least if sign > 0 else greatest

    def step(carry: tuple[Any, SameArray]) -> tuple[Any, SameArray]:
        level = levelled(carry[1])
        moved = linked(level)
        return (moved != level).any(), moved

    if jumps is None or isinstance(jumps[0], OnePass):
        return linked(levelled(values))
    return repeat_while(xp, lambda carry: carry[0], step, (True, values))[1]


def _linked(jumps: tuple[Jumps, Jumps] | None, groups: SameArray | None, raw: SameArray) -> SameArray:
    """Make `raw` meet the limits between cells, `jumps`, by taking the midpoint of its upper and lower envelopes.

    Values that are equal within `groups` stay so. The gradient passes straight through.
    """
    if jumps is None:
        return raw
    if groups is None or isinstance(jumps[0], OnePass):
        least, greatest = envelopes(jumps, constant(raw), constant(raw))
    else:
        least, greatest = (group_envelope(jumps, groups, constant(raw), sign) for sign in (1, -1))
    return _moved(raw, (least + greatest) / 2)


def sparse_risks(shape: SparseSet, allowed: RiskSet, coordinates: SameArray) -> SameArray:
    """Map coordinates in [0, 1] to allowed risks `[cells, batch]` that depend on only a few covariates.

    The first coordinate chooses the covariates. The rest are the risks of the groups of cells that agree on them.
    """
    xp = namespace(coordinates)
    choice = chosen(coordinates[0], shape.groups.shape[1])
    groups, lower, upper = (xp.asarray(table)[:, choice] for table in shape)
    raw = xp.clip(xp.take_along_axis(coordinates[1:], groups, 0), lower, upper)
    return with_mean(allowed._replace(lower=lower, upper=upper), _linked(allowed.jumps, groups, raw))


# Log odds near a linear function


class NearLogitSet(NamedTuple):
    """The states whose log odds are within `delta` of a *line*, a linear function of the covariates, as arrays.

    A *choice* is a subset of the covariates that the risks may depend on. Without `sparse` there is only one.
    """

    design: AnyArray  # [cells, features], in [-1, 1]
    delta: AnyArray
    centre: AnyArray  # the log odds of break-even
    stretch: AnyArray  # scales a coordinate inside the sinh, so small coefficients are as easy to reach as large ones
    is_rising: AnyArray  # [features, 1]: whether the links allow no negative slope
    rises: AnyArray  # [links, features]: rows r of the constraints r · slopes ≥ 0, beyond those of `is_rising`
    order: tuple[Jumps, Jumps] | None  # the links of `increasing` alone, which hold for log odds too
    groups: AnyArray | None  # as for `SparseSet`
    uses: AnyArray  # [features, choices]: 1 for the covariates of each choice
    least: AnyArray  # [cells, choices]: the lower bounds, in log odds
    most: AnyArray  # the upper bounds
    anchor: AnyArray  # [cells, choices]: a line that the bounds allow
    refuge: AnyArray  # [cells, choices]: the log odds of a state near that line which meets every restriction
    steps: tuple[AnyArray, AnyArray] | None  # with `max_step`: the linked pairs [2, links] and their limits [links, 1]


class LogitCoordinates(NamedTuple):
    """The search coordinates of a state whose log odds are near a linear function of the covariates, by name.

    The function is given by its slopes and its level in one pivot cell, so that a steep one can turn about that cell.
    """

    choice: Any  # which covariates are used
    pivot: Any  # the cell in which the level is given
    level: Any
    slopes: Any  # [features, ...]
    deviations: Any  # [cells or groups, ...]: each one's departure from the linear function

    @classmethod
    def of(cls, coordinates: AnyArray, features: int) -> "LogitCoordinates":
        choice, pivot, level = coordinates[:3]
        return cls(choice, pivot, level, coordinates[3 : 3 + features], coordinates[3 + features :])


def _sigmoid(log_odds: SameArray) -> SameArray:
    xp = namespace(log_odds)
    return xp.exp(-xp.logaddexp(0, -xp.clip(log_odds, -_FAR_LOG_ODDS, _FAR_LOG_ODDS)))


def _kept_rising(rises: SameArray, slopes: SameArray) -> SameArray:
    """Shrink the negative slopes until the linear function does not fall between any two cells that must be in order.

    `rises[links, features]` is the change in the covariates between each such pair.
    """
    if not len(rises):
        return slopes
    xp = namespace(slopes)
    up = mix(rises, xp.maximum(slopes, 0))
    down = mix(rises, xp.maximum(-slopes, 0))
    allowed = xp.where(rises[..., None] > 0, ratio(up, down * (down > up), 1.0)[:, None], 1).min(0)
    return xp.where(slopes < 0, allowed * slopes, slopes)


def coefficients(shape: NearLogitSet, given: LogitCoordinates) -> tuple[Any, Any]:
    """Decode coordinates into linear log odds: the pivot cell's excess over break-even `[batch]`, and the slopes."""
    xp = namespace(given.level)
    signed = xp.where(shape.is_rising, given.slopes, 2 * given.slopes - 1)
    level = GENTLE_SLOPE * xp.sinh(shape.stretch * (2 * given.level - 1))
    return level, GENTLE_SLOPE * xp.sinh(shape.stretch * signed)


def tilt(shape: NearLogitSet, given: LogitCoordinates) -> Any:
    """How far the linear log odds in each cell are above those in the pivot cell, `[cells, batch]`."""
    xp = namespace(given.level)
    cells, features = shape.design.shape
    if not features:
        return xp.zeros((cells, len(given.level)), given.level.dtype)
    uses = _columns(shape.uses, chosen(given.choice, shape.uses.shape[1]))
    heights = mix(shape.design, _kept_rising(xp.asarray(shape.rises), uses * coefficients(shape, given)[1]))
    return heights - xp.take_along_axis(heights, chosen(given.pivot, cells)[None], 0)


def _with_mean(allowed: RiskSet, log_odds: SameArray) -> SameArray:
    """Shift all log odds by one amount, found by bisection, so that the risks have the set's known mean, if any."""
    if allowed.mean is None:
        return log_odds
    xp = namespace(log_odds)
    fixed = constant(log_odds)

    def bisect(number: Any, place: SameArray) -> SameArray:
        excess = (allowed.shares * _sigmoid(fixed + xp.sinh(place))).sum(0) - allowed.mean
        return place - (_LARGEST_SHIFT / 2 * 0.5**number * xp.sign(excess)).astype(place.dtype)

    shift = xp.sinh(repeat(xp, xp.finfo(fixed.dtype).nmant + 4, bisect, xp.zeros_like(fixed[0])))
    risks = _sigmoid(fixed + shift)
    pull = allowed.shares * risks * (1 - risks)
    return log_odds + shift - ratio((pull * (log_odds - fixed)).sum(0), pull.sum(0))  # last term: derivative only


def _within_limits(shape: NearLogitSet, allowed: RiskSet, refuge: SameArray, log_odds: SameArray) -> SameArray:
    """Shrink `log_odds` toward the feasible `refuge` until the risks meet the known mean, bounds and `max_step`.

    Neither the mean nor `max_step` is linear in the log odds, so the shrinkage factor is found by bisection.
    """
    if allowed.mean is None and shape.steps is None:
        return log_odds
    xp = namespace(log_odds)

    def keeps_limits(factor: SameArray) -> SameArray:
        risks = _sigmoid(_with_mean(allowed, refuge + factor * (constant(log_odds) - refuge)))
        slack = 16 * xp.finfo(risks.dtype).eps
        keeps = ((risks >= allowed.lower - slack) & (risks <= allowed.upper + slack)).all(0)
        if shape.steps is None:
            return keeps
        (first, second), limits = shape.steps
        return keeps & (risks[second] - risks[first] <= limits + slack).all(0)

    def bisect(number: Any, carry: tuple[SameArray, SameArray]) -> tuple[SameArray, SameArray]:
        tried, kept = carry
        keeps = keeps_limits(tried)
        step = (_LEAST_FACTOR ** (0.5 ** (number + 1)) * xp.ones_like(tried)).astype(tried.dtype)
        return xp.where(keeps, xp.minimum(tried / step, 1), tried * step), xp.where(keeps, tried, kept)

    ones = xp.ones_like(constant(log_odds)[0])
    factor = repeat(xp, _SHRINKINGS, bisect, (ones, 0 * ones))[1]
    return _with_mean(allowed, refuge + factor * (log_odds - refuge))


def near_logit_risks(shape: NearLogitSet, allowed: RiskSet, coordinates: SameArray) -> SameArray:
    """Map coordinates in [0, 1] to allowed risks `[cells, batch]` whose log odds are near a linear function.

    The coordinates are laid out as in `LogitCoordinates`. On a steep curve, risks round to 0 and 1.
    """
    xp = namespace(coordinates)
    given = LogitCoordinates.of(coordinates, shape.design.shape[1])
    choice = chosen(given.choice, shape.uses.shape[1])
    least, most, anchor, refuge = (
        _columns(table, choice) for table in (shape.least, shape.most, shape.anchor, shape.refuge)
    )
    away = shape.centre + coefficients(shape, given)[0] + tilt(shape, given) - anchor
    room = xp.where(away > 0, most - anchor, anchor - least) + shape.delta
    line = anchor + away * ratio(room, xp.abs(away) * (xp.abs(away) > room), 1.0).min(0)

    groups = None if shape.groups is None else xp.asarray(shape.groups)[:, choice]
    deviations = given.deviations if groups is None else xp.take_along_axis(given.deviations, groups, 0)
    # The bounds rise with the covariates if the risks must, so the envelopes stay within them.
    log_odds = _linked(shape.order, groups, xp.clip(line + shape.delta * (2 * deviations - 1), least, most))
    return xp.clip(_sigmoid(_within_limits(shape, allowed, refuge, log_odds)), allowed.lower, allowed.upper)


# Samples that differ from the population


class Mismatch(NamedTuple):
    """How far the risk that is sampled may be from the population's, in each cell. Both arrays are `[cells, 1]`."""

    missing: AnyArray  # the fraction of the population that the sample may miss
    shift: AnyArray  # the most that the sampled risk may differ from that of the people who are not missed


def sampled_range(mismatch: Mismatch, risks: SameArray) -> tuple[SameArray, SameArray]:
    """The least and the greatest sampled risk for the population's `risks[cells, batch]`. Both rise with it."""
    xp = namespace(risks)
    seen = xp.asarray(1 - mismatch.missing)
    least = ratio(risks - mismatch.missing, seen, 0.0)
    most = ratio(risks, seen, 1.0)
    return xp.clip(least - mismatch.shift, 0, 1), xp.clip(most + mismatch.shift, 0, 1)


def population_range(mismatch: Mismatch, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest population risks that are consistent with sampled risks from `low` to `high`."""
    missing, shift = map(np.asarray, mismatch)
    least = (1 - missing) * (low - shift).clip(0)
    most = (1 - missing) * (high + shift).clip(max=1) + missing
    return least, most.clip(max=1)


def sampled_risks(mismatch: Mismatch, break_even: AnyArray, risks: SameArray, honesty: SameArray) -> SameArray:
    """The risks that are sampled, within the range that `mismatch` allows about the population's `risks`.

    `honesty` places each in its range: 0 is the end that points most to the wrong treatment, and 1 is the other end.
    """
    xp = namespace(risks)
    least, most = sampled_range(mismatch, risks)
    place = xp.where(risks > break_even, honesty, 1 - honesty)
    return xp.clip(least + place * (most - least), least, most)
