"""The worst states of the whole convex set, by the strongest method that applies."""

import contextlib
from dataclasses import replace
from functools import cached_property

import numpy as np

from predthresh_jax._devices import clock
from predthresh_jax._evaluate.chunks import EmptyGridError, Grid
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._evaluate.samplers import choose_sampler
from predthresh_jax._maximize.bracket import Bracket
from predthresh_jax._maximize.nature import Nature, WorstCase
from predthresh_jax._maximize.on_grid import worst_on_grid
from predthresh_jax._maximize.search import search
from predthresh_jax._maximize.search.coordinates import search_coordinates
from predthresh_jax._maximize.sweep import Sweeper
from predthresh_jax._maximize.unknown_welfare import options_for_the_set
from predthresh_jax._problem.highs import SolverError
from predthresh_jax._problem.spec import Spec
from predthresh_jax._problem.welfare import largest_errors

_PROOF_PART = 0.7  # of the time: a proof that has not closed by then leaves the rest to the search
_EASY_CELLS, _HARD_PROOF_PART = 32, 0.3  # with more cells a proof closes soon or not at all
_ROUND_PART = 1 / 8  # of all the time, for a round of a game, so that none uses up the time of the others
_FINAL_PART = 1 / 10  # of all the time, which a final answer gets even when none is left
_FIRST_SHARES = 3  # when final answers share the time, the first may take this many shares, since it compiles
_REPORTING_PART = 0.2  # of the time, which is kept for the fresh draws of a simulated value
_WORK_A_SECOND = 2.5e7  # linear fits that a search plans for each second that it has: under half of two CPU cores
_RECENT_STATES = 64  # that a new question starts from
_SIMULATION_SLACK = 0.01  # of a claim, since a search by simulation never settles
MOST_SEARCHED = 1 << 20  # listed samples: a table of many thresholds on more would outlast the time limit
_QUICK_CELLS, _QUICK_WORK = 16, 10**8  # a grid within these is swept in about a second


def fitting_tolerance(spec: Spec) -> float:
    """1e-4, but less where a rare outcome or a large sample makes all regrets small, and more for large payoffs."""
    stakes, errors = spec.stakes, np.array(largest_errors(spec.stakes, *spec.risk_range)).clip(0)
    noise = (stakes.shares * stakes.slope) @ spec.standard_errors(spec.default_thresholds / spec.highest_threshold)
    without_data, most = stakes.shares @ errors.min(0), stakes.shares @ errors.max(0)
    return float(min(max(1e-4, 1e-5 * most), 5e-4 * noise, 1e-3 * (without_data or most or 1)))


def _listing_only_to_prove(evaluator: Evaluator) -> Evaluator:
    """A long list of samples that allows no proof only uses up the time, so they are simulated instead."""
    spec, settings = evaluator.spec, evaluator.settings
    if evaluator.simulates or spec.sizes is None or settings.effort.most_listed is not None:
        return evaluator
    from predthresh_jax._maximize.proofs.boxes import can_bound  # imports SciPy's solvers

    if can_bound(spec.sizes.most):
        return evaluator
    settings = replace(settings, effort=replace(settings.effort, most_listed=MOST_SEARCHED))
    return replace(evaluator, settings=settings, sampler=choose_sampler(spec, evaluator.sampler.fitter, settings))


class SetNature(Nature):
    """Proves what it can, and searches where a proof does not close.

    `tolerance` is the gap between the bounds that counts as a proof. `questions` final answers share the time.
    """

    over = "set"

    def __init__(
        self, evaluator: Evaluator, seconds: float, tolerance: float | None = None, questions: int = 1
    ) -> None:
        spec = evaluator.spec
        spec.convex_set("Bounding regret over the whole set")
        evaluator = _listing_only_to_prove(evaluator)
        self._on_grid, self._questions = evaluator, questions
        if not spec.welfare_known:
            evaluator = evaluator.with_options(options_for_the_set(spec))
        super().__init__(evaluator, seconds, tolerance or fitting_tolerance(spec))
        self._reachable = max(
            self.tolerance, 4 * evaluator.rounding
        )  # the work ends there, though it proves too little

    def slack(self, claim: float) -> float:
        return max(self._reachable / 2, _SIMULATION_SLACK * claim * self.evaluator.simulates)

    def _answer(self, thresholds: np.ndarray, claim: float, earlier: WorstCase | None) -> WorstCase:
        if earlier is None or not earlier.is_final:
            return self._bound(thresholds, claim)
        if claim < np.inf or len(self._answers) == 1:
            return earlier
        states = np.vstack([earlier.states, self.known_states])  # those found for other thresholds since
        values = self.evaluator.values(states, thresholds)
        order = np.argsort(-values, kind="stable")[: len(earlier.states)]
        return earlier._replace(states=states[order], value=values[order[0]])

    def _time_for(self, is_final: bool) -> float:
        if not is_final:
            return min(self.seconds_left, _ROUND_PART * self.seconds)
        share = _FIRST_SHARES / (max(self._questions - len(self._answers), 1) + _FIRST_SHARES - 1)
        return share * max(self.seconds_left, _FINAL_PART * self.seconds)

    def _bound(self, thresholds: np.ndarray, claim: float) -> WorstCase:
        seconds = self._time_for(is_final=claim == np.inf)
        bracket = Bracket(self.evaluator, thresholds, self._reachable, clock.now() + seconds, claim)
        if len(known := self.known_states):
            bracket.offer(known[-_RECENT_STATES:])
        planned = self.seconds * (1 / max(self._questions, 1) if claim == np.inf else _ROUND_PART)
        with bracket.within(1 - _REPORTING_PART * self.evaluator.simulates):
            self._tighten(bracket, min(self.evaluator.settings.effort.search_work, _WORK_A_SECOND * planned))
        stopped_early = bracket.is_closed or bracket.seconds_left < seconds / 2
        is_final = claim == np.inf or bracket.upper - bracket.lower <= self._reachable or not stopped_early
        return WorstCase(bracket.states, bracket.lower, bracket.upper, is_final=is_final, restarts=bracket.restarts)

    def _tighten(self, bracket: Bracket, work: float) -> None:
        """Leave the bracket with at least one state, and as narrow as its time and tolerance allow."""
        from predthresh_jax._maximize.proofs import prove  # imports SciPy's solvers

        bracket.prove(self.spec.most_regret(bracket.thresholds))
        with (
            bracket.within(_PROOF_PART if self.spec.cells <= _EASY_CELLS else _HARD_PROOF_PART),
            contextlib.suppress(SolverError),
        ):  # the bounds so far still hold
            prove(bracket)
        if not bracket.is_closed and self._quick_sweeper is not None:
            with contextlib.suppress(EmptyGridError):
                bracket.offer(worst_on_grid(self._on_grid, self._quick_sweeper, bracket.thresholds).states)
        if not bracket.is_closed:
            (search if self.spec.is_plain else search_coordinates)(bracket, work)

    @cached_property
    def _quick_sweeper(self) -> Sweeper | None:
        """A search starts from the grid's answer, if that is cheap."""
        sampler = self.evaluator.sampler
        if sampler.simulates or self.spec.cells > _QUICK_CELLS or not self.spec.is_plain:
            return None
        grid = Grid(self.spec, sampler.runtime, None, sampler.most_prefixes)
        return Sweeper(grid) if grid.count and grid.is_small and sampler.work(grid) <= _QUICK_WORK else None
