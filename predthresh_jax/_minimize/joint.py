"""Search a predictor's parameters and the thresholds together."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import optax

from predthresh_jax._devices import clock
from predthresh_jax._devices.runtime import Runtime, padded
from predthresh_jax._devices.settings import TIME_LIMIT, Effort, Settings
from predthresh_jax._errors import InputError
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._evaluate.samplers.base import Draws
from predthresh_jax._maximize.choose import nature_for
from predthresh_jax._maximize.nature import Nature
from predthresh_jax._maximize.on_grid import GridNature
from predthresh_jax._maximize.on_set import MOST_SEARCHED
from predthresh_jax._maximize.search.coordinates import Chart
from predthresh_jax._maximize.search.starts import random_states
from predthresh_jax._maximize.search.terrains import moves_of
from predthresh_jax._minimize.candidates import threshold_span
from predthresh_jax._minimize.descent import Descent, descent_of
from predthresh_jax._minimize.game import Choice, play
from predthresh_jax._minimize.smoothed import Setting, SmoothedRegrets, Tuned, samples_in
from predthresh_jax._minimize.thresholds import (
    ROUNDS,
    search,
    search_from,
    short_descent,
    usual_descent,
)
from predthresh_jax._problem import checks
from predthresh_jax._problem.predictors.averages import Cell, Kernel
from predthresh_jax._problem.predictors.base import Predictor, Tuning, tuning_of
from predthresh_jax._problem.spec import Spec
from predthresh_jax._types import Over, PyTree
from predthresh_jax.kernels._links import ranks_of

_RATE = 0.01  # of the default optimiser
_STATES = 192  # that the gradient sees
_GUARDS = 64  # of them, which hurt earlier rules and so keep a descent from going that way again
_FIRST_STREAM = 1000  # each round has its own draws, from this stream on
_COMPARING = Draws(1024, stream=1)  # for telling rules apart
_ROUNDS = 8
_ASTRAY = 2  # times the best regret: the next round does not start from a rule that loses more
_SIMULATED_ROUNDS = 5  # of tuning and then of the search for thresholds, which by simulation never settle
_IN_A_ROUND = Effort(search_work=2.5e7, search_draws=2048)  # for nature, whose answers there only guide the descent
_TIME_PART = 0.25  # of the time limit: for each search of thresholds, and for the rounds
_NEIGHBOUR_WEIGHT = 0.2  # in the kernel that a search starts from, for each step between two cells
_MOST_BORROWED = 2  # observations that it takes from a typical neighbour, since more would bias a large cell


class _Rule(NamedTuple):
    params: PyTree
    thresholds: np.ndarray
    evaluator: Evaluator


class _JointPlanner:
    def __init__(self, evaluator: Evaluator, tuning: Tuning, descent: Descent, states: np.ndarray) -> None:
        self.evaluator, self.spec, self.states = evaluator, evaluator.spec, states
        self.tuning, self.descent, self.span = tuning, descent, np.ptp(threshold_span(self.spec))
        self.random = np.random.default_rng(evaluator.settings.seed)
        self.best = self.latest = _Rule(tuning.params, self.spec.default_thresholds, evaluator)
        self.guards = states[self.random.permutation(len(states))[:_GUARDS]]
        self.traces: list[np.ndarray] = []

    def _rule(self, params: PyTree, thresholds: np.ndarray) -> _Rule:
        evaluator = Evaluator.build(self.spec, self.tuning.predictor(params), self.evaluator.settings)
        return _Rule(params, thresholds.astype(float).clip(0, self.spec.highest_threshold), evaluator)

    def _values(self, rule: _Rule) -> np.ndarray:
        return rule.evaluator.values(self.states, rule.thresholds, _COMPARING)

    def value(self, rule: _Rule) -> float:
        return float(self._values(rule).max())

    def hardest(self) -> np.ndarray:
        return np.vstack(
            [self.guards[: _GUARDS // 2], self.states[np.argsort(-self._values(self.best))[: _GUARDS // 2]]]
        )

    def add(self, states: np.ndarray) -> None:
        self.states = np.unique(np.vstack([self.states, states]), axis=0)
        values, least = self._values(self.latest), self.value(self.best)
        self.guards = np.vstack([self.states[np.argsort(-values)[: _GUARDS // _ROUNDS]], self.guards])[:_GUARDS]
        if values.max() < least:
            self.best = self.latest
        elif values.max() > _ASTRAY * least:
            self.latest = self.best

    def choose(self) -> tuple[_Rule, float]:
        """The first round ranges widely, and later ones stay near the latest rule."""
        restarts, is_first, values = self.descent.restarts, not self.traces, self._values(self.latest)
        # Mostly the states that hurt now, and some that hurt a little less.
        order = np.argsort(-values * self.random.uniform(0.3 if is_first else 0.8, 1, len(values)))
        chosen = np.vstack([self.guards, self.states[order]])[:_STATES]
        risks, sampled = (padded(each, _STATES) for each in (chosen.T[: self.spec.cells], chosen.T[-self.spec.cells :]))
        samples = samples_in(self.evaluator, sampled, stream=_FIRST_STREAM + len(self.traces))
        spread = np.append(0, np.geomspace(0.02, 0.1, restarts - 1)) * (1 if is_first else 0.2)

        def scatter(leaf: np.ndarray) -> np.ndarray:
            return leaf + spread.reshape(-1, *[1] * leaf.ndim) * self.random.normal(size=(restarts, *leaf.shape))

        ends, trace = self.descent.run(
            self.evaluator.runtime,
            SmoothedRegrets(restarts, on_cpu=self.evaluator.runtime.on_cpu),
            data=Setting(self.tuning.fit, self.evaluator.stakes, self.span, risks, samples),
            starts=jax.tree.map(scatter, Tuned(self.latest.params, self.latest.thresholds / self.span)),
            present=np.arange(_STATES) < len(chosen),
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
    typical = 1 if spec.sizes is None else max(spec.fit_weights.mean(), 1)
    weight, ranks = min(_NEIGHBOUR_WEIGHT, _MOST_BORROWED / typical), ranks_of(spec.columns)
    return Kernel(weight ** sum(np.abs(rank[:, None] - rank) for rank in ranks.T))


def _tuned(
    first: Evaluator, tuning: Tuning, descent: Descent, rival: Nature, nature_of: Callable[[Evaluator], Nature]
) -> Choice:
    """`rival` has found the worst states of a rule that is not tuned."""
    spec, settings, deadline = first.spec, first.settings, clock.now() + rival.seconds
    random = np.random.default_rng(settings.seed)
    if isinstance(rival, GridNature):
        states = rival.sweeper.grid.random_states(4 * _STATES, settings.seed)
    elif rival.over == "grid":
        states = rival.known_states
    elif spec.is_plain:
        states = random_states(spec, moves_of(spec), 4 * _STATES, random)
    else:
        states = (chart := Chart(spec)).states(chart.starts(4 * _STATES, random))
    effort = replace(_IN_A_ROUND, most_listed=settings.effort.most_listed)
    quick = Evaluator.build(spec, first.predictor, replace(settings, effort=effort))
    worst = nature_of(quick).worst_case(spec.default_thresholds, 0.0).states
    planner = _JointPlanner(quick, tuning, descent, np.vstack([worst, rival.known_states, states]))
    play(
        planner,
        worst_states=lambda rule, claim: nature_of(rule.evaluator).worst_case(rule.thresholds, claim).states,
        slack=lambda claim: -np.inf,  # a descent makes no claim to be the best, so every round is played
        keep_going=lambda done: done < (_SIMULATED_ROUNDS if first.simulates else _ROUNDS) and clock.now() < deadline,
    )
    nature = nature_of(Evaluator.build(spec, planner.best.evaluator.predictor, settings))
    rounds = _SIMULATED_ROUNDS if first.simulates else ROUNDS
    choice = search_from(nature, [planner.best.thresholds], short_descent(), rounds, planner.hardest())
    return choice._replace(trace=np.concatenate(planner.traces))


def search_both(
    spec: Spec, start: Predictor | None, settings: Settings, descent: Descent, over: Over, time_limit: float | None
) -> list[Choice]:
    """The tuned rule, and then its rivals: searched thresholds for the user's start, and for `Cell()` if a kernel."""
    predictor = neighbour_kernel(spec) if start is None else start
    with Runtime(settings.dtype).scope():
        tuning = tuning_of(predictor, spec)
    if tuning is None:
        raise InputError(
            f"predictor is {checks.show(predictor)}, which has no parameters to search. Give a Kernel to start "
            "from, Parametric(function, params), or None. search_thresholds tunes the thresholds alone."
        )
    if over == "set":
        time_limit = _TIME_PART * (TIME_LIMIT if time_limit is None else checks.positive("time_limit", time_limit))
        settings = replace(settings, effort=replace(settings.effort, most_listed=MOST_SEARCHED))

    def nature_of(evaluator: Evaluator) -> Nature:
        return nature_for(evaluator, over, time_limit)

    first = Evaluator.build(spec, predictor, settings)
    nature_of(first)  # refuses what is too large, before any work
    plain = [Cell()] * isinstance(predictor, Kernel) + [predictor] * (start is not None)
    rivals = [search(nature_of(Evaluator.build(spec, each, settings)), usual_descent()) for each in plain]
    return [_tuned(first, tuning, descent, rivals[0].nature, nature_of), *rivals]
