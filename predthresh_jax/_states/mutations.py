"""Hard states to train a rule on: a search's starting states and corners, and random mutations of them.

States are given in search coordinates, as arrays `[points, coordinates]`.
"""

import numpy as np

from predthresh_jax._states.space import StateSpace
from predthresh_jax.kernels._moves import UNIFORMS_A_JUMP, jumped

_MOVES = ("least", "greatest", "mix", "stretch", "bounds", "one side", "shift", "jump", "jump", "jump")
_STRETCH = 0.4  # the standard deviation of the log of the factor by which risks move away from break-even
_LONGEST_STRETCH = 4.0  # the log of a factor that sends most risks to their bounds
_SHIFT = 0.3  # the standard deviation, in standard errors, of a move of all risks alike
_FEWEST_STARTS = 32  # the fewest starting states that include every kind
_GENERATIONS = 6  # the most mutations in a row
_LAST_GENERATION = 0.3  # the chance of stopping before each mutation


def hard_points(space: StateSpace, number: int, random: np.random.Generator) -> np.ndarray:
    """The search coordinates of `number` states where rules tend to do badly: starting states and corners, shuffled."""
    half = -(-number // 2)
    kinds = [space.starts(max(half, _FEWEST_STARTS), random), space.corners(half, random)]
    points = np.vstack([np.resize(random.permutation(each), (half, each.shape[1])) for each in kinds])
    return random.permutation(points)[:number]


def mutations(space: StateSpace, parents: np.ndarray, mates: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """One child of each parent state, in search coordinates, by a random mutation or a crossover with its mate."""
    number = len(parents)
    centre = space.box.centre.T
    part = random.random((number, 1))
    normal = random.normal(size=(number, 1))
    kinds = random.choice(_MOVES, (number, 1))
    is_on_side = (parents > centre) == (part < 0.5)
    log_factor = np.select(
        [kinds == "stretch", kinds == "bounds", kinds == "one side"],
        [_STRETCH * normal, _LONGEST_STRETCH * part, normal * is_on_side],
    )
    moves = {
        "least": np.minimum(parents, mates),
        "greatest": np.maximum(parents, mates),
        "mix": parents + part * (mates - parents),
        "shift": parents + _SHIFT * normal * space.box.scale.T,
        "jump": jumped(space.box, parents.T, random.random((UNIFORMS_A_JUMP, number))).T,
    }
    stretched = centre + (parents - centre) * np.exp(log_factor)
    return space.inside(np.select([kinds == kind for kind in moves], list(moves.values()), stretched))


def varied_points(space: StateSpace, number: int, random: np.random.Generator) -> np.ndarray:
    """The search coordinates of `number` hard states, each after a random number of mutations, which may be none."""
    fresh = hard_points(space, number, random)
    points = fresh.copy()
    goes_on = np.arange(number)
    for _ in range(_GENERATIONS):
        goes_on = goes_on[random.random(len(goes_on)) > _LAST_GENERATION]
        if len(goes_on):
            points[goes_on] = mutations(space, points[goes_on], random.choice(fresh, len(goes_on)), random)
    return points
