"""States to start a search from."""

import numpy as np

from predthresh_jax._maximize.search.walk import Moves
from predthresh_jax._problem.spec import Spec

_ALIKE = np.linspace(-1.6, 1.6, 33)  # standard errors from break-even. A cell on its own loses most at about 0.75.
_FOLLOWING = {True: 0.9, False: 0.5}  # the part of the random starts that follow the covariates, by `increasing`


def alike_states(spec: Spec, moves: Moves) -> np.ndarray:
    """Every cell equally far from break-even, or at a bound. These are the worst for a rule that pools little."""
    near = moves.break_even.T + _ALIKE[:, None] * moves.noise.T
    return spec.convex_set().retract(np.vstack([near, moves.lower.T, moves.upper.T]))


def at_bounds(spec: Spec, moves: Moves, states: np.ndarray) -> np.ndarray:
    """Each risk at its bound on the same side of break-even."""
    return spec.convex_set().retract(np.where(states > moves.break_even.T, moves.upper.T, moves.lower.T))


def random_states(spec: Spec, moves: Moves, number: int, random: np.random.Generator) -> np.ndarray:
    """Each cell at a bound, near break-even, or anywhere, in proportions that vary by state."""
    region, shape = spec.convex_set(), (number, spec.cells)
    near = moves.break_even.T + moves.noise.T * random.normal(size=shape) * np.exp(random.normal(size=(number, 1)))
    anywhere = region.lower + (region.upper - region.lower) * random.random(shape)
    kind = (random.random((*shape, 1)) > random.dirichlet([0.7] * 4, (number, 1)).cumsum(-1)[..., :3]).sum(-1)
    states = np.choose(kind, [region.lower, region.upper, near, anywhere])
    # Many follow the covariates in a random direction, rising or folded, as a model's errors tend to.
    spread = spec.columns.std(0)
    scaled = (spec.columns - spec.columns.mean(0)) / np.where(spread > 0, spread, 1)
    direction = random.normal(size=(number, scaled.shape[1]))
    if spec.increasing:
        height = np.abs(direction) @ scaled.T
    else:
        height = np.abs(direction @ scaled.T + 2 * random.normal(size=(number, 1))) * random.choice(
            [-1, 1], (number, 1)
        )
    ordered = np.take_along_axis(np.sort(states), height.argsort().argsort(), 1)
    return region.retract(np.where(random.random((number, 1)) < _FOLLOWING[spec.increasing], ordered, states))
