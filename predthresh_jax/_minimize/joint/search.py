"""Tune a rule, and compare it with untuned predictors, so that the result is no worse than they are."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import optax

from predthresh_jax._common import checks
from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.effort import SEARCH_OF_THE_SET
from predthresh_jax._devices.progress import Progress
from predthresh_jax._devices.runtime import Runtime
from predthresh_jax._devices.settings import Settings
from predthresh_jax._errors import InputError, warn
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._maximize.choose import nature_for
from predthresh_jax._maximize.nature import Nature
from predthresh_jax._minimize.descent import descent_of
from predthresh_jax._minimize.game import CHOICE_CUT_SHORT, Choice
from predthresh_jax._minimize.joint.exact import RATE, TunedRule, exact_work, tuned_exactly
from predthresh_jax._minimize.joint.sampled import tuned_on_samples
from predthresh_jax._minimize.joint.training import default_optimizer
from predthresh_jax._minimize.thresholds import search, search_from, short_descent, usual_descent
from predthresh_jax._predictors.averages import Cell, Kernel
from predthresh_jax._predictors.base import Predictor, Tuning, tuning_of
from predthresh_jax._problem.spec import Spec
from predthresh_jax._states.state_list import StateList
from predthresh_jax._types import Over
from predthresh_jax.kernels._links import ranks_of

_NEIGHBOUR_WEIGHT = 0.2  # the starting kernel's weight falls by this factor with each step between two cells
_MOST_BORROWED = 2  # the most observations it borrows from a typical neighbour, since more would bias a large cell
_MOST_EXACT_WORK = 2e9  # linear fits: a model whose exact gradients would take longer is trained on samples
_HARD_STATES = 64  # how many of a rule's worst states the result keeps
_FAR_BEHIND = 2  # an untuned rule that loses this many times what the tuned one does would not win with more time

# The weights by which the steps divide the budget.
_RIVAL = 1  # for each untuned predictor
_TUNING = 9
_THRESHOLDS = 2  # for a last search of the thresholds, if regret is exact
_VERDICT = 3
_VERDICT_WORK = 0.5  # the fraction of the budget that the final worst-case search plans for, as in other calls

_SLOW_ON_THE_GRID = (
    "On the grid this search has no time limit, and it may take minutes. With over='set' it ends after about "
    "time_limit seconds, and judges the rule on the whole set."
)
_NOT_TUNED = "Tuning found no better rule than {}, with searched thresholds, so that is the rule returned."
_THE_START = "the predictor that it started from"


class Entrant(NamedTuple):
    """A rule, tuned or not, that the joint search may return, with its worst known states."""

    choice: Choice
    hard_states: StateList  # the worst for this rule among the states found so far, worst first
    least_regret: float  # its regret in the first of them, which is a lower bound on its maximum


def neighbour_kernel(spec: Spec) -> Kernel:
    """The default start of a joint search: a kernel whose weights fall geometrically with the steps between cells."""
    typical = 1 if spec.sizes is None else max(spec.fit_weights.mean(), 1)
    weight = min(_NEIGHBOUR_WEIGHT, _MOST_BORROWED / typical)
    ranks = ranks_of(spec.columns)
    return Kernel(weight ** sum(np.abs(rank[:, None] - rank) for rank in ranks.T))


def _checked_tuning(predictor: Predictor, spec: Spec, settings: Settings) -> Tuning:
    with Runtime(settings.dtype).scope():
        tuning = tuning_of(predictor, spec)
    if tuning is None:
        raise InputError(
            f"predictor is {checks.show(predictor)}, which has no parameters to search. Give a Kernel to start "
            "from, a Logit with a penalty, Parametric(function, params), Randomised(predictor, width), or None. A "
            "model on the host cannot be tuned. search_thresholds tunes the thresholds alone."
        )
    return tuning


def _polished(tuned: TunedRule, nature: Nature) -> Choice:
    """The tuned rule as a `Choice`, with its thresholds searched again unless regret is simulated and so noisy."""
    nature.learn(tuned.hard_states)
    thresholds = tuned.thresholds
    if not nature.evaluator.simulates:
        thresholds = search_from(nature, [thresholds], short_descent()).thresholds
    notes = (*tuned.notes, *[_NOT_TUNED.format(_THE_START)] * tuned.is_start)
    return Choice(nature, thresholds, notes, tuned.trace)


def _is_close(rival: Choice, tuned: Choice) -> bool:
    """Whether an untuned rule loses little enough, in the states found so far, to be a contender."""
    return rival.nature.known_worst(rival.thresholds) < _FAR_BEHIND * tuned.nature.known_worst(tuned.thresholds)


def _entrant(choice: Choice, known: StateList, over: Over, budget: Budget) -> Entrant:
    """Prepare a chosen rule for its final evaluation, with its worst states among its own and those `known`.

    Unless its worst case is certain already, it gets a new worst-case solver that had no part in choosing it.
    """
    nature = choice.nature
    known = (known + nature.known_states).unique()
    values = nature.evaluator.values(known, choice.thresholds)
    hard_states = known[np.argsort(-values, kind="stable")[:_HARD_STATES]]
    if not nature.is_certain_of(choice.thresholds):
        hurried = [nature.choosing.note(CHOICE_CUT_SHORT, may_vary=True)] * nature.choosing.was_cut_short
        choice = choice._replace(notes=(*choice.notes, *hurried))
        nature = nature_for(nature.evaluator, over, budget, chooses=False)
        nature.learn(hard_states)
    return Entrant(choice._replace(nature=nature), hard_states, float(values.max()))


def entrants_for(
    spec: Spec,
    start: Predictor | None,
    settings: Settings,
    over: Over,
    budget: Budget,
    *,
    optimizer: optax.GradientTransformation | None,
    restarts: int,
    steps: int,
) -> list[Entrant]:
    """Tune a predictor and its thresholds. Return that rule, followed by the untuned rules that it must beat.

    Those have searched thresholds. They are `Cell()` if a kernel is tuned, and `start` if the user gave one.
    """
    descent = descent_of(optimizer, rate=RATE, restarts=restarts, steps=steps)
    predictor = neighbour_kernel(spec) if start is None else start
    tuning = _checked_tuning(predictor, spec, settings)
    shows_bar = settings.progress
    settings = replace(settings, progress=False, effort=SEARCH_OF_THE_SET if over == "set" else settings.effort)
    first = Evaluator.build(spec, predictor, settings)
    grid = nature_for(first, over, budget).grid  # which refuses what is too large, before any work
    is_exact = exact_work(first, descent) <= _MOST_EXACT_WORK
    if over == "grid" and not is_exact:
        warn([_SLOW_ON_THE_GRID])

    def nature_of(predictor: Predictor, budget: Budget, verdicts: int = 1) -> Nature:
        return nature_for(Evaluator.build(spec, predictor, settings), over, budget, verdicts=verdicts)

    plain: dict[str, Predictor] = {"cell frequencies": Cell()} if isinstance(predictor, Kernel) else {}
    plain |= {} if start is None else {_THE_START: start}
    weights = [*[_RIVAL] * len(plain), _TUNING, *[_THRESHOLDS] * (not first.simulates), _VERDICT]
    budget = budget.start()
    parts = budget.divide(weights)
    with Progress(100, "%", shows_bar) as bar:
        rivals = []
        for name, each in plain.items():
            found = search(nature_of(each, next(parts)), usual_descent())
            rivals.append(found._replace(notes=(*found.notes, _NOT_TUNED.format(name))))
            bar.advance(0)
        tuning_budget = next(parts).watched()
        if is_exact:
            tuned = tuned_exactly(first, tuning, descent, rivals[0].nature, tuning_budget, bar)
        else:
            descent = descent._replace(optimizer=default_optimizer()) if optimizer is None else descent
            tuned = tuned_on_samples(first, descent, grid, tuning_budget, bar)
        choice = _polished(tuned, nature_of(tuned.predictor, next(parts), verdicts=0))

    # With many cells the clock usually ends a rival's search. So a rival either has no effect on the tuned rule and its
    # value, or the result says that time ran out. Exact tuning starts from a rival's states.
    influential = [rival for rival in rivals if is_exact or _is_close(rival, choice)]
    if tuning_budget.was_cut_short or any(rival.nature.budget.was_cut_short for rival in influential):
        note = budget.note(CHOICE_CUT_SHORT, may_vary=True)
        choice, *rivals = (each._replace(notes=(*each.notes, note)) for each in (choice, *rivals))
    known = StateList.joined(each.nature.known_states for each in (*influential, choice))
    # The other steps end early on an idle machine, so a verdict plans for more than the share that is kept for it.
    verdict = replace(budget.with_grace(_VERDICT / sum(weights)), seconds=_VERDICT_WORK * budget.seconds)
    verdict = replace(verdict, is_limit=False)
    return [_entrant(each, known, over, verdict) for each in (choice, *rivals)]
