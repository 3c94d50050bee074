"""A rule that competes to be the best over the whole set, with what is known so far of its maximum regret."""

import math
from dataclasses import replace

import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.settings import Settings
from predthresh_jax._evaluate.evaluator import Evaluation, Evaluator
from predthresh_jax._evaluate.samplers.base import Draws
from predthresh_jax._maximize.on_set import SetNature
from predthresh_jax._maximize.verdict import checked_bound, verdict_on
from predthresh_jax._minimize.block_rules import Guarantee
from predthresh_jax._predictors.averages import Cell
from predthresh_jax._predictors.base import Predictor, widths_of
from predthresh_jax._predictors.blocks import events_to_pass, single
from predthresh_jax._problem.spec import Spec
from predthresh_jax._rules.recipe import Recipe
from predthresh_jax._rules.rules import CutRule, FittedRule
from predthresh_jax._states.state_list import StateList

_HEATS = 3  # of a quick look, each with fewer states and more draws
_FEWEST_STATES = 24  # of a quick look, however slow the fit
_KEPT = 6  # one in so many states goes on to the next heat
_DRAWS = 32 * 2 ** np.array([0, 3, 4, 5, 6, 7, 8, 9])  # that a heat may have: one small block, or whole ones
_STREAM = 3  # and those after it: all rules see the same samples
_ERRORS = 4  # standard errors by which a quick look must pass a bar
_COMPARING_DRAWS = 2048
_FOLLOWERS = 4  # states of a quick look that later steps start from


class Rival:
    """`value` is the regret in the first of `states`. Until it `is_judged`, that is rough, and only ranks rules."""

    def __init__(self, spec: Spec, predictor: Predictor, thresholds: np.ndarray, settings: Settings) -> None:
        self.spec = spec
        self.predictor = predictor
        self.thresholds = thresholds
        self.settings = settings
        self.states = StateList.empty(spec.cells)
        self.value = self.std_error = 0.0
        self.upper = spec.most_regret(thresholds)
        self.upper_is_simulated = False
        self.is_judged = False
        self.worst: Evaluation | None = None  # after a full search
        self.notes: tuple[str, ...] = ()

    @classmethod
    def of_blocks(cls, spec: Spec, found: Guarantee, settings: Settings) -> "Rival":
        """Their proof is for the convex set that holds the states."""
        rival = cls(spec, found.rule, np.full(spec.cells, 0.5), settings)
        rival.upper = found.upper
        if spec.space.shape.contains(found.state[None])[0]:
            rival.states = StateList.of(found.state)
            rival.value = found.value
            rival.is_judged = found.is_attained
        return rival

    @property
    def rule(self) -> CutRule:
        sizes = self.spec.fit_weights
        if isinstance(self.predictor, CutRule):
            return self.predictor
        if isinstance(self.predictor, Cell) and sizes.all():
            needed = events_to_pass(self.thresholds, sizes).clip(0, sizes + 1)
            return CutRule(sizes, [single(cell, each) for cell, each in enumerate(needed)])
        return FittedRule(Recipe(self.spec, self.predictor, self.thresholds))

    @property
    def is_deterministic(self) -> bool:
        if isinstance(self.predictor, CutRule):
            return self.predictor.is_deterministic
        return widths_of(self.predictor) is None

    @property
    def hopeful_value(self) -> float:
        """What a verdict gave, or may well give."""
        return self.value if self.is_judged else self.value - self.std_error

    def loses_more_than(self, bar: float) -> bool:
        return self.value - _ERRORS * self.std_error > bar

    def look(self, states: StateList, bar: float, budget: Budget) -> None:
        """Race these states. It stops once the rule clearly loses more than `bar`."""
        evaluator = Evaluator.build(self.spec, self.predictor, replace(self.settings, most_listed=0))
        affordable = budget.work / _HEATS / evaluator.sampler.state_work(_DRAWS[0])
        states = self.states + states[:: math.ceil(len(states) / max(affordable, _FEWEST_STATES))]
        for heat in range(_HEATS):
            work = budget.work / _HEATS / len(states)
            draws = max((each for each in _DRAWS if evaluator.sampler.state_work(each) <= work), default=_DRAWS[0])
            values = evaluator.values(states, self.thresholds, Draws(int(draws), _STREAM + heat))
            order = np.argsort(-values, kind="stable")
            self.states = states[order[:_FOLLOWERS]]
            self.value = float(values.max())
            if not evaluator.simulates:
                return
            self.std_error = self.value / np.sqrt(draws)  # a loss's deviation is about its mean
            if self.loses_more_than(bar) or budget.must_stop():
                return
            states = states[order[: max(len(states) // _KEPT, 2)]]

    def _nature(self, budget: Budget, settings: Settings, proves: bool) -> SetNature:
        evaluator = Evaluator.build(self.spec, self.predictor, replace(settings, comparing_draws=_COMPARING_DRAWS))
        return SetNature(evaluator, budget, chooses=False, proves=proves)

    def bound(self, budget: Budget) -> None:
        """In float64, in which the rule that is returned decides."""
        nature = self._nature(budget, replace(self.settings, dtype="float64"), proves=True)
        if not nature.evaluator.simulates:  # exact values let a proof close
            nature.learn(self.states)
        bracket = nature.proof_for(self.thresholds, budget)
        self.upper = bracket.upper
        self.upper_is_simulated = bracket.upper_is_simulated
        if len(bracket.states) and not nature.evaluator.simulates:
            self.states = bracket.states
            self.value = bracket.lower
            self.std_error = 0.0
            self.is_judged = bracket.is_closed

    def judge(self, budget: Budget) -> None:
        """By a full search with its own random numbers, and then by fresh draws."""
        nature = self._nature(budget, self.settings, proves=False)
        nature.learn(self.states)
        worst = self.worst = verdict_on(nature, self.thresholds).worst
        self.states = StateList(worst.state[None], (worst.state if worst.sampled is None else worst.sampled)[None])
        self.value = worst.value
        self.std_error = worst.std_error
        self.is_judged = True
        self.upper, self.notes = checked_bound(nature.evaluator, self.thresholds, self.upper, worst)
