"""The worst states of the grid."""

import math
from functools import cached_property

import numpy as np

from predthresh_jax._devices.checkpoint import Ranking, digest
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._maximize.nature import Nature, WorstCase
from predthresh_jax._maximize.race import climb, race
from predthresh_jax._maximize.sweep import Sweeper

_COARSER = 2000  # a coarse grid has about this many times fewer states
_CLIMBS, _CLIMB_REACH = 2, 2  # from the worst states of the coarse grid, by this many levels at a time
_COARSE_STATES = 14  # that the planner is given besides
_SIMULATION_MARGIN = 0.02  # by which a simulated regret must exceed a claim to refute it


def worst_on_grid(evaluator: Evaluator, sweeper: Sweeper, thresholds: np.ndarray) -> Ranking:
    if evaluator.simulates:
        return race(evaluator, sweeper, thresholds)
    cuts = evaluator.cuts(thresholds)
    chances_of = evaluator.sampler.on_grid(sweeper.grid, cuts)
    return sweeper.worst_states(chances_of, evaluator.stakes, cuts, evaluator.resolution, digest(thresholds))


class GridNature(Nature):
    """Sweeps the grid. On a large one it first tries to refute a claim on a coarse part."""

    over = "grid"

    def __init__(self, evaluator: Evaluator, sweeper: Sweeper, seconds: float = np.inf) -> None:
        super().__init__(evaluator, seconds)
        self.sweeper = sweeper

    def with_welfare(self, welfare: np.ndarray) -> "GridNature":
        return GridNature(self.evaluator.with_welfare(welfare), self.sweeper, self.seconds)

    def _answer(self, thresholds: np.ndarray, claim: float, earlier: WorstCase | None) -> WorstCase:
        if earlier is not None and earlier.is_final:
            return earlier
        if claim < np.inf and self._coarse is not None:
            found = self._from_coarse_grid(self._coarse, thresholds)
            if found.value > claim * (1 + _SIMULATION_MARGIN * self.evaluator.simulates) + self.tolerance:
                return found
        ranking = worst_on_grid(self.evaluator, self.sweeper, thresholds)
        return WorstCase(ranking.states, ranking.rows[0, 0] * self.evaluator.resolution, None, ranking.unconverged)

    @cached_property
    def _coarse(self) -> Sweeper | None:
        grid, region = self.sweeper.grid, self.spec.region
        if grid.is_small or region is None or region.mean is not None:
            return None
        coarse = self.sweeper.coarsened(stride=math.ceil(_COARSER ** (1 / self.spec.cells)))
        return coarse if 0 < coarse.grid.count < grid.count / 4 else None

    def _from_coarse_grid(self, coarse: Sweeper, thresholds: np.ndarray) -> WorstCase:
        evaluator, grid = self.evaluator, self.sweeper.grid
        near = np.vstack([worst_on_grid(evaluator, coarse, thresholds).states, self.known_states])
        starts = near[np.argsort(-evaluator.values(near, thresholds), kind="stable")[:_CLIMBS]]
        climbed = [climb(evaluator, grid, thresholds, start, _CLIMB_REACH) for start in starts]
        states = np.vstack([*climbed, near[:_COARSE_STATES]])
        return WorstCase(states, float(evaluator.values(states, thresholds).max()), is_final=False)
