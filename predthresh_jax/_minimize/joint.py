"""Search a predictor's parameters and the thresholds together."""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import optax

from predthresh_jax._common import checks
from predthresh_jax._common.placement import Work
from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.effort import SEARCH_OF_THE_SET, TUNING_ROUND
from predthresh_jax._devices.runtime import Runtime, padded
from predthresh_jax._devices.settings import Settings
from predthresh_jax._errors import InputError
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._evaluate.samplers.base import Draws
from predthresh_jax._maximize.choose import nature_for
from predthresh_jax._maximize.nature import Nature
from predthresh_jax._maximize.on_grid import GridNature
from predthresh_jax._minimize.candidates import threshold_span
from predthresh_jax._minimize.descent import Descent, descent_of
from predthresh_jax._minimize.game import CHOICE_CUT_SHORT, Choice, play
from predthresh_jax._minimize.smoothed import Setting, SmoothedRegrets, Tuned, samples_in
from predthresh_jax._minimize.thresholds import (
    ROUNDS,
    search,
    search_from,
    short_descent,
    usual_descent,
)
from predthresh_jax._predictors.averages import Cell, Kernel
from predthresh_jax._predictors.base import Predictor, Tuning, tuning_of
from predthresh_jax._problem.spec import Spec
from predthresh_jax._states.state_list import StateList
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
_RIVAL_WEIGHT = 1  # of each rival's part of the budget
_TUNING_WEIGHT = 1  # of the part that tunes the parameters
_TUNED_WEIGHT = 2  # of the part that then searches the thresholds
_NEIGHBOUR_WEIGHT = 0.2  # in the kernel that a search starts from, for each step between two cells
_MOST_BORROWED = 2  # observations that it takes from a typical neighbour, since more would bias a large cell


class _TunedRule(NamedTuple):
    params: PyTree
    thresholds: np.ndarray
    evaluator: Evaluator


class _JointPlanner:
    def __init__(self, evaluator: Evaluator, tuning: Tuning, descent: Descent, states: StateList) -> None:
        self.evaluator = evaluator
        self.spec = evaluator.spec
        self.states = states
        self.tuning = tuning
        self.descent = descent
        self.span = np.ptp(threshold_span(self.spec))
        self.random = np.random.default_rng(evaluator.settings.seed)
        self.best = self.latest = _TunedRule(tuning.params, self.spec.default_thresholds, evaluator)
        self.guards = states[self.random.permutation(len(states))[:_GUARDS]]
        self.traces: list[np.ndarray] = []

    def _rule(self, params: PyTree, thresholds: np.ndarray) -> _TunedRule:
        evaluator = Evaluator.build(self.spec, self.tuning.predictor(params), self.evaluator.settings)
        return _TunedRule(params, thresholds.astype(float).clip(0, self.spec.highest_threshold), evaluator)

    def _values(self, rule: _TunedRule) -> np.ndarray:
        return rule.evaluator.values(self.states, rule.thresholds, _COMPARING)

    def value(self, rule: _TunedRule) -> float:
        return float(self._values(rule).max())

    def hardest(self) -> StateList:
        return self.guards[: _GUARDS // 2] + self.states[np.argsort(-self._values(self.best))[: _GUARDS // 2]]

    def add(self, states: StateList) -> None:
        self.states = (self.states + states).unique()
        values = self._values(self.latest)
        least = self.value(self.best)
        self.guards = (self.states[np.argsort(-values)[: _GUARDS // _ROUNDS]] + self.guards)[:_GUARDS]
        if values.max() < least:
            self.best = self.latest
        elif values.max() > _ASTRAY * least:
            self.latest = self.best

    def choose(self) -> tuple[_TunedRule, float]:
        """The first round ranges widely, and later ones stay near the latest rule."""
        restarts = self.descent.restarts
        is_first = not self.traces
        values = self._values(self.latest)
        # Mostly the states that hurt now, and some that hurt a little less.
        order = np.argsort(-values * self.random.uniform(0.3 if is_first else 0.8, 1, len(values)))
        chosen = (self.guards + self.states[order])[:_STATES]
        risks, sampled = (padded(each, _STATES) for each in (chosen.risks.T, chosen.sampled.T))
        samples = samples_in(self.evaluator, sampled, stream=_FIRST_STREAM + len(self.traces))
        spread = np.append(0, np.geomspace(0.02, 0.1, restarts - 1)) * (1 if is_first else 0.2)

        def scatter(leaf: np.ndarray) -> np.ndarray:
            return leaf + spread.reshape(-1, *[1] * leaf.ndim) * self.random.normal(size=(restarts, *leaf.shape))

        fits = restarts * self.descent.steps * _ROUNDS * samples.frequencies[0].size
        runtime = self.evaluator.runtime.placed(Work(fits * self.evaluator.sampler.fitter.cost))
        ends, trace = self.descent.run(
            runtime,
            SmoothedRegrets(restarts, runtime.on_cpu, math.inf if runtime.on_cpu else runtime.room),
            data=Setting(self.tuning.fit, self.evaluator.stakes, self.span, risks, samples, self.tuning.dice),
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
    weight = min(_NEIGHBOUR_WEIGHT, _MOST_BORROWED / typical)
    ranks = ranks_of(spec.columns)
    return Kernel(weight ** sum(np.abs(rank[:, None] - rank) for rank in ranks.T))


def _first_states(rival: Nature, seed: int) -> StateList:
    """Those that hurt a rule that is not tuned, and many others."""
    if isinstance(rival, GridNature):
        return rival.known_states + StateList.of(rival.sweeper.grid.random_states(4 * _STATES, seed))
    if rival.over == "grid":
        return rival.known_states
    space = rival.spec.space
    return rival.known_states + space.states(space.starts(4 * _STATES, np.random.default_rng(seed)))


def _tuned(first: Evaluator, tuning: Tuning, descent: Descent, rival: Nature, budget: Budget) -> _JointPlanner:
    """The planner after its rounds."""
    spec = first.spec
    rounds = _SIMULATED_ROUNDS if first.simulates else _ROUNDS

    def worst_states(rule: _TunedRule, claim: float) -> StateList:
        nature = nature_for(rule.evaluator, rival.over, budget, verdicts=0)
        return nature.worst_case(rule.thresholds, claim).states

    effort = first.settings.effort._replace(comparing_draws=TUNING_ROUND.comparing_draws)
    quick = Evaluator.build(spec, first.predictor, replace(first.settings, effort=effort))
    worst = worst_states(_TunedRule(tuning.params, spec.default_thresholds, quick), 0.0)
    planner = _JointPlanner(quick, tuning, descent, worst + _first_states(rival, first.settings.seed))
    play(
        planner,
        worst_states,
        slack=lambda claim: -np.inf,  # a descent makes no claim to be the best, so every round is played
        keep_going=lambda done: done < rounds and not budget.must_stop(),
    )
    return planner


def search_both(
    spec: Spec, start: Predictor | None, settings: Settings, descent: Descent, over: Over, budget: Budget
) -> list[Choice]:
    """The tuned rule, and then its rivals: searched thresholds for the user's start, and for `Cell()` if a kernel."""
    predictor = neighbour_kernel(spec) if start is None else start
    with Runtime(settings.dtype).scope():
        tuning = tuning_of(predictor, spec)
    if tuning is None:
        raise InputError(
            f"predictor is {checks.show(predictor)}, which has no parameters to search. Give a Kernel to start "
            "from, Parametric(function, params), Randomised(predictor, width), or None. A model on the host cannot "
            "be tuned. search_thresholds tunes the thresholds alone."
        )
    if over == "set":
        settings = replace(settings, effort=SEARCH_OF_THE_SET)
    first = Evaluator.build(spec, predictor, settings)
    nature_for(first, over, budget)  # refuses what is too large, before any work

    plain: list[Predictor] = [Cell()] if isinstance(predictor, Kernel) else []
    if start is not None:
        plain.append(start)
    budget = budget.start()
    parts = budget.divide([*[_RIVAL_WEIGHT] * len(plain), _TUNING_WEIGHT, _TUNED_WEIGHT])
    rivals = [
        search(nature_for(Evaluator.build(spec, each, settings), over, next(parts)), usual_descent()) for each in plain
    ]
    planner = _tuned(first, tuning, descent, rivals[0].nature, next(parts))
    nature = nature_for(Evaluator.build(spec, planner.best.evaluator.predictor, settings), over, next(parts))
    nature.learn(planner.hardest())
    rounds = _SIMULATED_ROUNDS if first.simulates else ROUNDS
    tuned = search_from(nature, [planner.best.thresholds], short_descent(), rounds)
    choices = [tuned._replace(trace=np.concatenate(planner.traces)), *rivals]
    if not budget.was_cut_short:
        return choices
    return [choice._replace(notes=(*choice.notes, budget.note(CHOICE_CUT_SHORT, may_vary=True))) for choice in choices]
