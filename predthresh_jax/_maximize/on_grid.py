"""Find a rule's worst states on the grid of states."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.checkpoint import Ranking, digest
from predthresh_jax._evaluate.chunks import Grid
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._maximize.nature import Nature, Query
from predthresh_jax._maximize.race import climb, race
from predthresh_jax._maximize.sweep import Sweeper, SweepScoring
from predthresh_jax._maximize.worst_case import WorstCase
from predthresh_jax._problem.welfare import Payoffs
from predthresh_jax._states.state_list import StateList

_COARSER = 2000  # a coarse grid has about this many times fewer states
_CLIMBS = 2  # hill climbs that start from the worst states of the coarse grid
_CLIMB_REACH = 2  # levels of the grid that a hill climb may move in one step
_COARSE_STATES = 14  # states of the coarse grid that are returned with the ends of the hill climbs
_SIMULATION_MARGIN = 0.02  # the fraction by which a simulated regret must exceed a claimed maximum to refute it


def _worst_for_each(sweeper: Sweeper, rules: Sequence[tuple[Evaluator, np.ndarray]]) -> list[Ranking]:
    """Rank the grid's worst states for each (evaluator, thresholds) pair, in as few passes as memory allows.

    The evaluators must share an exact sampler.
    """
    rankings: list[Ranking] = []
    while waiting := rules[len(rankings) : len(rankings) + sweeper.most_rules]:
        scorings = [SweepScoring(each.stakes, each.cuts(thresholds), each.resolution) for each, thresholds in waiting]
        count, chances_of = rules[0][0].shared.on_grid(sweeper.grid, [each.cuts for each in scorings])
        names = [digest(thresholds) for _, thresholds in waiting[:count]]
        rankings += sweeper.worst_states_of_each(chances_of, scorings[:count], names)
    return rankings


def worst_on_grid(evaluator: Evaluator, sweeper: Sweeper, thresholds: np.ndarray) -> Ranking:
    if evaluator.simulates:
        return race(evaluator, sweeper, thresholds)
    return _worst_for_each(sweeper, [(evaluator, thresholds)])[0]


class GridNature(Nature):
    """Finds the worst states by evaluating the whole grid.

    On a large grid, it first tries to refute the planner's claimed maximum regret on a coarse subgrid.
    """

    over = "grid"

    def __init__(self, evaluator: Evaluator, sweeper: Sweeper, budget: Budget) -> None:
        super().__init__(evaluator, budget)
        self.sweeper = sweeper
        self.grid: Grid = sweeper.grid

    def with_welfare(self, welfare: np.ndarray | Payoffs) -> "GridNature":
        return GridNature(self.evaluator.with_welfare(welfare), self.sweeper, self._given_budget)

    @property
    def answers_together(self) -> bool:
        return not self.evaluator.simulates

    def prepare(self, queries: Sequence[Query]) -> None:
        """Answer all the queries that need the whole grid in a shared pass over it, and cache the results."""
        wanted: dict[tuple[GridNature, bytes], np.ndarray] = {}
        for nature, thresholds, claim in queries if self.answers_together else ():
            assert isinstance(nature, GridNature)
            if not nature._has_final_answer(thresholds) and (claim == np.inf or self._coarse is None):
                wanted.setdefault((nature, nature._key(thresholds)), thresholds)
        rules = [(nature.evaluator, thresholds) for (nature, _), thresholds in wanted.items()]
        for ((nature, _), thresholds), ranking in zip(
            wanted.items(), _worst_for_each(self.sweeper, rules), strict=True
        ):
            nature._remember(thresholds, nature._case_of(ranking))

    def _answer(self, thresholds: np.ndarray, claim: float, earlier: WorstCase | None) -> WorstCase:
        if earlier is not None and earlier.is_final:
            return earlier
        if claim < np.inf and self._coarse is not None:
            found = self._from_coarse_grid(self._coarse, thresholds)
            if found.value > claim * (1 + _SIMULATION_MARGIN * self.evaluator.simulates) + self.tolerance:
                return found
        return self._case_of(worst_on_grid(self.evaluator, self.sweeper, thresholds))

    def _case_of(self, ranking: Ranking) -> WorstCase:
        value = ranking.rows[0, 0] * self.evaluator.resolution
        return WorstCase(StateList.of(ranking.states), value, unconverged=ranking.unconverged)

    @cached_property
    def _coarse(self) -> Sweeper | None:
        grid = self.grid
        region = grid.spec.region
        if grid.is_small or region is None or region.mean is not None:
            return None
        coarse = self.sweeper.coarsened(stride=math.ceil(_COARSER ** (1 / self.spec.cells)))
        return coarse if 0 < coarse.grid.count < grid.count / 4 else None

    def _from_coarse_grid(self, coarse: Sweeper, thresholds: np.ndarray) -> WorstCase:
        """Find bad states quickly, by hill climbing on the full grid from the worst states of a coarse one."""
        evaluator = self.evaluator
        grid = self.grid
        near = np.vstack([worst_on_grid(evaluator, coarse, thresholds).states, self.known_states.risks])
        starts = near[np.argsort(-evaluator.values(StateList.of(near), thresholds), kind="stable")[:_CLIMBS]]
        climbed = [climb(evaluator, grid, thresholds, start, _CLIMB_REACH) for start in starts]
        states = StateList.of(np.vstack([*climbed, near[:_COARSE_STATES]]))
        return WorstCase(states, float(evaluator.values(states, thresholds).max()), is_final=False)
