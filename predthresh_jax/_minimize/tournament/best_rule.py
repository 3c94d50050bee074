"""The best rule over the whole set, for any states and any number of cells of any size.

Three kinds of rule compete: those of the blocks' games, the built-in predictors that suit the states, and the Bayes
rule of a learned prior. Screening in a few hard states shows that most cannot win. The others are bounded from above,
and the winner is judged by a full search. The least favourable prior that was found bounds every rule from below.
"""

from dataclasses import replace

from predthresh_jax._common.text import number
from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.effort import BEST_RULE
from predthresh_jax._devices.settings import Settings
from predthresh_jax._errors import InputError
from predthresh_jax._maximize.worst_case import WorstCase
from predthresh_jax._minimize.block_rules import BlockGames, blocks_may_reach, is_in_small_parts
from predthresh_jax._minimize.game import CHOICE_CUT_SHORT
from predthresh_jax._minimize.rule_on_grid import sizes_for_a_rule
from predthresh_jax._minimize.tournament.hard_priors import HardPriors
from predthresh_jax._minimize.tournament.plain_rules import plain_rules, randomised_rules
from predthresh_jax._minimize.tournament.rival import Rival
from predthresh_jax._minimize.tournament.tournament import Tournament
from predthresh_jax._minimize.worth import worth_in_data
from predthresh_jax._problem.spec import Spec
from predthresh_jax._results.results import OptimalRule
from predthresh_jax._rules.recipe import Recipe
from predthresh_jax._states.state_list import StateList
from predthresh_jax._types import By

_MUCH_LESS = 0.75  # a note points to the other choice of `by` if its figure is below this fraction of the winner's


def _enter_blocks(tournament: Tournament, priors: HardPriors, gap: float) -> BlockGames:
    spec = tournament.spec
    settings = tournament.settings
    budget = tournament.budget
    if tournament.rivals:
        budget = budget.with_grace().at_most(budget.seconds / 2)
    games = BlockGames(replace(spec, states=spec.convex_set()), settings.seed, gap, budget)
    if spec.space.is_convex and games.drops_no_link:
        priors.found.append(games.lower_bound())
    tournament.rivals += [Rival.of_blocks(spec, rule, found, settings) for rule, found in games.best_of_each_kind()]
    return games


def _enter_all(tournament: Tournament, priors: HardPriors, recipes: list[Recipe], gap: float) -> BlockGames | None:
    """Enter every kind of rule in the tournament. Return the games of the blocks of cells, if they were solved.

    The blocks' rule goes first if no constraint links two blocks, being then often nearly optimal, and otherwise last.
    """
    spec = tournament.spec
    has_blocks = spec.space.samples_population
    games = None
    if has_blocks and spec.space.is_convex and is_in_small_parts(spec):
        games = _enter_blocks(tournament, priors, gap)
    bayes_rules = [] if priors.are_close_to(tournament.least_upper) else priors.learn()
    # Those that randomise come last, so that no deterministic rule is dropped for losing to one.
    entrants = [*recipes, *bayes_rules, *randomised_rules(spec, recipes)]
    tournament.enter(tournament.rivals_of(entrants), priors.states)
    if has_blocks and not games and blocks_may_reach(spec, tournament.least_upper):
        games = _enter_blocks(tournament, priors, gap)
    return games


def _best_by(by: By, rivals: list[Rival], tournament: Tournament, states: StateList) -> Rival:
    if by == "upper":
        return tournament.winner([min(rivals, key=lambda rival: rival.found.upper)])
    for rival in rivals:
        if not len(rival.found.states):
            tournament.look_at(rival, states)
    return tournament.winner(rivals)


def _on_the_other_choice(tournament: Tournament, winner: WorstCase, by: By) -> list[str]:
    """A note for the user, if ranking the other way (`by` upper bound or value found) favours another rule by far."""
    least_value = min(rival.found.value for rival in tournament.rivals if len(rival.found.states))
    if by == "upper" and least_value < _MUCH_LESS * winner.value:
        return [
            f"Another rule may lose much less: a quick search found {number(least_value)} for it, against "
            f"{number(winner.value)} for this one. It has a weaker guarantee. Pass by='value' to get it."
        ]
    if by == "value" and tournament.least_upper < _MUCH_LESS * winner.upper:
        return [
            f"Another rule is proven to lose at most {number(tournament.least_upper)}, against {number(winner.upper)} "
            "for this one. Pass by='upper' to get it."
        ]
    return []


def best_on_set(spec: Spec, by: By, settings: Settings, gap: float, budget: Budget) -> OptimalRule:
    if not sizes_for_a_rule(spec).is_fixed:
        raise InputError(
            f"sample is {spec.sample!r}, but over the set optimal_rule needs the cell sizes. Give those that were "
            "observed, as Stratified(sizes)."
        )
    hull = replace(spec, states=spec.convex_set("optimal_rule over the set"))
    tournament = Tournament(spec, settings, BEST_RULE, budget)
    priors = HardPriors(tournament)
    recipes, left_out = plain_rules(spec)
    games = _enter_all(tournament, priors, recipes, gap)

    winner = _best_by(by, tournament.rivals, tournament, priors.states)
    plain = winner
    if not winner.is_deterministic:
        deterministic = [rival for rival in tournament.rivals if rival.is_deterministic]
        plain = _best_by(by, deterministic, tournament, priors.states)

    found = winner.found
    notes = [*left_out, *found.notes, *plain.found.notes]
    if games and by == "upper":
        notes += games.notes
    if budget.was_cut_short:
        notes.append(budget.note(CHOICE_CUT_SHORT, may_vary=True))
    notes += _on_the_other_choice(tournament, found, by)
    bayes = priors.hardest
    rule = winner.rule
    is_honest = spec.space.samples_population
    return OptimalRule(
        min(bayes.lower, found.upper),
        found.upper,
        rule,
        bayes.prior,
        bayes.states.risks,
        notes=tuple(dict.fromkeys(notes)),
        over="set",
        std_error=bayes.std_error,
        deterministic=rule if plain is winner else plain.rule,
        deterministic_upper=plain.found.upper,
        deterministic_proven=True,
        deterministic_state=plain.found.states.risks[0],
        worth_in_data=worth_in_data(hull, found.upper if by == "upper" else found.value) if is_honest else None,
        value=found.value,
        value_error=found.std_error,
        state=found.states.risks[0],
        sampled=None if is_honest else found.states.sampled[0],
        by=by,
        upper_is_simulated=found.upper_is_simulated or plain.found.upper_is_simulated,
        parts=bayes.parts,
        sampled_states=None if is_honest else bayes.states.sampled,
    )
