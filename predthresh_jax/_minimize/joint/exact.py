"""Tune a predictor's parameters and the thresholds by exact gradients, where every sample can be listed.

It is constraint generation: descend a smoothed maximum over a few states, add the rule's worst states, and repeat.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from predthresh_jax._common.placement import Work
from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.effort import TUNING_ROUND
from predthresh_jax._devices.progress import Progress
from predthresh_jax._devices.runtime import padded
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._maximize.choose import nature_for
from predthresh_jax._maximize.nature import Nature
from predthresh_jax._maximize.on_grid import GridNature
from predthresh_jax._minimize.candidates import threshold_span
from predthresh_jax._minimize.descent import Descent
from predthresh_jax._minimize.game import play
from predthresh_jax._minimize.joint.smoothed import Setting, SmoothedRegrets, Tuned, samples_in
from predthresh_jax._predictors.base import Predictor, Tuning
from predthresh_jax._states.state_list import StateList
from predthresh_jax._types import PyTree

RATE = 0.01  # the default optimiser's learning rate
_STATES = 192  # how many states the gradient sees
_GUARDS = 64  # how many of them are kept because they hurt earlier rules, so that a descent does not go back there
_ROUNDS = 8
_ASTRAY = 2  # a rule with more than this multiple of the best maximum regret is not the next round's start
_MOST_SAMPLES = 1 << 16
_MOST_CELLS_IN_THE_LIMIT = 6  # with unlimited data and more cells, so few states leave out too much of the set


class TunedRule(NamedTuple):
    """A tuned predictor and its thresholds, with the record of the tuning."""

    predictor: Predictor
    thresholds: np.ndarray
    hard_states: StateList  # the states in which it did worst
    trace: np.ndarray  # the objective, [steps, restarts]
    is_start: bool  # whether the parameters are still those that it began with
    notes: tuple[str, ...] = ()


class _Rule(NamedTuple):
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
        self.best = self.latest = _Rule(tuning.params, self.spec.default_thresholds, evaluator)
        self.guards = states[self.random.permutation(len(states))[:_GUARDS]]
        self.traces: list[np.ndarray] = []

    def _rule(self, params: PyTree, thresholds: np.ndarray) -> _Rule:
        evaluator = Evaluator.build(self.spec, self.tuning.predictor(params), self.evaluator.settings)
        return _Rule(params, thresholds.astype(float).clip(0, self.spec.highest_threshold), evaluator)

    def _values(self, rule: _Rule) -> np.ndarray:
        return rule.evaluator.values(self.states, rule.thresholds)

    def value(self, rule: _Rule) -> float:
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

    def choose(self) -> tuple[_Rule, float]:
        """Descend from random perturbations of the latest rule. Return the best result and its known worst regret."""
        restarts = self.descent.restarts
        is_first = not self.traces
        values = self._values(self.latest)
        # Mostly the states that hurt now, and some that hurt a little less.
        order = np.argsort(-values * self.random.uniform(0.3 if is_first else 0.8, 1, len(values)))
        chosen = (self.guards + self.states[order])[:_STATES]
        risks, sampled = (padded(each, _STATES) for each in (chosen.risks.T, chosen.sampled.T))
        samples = samples_in(self.evaluator, sampled)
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


def _first_states(rival: Nature, seed: int) -> StateList:
    """The states that tuning starts with: the worst ones found for an untuned `rival`, and many random ones."""
    if isinstance(rival, GridNature):
        return rival.known_states + StateList.of(rival.grid.random_states(4 * _STATES, seed))
    if rival.over == "grid":
        return rival.known_states
    space = rival.spec.space
    return rival.known_states + space.states(space.starts(4 * _STATES, np.random.default_rng(seed)))


def exact_work(evaluator: Evaluator, descent: Descent) -> float:
    """The cost of tuning by exact gradients, in linear fits. It is infinite where they do not apply."""
    spec = evaluator.spec
    if evaluator.simulates or evaluator.model.takes_seeds:
        return np.inf
    if spec.sizes is None:
        samples = _STATES if spec.cells <= _MOST_CELLS_IN_THE_LIMIT else np.inf
    elif spec.sizes.count_samples() <= _MOST_SAMPLES and evaluator.sampler.listed is not None:
        samples = spec.sizes.count_samples()
    else:
        return np.inf
    return _ROUNDS * descent.restarts * descent.steps * samples * evaluator.model.likely_cost


def tuned_exactly(
    first: Evaluator, tuning: Tuning, descent: Descent, rival: Nature, budget: Budget, bar: Progress
) -> TunedRule:
    """Tune the predictor of `first` and its thresholds by exact gradients, and return the best rule of any round.

    `rival` holds the worst states of an untuned rule, which the constraint generation starts from.
    """
    spec = first.spec
    work = exact_work(first, descent)

    def worst_states(rule: _Rule, claim: float) -> StateList:
        nature = nature_for(rule.evaluator, rival.over, budget, verdicts=0)
        return nature.worst_case(rule.thresholds, claim).states

    def keep_going(done: int) -> bool:
        bar.advance(bar.total / _ROUNDS)
        budget.spend(fits=work / _ROUNDS)
        return done < _ROUNDS and not budget.must_stop()

    effort = first.settings.effort._replace(comparing_draws=TUNING_ROUND.comparing_draws)
    quick = Evaluator.build(spec, first.predictor, replace(first.settings, effort=effort))
    worst = worst_states(_Rule(tuning.params, spec.default_thresholds, quick), 0.0)
    planner = _JointPlanner(quick, tuning, descent, worst + _first_states(rival, first.settings.seed))
    # A descent makes no claim to be the best, so every round is played.
    play(planner, worst_states, slack=lambda claim: -np.inf, keep_going=keep_going)
    best = planner.best
    trace = np.concatenate(planner.traces)
    return TunedRule(best.evaluator.predictor, best.thresholds, planner.hardest(), trace, best.params is tuning.params)
