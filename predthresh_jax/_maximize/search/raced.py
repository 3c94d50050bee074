"""The search for a model that is slow to fit or has randomness of its own: an evolution strategy with racing."""

import contextlib

import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.settings import Settings
from predthresh_jax._errors import TooLargeError
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._maximize.bracket import Bracket
from predthresh_jax._maximize.search.annealing import MOVES, Annealing
from predthresh_jax._maximize.search.base import Search, Step
from predthresh_jax._maximize.search.racing import EVOLUTION, FINAL, HEATS, Race
from predthresh_jax._maximize.search.ranking import FIRST_DRAWS, Ranker
from predthresh_jax._predictors.tree import Boosting

_SURROGATE = Boosting(trees=8, depth=3, rate=0.2)
_WORTH_POLISHING = 400  # polishing is skipped unless the whole budget could score this many states on common draws


class RacedSearch(Search):
    fewest_starts = 32

    def __init__(self, bracket: Bracket, budget: Budget, random: np.random.Generator) -> None:
        super().__init__(bracket, budget, random)
        self.race = Race(self.ranker)

    def steps(self, budget: Budget) -> list[Step]:
        surrogates = self._regression_walks(trust=0.1)
        if self.evaluator.model.needs_host and self._walks_as_regression and self.race.proposals.can_flip:
            surrogates.append(Step(self.anneal_as_boosting, 2.0))
        can_polish = self.plan.work(budget) >= _WORTH_POLISHING * self.ranker.cost(FIRST_DRAWS)
        return [
            Step(self.enter_corners, 6.0 if self.space.sparse else 2.0),
            Step(self.enter_starts, 1.0),
            Step(self.run_heats, 2.0),
            *surrogates,
            Step(self.evolve, 16.0),
            Step(self.run_final, 2.5),
            *([Step(self.leaders.polish_few, 3.0)] if can_polish else []),
            Step(self.offer, 0.3),
        ]

    def enter_corners(self, budget: Budget) -> None:
        """Add to the race the states found before the search, and then states whose risks are all at bounds."""
        corners = self._corners(self.ranker.work(budget) / self.ranker.fit_cost)
        self.race.enter(np.vstack([self.leaders.points, corners]), budget)

    def enter_starts(self, budget: Budget) -> None:
        starts = self._starts(self.ranker.work(budget) / self.ranker.fit_cost)
        self.race.enter(self.random.permutation(starts), budget)

    def run_heats(self, budget: Budget) -> None:
        """Race the states entered so far, and start the surrogate models' searches from those of highest regret."""
        self.race.run(HEATS, budget)
        self._restart_from(self.race.worst_points(self.plan.restarts))

    def anneal_as_boosting(self, budget: Budget) -> None:
        """Anneal the regret of a few compiled boosted trees, a surrogate 100 times quicker than the host's model."""
        settings = Settings(dtype=self.evaluator.settings.dtype, chunk_size=self.evaluator.settings.chunk_size)
        with contextlib.suppress(TooLargeError):  # if the covariates have too many values
            surrogate = Evaluator.build(self.spec, _SURROGATE, settings)
            ranker = Ranker(surrogate, self.bracket.thresholds, self.plan, self.random)
            self.ends.append(Annealing(ranker).run(self.ends[0], budget, MOVES))

    def evolve(self, budget: Budget) -> None:
        """Add the surrogate models' worst states to the race, latest first, then breed new states from the leaders."""
        self.race.enter(np.vstack(self.ends[::-1]), budget)
        self.race.run(EVOLUTION, budget)

    def run_final(self, budget: Budget) -> None:
        self.race.run(FINAL, budget)
        self.leaders.points = self.race.worst_points(self.plan.restarts)
        self.scored = self.race.regret_by_family()
