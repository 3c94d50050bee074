"""The steps that every comparison of rules over the whole set shares.

Screening in a few hard states shows that most rules cannot win. It underestimates maximum regret, so the leader gets a
full search, and so does any rule that then takes the lead.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.effort import Allowance, Effort
from predthresh_jax._devices.settings import Settings
from predthresh_jax._maximize.on_set import SetNature
from predthresh_jax._maximize.worst_case import WorstCase
from predthresh_jax._minimize.tournament.rival import Rival
from predthresh_jax._predictors.base import name_of
from predthresh_jax._problem.spec import Spec
from predthresh_jax._rules.recipe import Recipe
from predthresh_jax._states.state_list import StateList

_MOST_VERDICTS = 3  # the most full searches, after which only the rules that had one or a proof can win
_LEAST_SECONDS = 0.5  # a step gets this long even when no time is left
_SHORTEST_VERDICT = 10.0  # the least seconds for a search to count as full

RuleKey: TypeAlias = tuple[str, str]  # a predictor's name, and the way its thresholds were chosen
LeaderOf: TypeAlias = Callable[[Sequence[Rival]], Rival]


class Standings(NamedTuple):
    """The result of a comparison of rules: every rule's worst case, the winner, and the ties."""

    rivals: Mapping[RuleKey, Rival]
    winner: RuleKey
    tied: tuple[RuleKey, ...]  # the rules that are within numerical or simulation error of the best
    quick: tuple[str, ...]  # the predictors that were only screened, which showed that they cannot win
    cut_short: tuple[str, ...] = ()  # those whose time ran out


def most_hopeful(rivals: Sequence[Rival]) -> Rival:
    return min(rivals, key=lambda rival: rival.hopeful_value)


class Tournament:
    """A comparison of rules by maximum regret, which spends its time on those that may still win."""

    def __init__(
        self, spec: Spec, settings: Settings, effort: Effort, budget: Budget, say: Callable[[str], None] | None = None
    ) -> None:
        self.spec = spec
        self.settings = replace(settings, effort=effort)
        self.effort = effort
        self.budget = budget
        self.rivals: list[Rival] = []  # the rules that may still win
        self._say = say

    def time_for(self, step: Allowance) -> Budget:
        """The budget for one step. Without a time limit it has no deadline, so that the seed fixes the answer."""
        if not self.effort.follows_clock:  # it may go on past its plan while time is left
            seconds = min(step.seconds, step.part * self.budget.seconds)
            return replace(self.budget.with_grace(), seconds=seconds, is_limit=False)
        planned = self.budget.at_most(step.seconds, step.part)
        seconds = max(planned.seconds, _LEAST_SECONDS)
        return replace(planned, seconds=seconds, deadline=np.inf, is_limit=self.budget.seconds < np.inf)

    def rivals_of(self, recipes: Sequence[Recipe]) -> list[Rival]:
        return [Rival.of_recipe(recipe, self.settings) for recipe in recipes]

    @property
    def least_upper(self) -> float:
        return min((rival.found.upper for rival in self.rivals), default=np.inf)

    def look_at(self, rival: Rival, states: StateList, bar: float = np.inf) -> None:
        rival.look(states, bar, self.time_for(self.effort.look))

    def enter(self, rivals: Sequence[Rival], states: StateList) -> None:
        """Screen `rivals` in `states`, then admit those that may still win and prove an upper bound for each.

        A rule is left out if its regret there is clearly above another rule's upper bound.
        """
        for rival in rivals:
            self.look_at(rival, states, self.least_upper)
            if not rival.loses_more_than(self.least_upper):
                rival.bound(self.time_for(self.effort.proof).timed())
                self.rivals.append(rival)

    def _searched(self, rival: Rival, step: Allowance) -> tuple[SetNature, WorstCase]:
        """Search for a rule's worst case, and try its states on the other rules. Return the solver and the case."""
        nature = rival.nature_of_its_own(self.time_for(step))
        found = nature.judge(rival.thresholds)
        for each in self.rivals:
            each.face(found.states)
        return nature, found

    def _challenge(self, rival: Rival) -> None:
        """Run a medium-length worst-case search, which usually exposes thresholds overfitted to short searches."""
        self._searched(rival, self.effort.challenge)
        rival.may_hide = False

    def judge(self, rival: Rival) -> None:
        if rival.is_judged:
            return
        if self._say:
            self._say(f"Searching in full for the worst case of {name_of(rival.predictor)}")
        nature, found = self._searched(rival, self.effort.verdict)
        rival.take_verdict(nature, found)
        if self.effort.follows_clock:
            rival.was_hurried = nature.budget.seconds < _SHORTEST_VERDICT or nature.budget.must_stop()

    def winner(self, rivals: Sequence[Rival], leader_of: LeaderOf = most_hopeful) -> Rival:
        """The best of `rivals`, found by searching in full for the leader's worst case until a leader stays ahead."""
        verdicts = 0
        while verdicts < _MOST_VERDICTS:
            leader = leader_of(rivals)
            if leader.is_judged:
                return leader
            if leader.may_hide:
                self._challenge(leader)
            else:
                self.judge(leader)
                verdicts += 1
        return leader_of([rival for rival in rivals if rival.is_judged])
