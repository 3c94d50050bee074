"""Tune a predictor's parameters and the thresholds on simulated samples, at any size.

The restarts train side by side, each against its own pool. Between the stages a search looks for each rule's worst
states, and all the pools take them in.
"""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np

from predthresh_jax._devices.budget import FULL_SEARCH, Budget
from predthresh_jax._devices.effort import TUNING_ROUND
from predthresh_jax._devices.progress import Progress
from predthresh_jax._devices.threads import in_order
from predthresh_jax._evaluate.chunks import Grid
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._maximize.choose import grid_nature
from predthresh_jax._maximize.on_set import SetNature
from predthresh_jax._minimize.descent import Descent
from predthresh_jax._minimize.joint.exact import TunedRule
from predthresh_jax._minimize.joint.training import Trainer, plan_for
from predthresh_jax._states.state_list import StateList

_STAGES = (0.0, 0.4, 0.65, 0.85, 1.0)  # the boundaries of the stages, as fractions of the training
_SEARCHES_PART = 0.3  # the fraction of the budget for worst-case searches
_PLANNED_PART = 0.6  # a search plans for this fraction of its time, since a short one overruns its plan
_MOST_TIME = 2.0  # and is stopped at this multiple of its time
_GRID_SECONDS = 30.0  # the planned length of the training on a grid, which has no time limit
_TRAINING_WORK = 1.5  # a factor on the usual work for each second, since the restarts keep two cores busy
_HARD_STATES = 32  # how many states of the best restart's pool go on to the final worst-case search
_HURRIED = "The training took only {:,} of its {:,} planned descents, so the rule may be far from the best."


def _evaluator_of(trainer: Trainer, first: Evaluator, stage: int) -> Evaluator:
    """An evaluator of the trainer's current predictor, seeded apart from other stages and the final evaluation."""
    settings = first.settings
    effort = settings.effort._replace(comparing_draws=TUNING_ROUND.comparing_draws)
    settings = replace(settings, effort=effort, seed=settings.seed + 1 + stage)
    return Evaluator.build(first.spec, trainer.predictor, settings)


def _worst_states(evaluator: Evaluator, trainer: Trainer, grid: Grid | None, budget: Budget) -> StateList:
    if grid is not None:
        return grid_nature(evaluator).worst_case(trainer.thresholds, trainer.pool.regret).states
    planned = min(_PLANNED_PART * budget.seconds, FULL_SEARCH)
    budget = replace(budget.with_grace(_MOST_TIME), seconds=planned, is_limit=False)
    return SetNature(evaluator, budget, chooses=False, proves=False).judge(trainer.thresholds).states


def tuned_on_samples(first: Evaluator, descent: Descent, grid: Grid | None, budget: Budget, bar: Progress) -> TunedRule:
    """Tune the predictor of `first` and its thresholds by adversarial training, and return the best restart's rule.

    Nature's states come from `grid`, or from the whole set if that is None.
    """
    seconds = budget.seconds if grid is None else _GRID_SECONDS
    plan = plan_for(first, descent, _TRAINING_WORK * budget.planning((1 - _SEARCHES_PART) * seconds).work)
    trainers = [Trainer(first, plan, descent, grid, restart) for restart in range(descent.restarts)]
    threads = plan.runtime.workers(wanted=True)

    stages = list(itertools.pairwise(_STAGES))
    searches = [_SEARCHES_PART / len(stages) / len(trainers)] * len(trainers)
    parts = budget.divide([part for start, end in stages for part in [(end - start) * (1 - _SEARCHES_PART), *searches]])
    found = known = StateList.empty(first.spec.cells)
    for stage, (start, end) in enumerate(stages):
        for trainer in trainers:
            trainer.pool.learn(found)
        training = next(parts)
        for progress in training.paced(round(end * plan.rounds) - round(start * plan.rounds)):
            list(in_order(partial(Trainer.play_round, progress=start + progress * (end - start)), trainers, threads))
            training.spend(fits=plan.work_a_round)
            bar.advance(bar.total / plan.rounds)
        evaluators = [_evaluator_of(trainer, first, stage) for trainer in trainers]
        pairs = list(zip(evaluators, trainers, strict=True))
        found = StateList.joined(_worst_states(*pair, grid, next(parts)) for pair in pairs)
        known += found

    values = [evaluator.values(known, trainer.thresholds).max() for evaluator, trainer in pairs]
    best = trainers[int(np.argmin(values))]
    played = len(best.trace)
    return TunedRule(
        best.predictor,
        best.thresholds,
        hard_states=(best.pool.worst(_HARD_STATES) + found).unique(),
        trace=np.column_stack([np.ravel(trainer.trace) for trainer in trainers]),
        is_start=not played,
        notes=(budget.note(_HURRIED.format(played, plan.rounds)),) if played < plan.rounds / 2 else (),
    )
