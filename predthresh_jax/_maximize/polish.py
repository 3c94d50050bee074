"""Raise the rule's own regret by random moves. The host proposes a generation, and the evaluator scores it at once.

It needs no program of its own, so it serves every sampler and every predictor, and costs no compiling.
"""

from typing import NamedTuple

import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._evaluate.samplers.base import Draws
from predthresh_jax._problem.space import StateSpace
from predthresh_jax.kernels._moves import UNIFORMS_A_JUMP, Box, jumped

_JUMPING = 0.5  # the part of the moves that are jumps, while moves are large
_LARGE = 0.2  # the size from which they are
_FOLLOWING = 4  # tries that go on along the last generation's gains
_SIZE_RANGE = 30  # a move is up to this many times smaller than its generation's size


class Polishing(NamedTuple):
    generations: int
    tries: int  # for each point in a generation, the first of which is to stay
    first_size: float  # of the moves, in each coordinate's scale
    last_size: float
    draws: int = 0  # for each generation of a simulation


NEARBY = Polishing(generations=10, tries=32, first_size=0.1, last_size=0.005)  # to reach the nearest maximum


def _moves(box: Box, points: np.ndarray, size: float, random: np.random.Generator) -> np.ndarray:
    """Each point moves its free coordinates, or a few of any, or else all those on one side of a level alike."""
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
    tries = points + _moves(space.box, points, size, random)
    jumps = random.random(len(points)) < _JUMPING * min(size / _LARGE, 1)
    tries[jumps] = jumped(space.box, points[jumps].T, random.random((UNIFORMS_A_JUMP, jumps.sum()))).T
    return tries


def polished(
    evaluator: Evaluator,
    thresholds: np.ndarray,
    points: np.ndarray,
    polishing: Polishing,
    random: np.random.Generator,
    budget: Budget,
) -> np.ndarray:
    """Where `points[points, coordinates]` end. With exact values, none ends lower than it began."""
    space, rows = evaluator.spec.space, np.arange(len(points))
    gained = np.zeros(points.shape)  # the sum of the moves that raised regret lately
    for size in np.geomspace(polishing.first_size, polishing.last_size, polishing.generations):
        if budget.is_spent or not len(points):
            break
        tries = _tries(space, np.tile(points, (polishing.tries, 1)), size, random).reshape(-1, *points.shape)
        tries[1 : 1 + _FOLLOWING] = points + gained * 2.0 ** np.arange(1, 1 - _FOLLOWING, -1)[:, None, None]
        tries = space.inside(tries.reshape(-1, points.shape[1])).reshape(tries.shape)
        tries[0] = points

        draws = Draws.new(polishing.draws, random) if polishing.draws else None
        values = evaluator.values(space.states(tries.reshape(-1, points.shape[1])), thresholds, draws)
        values = np.round(values / evaluator.resolution).reshape(polishing.tries, -1)
        is_gain = values > values[0]
        gained = gained / 2 + ((tries - points) * is_gain[..., None]).sum(0) / 2
        points = tries[values.argmax(0), rows]
    return points
