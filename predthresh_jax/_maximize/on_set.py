"""Find a rule's worst states over the whole set of states, by proof where possible and otherwise by search."""

import contextlib
from dataclasses import replace
from functools import cached_property

import numpy as np

from predthresh_jax._common.highs import SolverError
from predthresh_jax._common.placement import Work
from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.effort import SEARCH_OF_THE_SET
from predthresh_jax._evaluate.chunks import EmptyGridError, Grid
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._evaluate.samplers.base import Draws
from predthresh_jax._maximize.bracket import Bracket
from predthresh_jax._maximize.nature import Nature
from predthresh_jax._maximize.on_grid import worst_on_grid
from predthresh_jax._maximize.proofs import is_usually_proven, prove
from predthresh_jax._maximize.proofs.boxes import can_bound
from predthresh_jax._maximize.search import search
from predthresh_jax._maximize.search.ranking import FEWEST_DRAWS, FINE_DRAWS, FIRST_DRAWS, is_slow
from predthresh_jax._maximize.sweep import Sweeper
from predthresh_jax._maximize.unknown_welfare import with_options_for_the_set
from predthresh_jax._maximize.worst_case import WorstCase
from predthresh_jax._problem.spec import Spec
from predthresh_jax._problem.welfare import largest_errors
from predthresh_jax._states.state_list import StateList

# How the budget is divided. If thresholds are both chosen and given a final search (a verdict), each has half.
_ROUND_TIME = 1 / 4  # the share of the time for choosing that one round of the minimax loop may take
_ROUND_WORK = 1 / 32  # the share of it that such a round's search plans to use
_PROOF_TIME = 0.7  # the share of an answer's time for the proofs, after which the search has the rest
_HARD_PROOF_TIME = 0.3  # that share with many cells
_REPORTING_TIME = 0.2  # the share of a verdict's time kept for a simulated value's fresh draws. Slow fits halve it.
_COMPARING_PART = 0.02  # the share of a verdict's work for comparing one state with the worst so far

_NO_LIMIT = 86_400  # seconds: a limit of a day means none
_UNLIMITED_SEARCH = 400.0  # seconds that a search plans for when there is no limit
_QUICK_PROOF_SECONDS = 3.0  # the time that a proof may take beside a very short search, if no deadline comes first
_EASY_CELLS = 32  # with more cells, a proof closes soon or not at all
_SEARCH_PROGRAMS = 16  # about so many programs are compiled for a search
_RECENT_STATES = 64  # states found earlier that a new search starts from
_SIMULATION_SLACK = 0.01  # the fraction by which simulated regret may exceed a claim, since such a search never settles
_QUICK_CELLS = 16  # the most cells of a grid that can be evaluated in about a second
_QUICK_WORK = 10**8  # the most linear fits for such a grid
_CHOOSING = 0  # the random stream of the searches made while thresholds are chosen
_JUDGING = 1  # the stream of the final search
_SUSPECTING = 2  # the stream that compares a user's starting states
_SUSPECTS = 4  # how many of the worst of those states the final search compares again with its own


def fitting_tolerance(spec: Spec) -> float:
    """The default gap between the bounds on maximum regret that counts as a proof.

    It is 1e-4, but less where a rare outcome or a large sample makes all regrets small, and more for large payoffs.
    """
    stakes = spec.stakes
    errors = np.array(largest_errors(stakes, *spec.risk_range)).clip(0)
    noise = (stakes.shares * stakes.slope) @ spec.standard_errors(spec.default_thresholds / spec.highest_threshold)
    without_data = stakes.shares @ errors.min(0)
    most = stakes.shares @ errors.max(0)
    return float(min(max(1e-4, 1e-5 * most), 5e-4 * noise, 1e-3 * (without_data or most or 1)))


def _listing_only_to_prove(evaluator: Evaluator) -> Evaluator:
    """The evaluator, changed to simulate samples where listing them all would be slow and would allow no proof."""
    spec = evaluator.spec
    settings = evaluator.settings
    if evaluator.simulates or spec.sizes is None or settings.effort.most_listed is not None:
        return evaluator
    if can_bound(spec.sizes.most):
        return evaluator
    settings = replace(settings, effort=settings.effort._replace(most_listed=SEARCH_OF_THE_SET.most_listed))
    return evaluator.sampling_anew(evaluator.sampler.fitter, settings)


class SetNature(Nature):
    """Finds the worst states over the whole set: it proves what bounds it can, and searches where a gap remains.

    While the planner chooses thresholds, the searches are short, and tuned thresholds can exploit what they miss. So
    the final assessment of a rule (its verdict) has a full search, with its own random numbers and its own budget.

    `tolerance` is the gap between the bounds that counts as a proof. `chooses` says whether thresholds will be chosen,
    and `verdicts` how many rules get a full search. `proves=False` skips the proofs, if the caller has its bounds.
    """

    over = "set"

    def __init__(
        self,
        evaluator: Evaluator,
        budget: Budget,
        tolerance: float | None = None,
        *,
        chooses: bool = True,
        verdicts: int = 1,
        proves: bool = True,
    ) -> None:
        spec = evaluator.spec
        spec.convex_set("Bounding regret over the whole set")
        self._planned = budget.seconds if budget.seconds < _NO_LIMIT else _UNLIMITED_SEARCH
        self._on_grid = _listing_only_to_prove(evaluator)
        if not is_usually_proven(self._on_grid):
            self._on_grid = self._on_grid.placed(Work(budget.planning(self._planned).work, _SEARCH_PROGRAMS))
        super().__init__(with_options_for_the_set(self._on_grid), budget, tolerance or fitting_tolerance(spec))
        self._choosing_part = 1.0 if not verdicts else 0.5 if chooses else 0.0
        self._proves = proves
        self._verdicts = max(verdicts, 1)
        self._judged: set[bytes] = set()
        self._reachable = max(self.tolerance, 4 * evaluator.rounding)  # work stops at this gap, proven or not

    def slack(self, claim: float) -> float:
        return max(self._reachable / 2, _SIMULATION_SLACK * claim if self.evaluator.simulates else 0)

    @cached_property
    def choosing(self) -> Budget:
        return self.budget.part(self._choosing_part).watched()

    def _is_proven(self, answer: WorstCase | None) -> bool:
        return answer is not None and answer.gap <= self._reachable

    def _answer(self, thresholds: np.ndarray, claim: float, earlier: WorstCase | None) -> WorstCase:
        if earlier is not None and earlier.is_final:
            return earlier if claim < np.inf else self.with_known_states(earlier, thresholds)
        budget = self.choosing.planning(_ROUND_TIME * self.choosing.seconds).start()
        seconds = _ROUND_WORK * self._choosing_part * self._planned
        bracket = self._bound(thresholds, budget, seconds, _CHOOSING, claim)
        is_refuted_only = bracket.is_closed and bracket.found.gap > self._reachable
        return bracket.found._replace(is_final=not is_refuted_only)

    def with_known_states(self, earlier: WorstCase, thresholds: np.ndarray) -> WorstCase:
        """Update an earlier worst case with the states found since for other thresholds, which may be worse."""
        if len(self._answers) == 1 and not len(self._learned):
            return earlier
        states = earlier.states + self.known_states
        values = self.evaluator.values(states, thresholds)
        order = np.argsort(-values, kind="stable")[: len(earlier.states)]
        return earlier._replace(states=states[order], value=values[order[0]])

    def suspect(self, states: StateList, thresholds: np.ndarray) -> None:
        """Remember the worst few of a user's starting states. It has no deadline, so run it before the timed work."""
        random = np.random.default_rng([self.evaluator.settings.seed, _SUSPECTING])
        draws = Draws.new(self._judging_draws(Budget(self._planned)), random)
        self.learn(states[np.argsort(-self.evaluator.values(states, thresholds, draws), kind="stable")[:_SUSPECTS]])

    def has_judged(self, thresholds: np.ndarray) -> bool:
        return self._key(thresholds) in self._judged or self.is_certain_of(thresholds)

    def is_certain_of(self, thresholds: np.ndarray) -> bool:
        return self._is_proven(self._answers.get(self._key(thresholds)))

    def judge(self, thresholds: np.ndarray) -> WorstCase:
        earlier = self._answers.get(self._key(thresholds))
        if earlier is not None and self.has_judged(thresholds):
            return self.with_known_states(earlier, thresholds)
        seconds = (1 - self._choosing_part) * self._planned / self._verdicts
        waiting = max(self._verdicts - len(self._judged), 1)
        budget = self.budget.with_grace().part(1 / waiting).watched()
        if self.evaluator.simulates:
            budget = budget.part(1 - _REPORTING_TIME / (2 if is_slow(self.evaluator.sampler) else 1))
        bracket = self._bound(thresholds, budget, seconds, _JUDGING, earlier=earlier)
        self._judged.add(self._key(thresholds))
        self._remember(thresholds, bracket.found)
        return bracket.found

    def proof_for(
        self,
        thresholds: np.ndarray,
        budget: Budget,
        claim: float = np.inf,
        draws: Draws | None = None,
        earlier: WorstCase | None = None,
    ) -> Bracket:
        """Bound the maximum regret of these thresholds by the proofs alone, with no search.

        The result has the worst of the states that are already known or that the proofs meet, which may be none.
        """
        bracket = Bracket(self.evaluator, thresholds, self._reachable, budget, claim, draws)
        bracket.prove(self.spec.most_regret(thresholds))
        if earlier is not None:
            bracket.found = bracket.found.bounded_as(earlier)
            bracket.offer(earlier.states)
        bracket.offer(self.known_states[-_RECENT_STATES:])
        if self._proves:
            with contextlib.suppress(SolverError):  # the bounds so far still hold
                prove(bracket)
        return bracket

    def _judging_draws(self, budget: Budget) -> int:
        """How many draws compare the final search's few best states. No deadline stops them, so slow fits get fewer."""
        sampler = self.evaluator.sampler
        if not is_slow(sampler):
            return sampler.comparing_draws
        is_short_of_time = sampler.state_work(FEWEST_DRAWS) > _COMPARING_PART * budget.work
        return min(sampler.comparing_draws, FIRST_DRAWS if is_short_of_time else FINE_DRAWS)

    def _bound(
        self,
        thresholds: np.ndarray,
        budget: Budget,
        search_seconds: float,
        purpose: int,
        claim: float = np.inf,
        earlier: WorstCase | None = None,
    ) -> Bracket:
        """Bound maximum regret by proof and then by search, as tightly as the budget and the tolerance allow.

        The result has at least one state. `purpose` picks the random stream.
        """
        random = np.random.default_rng([self.evaluator.settings.seed, purpose, len(self._answers)])
        searching = budget.planning(search_seconds)
        draws = Draws.new(self._judging_draws(searching), random) if purpose == _JUDGING else None
        proving = budget.part(_PROOF_TIME if self.spec.cells <= _EASY_CELLS else _HARD_PROOF_TIME)
        proving = proving.planning(max(proving.seconds, _QUICK_PROOF_SECONDS)).timed()
        bracket = self.proof_for(thresholds, proving, claim, draws, earlier)

        if not bracket.is_closed and searching.work >= _QUICK_WORK / 4 and self._quick_sweeper is not None:
            with contextlib.suppress(EmptyGridError):
                bracket.offer_near(worst_on_grid(self._on_grid, self._quick_sweeper, thresholds).states)
        if not bracket.is_closed:
            search(bracket, searching, random)
            budget.spend(fits=searching.work)
        bracket.found = bracket.found._replace(was_cut_short=bracket.budget.was_cut_short)
        return bracket

    @cached_property
    def _quick_sweeper(self) -> Sweeper | None:
        """A sweeper of the grid, whose worst states seed the search, or None if the grid is not cheap to evaluate."""
        sampler = self.evaluator.sampler
        if sampler.simulates or self.spec.cells > _QUICK_CELLS or not self.spec.space.is_plain:
            return None
        grid = Grid(self.spec, sampler.runtime, self.evaluator.settings.chunk_size, sampler.most_prefixes)
        return Sweeper(grid) if grid.count and grid.is_small and sampler.work(grid) <= _QUICK_WORK else None
