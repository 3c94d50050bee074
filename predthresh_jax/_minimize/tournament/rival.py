"""A rule that competes to be the best over the whole set, with what is known so far of its maximum regret."""

import math
from dataclasses import dataclass, replace

import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.effort import QUICK_LOOK
from predthresh_jax._devices.settings import Settings
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._evaluate.samplers.base import Draws
from predthresh_jax._maximize.on_set import SetNature
from predthresh_jax._maximize.verdict import verdict_on
from predthresh_jax._maximize.worst_case import WorstCase
from predthresh_jax._minimize.block_rules import thresholds_of_a_rule
from predthresh_jax._minimize.game import Choice
from predthresh_jax._predictors.averages import Cell
from predthresh_jax._predictors.base import Predictor, widths_of
from predthresh_jax._predictors.blocks import events_to_pass, single
from predthresh_jax._problem.spec import Spec
from predthresh_jax._results.kinds import SEARCH_MISSES
from predthresh_jax._rules.recipe import Recipe
from predthresh_jax._rules.rules import CutRule, FittedRule
from predthresh_jax._states.state_list import StateList

_STAGES = 3  # stages of `Rival.look`, each with fewer states and more draws
_FEWEST_STATES = 24  # it aims to start with at least this many states, however slow the fit
_KEPT = 6  # one in so many states goes on to the next stage
_DRAWS = 32 * 2 ** np.array([0, 3, 4, 5, 6, 7, 8, 9])  # a stage's possible draws: one small block, or whole ones
_STREAM = 3  # the first stage's random stream. Later ones follow it, so all rules see the same samples.
_ERRORS = 4  # standard errors by which a rough regret must exceed a level to be clearly above it
_FOLLOWERS = 4  # how many of the worst states are kept for later steps to start from
_NOTHING = 1e-9  # a regret this small is only a proof's allowance for rounding


@dataclass(eq=False)
class Rival:
    """A rule in a comparison, with the worst case `found` for it so far.

    Until the rule `is_judged`, by a full search or a proof, that value is rough and serves only to rank rules.
    """

    spec: Spec
    predictor: Predictor
    thresholds: np.ndarray
    settings: Settings
    found: WorstCase
    is_judged: bool = False
    was_hurried: bool = False  # whether its full search had too little time to count as one
    may_hide: bool = False  # whether its thresholds may be overfitted, being tuned cell by cell against short searches
    _is_bounded: bool = False  # whether a proof of an upper bound has been tried
    _choice: Choice | None = None  # its thresholds, with the nature that they were chosen against
    _evaluator: Evaluator | None = None  # the one that computed the value in `found`

    @classmethod
    def of_recipe(cls, recipe: Recipe, settings: Settings) -> "Rival":
        """A rival for a predictor and thresholds that have not been evaluated, with only the trivial upper bound."""
        spec, predictor, thresholds = recipe
        found = WorstCase(StateList.empty(spec.cells), upper=spec.most_regret(thresholds))
        return cls(spec, predictor, thresholds, settings, found)

    @classmethod
    def of_blocks(cls, spec: Spec, rule: CutRule, found: WorstCase, settings: Settings) -> "Rival":
        """A rival for a rule from the blocks' games. Its worst case was `found` on a convex superset of the states."""
        if spec.space.shape.contains(found.states.risks)[0]:
            is_attained = found.upper <= (1 + SEARCH_MISSES) * found.value + _NOTHING
        else:
            found = WorstCase(StateList.empty(spec.cells), upper=found.upper)
            is_attained = False
        return cls(spec, rule, thresholds_of_a_rule(spec), settings, found, is_judged=is_attained, _is_bounded=True)

    @classmethod
    def of_verdict(cls, evaluator: Evaluator, thresholds: np.ndarray, found: WorstCase) -> "Rival":
        """A rival for a rule whose worst case has been `found` already, and which gets no more work."""
        rule = (evaluator.spec, evaluator.predictor, thresholds)
        return cls(*rule, evaluator.settings, found, is_judged=True, _evaluator=evaluator)

    @classmethod
    def of_choice(cls, choice: Choice) -> "Rival":
        """A rival for thresholds chosen by constraint generation, with the worst case found while choosing them."""
        rival = cls.of_verdict(choice.nature.evaluator, choice.thresholds, choice.verdict(afresh=False))
        return replace(rival, is_judged=rival.found.proven, _choice=choice)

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
        """An optimistic maximum regret: the value found, less one standard error if it is still rough."""
        return self.found.value if self.is_judged else self.found.value - self.found.std_error

    def loses_more_than(self, bar: float) -> bool:
        return self.found.value - _ERRORS * self.found.std_error > bar

    def look(self, states: StateList, bar: float, budget: Budget) -> None:
        """Roughly estimate the rule's largest regret in `states`, by a variant of successive halving, into `found`.

        Each stage gives more draws to fewer states. It stops once the regret is clearly above `bar`.
        """
        evaluator = Evaluator.build(self.spec, self.predictor, replace(self.settings, effort=QUICK_LOOK))
        affordable = budget.work / _STAGES / evaluator.sampler.state_work(_DRAWS[0])
        states = self.found.states + states[:: math.ceil(len(states) / max(affordable, _FEWEST_STATES))]
        for stage in range(_STAGES):
            work = budget.work / _STAGES / len(states)
            draws = max((each for each in _DRAWS if evaluator.sampler.state_work(each) <= work), default=_DRAWS[0])
            values = evaluator.values(states, self.thresholds, Draws(int(draws), _STREAM + stage))
            order = np.argsort(-values, kind="stable")
            value = float(values.max())
            std_error = value / np.sqrt(draws) if evaluator.simulates else 0.0  # a loss's deviation is about its mean
            self.found = self.found._replace(states=states[order[:_FOLLOWERS]], value=value, std_error=std_error)
            if not evaluator.simulates or self.loses_more_than(bar) or budget.must_stop():
                return
            states = states[order[: max(len(states) // _KEPT, 2)]]

    def bound(self, budget: Budget) -> None:
        """Prove an upper bound on the rule's maximum regret, in float64, as the returned rule decides in float64."""
        evaluator = Evaluator.build(self.spec, self.predictor, replace(self.settings, dtype="float64"))
        nature = SetNature(evaluator, budget, chooses=False)
        is_exact = not nature.evaluator.simulates
        if is_exact:  # which lets a proof close
            nature.learn(self.found.states)
        bracket = nature.proof_for(self.thresholds, budget)
        self._is_bounded = True
        if is_exact and len(bracket.states):
            self.found = bracket.found
            self.is_judged = bracket.is_closed
        else:
            self.found = self.found._replace(upper=bracket.upper, upper_is_simulated=bracket.found.upper_is_simulated)

    def nature_of_its_own(self, budget: Budget) -> SetNature:
        """A new worst-case solver for this rule, which starts from the known states and has new random numbers."""
        if self._choice:
            evaluator = self._choice.nature.evaluator
            known = self._choice.nature.known_states
        else:
            evaluator = Evaluator.build(self.spec, self.predictor, self.settings)
            known = self.found.states
        nature = SetNature(evaluator, budget, chooses=False, proves=not self._is_bounded)
        nature.learn(known)
        return nature

    def face(self, states: StateList) -> None:
        """Update the rule's worst case with `states` that were bad for another rule.

        This applies only to thresholds from constraint generation, which may have missed them, and only until judged.
        """
        if self._choice is None or self.is_judged:
            return
        nature = self._choice.nature
        if nature.evaluator.values(states, self.thresholds).max() > self.found.value:
            nature.learn(states)
            self.found = self._choice.verdict(afresh=False)
            self.is_judged = self.found.proven

    def take_verdict(self, nature: SetNature, found: WorstCase) -> None:
        """Record the rule's final worst case: what `nature` `found` by a full search, re-estimated on fresh draws."""
        if self._choice:  # A search starts from the latest states of a game, and an earlier one may be worse.
            found = nature.with_known_states(found, self.thresholds)
        if self._is_bounded:
            found = found.bounded_as(self.found)
        self.found = verdict_on(nature, self.thresholds, found)
        self.is_judged = True
        self._evaluator = nature.evaluator

    def evaluated(self) -> tuple[Evaluator, WorstCase]:
        """The rule's evaluator, and its worst case with a value fit to report.

        A rule that had no full search is evaluated on a few fresh draws.
        """
        if self._evaluator:
            return self._evaluator, self.found
        quick = replace(self.settings, draws=QUICK_LOOK.reported_draws, effort=QUICK_LOOK)
        evaluator = Evaluator.build(self.spec, self.predictor, quick)
        return evaluator, self.found.evaluated(evaluator.evaluate(self.found.states[:1], self.thresholds))
