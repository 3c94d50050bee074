"""The worst states of the whole set, by the strongest method that applies."""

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

# How the budget is divided. If thresholds are both chosen and judged, each of the two has half.
_ROUND_TIME = 1 / 4  # of the choosing, which one round of a game may take
_ROUND_WORK = 1 / 32  # of the choosing, which it plans for
_PROOF_TIME = 0.7  # of an answer: a proof that has not closed by then leaves the rest
_HARD_PROOF_TIME = 0.3  # likewise, with many cells
_REPORTING_TIME = 0.2  # of a verdict, which is kept for the fresh draws of a simulated value. Slow fits halve it.
_COMPARING_PART = 0.02  # of a verdict's work, for comparing one state with the worst so far

_NO_LIMIT = 86_400  # seconds: a limit of a day means none
_UNLIMITED_SEARCH = 400.0  # seconds that a search then plans for
_QUICK_PROOF_SECONDS = 3.0  # that a proof may take beside a very short search, if no deadline comes first
_EASY_CELLS = 32  # with more, a proof closes soon or not at all
_SEARCH_PROGRAMS = 16  # about so many are compiled for a search
_RECENT_STATES = 64  # that a new question starts from
_SIMULATION_SLACK = 0.01  # of a claim, since a search by simulation never settles
_QUICK_CELLS = 16  # of a grid that is swept in about a second
_QUICK_WORK = 10**8  # linear fits, likewise
_CHOOSING = 0  # the random numbers of a planner's searches
_JUDGING = 1  # and those of a verdict's
_SUSPECTING = 2  # and those that compare a user's states
_SUSPECTS = 4  # the worst of those, which a verdict compares again with the search's own


def fitting_tolerance(spec: Spec) -> float:
    """1e-4, but less where a rare outcome or a large sample makes all regrets small, and more for large payoffs."""
    stakes = spec.stakes
    errors = np.array(largest_errors(stakes, *spec.risk_range)).clip(0)
    noise = (stakes.shares * stakes.slope) @ spec.standard_errors(spec.default_thresholds / spec.highest_threshold)
    without_data = stakes.shares @ errors.min(0)
    most = stakes.shares @ errors.max(0)
    return float(min(max(1e-4, 1e-5 * most), 5e-4 * noise, 1e-3 * (without_data or most or 1)))


def _listing_only_to_prove(evaluator: Evaluator) -> Evaluator:
    """A long list of samples that allows no proof only uses up the time, so they are simulated instead."""
    spec = evaluator.spec
    settings = evaluator.settings
    if evaluator.simulates or spec.sizes is None or settings.effort.most_listed is not None:
        return evaluator
    if can_bound(spec.sizes.most):
        return evaluator
    settings = replace(settings, effort=settings.effort._replace(most_listed=SEARCH_OF_THE_SET.most_listed))
    return evaluator.sampling_anew(evaluator.sampler.fitter, settings)


class SetNature(Nature):
    """Proves what it can, and searches where a proof does not close.

    A planner's questions get short searches, from which tuned thresholds can hide. So a verdict has a full one, with
    its own random numbers and its own part of the budget.

    `tolerance` is the distance between the bounds that counts as a proof. `chooses` says whether a planner will ask,
    and `verdicts` how many rules will be judged. A caller that has its bounds already says that nothing `proves`.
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
        self._reachable = max(self.tolerance, 4 * evaluator.rounding)  # the work ends there, though it proves less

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
        """Those found for other thresholds since may be worse for these too."""
        if len(self._answers) == 1 and not len(self._learned):
            return earlier
        states = earlier.states + self.known_states
        values = self.evaluator.values(states, thresholds)
        order = np.argsort(-values, kind="stable")[: len(earlier.states)]
        return earlier._replace(states=states[order], value=values[order[0]])

    def suspect(self, states: StateList, thresholds: np.ndarray) -> None:
        """Learn the worst of a user's states. Call it before the budget starts, since no deadline stops it."""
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
        """A bracket with the states that are known or that the proofs meet, which may be none."""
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
        """The draws that compare the few states of a verdict. No deadline stops them, so slow fits get fewer."""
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
        """A bracket with at least one state, and as narrow as the budget and the tolerance allow."""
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
        """A search starts from the grid's answer, if that is cheap."""
        sampler = self.evaluator.sampler
        if sampler.simulates or self.spec.cells > _QUICK_CELLS or not self.spec.space.is_plain:
            return None
        grid = Grid(self.spec, sampler.runtime, self.evaluator.settings.chunk_size, sampler.most_prefixes)
        return Sweeper(grid) if grid.count and grid.is_small and sampler.work(grid) <= _QUICK_WORK else None
