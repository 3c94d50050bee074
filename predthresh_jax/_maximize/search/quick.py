"""The search for a model that is quick to fit and has no randomness of its own: simulated annealing, with restarts."""

import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._evaluate.samplers.base import Draws
from predthresh_jax._maximize.bracket import Bracket
from predthresh_jax._maximize.search.annealing import MOVES, Annealing
from predthresh_jax._maximize.search.base import FEW_CELLS, MOST_STARTS, Search, Step
from predthresh_jax._maximize.search.ranking import FINE_DRAWS, FIRST_DRAWS, ROUGH_DRAWS
from predthresh_jax._maximize.search.stages import best_of

_MOST_SIMULATED_STARTS = 2048
_RANKED_AGAIN = 8  # one in so many simulated starts gets more draws
_WIDER_IN_THE_LIMIT = 8  # multiplies the restarts for few cells: a discontinuous fit can hide its worst in a sliver
_WIDE_WALK = 2500  # moves that each of those restarts should still get
_MOST_ALIKE = 6  # the most corners with equal regret that restarts begin from
_ALIKE_DIGITS = 12
_MOVES_AFTER_A_WALK = 20  # annealing moves for each coordinate, if a compiled loop has annealed the same regret
_KNOWN = 2  # states that were found before the search, and that restarts begin from


class QuickSearch(Search):
    fewest_starts = 96

    def __init__(self, bracket: Bracket, budget: Budget, random: np.random.Generator) -> None:
        super().__init__(bracket, budget, random)
        self.annealing = Annealing(self.ranker)
        self.corners = np.zeros((0, self.stages.coordinates))  # the corners of highest regret
        self.distinct_restarts = 0  # the others repeat these, if there were too few starts
        self.spare = np.zeros((0, self.stages.coordinates))  # the next best starts

    @property
    def _walks_in_the_limit(self) -> bool:
        """Whether to search the rule's own regret in a compiled loop, which needs unlimited data and enough budget."""
        return self.plan.can_walk and self.spec.sample is None

    def steps(self, budget: Budget) -> list[Step]:
        model = self.evaluator.model
        walks = self._regression_walks(trust=1.0 if model.link else 0.3)
        if self._walks_in_the_limit:
            walks.append(Step(self.walk_in_the_limit, 4 if self._has_close_surrogate else 12))
        anneal, polish = 4.0, 3.0
        if model.link:
            anneal = 1.0 if model.is_regression or self._walks_in_the_limit else 3.0
            polish = 1.0
        return [
            Step(self.try_corners, 0.7),
            Step(self.rank_starts, 1.5),
            *walks,
            Step(self.anneal, anneal),
            Step(self.rank_ends, 0.7),
            Step(self.leaders.polish_many, polish),
            Step(self.leaders.polish_few, polish),
            Step(self.offer, 0.5),
        ]

    def try_corners(self, budget: Budget) -> None:
        """Score states whose risks are all at bounds, at one fit each, and keep those of highest regret.

        Other starts join them, for a set whose corners are not the worst.
        """
        ranker = self.ranker
        affordable = ranker.work(budget) / ranker.fit_cost
        points = np.vstack([self._corners(affordable), self._starts(affordable / 2)])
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
        """Choose the restarts' first points: the starts of highest regret, interleaved with the best corners.

        Simulated regret is ranked roughly first, and then again with more draws.
        """
        ranker = self.ranker
        work = ranker.work(budget) / 2  # for each of the two rankings
        restarts = self.plan.restarts
        is_noisy = self.evaluator.sampler.has_noisy_ranks
        starts = self._starts(work / ranker.cost(FIRST_DRAWS), _MOST_SIMULATED_STARTS if is_noisy else MOST_STARTS)
        points = self.random.permutation(starts)
        values = ranker.values(points, Draws.new(FIRST_DRAWS, self.random)._replace(common=False), budget)
        ranker.count_tried(values)
        if is_noisy and not budget.must_stop():
            again = max(len(points) // _RANKED_AGAIN, restarts // 2)
            draws = ranker.draws(work / again, ROUGH_DRAWS)
            if draws.number > FIRST_DRAWS:
                points = best_of(points, values, again)
                values = ranker.values(points, draws, budget)
        found = ranker.best_apart(points, values, restarts * _WIDER_IN_THE_LIMIT)
        found = np.insert(found, np.arange(len(self.corners)).clip(max=len(found)), self.corners, 0)
        found = np.vstack([self.leaders.points[:_KNOWN], found])
        self._restart_from(found)
        self.distinct_restarts = min(len(found), restarts)
        self.spare = found[restarts:]

    def _best_so_far(self, budget: Budget, is_blurred: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Each restart's point of highest regret so far, judged by one fit to a typical sample, and that regret."""
        restarts = self.plan.restarts
        fits = self.ranker.one_fit(np.vstack(self.ends), self.space.scales.noise[:, None] / 2, budget)
        values = (fits.blurred if is_blurred else fits.values).reshape(-1, restarts)
        return np.stack(self.ends)[values.argmax(0), np.arange(restarts)], values.max(0)

    def walk_in_the_limit(self, budget: Budget) -> None:
        """Maximise the rule's own regret with unlimited data, by compiled annealing and gradient ascent.

        With few cells the gradient ascent is left out, since polishing does as well.
        """
        restarts = self.plan.restarts
        points, _ = self._best_so_far(budget, is_blurred=True)
        has_few_cells = self.spec.cells <= FEW_CELLS
        if has_few_cells:
            affordable = self.plan.work(budget) / self.stages.limit_cost / _WIDE_WALK
            more = min(int(affordable) - restarts, len(self.spare)) // restarts
            points = np.vstack([points, self.spare[: max(more, 0) * restarts]])
        ends = self.stages.in_the_limit(points, budget, may_climb=not has_few_cells)
        self.ends += np.split(ends, len(points) // restarts)

    def anneal(self, budget: Budget) -> None:
        """Run simulated annealing from the restarts of highest regret, as many as the work allows."""
        points, values = self._best_so_far(budget)
        order = np.argsort(-values[: self.distinct_restarts], kind="stable")
        moves = _MOVES_AFTER_A_WALK if self._walks_in_the_limit else MOVES
        points[order] = self.annealing.run(points[order], budget, moves)
        self.ends.append(points)

    def rank_ends(self, budget: Budget) -> None:
        """Rank the known states and every stage's final points by the rule's own regret, and keep the highest."""
        ranker = self.ranker
        restarts = self.plan.restarts
        known = self.leaders.points
        points = np.vstack([known, *self.ends])
        values = ranker.values(points, ranker.draws(ranker.work(budget) / len(points), FINE_DRAWS), budget)

        by_restart = values[len(known) :].reshape(-1, restarts).max(0)[: self.distinct_restarts]
        self.scored = by_restart[by_restart > -np.inf]
        self.leaders.points = ranker.best_apart(points, values, 2 * restarts)
