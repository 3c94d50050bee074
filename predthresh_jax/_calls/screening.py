"""A quick look at a predictor in the states that a search starts from. It shows that most models cannot win."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from predthresh_jax._calls.reporting import result_of
from predthresh_jax._devices.settings import Settings
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._maximize.verdict import Verdict
from predthresh_jax._minimize.candidates import fine_candidates
from predthresh_jax._minimize.game import play
from predthresh_jax._minimize.improving import ImprovingPlanner
from predthresh_jax._predictors.base import Predictor
from predthresh_jax._problem.spec import Spec
from predthresh_jax._results.results import Regret
from predthresh_jax._states.state_list import StateList
from predthresh_jax._types import Way

_STATES = 128
_COMPARING_DRAWS = 256  # a whole block, so that the fresh draws need no other program
_REPORTED_DRAWS = 2048  # unless the user names a number
_ROUNDS = 2


class Screened(NamedTuple):
    least: float  # the least maximum regret on these states, of the thresholds that were found
    results: dict[Way, Regret]  # lower bounds, for thresholds that were chosen against these states alone


def telling_states(spec: Spec, seed: int) -> StateList:
    return spec.space.states(spec.space.starts(_STATES, np.random.default_rng(seed))).unique()


def screen(spec: Spec, predictor: Predictor, settings: Settings, states: StateList) -> Screened:
    quick = replace(settings, draws=settings.draws or _REPORTED_DRAWS, comparing_draws=_COMPARING_DRAWS)
    evaluator = Evaluator.build(spec, predictor, quick)
    shared = fine_candidates(spec)[0]
    candidates = np.sort(np.column_stack([spec.default_thresholds, np.tile(shared, (spec.cells, 1))]))
    planner = ImprovingPlanner(evaluator, candidates, states, spec.default_thresholds, least_gain=0.0)
    common = min((np.full(spec.cells, each) for each in shared), key=planner.value)
    planner.tried.append(planner.nearest(common))
    # Nature has no other states, and the planner improves its rule in every round.
    searched, _ = play(planner, lambda rule, claim: states, lambda claim: -np.inf, lambda done: done < _ROUNDS)

    rules: dict[Way, np.ndarray] = {"default": spec.default_thresholds, "common": common, "searched": searched}
    results = {}
    for way, thresholds in rules.items():
        worst = int(planner.values(planner.nearest(thresholds)).argmax())
        found = evaluator.evaluate(states[[worst]], thresholds)
        verdict = Verdict(found, upper=max(spec.most_regret(thresholds), found.value))
        results[way] = result_of(evaluator, thresholds, verdict, "set", ())
    return Screened(planner.value(searched), results)
