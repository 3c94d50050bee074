"""The best rule over the whole set, for any states and any number of cells of any size.

Three kinds of rule compete: those of the blocks' games, the built-in predictors that suit the states, and the Bayes
rule of a learned prior. A quick look at each shows that most cannot win. The others are bounded from above, and the
winner is judged by a full search. The hardest prior that was found bounds every rule from below.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from predthresh_jax._common.text import number
from predthresh_jax._devices.budget import TIME_LIMIT, Budget
from predthresh_jax._devices.settings import Settings
from predthresh_jax._errors import InputError
from predthresh_jax._minimize.block_rules import BlockGames, blocks_may_reach, is_in_small_parts
from predthresh_jax._minimize.game import CHOICE_CUT_SHORT
from predthresh_jax._minimize.plain_rules import plain_rules, randomised_rules
from predthresh_jax._minimize.priors.bayes import Bayes, bayes_regret
from predthresh_jax._minimize.priors.bumps import bayes_regret_of, hardest_bumps
from predthresh_jax._minimize.priors.families import family_for
from predthresh_jax._minimize.priors.learning import learned
from predthresh_jax._minimize.rival import Rival
from predthresh_jax._minimize.rule_on_grid import sizes_for_a_rule
from predthresh_jax._minimize.worth import worth_in_data
from predthresh_jax._predictors.prior import PosteriorMean
from predthresh_jax._problem.spec import Spec
from predthresh_jax._results.results import OptimalRule
from predthresh_jax._states.state_list import StateList
from predthresh_jax._types import By

# The parts of the time limit that each step plans for. A step that is not needed leaves its time unused.
_LEARNING = 0.12
_LOWER_BOUND = 0.02
_LOOK = 0.025  # at one rule
_PROOF = 0.1  # for one rule
_VERDICT = 0.125  # on one rule
_LONGEST_PLAN = 4 * TIME_LIMIT  # seconds: more work than this finds little more

_MOST_VERDICTS = 3
_EVEN_PART = 0.05  # of a Bayes rule's prior, so that the data can overrule what was learned
_CLOSE = 1.05  # times the lower bound: a guarantee this near it needs no other prior
_MUCH_LESS = 0.75  # of a rule's figure, for a note that the other choice may be better
_FROM_PRIORS = 24  # states of a quick look, from each prior
_FROM_STARTS = 48  # and from the search's starts


class _Tournament:
    def __init__(self, spec: Spec, settings: Settings, gap: float, budget: Budget) -> None:
        self.spec = spec
        self.settings = settings
        self.gap = gap
        self.budget = budget
        self.random = np.random.default_rng([settings.seed, 4])
        self.rivals: list[Rival] = []
        self.priors: list[Bayes] = []
        self.notes: list[str] = []
        self.block_notes: list[str] = []  # on how their bound could be lower

    def _part(self, fraction: float) -> Budget:
        """It plans for that much of the time limit, and may go on while time is left."""
        seconds = fraction * min(self.budget.seconds, _LONGEST_PLAN)
        return replace(self.budget.with_grace(), seconds=seconds, is_limit=False)

    @property
    def least_upper(self) -> float:
        return min((rival.upper for rival in self.rivals), default=np.inf)

    @property
    def hardest(self) -> Bayes:
        return max(self.priors, key=lambda bayes: bayes.lower)

    @property
    def is_close(self) -> bool:
        """Whether some rule is already proven to be all but the best."""
        return bool(self.priors) and self.least_upper <= _CLOSE * self.hardest.lower + 1e-9 * self.spec.total_stake

    def play_blocks(self) -> None:
        spec = self.spec
        budget = self.budget
        if self.rivals:
            budget = budget.with_grace().at_most(budget.seconds / 2)
        games = BlockGames(replace(spec, states=spec.convex_set()), self.settings.seed, self.gap, budget)
        if spec.space.is_convex and games.drops_no_link:
            self.priors.append(games.lower_bound())
        self.rivals += [Rival.of_blocks(spec, found, self.settings) for found in games.best_of_each_kind()]
        self.block_notes = games.notes

    def learn_priors(self, part: float = _LEARNING) -> list[Rival]:
        """It gives the Bayes rule of the prior that is learned."""
        spec = self.spec
        seed = self.settings.seed
        bumps = hardest_bumps(spec)
        if bumps:
            self.priors.append(bayes_regret_of(spec, bumps, seed))
        family = family_for(spec, self.random)
        if bumps and family.is_listed and bumps.choices >= np.log2(family.chances.size):  # no list is as hard
            return []
        prior, value = learned(spec, family, self._part(part), self.random)
        if not bumps or value > bumps.value / _CLOSE:
            self.priors.append(bayes_regret(spec, prior, self._part(_LOWER_BOUND).work, seed))
        wary = prior._replace(chances=(1 - _EVEN_PART) * prior.chances + _EVEN_PART / prior.chances.size)
        return [Rival(spec, PosteriorMean(wary), spec.default_thresholds, self.settings)]

    @cached_property
    def hard_states(self) -> StateList:
        space = self.spec.space
        drawn = [bayes.drawn(_FROM_PRIORS, self.random) for bayes in self.priors]
        starts = space.states(space.starts(_FROM_STARTS, self.random))
        return StateList.joined([*drawn, starts]).unique()

    def enter(self, rivals: list[Rival]) -> None:
        """Those that lose more in known states than another rule is proven to can win in neither way."""
        for rival in rivals:
            rival.look(self.hard_states, self.least_upper, self._part(_LOOK))
            if not rival.loses_more_than(self.least_upper):
                rival.bound(self._part(_PROOF).timed())
                self.rivals.append(rival)

    def least_by_value(self, rivals: list[Rival]) -> Rival:
        """A quick look is rough. So the leader is judged, and so is any that may then take the lead."""
        for rival in rivals:
            if not len(rival.states):
                rival.look(self.hard_states, np.inf, self._part(_LOOK))
        for _ in range(_MOST_VERDICTS):
            leader = min(rivals, key=lambda rival: rival.hopeful_value)
            if leader.is_judged:
                return leader
            self.judge(leader)
        return min((rival for rival in rivals if rival.is_judged), key=lambda rival: rival.value)

    def judge(self, rival: Rival) -> None:
        if not rival.is_judged:
            rival.judge(self._part(_VERDICT))

    def other_choice(self, winner: Rival, by: By) -> list[str]:
        least_value = min(rival.value for rival in self.rivals if len(rival.states))
        if by == "upper" and least_value < _MUCH_LESS * winner.value:
            return [
                f"Another rule may lose much less: a quick search found {number(least_value)} for it, against "
                f"{number(winner.value)} for this one. It has a weaker guarantee. Pass by='value' to get it."
            ]
        if by == "value" and self.least_upper < _MUCH_LESS * winner.upper:
            return [
                f"Another rule is proven to lose at most {number(self.least_upper)}, against {number(winner.upper)} "
                "for this one. Pass by='upper' to get it."
            ]
        return []


def _held_tournament(spec: Spec, settings: Settings, gap: float, budget: Budget) -> _Tournament:
    """The blocks go first where they drop no link, and are then often all but the best. Otherwise they go last."""
    tournament = _Tournament(spec, settings, gap, budget)
    has_blocks = spec.space.samples_population
    blocks_first = has_blocks and spec.space.is_convex and is_in_small_parts(spec)
    if blocks_first:
        tournament.play_blocks()
    bayes_rules = [] if tournament.is_close else tournament.learn_priors()
    recipes, tournament.notes = plain_rules(spec)
    tournament.enter([Rival(*recipe, settings) for recipe in recipes] + bayes_rules)
    # They come last, so that no deterministic rule is dropped for losing to one.
    tournament.enter([Rival(*recipe, settings) for recipe in randomised_rules(spec, recipes)])
    if has_blocks and not blocks_first and blocks_may_reach(spec, tournament.least_upper):
        tournament.play_blocks()
    return tournament


def least_by_value_among(spec: Spec, rivals: list[Rival], settings: Settings, budget: Budget) -> Rival:
    """For a caller with rules of its own, which needs priors only for their hard states."""
    tournament = _Tournament(spec, settings, 0.0, budget)
    tournament.learn_priors(_LEARNING / 6)
    tournament.enter(rivals)
    return tournament.least_by_value(tournament.rivals)


def best_on_set(spec: Spec, by: By, settings: Settings, gap: float, budget: Budget) -> OptimalRule:
    if not sizes_for_a_rule(spec).is_fixed:
        raise InputError(
            f"sample is {spec.sample!r}, but over the set optimal_rule needs the cell sizes. Give those that were "
            "observed, as Stratified(sizes)."
        )
    hull = replace(spec, states=spec.convex_set("optimal_rule over the set"))
    tournament = _held_tournament(spec, settings, gap, budget)

    def figure(rival: Rival) -> float:
        return rival.upper if by == "upper" else rival.value

    def best_of(rivals: list[Rival]) -> Rival:
        best = tournament.least_by_value(rivals) if by == "value" else min(rivals, key=figure)
        tournament.judge(best)
        return best

    plain = winner = best_of(tournament.rivals)
    if not winner.is_deterministic:
        plain = best_of([rival for rival in tournament.rivals if rival.is_deterministic])

    notes = [*tournament.notes, *winner.notes, *plain.notes]
    if by == "upper":
        notes += tournament.block_notes
    if budget.was_cut_short:
        notes.append(budget.note(CHOICE_CUT_SHORT))
    notes += tournament.other_choice(winner, by)
    bayes = tournament.hardest
    rule = winner.rule
    is_honest = spec.space.samples_population
    return OptimalRule(
        min(bayes.lower, winner.upper),
        winner.upper,
        rule,
        bayes.prior,
        bayes.states.risks,
        notes=tuple(dict.fromkeys(notes)),
        over="set",
        std_error=bayes.std_error,
        deterministic=rule if plain is winner else plain.rule,
        deterministic_upper=plain.upper,
        deterministic_proven=True,
        deterministic_state=plain.states.risks[0],
        worth_in_data=worth_in_data(hull, figure(winner)) if is_honest else None,
        value=winner.value,
        value_error=winner.std_error,
        state=winner.states.risks[0],
        sampled=None if is_honest else winner.states.sampled[0],
        by=by,
        upper_is_simulated=winner.upper_is_simulated or plain.upper_is_simulated,
        parts=bayes.parts,
        sampled_states=None if is_honest else bayes.states.sampled,
    )
