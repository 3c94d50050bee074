"""Maximise regret over unknown welfare too, which over the whole set may lie anywhere in its interval.

A search of the risks sees finitely many options for welfare, placed where they matter. Its worst states are
then refined with welfare free. Given the risks, each cell's welfare is a maximum in one dimension.
"""

from functools import partial

import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._maximize.polish import NEARBY, polished
from predthresh_jax._problem.spec import Spec
from predthresh_jax._states.state_list import StateList

_OPTIONS = 21  # values of welfare that are added to the grid's for the search, and tried at once when refining
_REACH = 3  # standard errors around the allowed risks, within which break-even matters most
_SCANS = 8  # scans of `_OPTIONS` values each, enough to miss no peak of the sawtooth that a discrete estimate makes
_ZOOMS = 7  # refinements, each ten times finer, which end just beside a tie
_POLISHING = NEARBY._replace(first_size=1.0, last_size=0.02)
_ROUNDS = 2  # alternations between the risks and welfare


def _errors(spec: Spec, risks: np.ndarray) -> np.ndarray:
    """The rough size of the error in each cell's estimated risk. In the limit only a wrong model causes one."""
    if spec.sample is None:
        return np.full(spec.cells, 0.1)
    return spec.standard_errors(risks) + 1 / np.maximum(spec.fit_weights, 1)


def _between(spec: Spec, least: np.ndarray, most: np.ndarray, count: int = _OPTIONS) -> np.ndarray:
    """`[cells, count]` evenly spaced values of welfare from `least` to `most`, clipped to its allowed interval."""
    low, high = (1 + spec.stakes.intercept[:, [0, -1]].T).round(15)
    return np.linspace(np.clip(least, low, high), np.clip(most, low, high), count, axis=1)


def with_options_for_the_set(evaluator: Evaluator) -> Evaluator:
    """The evaluator with more values for unknown welfare: the grid's, and some that put break-even near the risks."""
    spec = evaluator.spec
    if spec.welfare_known:
        return evaluator
    lower, upper = spec.risk_range
    near = _between(spec, 1 - upper - _REACH * _errors(spec, upper), 1 - lower + _REACH * _errors(spec, lower))
    return evaluator.with_options(np.hstack([spec.stakes.intercept + 1, near]))


def _worst_welfare(evaluator: Evaluator, thresholds: np.ndarray, state: StateList, known: np.ndarray) -> np.ndarray:
    """The welfare of each cell that maximises regret in this state.

    It scans the allowed interval and the values near break-even, then zooms in on the worst of those and of `known`.
    """
    spec = evaluator.spec
    (risks,) = state.risks
    cells = np.arange(spec.cells)
    reach = _REACH * _errors(spec, risks)
    everywhere = _between(spec, np.zeros(spec.cells), np.ones(spec.cells), _SCANS * _OPTIONS)
    near = _between(spec, 1 - risks - reach, 1 - risks + reach, _SCANS * _OPTIONS)
    options = np.hstack([known, everywhere, near])
    batches = np.array_split(options, 2 * _SCANS + 1, axis=1)
    values = np.hstack([evaluator.with_options(batch).by_option(state, thresholds) for batch in batches])
    worst = options[cells, values.argmax(1)]
    most = values.max(1)
    step = np.maximum(everywhere[:, 1] - everywhere[:, 0], near[:, 1] - near[:, 0])
    for zoom in range(_ZOOMS):
        options = _between(spec, worst - step / 10**zoom, worst + step / 10**zoom)
        values = evaluator.with_options(options).by_option(state, thresholds)
        worst = np.where(values.max(1) > most, options[cells, values.argmax(1)], worst)
        most = np.maximum(values.max(1), most)
    return worst


def with_welfare_free(evaluator: Evaluator, thresholds: np.ndarray, state: StateList) -> tuple[Evaluator, StateList]:
    """Raise regret from `state` by optimising unknown welfare and the risks in turn.

    It returns an evaluator that holds the worst welfare found, and a state that is at least as bad.
    """
    if evaluator.spec.welfare_known or np.isinf(thresholds).all():  # fixed treatments lose most at an end
        return evaluator, state
    space = evaluator.spec.space
    random = np.random.default_rng(0)
    points = space.points_of(state)
    worst = _worst_welfare(evaluator, thresholds, state, evaluator.stakes.intercept + 1)[:, None]
    for _ in range(_ROUNDS if len(points) and not evaluator.sampler.has_noisy_ranks else 0):
        score = partial(evaluator.with_options(worst).values, thresholds=thresholds)
        points = polished(space, score, points, _POLISHING, random, Budget())
        state = space.states(points)
        worst = _worst_welfare(evaluator, thresholds, state, worst)[:, None]
    return evaluator.with_options(worst), state
