"""Polishing: a random local search for higher regret. The host proposes a generation, which is scored at once.

It needs no program of its own, so it serves every sampler and every predictor, and costs no compiling.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._states.space import StateSpace
from predthresh_jax._states.state_list import StateList
from predthresh_jax.kernels._moves import UNIFORMS_A_JUMP, Box, jumped

Score = Callable[[StateList], np.ndarray]

_JUMPING = 0.5  # the fraction of moves that change a single coordinate, while moves are large
_LARGE = 0.2  # the size from which moves count as large
_ONWARD = np.array([2, 1, 0.5, 0.25])  # multiples of the recent successful moves, which some tries repeat
_ROUNDING = 1e-9  # a relative gain in score below this counts as none
_SIZE_RANGE = 30  # a move is up to this many times smaller than its generation's size


class Polishing(NamedTuple):
    """The schedule of a random local search, whose moves shrink geometrically over the generations."""

    generations: int
    tries: int  # candidates for each point in a generation, the first of which is the point itself
    first_size: float  # the size of the first moves, in units of each coordinate's scale
    last_size: float


NEARBY = Polishing(generations=10, tries=32, first_size=0.1, last_size=0.005)  # reaches the nearest local maximum


def random_moves(box: Box, points: np.ndarray, size: float, random: np.random.Generator) -> np.ndarray:
    """A random displacement for each of `points[points, coordinates]`, up to about `size` times the box's scale.

    It moves the coordinates that are not at a bound, or a random few, or all those near, above or below some level.
    """
    count = len(points)
    some = random.integers(0, points.shape[1], count)
    level = points[np.arange(count), some, None]
    is_free = (points > box.lower.T) & (points < box.upper.T)
    is_picked = random.random(points.shape) < random.uniform(0, 0.5, (count, 1))
    is_picked[np.arange(count), some] = True

    apart = box.scale.T * random.normal(size=points.shape)
    alike = box.scale[some] * random.normal(size=(count, 1))
    kinds = [
        apart * is_free,
        apart * is_picked,
        alike * is_free,
        alike * (np.abs(points - level) <= box.scale[some] * random.random((count, 1)) ** 4),
        alike * (points >= level),
        alike * (points <= level),
    ]
    sizes = size / _SIZE_RANGE ** random.random((count, 1))
    return sizes * np.choose(random.integers(0, len(kinds), (count, 1)), kinds)


def _tries(space: StateSpace, points: np.ndarray, size: float, random: np.random.Generator) -> np.ndarray:
    tries = points + random_moves(space.box, points, size, random)
    jumps = random.random(len(points)) < _JUMPING * min(size / _LARGE, 1)
    tries[jumps] = jumped(space.box, points[jumps].T, random.random((UNIFORMS_A_JUMP, jumps.sum()))).T
    return tries


def polished(
    space: StateSpace,
    score: Score,
    points: np.ndarray,
    polishing: Polishing,
    random: np.random.Generator,
    budget: Budget,
) -> np.ndarray:
    """Raise the score of each of `points[points, coordinates]` by random local search, and return where they end.

    With an exact score, none ends lower than it began.
    """
    count, coordinates = points.shape
    gained = np.zeros(points.shape)  # the sum of the moves that raised the score lately
    for size in np.geomspace(polishing.first_size, polishing.last_size, polishing.generations):
        if budget.must_stop() or not count:
            break
        tries = _tries(space, np.tile(points, (polishing.tries, 1)), size, random).reshape(-1, count, coordinates)
        tries[1 : 1 + len(_ONWARD)] = points + _ONWARD[:, None, None] * gained
        tries = space.inside(tries.reshape(-1, coordinates)).reshape(tries.shape)
        tries[0] = points

        values = score(space.states(tries.reshape(-1, coordinates))).reshape(-1, count)
        is_gain = (values > values[0] * (1 + _ROUNDING)) & (values[0] > -np.inf)
        gained = (gained + ((tries - points) * is_gain[..., None]).sum(0)) / 2
        points = tries[np.where(is_gain, values, -np.inf).argmax(0), np.arange(count)]
    return points
