"""Search a predictor's parameters and the thresholds together."""

from typing import NamedTuple

import jax
import numpy as np
import optax
from jax import Array
from jax.tree_util import Partial

from predthresh_jax._devices.runtime import Runtime, padded
from predthresh_jax._devices.settings import Settings
from predthresh_jax._errors import InputError
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._evaluate.samplers.base import Draws
from predthresh_jax._evaluate.samplers.monte_carlo import MonteCarlo
from predthresh_jax._maximize.choose import grid_nature
from predthresh_jax._maximize.on_grid import GridNature
from predthresh_jax._minimize.descent import Descent, descent_of
from predthresh_jax._minimize.game import Choice, play
from predthresh_jax._minimize.thresholds import search_from, short_descent, threshold_span
from predthresh_jax._problem import checks
from predthresh_jax._problem.predictors.averages import Kernel
from predthresh_jax._problem.predictors.base import Predictor, Tuning, run, tuning_of
from predthresh_jax._problem.spec import Spec
from predthresh_jax._types import PyTree
from predthresh_jax.kernels._arrays import total
from predthresh_jax.kernels._binomial import expect
from predthresh_jax.kernels._links import ranks_of
from predthresh_jax.kernels._regret import cell_regrets, smooth_decide

_RATE = 0.01  # of the default optimiser
_STATES = 192  # that the gradient sees
_MOST_LISTED = 1 << 16  # samples; beyond that the gradient uses draws
_DRAWS = 256  # in each state, for the gradient
_FIRST_STREAM = 1000  # each round has its own draws, from this stream on
_COMPARING = Draws(1024, stream=1)  # for telling rules apart
_ROUNDS = 8
_NEIGHBOUR_WEIGHT = 0.2  # in the kernel that a search starts from, for each step between two cells


class _Rule(NamedTuple):
    params: PyTree
    thresholds: np.ndarray
    nature: GridNature


def _smooth_regrets(data: tuple, parameters: tuple, width: Array) -> Array:
    fit, stakes, span, states, frequencies, weights, factors = data
    predictions, _ = run(Partial(fit, parameters[0]), frequencies, weights)
    cuts = span * parameters[1][:, None] - stakes.offsets
    chosen = smooth_decide(predictions[:, None], cuts[..., None], span * width)
    treated = chosen.reshape(*cuts.shape, states.shape[1], -1).mean(-1) if factors is None else expect(chosen, factors)
    return total(cell_regrets(stakes, states, treated))


def _factors(factors_of: Partial, states: Array) -> tuple[Array, Array]:
    return factors_of(states)


class _JointPlanner:
    def __init__(self, first: GridNature, tuning: Tuning, descent: Descent) -> None:
        self.evaluator, self.spec, self.sweeper = first.evaluator, first.spec, first.sweeper
        self.tuning, self.descent, self.span = tuning, descent, np.ptp(threshold_span(first.spec))
        seed = self.evaluator.settings.seed
        self.random = np.random.default_rng(seed)
        self.best = self.latest = _Rule(tuning.params, self.spec.default_thresholds, first)
        worst = first.worst_case(self.best.thresholds).states
        self.states = np.vstack([worst, self.sweeper.grid.random_states(4 * _STATES, seed)])
        self.traces: list[np.ndarray] = []

    def _rule(self, params: PyTree, thresholds: np.ndarray) -> _Rule:
        evaluator = Evaluator.build(self.spec, self.tuning.predictor(params), self.evaluator.settings)
        thresholds = thresholds.astype(float).clip(0, self.spec.highest_threshold)
        return _Rule(params, thresholds, GridNature(evaluator, self.sweeper))

    def _samples(self, states: np.ndarray) -> tuple:
        """Frequencies and weights to fit, and the factors that average over them (None for a plain mean)."""
        spec, sampler, weights = self.spec, self.evaluator.sampler, self.spec.fit_weights[:, None]
        if spec.sizes is None:
            return states, weights, None
        if spec.sizes.count_samples() <= _MOST_LISTED and sampler.listed is not None:
            listing, _ = sampler.listed
            factors = sampler.runtime.run_once(_factors, (), listing.factors(), states)
            return listing.frequencies, listing.sizes.astype(float), factors
        simulation = MonteCarlo(spec, spec.sizes, sampler.fitter, self.evaluator.settings)
        drawn = simulation.samples(states, Draws(_DRAWS, _FIRST_STREAM + len(self.traces), common=False))
        sizes = weights if spec.sizes.is_fixed else drawn.sizes.reshape(spec.cells, -1)
        return drawn.frequencies.reshape(spec.cells, -1), sizes, None

    def _values(self, rule: _Rule) -> np.ndarray:
        return rule.nature.evaluator.values(self.states, rule.thresholds, _COMPARING)

    def value(self, rule: _Rule) -> float:
        return float(self._values(rule).max())

    def add(self, states: np.ndarray) -> None:
        self.states = np.unique(np.vstack([self.states, states]), axis=0)
        self.best = min(self.best, self.latest, key=self.value)

    def choose(self) -> tuple[_Rule, float]:
        """The first round ranges widely, and later ones stay near the latest rule."""
        restarts, is_first, values = self.descent.restarts, not self.traces, self._values(self.latest)
        # Mostly the states that hurt now, and some others that a large step could make hurt.
        order = np.argsort(-values * self.random.uniform(0.3 if is_first else 0.8, 1, len(values)))[:_STATES]
        states = padded(self.states[order].T, _STATES)
        spread = np.append(0, np.geomspace(0.02, 0.1, restarts - 1)) * (1 if is_first else 0.2)

        def scatter(leaf: np.ndarray) -> np.ndarray:
            return leaf + spread.reshape(-1, *[1] * leaf.ndim) * self.random.normal(size=(restarts, *leaf.shape))

        ends, trace = self.descent.run(
            self.evaluator.runtime,
            _smooth_regrets,
            data=(self.tuning.fit, self.evaluator.stakes, self.span, states, *self._samples(states)),
            starts=jax.tree.map(scatter, (self.latest.params, self.latest.thresholds / self.span)),
            present=np.arange(_STATES) < len(order),
            scale=max(float(values.max()), 1e3 * self.evaluator.resolution),
            widths=(0.03 if is_first else 0.01, 0.002),
            softness=(1 / 20, 1 / 100),
        )
        self.traces.append(trace)
        picks = [jax.tree.map(lambda leaf, i=i: leaf[i], ends) for i in range(restarts)]
        self.latest = min((self._rule(params, self.span * thresholds) for params, thresholds in picks), key=self.value)
        return self.latest, self.value(self.latest)


def joint_descent(optimizer: optax.GradientTransformation | None, *, restarts: int, steps: int) -> Descent:
    return descent_of(optimizer, rate=_RATE, restarts=restarts, steps=steps)


def neighbour_kernel(spec: Spec) -> Kernel:
    ranks = ranks_of(spec.columns)
    return Kernel(_NEIGHBOUR_WEIGHT ** sum(np.abs(rank[:, None] - rank) for rank in ranks.T))


def search_both(spec: Spec, predictor: Predictor, settings: Settings, descent: Descent) -> Choice:
    with Runtime(settings.dtype).scope():
        tuning = tuning_of(predictor, spec)
    if tuning is None:
        raise InputError(
            f"predictor is {checks.show(predictor)}, which has no parameters to search. Give a Kernel to start "
            "from, Parametric(function, params), or None. search_thresholds tunes the thresholds alone."
        )
    planner = _JointPlanner(grid_nature(Evaluator.build(spec, predictor, settings)), tuning, descent)
    play(
        planner,
        worst_states=lambda rule, claim: rule.nature.worst_case(rule.thresholds).states,
        slack=lambda claim: -np.inf,  # a descent makes no claim to be the best, so every round is played
        keep_going=lambda done: done < _ROUNDS,
    )
    choice = search_from(planner.best.nature, [planner.best.thresholds], short_descent())
    return choice._replace(trace=np.concatenate(planner.traces))
