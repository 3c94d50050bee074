"""Search a predictor's parameters and the thresholds together."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from predthresh_jax._errors import InputError
from predthresh_jax._problem import checks
from predthresh_jax._problem.models import Parametric, run
from predthresh_jax._problem.predictors import Kernel
from predthresh_jax._problem.problem import Problem
from predthresh_jax._solvers.annealing import anneal, checked_optimizer, schedule
from predthresh_jax._solvers.engine import Engine
from predthresh_jax._solvers.game import Nature, play
from predthresh_jax._solvers.results import Regret
from predthresh_jax._solvers.runtime import padded
from predthresh_jax._solvers.samplers.base import Draws, Limit
from predthresh_jax._solvers.samplers.exact import Exact
from predthresh_jax._solvers.samplers.listing import count_samples
from predthresh_jax._solvers.samplers.monte_carlo import MonteCarlo
from predthresh_jax._solvers.search import search_from, threshold_span
from predthresh_jax._solvers.settings import Settings
from predthresh_jax._solvers.sweep import spread_of_states
from predthresh_jax.kernels._arrays import total
from predthresh_jax.kernels._binomial import expect
from predthresh_jax.kernels._linear import fit_kernel
from predthresh_jax.kernels._regret import cell_regrets, smooth_decide

_STATES = 192  # that the gradient sees
_MOST_LISTED = 1 << 16  # samples; beyond that the gradient uses draws
_DRAWS = 256
_ROUNDS = 8
_KERNEL_SPEED = 8.0  # log weights move this much faster than thresholds


class _Rule(NamedTuple):
    params: Any
    thresholds: np.ndarray
    nature: Nature


def _kernel_fit(params: Array, frequencies: Array, weights: Array) -> Array:
    return fit_kernel(jax.nn.softmax(_KERNEL_SPEED * params), frequencies, weights)


def _user_fit(template: Partial, params: Any, frequencies: Array, weights: Array) -> tuple[Array, Array]:
    return run(Partial(template.func, (params,), *template.args[1:]), frequencies, weights)


def _smooth_regrets(data: tuple, parameters: tuple, width: Array) -> Array:
    fit, stakes, span, states, frequencies, weights, factors_of = data
    predictions, _ = run(Partial(fit, parameters[0]), frequencies, weights)
    cuts = span * parameters[1][:, None] - stakes.offsets
    chosen = smooth_decide(predictions[:, None], cuts[..., None], span * width)
    if factors_of is None:
        treated = chosen.reshape(*cuts.shape, states.shape[1], -1).mean(-1)
    else:
        treated = expect(chosen, factors_of)
    return total(cell_regrets(stakes, states, treated))


def _factors(factors_of: Callable, states: Array) -> tuple[Array, Array]:
    return factors_of(states)


class _Tuner:
    def __init__(self, first: Nature, optimizer: Any, restarts: int, steps: int) -> None:
        self.engine, self.descent = first.engine, (optimizer, restarts, steps)
        engine, predictor = self.engine, self.engine.predictor
        self.random, self.span = (
            np.random.default_rng(engine.settings.seed),
            np.ptp(threshold_span(engine.problem)),
        )
        if isinstance(predictor, Kernel):
            weights = predictor.weights / predictor.weights.max(1, keepdims=True)
            params, self.fit = np.log(weights + 0.01) / _KERNEL_SPEED, Partial(_kernel_fit)
        else:
            params = predictor.params  # type: ignore[attr-defined]
            self.fit = Partial(_user_fit, engine.sampler.fitter.model.fit)
        self.best = self.latest = _Rule(params, engine.problem._best_thresholds, first)
        self.states = np.vstack([first(self.best.thresholds), spread_of_states(engine, 4 * _STATES)])
        self.traces: list[np.ndarray] = []

    def _rule(self, params: Any, thresholds: np.ndarray) -> _Rule:
        engine, predictor = self.engine, self.engine.predictor
        if isinstance(predictor, Kernel):
            weights = np.exp(_KERNEL_SPEED * (params - params.max(1, keepdims=True)).astype(float))
            tuned: Any = Kernel(weights / weights.sum(1, keepdims=True))
        else:
            tuned = replace(predictor, params=params)  # type: ignore[type-var]
        thresholds = thresholds.astype(float).clip(0, engine.problem._highest_threshold)
        return _Rule(params, thresholds, Nature(engine.with_predictor(tuned)))

    def _samples(self, states: np.ndarray) -> tuple:
        """Frequencies and weights to fit, and the factors that average over them (None for a plain mean)."""
        engine, sampler = self.engine, self.engine.sampler
        weights = engine.problem._fit_weights[:, None]
        if isinstance(sampler, Limit):
            return states, weights, None
        if isinstance(sampler, Exact) and count_samples(engine.problem) <= _MOST_LISTED:
            listing = sampler.listing
            factors = engine.runtime.run_once(_factors, (), listing.factors(), states)
            return listing.frequencies(), listing.sizes.astype(float), factors
        simulation = MonteCarlo(engine.problem, sampler.fitter, engine.settings)
        frequencies, sizes, *_ = simulation.samples(states, Draws(_DRAWS, 1000 + len(self.traces), common=False))
        return (
            frequencies.reshape(len(states), -1),
            sizes.reshape(len(states), -1) if simulation.is_random else weights,
            None,
        )

    def _values(self, rule: _Rule) -> np.ndarray:
        return rule.nature.engine.values(self.states, rule.thresholds, Draws(4 * _DRAWS, 1))

    def value(self, rule: _Rule) -> float:
        return float(self._values(rule).max())

    def add(self, states: np.ndarray) -> None:
        self.states = np.unique(np.vstack([self.states, states]), axis=0)
        self.best = min(self.best, self.latest, key=self.value)

    def choose(self) -> tuple[_Rule, float]:
        (optimizer, restarts, steps), first = self.descent, not self.traces
        values = self._values(self.latest)
        value = max(float(values.max()), 1e3 * self.engine.quantum)
        # Mostly the states that hurt now, and some others that a large step could make hurt.
        order = np.argsort(-values * self.random.uniform(0.3 if first else 0.8, 1, len(values)))[:_STATES]
        states = padded(self.states[order].T, _STATES)
        spread = np.append(0, np.geomspace(0.02, 0.1, restarts - 1)) * (1 if first else 0.2)

        def scatter(leaf: np.ndarray) -> np.ndarray:
            return leaf + spread.reshape(-1, *[1] * leaf.ndim) * self.random.normal(size=(restarts, *leaf.shape))

        starts = jax.tree.map(scatter, (self.latest.params, self.latest.thresholds / self.span))
        data = (self.fit, self.engine.stakes, self.span, states, *self._samples(states))
        temperatures = schedule((0.03 if first else 0.01, 0.002), (value / 20, value / 100), steps)
        shared = (data, np.arange(_STATES) < len(order), value, temperatures)
        ends, trace = self.engine.runtime.run_once(anneal, (_smooth_regrets, optimizer), shared, starts)
        self.traces.append(trace)
        picks = [jax.tree.map(lambda leaf, i=i: leaf[i], ends) for i in range(restarts)]
        rules = [self._rule(params, self.span * thresholds) for params, thresholds in picks]
        self.latest = min(rules, key=self.value)
        return self.latest, self.value(self.latest)


def _first_kernel(problem: Problem) -> Kernel:
    """Some weight on each cell's neighbours."""
    covariates = problem.covariates.reshape(problem.cells, -1)
    ranks = np.stack([np.unique(column, return_inverse=True)[1] for column in covariates.T], 1)
    return Kernel(0.2 ** np.abs(ranks[:, None] - ranks).sum(-1))


def search_both(
    problem: Problem, predictor: Any, settings: Settings, optimizer: Any, restarts: int, steps: int
) -> Regret:
    predictor = _first_kernel(problem) if predictor is None else predictor
    if not (isinstance(predictor, Kernel) or type(predictor) is Parametric):
        raise InputError(
            f"predictor is {checks.show(predictor)}, which has no parameters to search. Give a Kernel to start "
            "from, Parametric(function, params), or None. search_thresholds tunes the thresholds alone."
        )
    if isinstance(predictor, Parametric):
        predictor = replace(predictor, params=jax.tree.map(lambda leaf: leaf.astype(float), predictor.params))
    optimizer = checked_optimizer(optimizer, 0.01, steps)
    tuner = _Tuner(Nature(Engine(problem, predictor, settings)), optimizer, restarts, steps)
    play(tuner, lambda rule, _: rule.nature(rule.thresholds), lambda claim: -1.0, lambda done: done < _ROUNDS)
    best = tuner.best
    thresholds, _ = search_from(best.nature, [best.thresholds], None, 4, 100)
    return best.nature.verdict(thresholds, trace=np.concatenate(tuner.traces))
