"""Starting states for a search: risks `[states, cells]` at which rules tend to do badly, not yet moved into the set."""

from typing import NamedTuple

import numpy as np

from predthresh_jax._states.region import Region

_ALIKE = np.linspace(-1.6, 1.6, 33)  # standard errors from break-even. A cell on its own loses most at about 0.75.
_FOLLOWING = 0.5  # the fraction of the scattered states whose risks are sorted along the covariates
_FOLLOWING_IF_INCREASING = 0.9
_ALIKE_PART = 1 / 8  # this and the next three are the fractions of each kind among `telling_risks`
_LEVEL_PART = 3 / 8
_CORNER_PART = 1 / 8  # the rest are scattered
_WAVE_PART = 1 / 4  # used only if risks are smooth and not ordered


class Scales(NamedTuple):
    """The per-cell scales that guide a search for bad states: break-even risk, sampling noise and influence."""

    break_even: np.ndarray  # [cells], midway if welfare is unknown
    noise: np.ndarray  # [cells]: about how far a cell's own estimate strays, and so how near break-even regret peaks
    influence: np.ndarray  # [cells]: the cell's weight in regret and in the fit
    covariates: np.ndarray  # [cells, features], standardised

    def distances(self, shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
        """Log-uniform random distances in risk, from about the pooled standard error to the noisiest cell's."""
        pooled = (self.noise**-2).sum() ** -0.5
        return np.exp(random.uniform(np.log(pooled / 2), np.log(2 * self.noise.max()), shape))

    def levels(self, number: int, random: np.random.Generator) -> np.ndarray:
        """Random risks near some cell's break-even, or between those of two cells."""
        first, second = random.choice(self.break_even, (2, number))
        part = random.random(number) * random.integers(0, 2, number)
        return first + part * (second - first) + self.distances((number,), random) * random.normal(size=number)


def random_heights(region: Region, scales: Scales, number: int, random: np.random.Generator) -> np.ndarray:
    """Random scores `[number, cells]` by which to order the cells, each made from a linear function of covariates.

    If risks increase, its slopes are positive. Otherwise the score is ± its distance from a random value.
    """
    features = scales.covariates.shape[1]
    is_used = random.random((number, features)) < random.uniform(1 / features, 2, (number, 1))
    direction = random.normal(size=(number, features)) * np.where(is_used, 1, 1e-3)
    if region.links.increasing:
        return np.abs(direction) @ scales.covariates.T
    fold = 2 * random.normal(size=(number, 1))
    return np.abs(direction @ scales.covariates.T + fold) * random.choice([-1, 1], (number, 1))


def alike_risks(region: Region, scales: Scales) -> np.ndarray:
    """States with every cell equally many standard errors from break-even, or with all cells at one bound.

    These are the worst for a rule that pools little.
    """
    return np.vstack([region.lower, region.upper, scales.break_even + _ALIKE[:, None] * scales.noise])


def level_risks(region: Region, scales: Scales, number: int, random: np.random.Generator) -> np.ndarray:
    """Random states whose risks are flat, or have one step or ramp, about a level near break-even.

    These are the worst for a rule that pools well.
    """
    heights = random_heights(region, scales, number, random)
    heights = heights - heights[np.arange(number), random.integers(0, heights.shape[1], number), None]
    is_ramp = random.random((number, 1)) < 1 / 3
    side = np.where(is_ramp, heights / heights.std(1, keepdims=True).clip(1e-12), np.sign(heights))

    def amount() -> np.ndarray:
        """A random jump for one side of the level: 0, about a standard error, or all the way to the bound."""
        kind = random.choice(3, (number, 1), p=[0.35, 0.45, 0.2])
        return np.choose(kind, [0, scales.distances((number, 1), random), 1])

    levels = scales.levels(number, random)[:, None]
    follows_break_even = random.random((number, 1)) < 1 / 4
    near_own = scales.break_even + scales.distances((number, 1), random) * random.normal(size=(number, 1))
    return np.where(follows_break_even, near_own, levels) + side * np.where(side > 0, amount(), amount())


def wave_risks(region: Region, scales: Scales, step: float, number: int, random: np.random.Generator) -> np.ndarray:
    """Random states whose risks form a triangle wave about break-even, of slope `step` in the distance from some cell.

    A local average blurs these.
    """
    ranks = region.links.ranks
    distances = np.array([np.abs(ranks - ranks[cell]).sum(1) for cell in random.integers(0, len(ranks), number)])
    half = np.round(np.exp(random.random((number, 1)) * np.log(distances.max(1, keepdims=True) + 1)))
    shifted = distances + np.floor(2 * half * random.random((number, 1)))
    return scales.break_even + step * (np.abs(shifted % (2 * half) - half) - half / 2)


def scattered_risks(region: Region, scales: Scales, number: int, random: np.random.Generator) -> np.ndarray:
    """Random states with each cell at a bound, near break-even, or anywhere. A misspecified model errs in these.

    The proportions of those kinds vary from state to state.
    """
    shape = (number, len(region.lower))
    near = scales.break_even + scales.noise * random.normal(size=shape) * np.exp(random.normal(size=(number, 1)))
    anywhere = region.lower + (region.upper - region.lower) * random.random(shape)
    proportions = random.dirichlet([0.7] * 4, (number, 1))
    kind = (random.random((*shape, 1)) > proportions.cumsum(-1)[..., :3]).sum(-1)
    risks = np.choose(kind, [region.lower, region.upper, near, anywhere])

    ordered = np.take_along_axis(np.sort(risks), random_heights(region, scales, number, random).argsort().argsort(), 1)
    following = _FOLLOWING_IF_INCREASING if region.links.increasing else _FOLLOWING
    return np.where(random.random((number, 1)) < following, ordered, risks)


def at_bounds(region: Region, scales: Scales, risks: np.ndarray) -> np.ndarray:
    """Move each risk to its bound on the same side of break-even, where a sample has the least noise."""
    return np.where(risks > scales.break_even, region.upper, region.lower)


def telling_risks(region: Region, scales: Scales, number: int, random: np.random.Generator) -> np.ndarray:
    """A mix of `number` starting states `[number, cells]` of all the kinds at which rules tend to do badly."""
    alike = alike_risks(region, scales)
    alike = np.vstack([alike[:2], alike[2 :: int(len(alike) / (_ALIKE_PART * number)) + 1]])
    level = level_risks(region, scales, int(_LEVEL_PART * number), random)
    corners = at_bounds(region, scales, scattered_risks(region, scales, int(_CORNER_PART * number), random))
    some = np.vstack([alike, level, corners])
    if region.links.max_step and not region.links.increasing and number > 1 / _WAVE_PART:
        some = np.vstack([some, wave_risks(region, scales, region.links.max_step, int(_WAVE_PART * number), random)])
    some = some[:number]
    return np.vstack([some, scattered_risks(region, scales, number - len(some), random)])
