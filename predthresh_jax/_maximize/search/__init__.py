"""Search any state space for bad states, with any predictor and any sample. It proves nothing from above.

The steps go from cheap and rough to costly and true:

1. Try the corners of the set, at one fit each, and rank starts of many kinds by the rule's own regret.
2. Walk from the best of them, on the regret of a regression that stands in for the rule, and on its own in the limit.
3. Anneal at one fit a state, guided by the model's predictions. Boosting first stands in for a model on the host.
4. Rank the ends by the rule's own regret, and polish the best few.

With little work, the walks are not worth compiling.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.settings import Settings
from predthresh_jax._errors import TooLargeError
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._evaluate.samplers.base import Draws
from predthresh_jax._maximize.bracket import Bracket
from predthresh_jax._maximize.search.annealing import Annealing
from predthresh_jax._maximize.search.finishing import Leaders
from predthresh_jax._maximize.search.merging import POOLS
from predthresh_jax._maximize.search.plan import plan_for
from predthresh_jax._maximize.search.ranking import FINE_DRAWS, FIRST_DRAWS, LEAST_DRAWS, ROUGH_DRAWS, Ranker
from predthresh_jax._maximize.search.stages import Stages, best_of
from predthresh_jax._maximize.worst_case import SearchRecord
from predthresh_jax._predictors.tree import Boosting

_FEW_CELLS = 6  # starts and polishing cover these without a regression's help
_FEWEST_STARTS, _MOST_STARTS = 96, 8192
_FEWEST_SLOW_STARTS = 32
_MOST_CORNERS = 1 << 15  # of a sparse set
_MOST_SIMULATED_STARTS = 2048
_START_NUMBERS = 1 << 21  # in all the starts together, which the host makes
_RACED = 8  # one in so many simulated starts gets more draws
_WIDER_IN_THE_LIMIT = 8  # times the restarts, for few cells: a fit that jumps can hide its worst state in a sliver
_WIDE_WALK = 2500  # moves that each of those should still get
_MOST_ALIKE = 6  # corners with the same regret that restarts begin from
_ALIKE_DIGITS = 12
_NEAR_BEST = 0.98
_WORTH_POLISHING = 400  # states that a whole search could score: with fewer, a slow model's are not polished
_MOVES = 300  # of a restart's annealing for each coordinate, beyond which more hardly help
_MOVES_AFTER_A_WALK = 20  # likewise, if a compiled walk has annealed the same regret
_STAND_IN = Boosting(trees=8, depth=3, rate=0.2)
_KNOWN = 2  # states that were found before the search, and that restarts begin from
_FINALISTS = 8  # of the ends of a slow model, which get more draws
_ENOUGH_STATES, _ENOUGH_A_CELL = 1000, 16  # a search that tries fewer than either allows has hardly run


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
        self.annealing = Annealing(self.ranker)
        self.corners = np.zeros((0, self.stages.coordinates))  # the worst of them
        self.ends: list[np.ndarray] = []  # each restart's point after each walk
        self.distinct_restarts = 0  # the others repeat these, if there were too few starts
        self.spare = np.zeros((0, self.stages.coordinates))  # the next best starts
        self.first = np.arange(self.plan.restarts)  # the restarts, with the most hopeful first
        self.scored = np.zeros(0)  # the regret at the end of each restart that was scored
        self.leaders = Leaders(self.ranker, self.space.points_of(bracket.states))

    @property
    def _pools_many_cells(self) -> bool:
        """Whether the model can be wrong in many cells at once, and not only by noise."""
        model = self.evaluator.model
        errs_by_noise = model.own_frequency or (model.errs_by_noise and self.space.samples_population)
        return self.spec.cells > _FEW_CELLS and not errs_by_noise

    @property
    def _walks_as_regression(self) -> bool:
        model = self.evaluator.model
        is_an_average = model.affine and model.link is None
        return self.plan.can_walk and self._pools_many_cells and self.spec.welfare_known and not is_an_average

    @property
    def _is_stood_for(self) -> bool:
        """Whether the model is near the regression that is walked on."""
        return self._walks_as_regression and self.evaluator.model.link is not None

    @property
    def _walks_in_the_limit(self) -> bool:
        """Whether the rule's own regret takes one quick fit, so that a compiled loop can make very many moves."""
        is_quick = not (self.ranker.is_slow or self.evaluator.model.takes_seeds)
        return self.plan.can_walk and self.spec.sample is None and is_quick

    @property
    def _anneals_as_boosting(self) -> bool:
        return self.evaluator.model.needs_host and self._walks_as_regression and self.annealing.can_flip

    def _walks(self) -> list[_Step]:
        """Compiled loops. A regression stands in for most models on many cells, and best for one with a link."""
        model = self.evaluator.model
        trust = 1.0 if model.link else 0.1 if self.ranker.is_slow else 0.3
        walks = []
        if self._walks_as_regression and self.spec.cells > POOLS and self.space.is_convex:
            walks.append(_Step(self.merge_cells, 6.5 * trust))
        if self._walks_as_regression:
            walks.append(_Step(self.walk_as_regression, 8 * trust))
        if self._walks_in_the_limit:
            walks.append(_Step(self.walk_in_the_limit, 4 if self._is_stood_for else 12))
        return walks

    def steps(self, budget: Budget) -> list[_Step]:
        """Their weights come from trials on regular and uneven designs."""
        model = self.evaluator.model
        corners, anneal, polish = 0.7, 4.0, 1.0 if model.link else 3.0
        if model.link:
            anneal = 1.0 if model.is_regression or self._walks_in_the_limit else 3.0
        elif self.ranker.is_slow and self.space.sparse:
            corners = 6.0
        elif self.ranker.is_slow and self.annealing.can_flip:
            corners, anneal = 2.0, 16.0
        polishing = [_Step(self.leaders.polish_many, polish), _Step(self.leaders.polish_few, polish)]
        if self.ranker.is_slow and self.plan.work(budget) < _WORTH_POLISHING * self.ranker.cost(FIRST_DRAWS):
            polishing = []
        return [
            _Step(self.try_corners, corners),
            _Step(self.rank_starts, 1.5),
            *self._walks(),
            *([_Step(self.anneal_as_boosting, 2.0)] if self._anneals_as_boosting else []),
            _Step(self.anneal, anneal),
            _Step(self.rank_ends, 1.5 if self.ranker.is_slow else 0.7),
            *polishing,
            _Step(self.offer, 0.5),
        ]

    def _number(self, affordable: float, enough: int) -> int:
        number = min(affordable, enough * self.plan.width, _START_NUMBERS / self.spec.cells)
        return int(max(number, _FEWEST_SLOW_STARTS if self.ranker.is_slow else _FEWEST_STARTS))

    def try_corners(self, budget: Budget) -> None:
        """At one fit each. A few starts of other kinds join them, for a set whose corners are not the worst."""
        ranker = self.ranker
        affordable = ranker.work(budget) / ranker.fit_cost
        most = _MOST_CORNERS * self.plan.width if self.space.sparse else self._number(affordable, _MOST_STARTS)
        points = self.space.corners(int(max(min(affordable, most), _FEWEST_SLOW_STARTS)), self.random)
        if not ranker.is_slow:
            points = np.vstack([points, self.space.starts(self._number(affordable / 2, _MOST_STARTS), self.random)])
        points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
        fits = ranker.one_fit(points, self.annealing.blur(), budget)
        ranker.count_tried(fits.values)
        # Corners that lose exactly the same are mostly images of each other, and a few are enough to start from.
        order = np.argsort(-fits.values.round(_ALIKE_DIGITS), kind="stable")
        ranked = fits.values[order].round(_ALIKE_DIGITS)
        is_repeat = np.append(np.zeros(_MOST_ALIKE, bool), ranked[_MOST_ALIKE:] == ranked[:-_MOST_ALIKE])
        kept = order[~is_repeat[: len(order)]]
        self.corners = ranker.best_apart(points[kept], fits.values[kept], self.plan.restarts // 2)

    def rank_starts(self, budget: Budget) -> None:
        """By the rule's own regret, which a simulation estimates roughly first. They take turns with the corners."""
        ranker = self.ranker
        work = ranker.work(budget) / 2  # for each of the two rankings
        restarts = self.plan.restarts
        is_noisy = self.evaluator.sampler.has_noisy_ranks
        first = FIRST_DRAWS if work >= _FEWEST_STARTS * ranker.cost(FIRST_DRAWS) or not ranker.is_slow else LEAST_DRAWS
        number = self._number(work / ranker.cost(first), _MOST_SIMULATED_STARTS if is_noisy else _MOST_STARTS)
        points = self.random.permutation(self.space.starts(number, self.random))
        values = ranker.values(points, Draws.new(first, self.random)._replace(common=False), budget)
        ranker.count_tried(values)
        if is_noisy and not budget.must_stop():
            raced = max(len(points) // _RACED, _FINALISTS if ranker.is_slow else restarts // 2)
            draws = ranker.draws(work / raced, ROUGH_DRAWS)
            if draws.number > first:
                points = best_of(points, values, raced)
                values = ranker.values(points, draws, budget)
        found = ranker.best_apart(points, values, restarts * _WIDER_IN_THE_LIMIT)
        found = np.insert(found, np.arange(len(self.corners)).clip(max=len(found)), self.corners, 0)
        found = np.vstack([self.leaders.points[:_KNOWN], found])
        self.ends = [np.resize(found, (restarts, found.shape[1]))]
        self.distinct_restarts = min(len(found), restarts)
        self.spare = found[restarts:]

    def merge_cells(self, budget: Budget) -> None:
        self.ends.append(self.stages.with_merged_cells(self.ends[0], budget))

    def walk_as_regression(self, budget: Budget) -> None:
        self.ends += self.stages.as_regression(self.ends[-1], budget)

    def _best_so_far(self, budget: Budget, is_blurred: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Each restart's best point by one fit, and that score."""
        restarts = self.plan.restarts
        fits = self.ranker.one_fit(np.vstack(self.ends), self.space.scales.noise[:, None] / 2, budget)
        values = (fits.blurred if is_blurred else fits.values).reshape(-1, restarts)
        return np.stack(self.ends)[values.argmax(0), np.arange(restarts)], values.max(0)

    def walk_in_the_limit(self, budget: Budget) -> None:
        """With few cells, polishing does what a gradient would."""
        restarts = self.plan.restarts
        points, _ = self._best_so_far(budget, is_blurred=True)
        has_few_cells = self.spec.cells <= _FEW_CELLS
        if has_few_cells:
            affordable = self.plan.work(budget) / (self.stages.fit_cost + self.stages.move_cost) / _WIDE_WALK
            more = min(int(affordable) - restarts, len(self.spare)) // restarts
            points = np.vstack([points, self.spare[: max(more, 0) * restarts]])
        ends = self.stages.in_the_limit(points, budget, may_climb=not has_few_cells)
        self.ends += np.split(ends, len(points) // restarts)

    def anneal_as_boosting(self, budget: Budget) -> None:
        """A few compiled trees stand in for a model on the host. They allow a hundred times the fits."""
        settings = Settings(dtype=self.evaluator.settings.dtype, chunk_size=self.evaluator.settings.chunk_size)
        with contextlib.suppress(TooLargeError):  # if the covariates have too many values
            ranker = Ranker(
                Evaluator.build(self.spec, _STAND_IN, settings), self.bracket.thresholds, self.plan, self.random
            )
            self.ends.append(Annealing(ranker).run(self.ends[0], budget, _MOVES))

    def anneal(self, budget: Budget) -> None:
        """The best restarts, as many as the work allows."""
        points, values = self._best_so_far(budget)
        self.first = np.argsort(-values[: self.distinct_restarts], kind="stable")
        moves = _MOVES_AFTER_A_WALK if self._walks_in_the_limit else _MOVES
        points[self.first] = self.annealing.run(points[self.first], budget, moves)
        self.ends.append(points)

    def rank_ends(self, budget: Budget) -> None:
        """The most hopeful come first, since a deadline may leave out the rest. A slow model's are ranked twice."""
        ranker = self.ranker
        restarts = self.plan.restarts
        known = self.leaders.points
        ends = np.vstack(self.ends)
        last = len(ends) - restarts
        order = np.arange(len(ends))
        if ranker.is_slow:  # each restart's last point and its start, in turns
            order = np.column_stack([last + self.first, np.arange(len(self.first))]).ravel()
        points = np.vstack([known, ends[order]])
        work = ranker.work(budget) / (2 if ranker.is_slow else 1)
        draws = ranker.draws(work / len(points), FINE_DRAWS)
        values = ranker.values(points, draws, budget)

        by_restart = np.full(restarts, -np.inf)
        np.maximum.at(by_restart, order % restarts, values[len(known) :])
        by_restart = by_restart[: self.distinct_restarts]
        self.scored = by_restart[by_restart > -np.inf]
        self.leaders.points = ranker.best_apart(points, values, 2 * restarts)
        if ranker.is_slow and self.evaluator.sampler.has_noisy_ranks and not budget.must_stop():
            finalists = self.leaders.points[:_FINALISTS]
            values = ranker.values(finalists, ranker.draws(work / len(finalists), FINE_DRAWS), budget)
            self.leaders.points = ranker.best_apart(finalists, values, _FINALISTS)

    def offer(self, budget: Budget) -> None:
        self.bracket.offer(self.leaders.states(budget))
        tried = self.ranker.tried
        is_little = tried < min(_ENOUGH_STATES, _ENOUGH_A_CELL * self.spec.cells) and not self._is_stood_for
        near_best = int(np.count_nonzero(self.scored >= _NEAR_BEST * self.scored.max(initial=0)))
        record = SearchRecord(tried, is_little, len(self.scored), near_best)
        self.bracket.found = self.bracket.found._replace(search=record)


def search(bracket: Bracket, budget: Budget, random: np.random.Generator) -> None:
    """Raise the bracket's lower bound."""
    steps = _Search(bracket, budget, random).steps(budget)
    for step, part in zip(steps, budget.divide([step.weight for step in steps]), strict=True):
        step.run(part)
