"""The compiled stages of a search. Each takes starting points `[restarts, coordinates]`, and returns where they end."""

import jax
import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._maximize.search.landscapes import SHARP, limit_landscape, regression_landscape
from predthresh_jax._maximize.search.merging import POOLS, merged_copies
from predthresh_jax._maximize.search.plan import Plan
from predthresh_jax._maximize.search.walk import Fall, Landscape, Phase, Walk, climbs, jumps

# The costs of scoring one point, in linear fits, as measured on a CPU.
_MERGED_COST = {"identity": 30, "logit": 170}
_CELL_COST = {"identity": 0.25, "logit": 0.8}
_TERM_COST = {"identity": 0.01, "logit": 0.12}  # for each cell and covariate
_MOVE_COST = 20
_SHAPE_COST = 3  # for each cell, if the coordinates must be turned into risks

# The most moves of one restart that still help, from trials on regular and uneven designs.
_MERGED_JUMPS = 12_000
_MERGED_JUMPS_IF_INCREASING = 2500  # since an order leaves far fewer patterns
_REGRESSION_JUMPS = 600  # for each coordinate
_LIMIT_JUMPS = 150  # likewise
_CLIMBS = 480

_COPIES_A_RESTART = 32  # the most copies with merged cells for each restart, of which one goes on
_FEWEST_JUMPS = 20  # annealing is skipped with fewer moves than this for each coordinate
_SCATTER = 0.1  # the noise added before gradient ascent, in units of a coordinate's scale


def best_of(points: np.ndarray, values: np.ndarray, number: int) -> np.ndarray:
    return points[np.argsort(-values, kind="stable")[:number]]


class Stages:
    """Runs simulated annealing and gradient ascent on a surrogate regression's regret, or the rule's in the limit."""

    def __init__(self, evaluator: Evaluator, thresholds: np.ndarray, plan: Plan, random: np.random.Generator) -> None:
        self.evaluator = evaluator
        self.thresholds = thresholds
        self.plan = plan
        self.random = random
        self.spec = evaluator.spec
        self.space = self.spec.space
        self.coordinates = len(self.space.box.lower)
        self.link = evaluator.model.link or "identity"
        self.rough = evaluator.runtime.in_float32()  # an approximation has no ties to keep

        cells = self.spec.cells
        self.move_cost = _MOVE_COST + (0 if self.space.is_plain else _SHAPE_COST * cells)
        scoring_cost = evaluator.stakes.offsets.size / 8
        self.limit_cost = evaluator.sampler.fitter.cost + scoring_cost + self.move_cost  # for one move in the limit

    def _walked(self, walk: Walk, points: np.ndarray, phases: list[Phase], budget: Budget) -> np.ndarray:
        if budget.must_stop() or not any(phase.moves for phase in phases):
            return points
        return self.space.inside(walk.run(points, phases, self.random, budget).points)

    def _affordable(self, walk: Walk, points: np.ndarray, budget: Budget) -> float:
        """The number of moves that the budget allows each restart."""
        return self.plan.work(budget) / (walk.cost * len(points))

    # As a regression

    def _regression_walk(self) -> Walk:
        for_a_cell = _CELL_COST[self.link] + _TERM_COST[self.link] * self.spec.columns.shape[1]
        cost = self.spec.cells * for_a_cell + self.move_cost
        landscape = regression_landscape(self.spec, self.thresholds, self.link)
        return Walk(self.rough, landscape, cost, proposals=self.plan.proposals)

    def with_merged_cells(self, points: np.ndarray, budget: Budget) -> np.ndarray:
        """Anneal many small copies of the problem with merged cells, and replace most points with the best results."""
        plan = self.plan
        cost = _MERGED_COST[self.link]
        most_jumps = plan.depth * (_MERGED_JUMPS_IF_INCREASING if self.spec.increasing else _MERGED_JUMPS)
        moves = plan.work(budget) / cost
        copies = 2 * plan.restarts * int(np.clip(moves / most_jumps / (2 * plan.restarts), 1, _COPIES_A_RESTART // 2))
        moves = min(moves / copies, most_jumps)
        landscape, pools = merged_copies(self.spec, self.thresholds, self.link, copies, self.random)
        phases = [
            jumps(moves + 1, blur=Fall(0.03, 0.002), loss=Fall(1.5, 0.1)),
            jumps(moves / 6, blur=Fall(0.002, 0.001), loss=Fall(0.1, 0.001)),
        ]
        proposals = min(plan.proposals, POOLS)
        walk = Walk(self.rough, landscape, cost, POOLS, proposals, is_separate=True)
        ends = walk.run(np.transpose(landscape.box.lower + landscape.box.upper) / 2, phases, self.random, budget)

        # Half of those that go on are the best by their own scores, and half by a score on all the cells.
        replaced = 3 * len(points) // 4
        best = best_of(np.arange(copies), ends.values, copies // 4 + replaced)
        risks = np.take_along_axis(ends.points[best], pools[best], 1)
        first, rest = np.split(self.space.points_of(self.space.states_near(risks)), [replaced // 2])
        only_scoring = jumps(1, blur=Fall(0.002, 0.002), loss=Fall(1e-9, 1e-9))
        rest, values = self._regression_walk().run(rest, [only_scoring], self.random, Budget())
        rest = self.space.inside(best_of(rest, values, replaced - len(first)))
        return np.vstack([points[: len(points) - replaced], first, rest])

    def as_regression(self, points: np.ndarray, budget: Budget) -> list[np.ndarray]:
        """Maximise a surrogate regression's regret from these points, and return each set of results.

        They are the ends of annealing, if it is affordable, and of gradient ascent from those ends and from the starts.
        """
        walk = self._regression_walk()
        moves = self._affordable(walk, points, budget)
        found = []
        if moves > _FEWEST_JUMPS * self.coordinates:
            annealing = min(moves / 2, self.plan.depth * _REGRESSION_JUMPS * self.coordinates)
            phase = jumps(annealing, blur=Fall(0.004, 0.001), loss=Fall(0.5, 0.02))
            found.append(self._walked(walk, points, [phase], budget.part(1 / 2)))
            phases = [
                climbs(min(moves / 12, _CLIMBS), blur=Fall(0.004, 0.0003), size=Fall(0.2, 0.003)),
                jumps(annealing / 8, blur=Fall(0.0003, 0.0002), loss=Fall(0.02, 0.001)),
            ]
        else:
            phases = [climbs(min(moves / 3, _CLIMBS), blur=Fall(0.004, 0.0003), size=Fall(0.2, 0.003))]

        # Cells that were merged have the same gradient, though it is best to put all their noise in one of them.
        starts = np.vstack([*found, points])
        box = self.space.box
        is_free = (starts > box.lower.T) & (starts < box.upper.T)
        starts = self.space.inside(starts + _SCATTER * box.scale.T * self.random.normal(size=starts.shape) * is_free)
        return found + np.split(self._walked(walk, starts, phases, budget), len(starts) // len(points))

    # As the rule itself

    def _has_gradient(self, landscape: Landscape) -> bool:
        """Whether the objective has a reverse-mode derivative, which a user's function may lack."""
        if self.evaluator.model.snapshot is None:
            return True
        try:
            with self.evaluator.runtime.scope():
                slope = jax.grad(lambda points: landscape.score(points, 1.0).sum())
                jax.eval_shape(slope, np.zeros((self.coordinates, 2)))
        except (ValueError, TypeError, NotImplementedError):
            return False
        return True

    def in_the_limit(self, points: np.ndarray, budget: Budget, may_climb: bool) -> np.ndarray:
        """Maximise the rule's own regret with unlimited data, and return where the points end.

        It anneals, follows the gradient if `may_climb`, and anneals again, with ever less smoothing of the decisions.
        """
        landscape = limit_landscape(self.evaluator, self.thresholds)
        walk = Walk(self.evaluator.runtime, landscape, self.limit_cost, proposals=self.plan.proposals)
        moves = self._affordable(walk, points, budget)
        most_jumps = self.plan.depth * _LIMIT_JUMPS * self.coordinates
        each = min(moves / 3, most_jumps)
        gradient_steps = min(moves / 9, _CLIMBS) if may_climb and self._has_gradient(landscape) else 0
        phases = [
            jumps(each, blur=Fall(0.02, 0.003), loss=Fall(0.2, 0.01)),
            climbs(gradient_steps, blur=Fall(0.005, 0.0001), size=Fall(0.5, 0.002)),
            jumps(each, blur=SHARP, loss=Fall(1e-3, 1e-6)),
        ]
        return self._walked(walk, points, phases, budget)
