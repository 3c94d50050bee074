"""Quick ways to choose a predictor's thresholds: at break-even, one for all cells, and one for each.

A screening chooses them against the states that a search starts from, and shows that most models cannot win. Short
games choose them against nature, by a few rounds of constraint generation.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.effort import SCREENING
from predthresh_jax._devices.settings import Settings
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._evaluate.samplers.own_counts import cells_stand_apart
from predthresh_jax._maximize.nature import Nature
from predthresh_jax._maximize.on_set import SetNature
from predthresh_jax._maximize.worst_case import WorstCase
from predthresh_jax._minimize.candidates import best_candidates, candidates_of, fine_candidates
from predthresh_jax._minimize.game import Choice, play
from predthresh_jax._minimize.improving import ImprovingPlanner
from predthresh_jax._minimize.tournament.rival import Rival
from predthresh_jax._predictors.base import Predictor
from predthresh_jax._predictors.classifier import Classifier
from predthresh_jax._problem.spec import Spec
from predthresh_jax._states.state_list import StateList
from predthresh_jax._types import Way

WAYS: tuple[Way, ...] = ("default", "common", "searched")

_STATES = 128
_SCREENING_ROUNDS = 2
_ERRORS = 2  # standard errors by which a screened value may well be too high


class _GameLengths(NamedTuple):
    """The most rounds of constraint generation, for a common threshold and for one in each cell.

    Thresholds gain little after the first few.
    """

    common: int
    searched: int


class Screened(NamedTuple):
    least: float  # the least maximum regret in the screening states, among the thresholds that were found
    rivals: dict[Way, Rival]  # their values are lower bounds, and their thresholds were chosen in those states alone


def _ways_of(predictor: Predictor) -> tuple[Way, ...]:
    return WAYS[:1] if isinstance(predictor, Classifier) else WAYS  # it is the same at every threshold


def screening_states(spec: Spec, seed: int) -> StateList:
    return spec.space.states(spec.space.starts(_STATES, np.random.default_rng(seed))).unique()


def screen(spec: Spec, predictor: Predictor, settings: Settings, states: StateList) -> Screened:
    """Choose default, common and per-cell thresholds against fixed `states`, to see cheaply if a predictor can win."""
    quick = replace(settings, draws=settings.draws or SCREENING.reported_draws, effort=SCREENING)
    evaluator = Evaluator.build(spec, predictor, quick)
    shared = fine_candidates(spec)[0]
    candidates = np.sort(np.column_stack([spec.default_thresholds, np.tile(shared, (spec.cells, 1))]))
    planner = ImprovingPlanner(evaluator, candidates, states, spec.default_thresholds, least_gain=0.0)
    common = min((np.full(spec.cells, each) for each in shared), key=planner.value)
    planner.tried.append(planner.nearest(common))
    # Nature has no other states, and the planner improves its rule in every round.
    searched, _ = play(
        planner, lambda rule, claim: states, lambda claim: -np.inf, lambda done: done < _SCREENING_ROUNDS
    )

    rules: dict[Way, np.ndarray] = {"default": spec.default_thresholds, "common": common, "searched": searched}
    rivals = {}
    for way in _ways_of(predictor):
        thresholds = rules[way]
        worst = int(planner.values(planner.nearest(thresholds)).argmax())
        found = WorstCase.at(evaluator.evaluate(states[[worst]], thresholds), upper=spec.most_regret(thresholds))
        rivals[way] = Rival.of_verdict(evaluator, thresholds, found)
    seen = [rival.found.value - _ERRORS * rival.found.std_error for rival in rivals.values()]
    return Screened(min(planner.value(searched), *seen), rivals)


def _short_rounds(evaluator: Evaluator) -> _GameLengths:
    if evaluator.simulates and evaluator.model.is_slow:
        return _GameLengths(common=2, searched=3)
    if cells_stand_apart(evaluator.spec, evaluator.model):
        return _GameLengths(common=6, searched=12)
    return _GameLengths(common=6, searched=6)


def _thresholds_by_games(nature: Nature) -> dict[Way, np.ndarray]:
    """The default thresholds, the best common one, and one searched for each cell, starting from the other two."""
    from predthresh_jax._minimize.thresholds import search_from, short_descent  # imports optax

    def value(rule: np.ndarray) -> float:
        return nature.worst_case(rule).value

    default = nature.spec.default_thresholds
    value(default)
    if _ways_of(nature.evaluator.predictor) != WAYS:
        return {"default": default}
    rounds = _short_rounds(nature.evaluator)
    candidates = candidates_of(nature.spec, fine_candidates(nature.spec)[0])
    common = best_candidates(nature, candidates, common=True, rounds=rounds.common).thresholds
    searched = search_from(nature, [default, common], short_descent(), rounds.searched).thresholds
    # A short game can end above a simpler rule of its own kind.
    if not np.ptp(default):
        common = min(default, common, key=value)
    return {"default": default, "common": common, "searched": min(default, common, searched, key=value)}


def short_games(spec: Spec, predictor: Predictor, settings: Settings, budget: Budget) -> dict[Way, Rival]:
    """A predictor's rivals with default, common and per-cell thresholds, from a few rounds of constraint generation.

    Ways that choose the same thresholds share one rival.
    """
    nature = SetNature(Evaluator.build(spec, predictor, settings), budget, verdicts=0)
    rivals: dict[Way, Rival] = {}
    for way, thresholds in _thresholds_by_games(nature).items():
        if twins := [rival for rival in rivals.values() if (rival.thresholds == thresholds).all()]:
            rivals[way] = twins[0]
        else:
            rivals[way] = Rival.of_choice(Choice(nature, thresholds))
            rivals[way].may_hide = way == "searched"
    return rivals
