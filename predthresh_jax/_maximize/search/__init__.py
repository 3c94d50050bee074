"""Search any state space for bad states, with any predictor and any sample. It proves nothing from above.

The steps go from cheap and rough to costly and true:

1. Rank starts of many kinds.
2. Walk from the best of them, on whichever cheap scores suit the rule.
3. Rank the ends by the rule's own regret, and climb that on simulated samples.
4. Polish the best few.

With little work, only the first and the last are worth their time.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._evaluate.samplers.base import Draws
from predthresh_jax._maximize.bracket import Bracket
from predthresh_jax._maximize.polish import Polishing, polished
from predthresh_jax._maximize.search.finishing import GENERATIONS, LARGE_MOVES, TRIES, Leaders
from predthresh_jax._maximize.search.merging import POOLS
from predthresh_jax._maximize.search.plan import plan_for
from predthresh_jax._maximize.search.ranking import FINE_DRAWS, FIRST_DRAWS, ROUGH_DRAWS, Ranker
from predthresh_jax._maximize.search.stages import Stages, best_of
from predthresh_jax._maximize.worst_case import Restarts

_FEW_CELLS = 6  # starts and polishing cover these without a regression's help
_FEWEST_STARTS, _MOST_STARTS = 96, 8192
_MOST_SIMULATED_STARTS = 2048
_START_NUMBERS = 1 << 21  # in all the starts together, which the host makes
_RACED = 8  # one in so many simulated starts gets more draws
_WIDER_IN_THE_LIMIT = 8  # times the restarts, for few cells: a fit that jumps can hide its worst state in a sliver
_WIDE_WALK = 2500  # moves that each of those should still get
_NEAR_BEST = 0.98


class _Step(NamedTuple):
    run: Callable[[Budget], None]
    weight: float  # of its part of the budget


class _Search:
    def __init__(self, bracket: Bracket, budget: Budget, random: np.random.Generator) -> None:
        self.bracket = bracket
        self.random = random
        self.evaluator = bracket.evaluator
        self.spec = self.evaluator.spec
        self.space = self.spec.space
        self.plan = plan_for(budget, self.evaluator.runtime, self.evaluator.model.needs_host)
        self.stages = Stages(self.evaluator, bracket.thresholds, self.plan, random)
        self.ranker = Ranker(self.evaluator, bracket.thresholds, self.plan, random)
        self.ends: list[np.ndarray] = []  # each restart's point after each walk
        self.spare = np.zeros((0, self.stages.coordinates))  # the next best starts
        self.leaders = Leaders(self.ranker, self.stages, self.space.points_of(bracket.states))

    def _walks(self) -> list[_Step]:
        """On cheap scores. A regression's stands in for most models on many cells, and best for one with a link."""
        spec = self.spec
        model = self.evaluator.model
        errs_by_noise = model.own_frequency or (model.errs_by_noise and self.space.samples_population)
        pools_many_cells = spec.cells > _FEW_CELLS and not errs_by_noise
        is_an_average = model.affine and model.link is None
        as_regression = pools_many_cells and spec.welfare_known and not is_an_average
        trust = 1.0 if model.link else 0.3
        walks = []
        if as_regression and spec.cells > POOLS and self.space.is_convex:
            walks.append(_Step(self.merge_cells, 6.5 * trust))
        if as_regression:
            walks.append(_Step(self.walk_as_regression, 8 * trust))
        if model.needs_host:  # a compiled loop cannot call it, or be stopped while it does
            return walks
        is_covered = as_regression and model.link is not None
        if spec.sample is None:
            walks.append(_Step(self.walk_without_noise, 4 if is_covered else 12))
        elif pools_many_cells and not (is_covered and model.is_regression):
            walks.append(_Step(self.walk_without_noise, 2 if is_covered else 4))
        return walks

    def steps(self) -> list[_Step]:
        """Their weights come from trials on regular and uneven designs."""
        model = self.evaluator.model
        finishing = 1.5 if model.link else 4
        steps = [_Step(self.rank_starts, 1.5)]
        if self.plan.can_walk:
            steps += self._walks()
        if self.evaluator.sampler.has_noisy_ranks and self.spec.cells <= _FEW_CELLS:
            steps.append(_Step(self.polish_without_noise, 1))
        steps.append(_Step(self.rank_ends, 0.7))
        if self.plan.can_walk and self.evaluator.simulates and self.spec.cells > _FEW_CELLS and not model.needs_host:
            steps.append(_Step(self.leaders.climb_on_draws, finishing))
        steps += [_Step(self.leaders.polish_many, finishing / 2), _Step(self.leaders.polish_few, finishing / 2)]
        return [*steps, _Step(self.offer, 0.5)]

    def _starts(self, affordable: float, enough: int) -> np.ndarray:
        number = min(affordable, enough * self.plan.width, _START_NUMBERS / self.spec.cells)
        return self.space.starts(int(max(number, _FEWEST_STARTS)), self.random)

    def rank_starts(self, budget: Budget) -> None:
        """By the rule's own regret, which a simulation estimates roughly first. Without noise, many more compete."""
        work = self.ranker.work(budget) / 3  # for each of the three rankings
        restarts = self.plan.restarts
        is_noisy = self.evaluator.sampler.has_noisy_ranks
        enough = _MOST_SIMULATED_STARTS if is_noisy else _MOST_STARTS
        points = self._starts(work / self.ranker.cost(FIRST_DRAWS), enough)
        values = self.ranker.values(points, Draws.new(FIRST_DRAWS, self.random)._replace(common=False), budget)
        if is_noisy and not budget.must_stop():
            draws = self.ranker.draws(work / (len(points) / _RACED), ROUGH_DRAWS)
            points = best_of(points, values, max(len(points) // _RACED, restarts // 2))
            values = self.ranker.values(points, draws, budget)
        found = self.ranker.best_apart(points, values, restarts * _WIDER_IN_THE_LIMIT)
        if self.spec.sample is not None and self.plan.can_walk and not budget.must_stop():
            others = self._starts(work / (self.stages.fit_cost + self.ranker.host_cost), _MOST_STARTS)
            blurred = self.ranker.best_apart(
                others, self.ranker.blurred_values(self.space.states(others)), restarts // 2
            )
            # The two kinds take turns.
            found = np.insert(found, np.arange(1, len(blurred) + 1).clip(max=len(found)), blurred, 0)
        self.ends = [np.resize(found, (restarts, found.shape[1]))]
        self.spare = found[restarts:]

    def merge_cells(self, budget: Budget) -> None:
        self.ends.append(self.stages.with_merged_cells(self.ends[0], budget))

    def walk_as_regression(self, budget: Budget) -> None:
        self.ends += self.stages.as_regression(self.ends[-1], budget)

    def walk_without_noise(self, budget: Budget) -> None:
        """From each restart's best point so far. With few cells, polishing does what a gradient would."""
        restarts = self.plan.restarts
        values = self.ranker.blurred_values(self.space.states(np.vstack(self.ends))).reshape(-1, restarts)
        points = np.stack(self.ends)[values.argmax(0), np.arange(restarts)]
        has_few_cells = self.spec.cells <= _FEW_CELLS
        if has_few_cells:
            affordable = self.plan.work(budget) / (self.stages.fit_cost + self.stages.move_cost) / _WIDE_WALK
            more = min(int(affordable) - restarts, len(self.spare)) // restarts
            points = np.vstack([points, self.spare[: max(more, 0) * restarts]])
        ends = self.stages.without_noise(points, budget, may_climb=not has_few_cells)
        self.ends += np.split(ends, len(points) // restarts)

    def polish_without_noise(self, budget: Budget) -> None:
        """With few cells, this does on the host what a walk would."""
        points = self.ends[0]
        affordable = self.plan.work(budget) / (len(points) * TRIES * (self.stages.fit_cost + self.ranker.host_cost))
        polishing = Polishing(int(min(affordable, 2 * GENERATIONS)), TRIES, *LARGE_MOVES)
        self.ends.append(polished(self.space, self.ranker.blurred_values, points, polishing, self.random, budget))

    def rank_ends(self, budget: Budget) -> None:
        known = self.leaders.points
        restarts = self.plan.restarts
        points = np.vstack([*self.ends, known])
        draws = self.ranker.draws(self.ranker.work(budget) / len(points), FINE_DRAWS)
        values = self.ranker.values(points, draws, budget)
        by_restart = values[: len(points) - len(known)].reshape(-1, restarts).max(0)
        near_best = int((by_restart >= _NEAR_BEST * by_restart.max()).sum())
        self.bracket.found = self.bracket.found._replace(restarts=Restarts(restarts, near_best))
        self.leaders.points = self.ranker.best_apart(points, values, 2 * restarts)

    def offer(self, budget: Budget) -> None:
        self.bracket.offer(self.leaders.states(budget))


def search(bracket: Bracket, budget: Budget, random: np.random.Generator) -> None:
    """Raise the bracket's lower bound."""
    steps = _Search(bracket, budget, random).steps()
    for step, part in zip(steps, budget.divide([step.weight for step in steps]), strict=True):
        step.run(part)
