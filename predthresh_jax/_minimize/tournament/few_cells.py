"""Compare predictors and their thresholds on a few cells, with the work going to those that can win.

The likely winners get short games, which are a few rounds of constraint generation for their thresholds. The other
models are screened in fixed states, and those that may still win then get short games too. Fixed treatments and the
optimal rule compete beside them.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.effort import FEW_CELLS, Allowance
from predthresh_jax._devices.progress import say
from predthresh_jax._devices.runtime import Runtime
from predthresh_jax._devices.settings import Settings
from predthresh_jax._devices.threads import side_by_side
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._maximize.on_set import fitting_tolerance
from predthresh_jax._maximize.worst_case import WorstCase
from predthresh_jax._minimize.block_game import LARGEST_BLOCK
from predthresh_jax._minimize.block_rules import BlockGames, thresholds_of_a_rule
from predthresh_jax._minimize.game import Choice
from predthresh_jax._minimize.no_data import best_without_data, nature_without_data
from predthresh_jax._minimize.tournament.rival import Rival
from predthresh_jax._minimize.tournament.tournament import RuleKey, Standings, Tournament
from predthresh_jax._minimize.tournament.tuning import WAYS, screen, screening_states, short_games
from predthresh_jax._predictors.base import Predictor
from predthresh_jax._problem.spec import Spec
from predthresh_jax._results.kinds import SEARCH_MISSES
from predthresh_jax._states.state_list import StateList

NO_DATA: RuleKey = ("no data", "none")
SCORE: RuleKey = ("score as it is", "none")
OPTIMAL: RuleKey = ("optimal rule", "counts")

_SIMPLEST_FIRST = (NO_DATA[1], *WAYS, OPTIMAL[1])
_GAP = 0.01  # the relative gap for the optimal rule's game, and within which its bounds count as a proof
_FAR_ABOVE = 1.2  # a model cannot win if its regret in known states is this multiple of the leader's
_TIE_ERRORS = 2  # standard errors within which two simulated values tie


class Entrants(NamedTuple):
    predictors: Mapping[str, Predictor]  # by name
    with_optimal: bool = False
    by_score: np.ndarray | None = None  # [cells]: who gets B if an existing score is used as it is

    def favourites(self, spec: Spec) -> list[str]:
        """The names of the predictors likeliest to win, which skip screening and go straight to a threshold search."""
        likely = ("isotonic", "cell") if spec.increasing else ("cell",)
        return [name for name in likely if name in self.predictors]

    def others(self, spec: Spec) -> list[str]:
        return [name for name in self.predictors if name not in self.favourites(spec)]


def guarantee(key: RuleKey, found: WorstCase) -> float:
    """The maximum regret by which a rule is ranked: the value found or, for the optimal rule, its upper bound.

    That bound is proven block by block, and is a better guide than any search.
    """
    return found.upper if key == OPTIMAL else found.value


def best_and_tied(cases: Mapping[RuleKey, WorstCase], tolerance: float) -> tuple[RuleKey, tuple[RuleKey, ...]]:
    """The key of the winning rule, and the keys of all that tie with the least maximum regret.

    Among ties, a proven value wins, then one that is not simulated, and then the simplest rule.
    """

    def is_guaranteed(key: RuleKey) -> bool:
        """Whether the rule is ranked by a proven figure, which no further search can raise."""
        return key == OPTIMAL or cases[key].proven

    values = {key: guarantee(key, found) for key, found in cases.items()}
    least = min(values, key=values.__getitem__)
    missed = 0.0 if is_guaranteed(least) else SEARCH_MISSES * values[least]

    def is_tied(key: RuleKey) -> bool:
        margin = tolerance + _TIE_ERRORS * math.hypot(cases[key].std_error, cases[least].std_error)
        if is_guaranteed(key):
            margin += missed
        return values[key] - values[least] <= margin

    def doubt(key: RuleKey) -> tuple[bool, bool, int]:
        return not is_guaranteed(key), cases[key].is_simulated, _SIMPLEST_FIRST.index(key[1])

    tied = tuple(filter(is_tied, cases))
    return min(tied, key=doubt), tied


class _Rounds:
    """The three rounds of a comparison of rules on a few cells, which collect their rules in `rivals`."""

    def __init__(self, spec: Spec, entrants: Entrants, settings: Settings, budget: Budget) -> None:
        self.spec = spec
        self.entrants = entrants
        self.say = partial(say, wanted=settings.progress)
        self.tournament = Tournament(spec, replace(settings, progress=False), FEW_CELLS, budget, self.say)
        self.settings = self.tournament.settings
        self.rivals: dict[RuleKey, Rival] = {}
        self.screened: dict[str, float] = {}  # the least maximum regret seen, for each model that was only screened
        self.out_of_time: set[str] = set()

    def _fixed_treatments(self) -> None:
        exact = replace(self.settings, draws=None)
        budget = self.tournament.time_for(FEW_CELLS.no_data)
        choices = {NO_DATA: best_without_data(self.spec, exact, budget)}
        if self.entrants.by_score is not None:
            nature = nature_without_data(self.spec, exact, budget, chooses=False)
            choices[SCORE] = Choice(nature, np.where(self.entrants.by_score, -np.inf, np.inf))
        for key, choice in choices.items():
            self.rivals[key] = Rival.of_verdict(choice.nature.evaluator, choice.thresholds, choice.verdict())

    def _screen(self, name: str, states: StateList) -> None:
        self.screened[name], by_way = screen(self.spec, self.entrants.predictors[name], self.settings, states)
        self.rivals.update({(name, way): rival for way, rival in by_way.items()})

    def _play(self, name: str, step: Allowance) -> None:
        budget = self.tournament.time_for(step)
        if budget.is_limit:
            budget = budget.start()
        by_way = short_games(self.spec, self.entrants.predictors[name], self.settings, budget)
        self.rivals.update({(name, way): rival for way, rival in by_way.items()})
        self.screened.pop(name, None)

    def _optimal(self) -> None:
        spec = self.spec
        budget = self.tournament.time_for(FEW_CELLS.one_block if spec.cells <= LARGEST_BLOCK else FEW_CELLS.blocks)
        games = BlockGames(spec, self.settings.seed, _GAP, budget)
        rule, found = games.best(may_randomise=False, time_part=1.0)
        thresholds = thresholds_of_a_rule(spec)
        evaluator = Evaluator.build(spec, rule, replace(self.settings, draws=None))
        found = found.evaluated(evaluator.evaluate(found.states, thresholds))
        found = found._replace(proven=found.gap <= _GAP * found.upper)
        if budget.is_limit:
            found = found.noting(*games.notes)
            if found.was_cut_short:
                self.out_of_time.add(OPTIMAL[0])
        self.rivals[OPTIMAL] = Rival.of_verdict(evaluator, thresholds, found)

    def _side_by_side(self, jobs: Mapping[str, Callable[[], None]]) -> None:
        """Run the jobs in threads, or in turn if they share a reproducible budget. Each key is a progress message."""

        def run(what: str) -> None:
            self.say(what)
            jobs[what]()

        threads = Runtime(self.settings.dtype).workers(wanted=True) + 1
        side_by_side(run, jobs, 1 if self.tournament.budget.is_reproducible else threads)

    def first(self) -> None:
        """Give every rule a first value: screen the unlikely predictors, and solve or search the other entrants."""
        favourites = self.entrants.favourites(self.spec)
        others = self.entrants.others(self.spec)
        jobs: dict[str, Callable[[], None]] = {}  # the slowest first
        if self.entrants.with_optimal:
            jobs["Finding the optimal rule, which can take a minute"] = self._optimal
        for name in favourites:
            jobs[f"Judging {name}"] = partial(self._play, name, FEW_CELLS.games)
        jobs["Judging fixed treatments"] = self._fixed_treatments
        states = screening_states(self.spec, self.settings.seed)
        for name in sorted(others, key=lambda name: not name.startswith("logit")):
            jobs[f"Judging {name}"] = partial(self._screen, name, states)
        self._side_by_side(jobs)

        # The threads added the rules as they ended.
        names = [NO_DATA[0], SCORE[0], *reversed(favourites), OPTIMAL[0], *others]
        self.rivals = dict(sorted(self.rivals.items(), key=lambda row: names.index(row[0][0])))

    def second(self) -> tuple[str, ...]:
        """Search thresholds for the screened models that may still win. Return the names of those that cannot."""
        contenders = self._contenders(self.rivals.values())
        bar = _FAR_ABOVE * min(guarantee(key, found) for key, found in contenders.items())
        others = self.entrants.others(self.spec)
        hopeful = [name for name in others if self.screened[name] < bar]
        if self.tournament.budget.must_stop():
            self.out_of_time.update(hopeful)
        elif hopeful:
            step = FEW_CELLS.later_games._replace(part=FEW_CELLS.later_games.part / len(hopeful))
            what = "Searching thresholds and worst cases for"
            self._side_by_side({f"{what} {name}": partial(self._play, name, step) for name in hopeful})
        return tuple(name for name in others if name not in hopeful)

    def _cut_short(self) -> set[str]:
        """The names of the rules that ran out of time.

        A hurried search does not count for a proven rule, or for `Cell()`, whose proof nearly gives its worst state.
        """
        hurried = {name for (name, _), rival in self.rivals.items() if rival.was_hurried and not rival.found.proven}
        return self.out_of_time | (hurried - {"cell"})

    def _contenders(self, among: Collection[Rival]) -> dict[RuleKey, WorstCase]:
        left_out = self._cut_short() | self.screened.keys()
        return {key: rival.found for key, rival in self.rivals.items() if rival in among and key[0] not in left_out}

    def final(self, quick: tuple[str, ...]) -> Standings:
        """Search in full until a leader stays ahead, and rank the rules. `quick` names the models screened out."""
        tolerance = fitting_tolerance(self.spec)
        rankings = []

        def leader_of(rivals: Sequence[Rival]) -> Rival:
            rankings.append(best_and_tied(self._contenders(rivals), tolerance))
            leader, _ = rankings[-1]
            return self.rivals[leader]

        self.tournament.rivals = list(dict.fromkeys(self.rivals.values()))
        self.tournament.winner(self.tournament.rivals, leader_of)
        winner, tied = rankings[-1]
        return Standings(self.rivals, winner, tied, quick, tuple(sorted(self._cut_short())))


def first_round(spec: Spec, entrants: Entrants, settings: Settings, budget: Budget) -> dict[RuleKey, Rival]:
    """A first estimate of every rule's worst case, from screening or a short search, without picking a winner."""
    rounds = _Rounds(spec, entrants, settings, budget)
    rounds.first()
    return rounds.rivals


def compare_on_few(spec: Spec, entrants: Entrants, settings: Settings, budget: Budget) -> Standings:
    """Rank each predictor and way of choosing its thresholds by the worst case found over the whole set."""
    rounds = _Rounds(spec, entrants, settings, budget)
    rounds.first()
    quick = rounds.second()
    return rounds.final(quick)
