"""Over the whole set, unknown welfare may lie anywhere in its interval.

A search of the risks sees finitely many options for welfare, placed where they matter. Its worst states are
then refined with welfare free. Given the risks, each cell's welfare is a maximum in one dimension.
"""

import numpy as np

from predthresh_jax._problem.problem import Problem
from predthresh_jax._solvers.engine import Engine
from predthresh_jax.kernels._regret import option_regrets

_OPTIONS = 21  # added to the grid's for the search, and tried at once when refining
_REACH = 3  # standard errors about the allowed risks, within which break-even matters most
_SCANS = 8  # of `_OPTIONS` values each, so that no tooth of a discrete estimate is missed
_ZOOMS = 7  # each ten times finer, which ends just beside a tie
_MOVES = np.outer([-1, 1], np.geomspace(0.002, 1, 8)).ravel()  # of one risk, in standard errors
_ROUNDS = 2


def _errors(problem: Problem, risks: np.ndarray) -> np.ndarray:
    """About how far each cell's estimate may stray. In the limit only a wrong model moves it."""
    if problem.sample is None:
        return np.full(problem.cells, 0.1)
    sizes = np.maximum(problem._fit_weights, 1)
    return np.sqrt(risks * (1 - risks) / sizes) + 1 / sizes


def _between(problem: Problem, least: np.ndarray, most: np.ndarray, count: int = _OPTIONS) -> np.ndarray:
    """`[cells, count]` values of welfare in even steps, kept within its interval."""
    low, high = problem.welfare.lower, problem.welfare.upper
    return np.linspace(np.clip(least, low, high), np.clip(most, low, high), count, axis=1)


def options_for_the_set(problem: Problem) -> np.ndarray:
    """The grid's welfare, and more values that put break-even near the allowed risks."""
    lower, upper = problem._risk_range
    near = _between(problem, 1 - upper - _REACH * _errors(problem, upper), 1 - lower + _REACH * _errors(problem, lower))
    return np.hstack([problem._stakes.intercept + 1, near])


def _regrets(engine: Engine, thresholds: np.ndarray, state: np.ndarray, options: np.ndarray) -> np.ndarray:
    """Each cell's part in regret, `[cells, options]`."""
    trial = engine.with_options(options)
    treated = trial.sampler.treat(state[:, None], trial.cuts(thresholds))
    return option_regrets(trial.stakes, state[:, None], treated)[..., 0].T


def _worst_welfare(engine: Engine, thresholds: np.ndarray, state: np.ndarray, known: np.ndarray) -> np.ndarray:
    """`[cells]`: scan the interval and the values near break-even, then zoom in on the worst of those and `known`."""
    problem, cells, reach = engine.problem, np.arange(len(state)), _REACH * _errors(engine.problem, state)
    everywhere = _between(problem, 0 * state, 0 * state + 1, _SCANS * _OPTIONS)
    near = _between(problem, 1 - state - reach, 1 - state + reach, _SCANS * _OPTIONS)
    options = np.hstack([known, everywhere, near])
    batches = np.array_split(options, 2 * _SCANS + 1, axis=1)
    values = np.hstack([_regrets(engine, thresholds, state, batch) for batch in batches])
    worst, most = options[cells, values.argmax(1)], values.max(1)
    step = np.maximum(everywhere[:, 1] - everywhere[:, 0], near[:, 1] - near[:, 0])
    for zoom in range(_ZOOMS):
        options = _between(problem, worst - step / 10**zoom, worst + step / 10**zoom)
        values = _regrets(engine, thresholds, state, options)
        worst = np.where(values.max(1) > most, options[cells, values.argmax(1)], worst)
        most = np.maximum(values.max(1), most)
    return worst


def refine_welfare(engine: Engine, thresholds: np.ndarray, state: np.ndarray) -> tuple[Engine, np.ndarray]:
    """A state at least as bad, and an engine that holds its worst welfare. Welfare and risks move in turn."""
    region, known = engine.problem._convex_set("This call"), engine.stakes.intercept + 1
    for _ in range(_ROUNDS):
        known = _worst_welfare(engine, thresholds, state, known)[:, None]
        fixed, errors = engine.with_options(known), _errors(engine.problem, state)
        for move in np.diag(errors):
            moved = np.vstack([state, region.retract(state + np.outer(_MOVES, move))])
            state = moved[fixed.values(moved, thresholds).argmax()]
    return engine.with_options(_worst_welfare(engine, thresholds, state, known)[:, None]), state
