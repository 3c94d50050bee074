"""The last steps of a search, on the *leaders*: the few points with the highest regret under the rule itself."""

import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._evaluate.samplers.base import Draws
from predthresh_jax._maximize.polish import Polishing, polished
from predthresh_jax._maximize.search.ranking import (
    FEWEST_DRAWS,
    FINAL_DRAWS,
    FINE_DRAWS,
    FIRST_DRAWS,
    ROUGH_DRAWS,
    Ranker,
)
from predthresh_jax._maximize.search.walk import Fall
from predthresh_jax._states.state_list import StateList

_GENERATIONS = 20  # generations in a round of polishing, plus one for each coordinate
_TRIES = 32  # candidates for each point in a generation
_LARGE_MOVES = Fall(2.0, 0.3)
_SMALL_MOVES = Fall(1.0, 0.03)
_MOST_GENERATIONS = 80
_FEWEST_TRIES = 8
_MANY, _FEW = 8, 2  # leaders in the two rounds of polishing
_IF_CHEAP = 3  # multiplies the leaders and the generations, if polishing is cheap
_LITTLE_WORK = 5e7  # linear fits, up to which polishing counts as cheap
_MOVING_PART = 0.85  # the share of a polishing step for its moves. The rest ranks the results.
_FEWEST_GENERATIONS = 4  # with fewer generations, polishing is skipped
_OFFERED = 4  # states that a search ends with
_AS_BAD = 0.999  # a better-conditioned state with this fraction of a state's regret is reported in its place


class Leaders:
    """The points of highest regret that a search has found, which it refines by random local search."""

    def __init__(self, ranker: Ranker, points: np.ndarray) -> None:
        self.ranker = ranker
        self.plan = ranker.plan
        self.points = points  # the best first

    def _add(self, ends: np.ndarray, budget: Budget) -> None:
        """Score the polished points `ends` with the leading points that they came from, and rank them all anew."""
        points = np.vstack([self.points[: max(len(ends), _OFFERED)], ends])
        draws = self.ranker.draws((1 - _MOVING_PART) * self.ranker.work(budget) / len(points), FINAL_DRAWS)
        values = self.ranker.values(points, draws, budget)
        if (values > -np.inf).all():
            self.points = self.ranker.best_apart(points[::-1], values[::-1], len(points))

    def _polish(self, leaders: int, sizes: Fall, enough_draws: int, budget: Budget) -> None:
        """Refine the first `leaders` points by random local search, with moves that shrink through `sizes`.

        If the budget is short, it takes fewer draws first, then fewer leaders, fewer tries and fewer generations.
        """
        ranker = self.ranker
        work = _MOVING_PART * ranker.work(budget)
        leaders *= self.plan.width
        generations = min(_GENERATIONS + ranker.coordinates, _MOST_GENERATIONS)
        if ranker.evaluator.runtime.on_cpu:
            generations = int(generations * self.plan.depth)
        wanted = generations * _TRIES * leaders
        draws = max(ranker.draws(work / wanted, enough_draws).number, FIRST_DRAWS if ranker.is_slow else FEWEST_DRAWS)
        if min(work, _LITTLE_WORK) > _IF_CHEAP**2 * wanted * ranker.cost(draws):
            leaders *= _IF_CHEAP
            generations *= _IF_CHEAP

        affordable = work / ranker.cost(draws)
        leaders = int(np.clip(affordable / (generations * _TRIES / 2), 1, leaders))
        tries = int(np.clip(affordable / (generations * leaders), _FEWEST_TRIES, _TRIES))
        polishing = Polishing(min(generations, int(affordable / tries)), tries, *sizes)

        moving = budget.part(_MOVING_PART)

        def score(states: StateList) -> np.ndarray:
            values = ranker.values_of(states, Draws.new(draws, ranker.random), moving)
            ranker.count_tried(values)
            return values

        if polishing.generations >= _FEWEST_GENERATIONS and not budget.must_stop():
            self._add(polished(ranker.space, score, self.points[:leaders], polishing, ranker.random, moving), budget)

    def polish_many(self, budget: Budget) -> None:
        self._polish(_MANY, _LARGE_MOVES, ROUGH_DRAWS, budget)

    def polish_few(self, budget: Budget) -> None:
        self._polish(_FEW, _SMALL_MOVES, FINE_DRAWS, budget)

    def states(self, budget: Budget) -> StateList:
        """The search's final states. Risks too near 1 for floating point are moderated, if that costs little regret."""
        ranker = self.ranker
        points = self.points[: 1 if ranker.is_slow or budget.must_stop() else _OFFERED]
        tamed = ranker.space.tamed(points)
        if (tamed != points).any():
            draws = ranker.draws(self.plan.work(budget) / (2 * len(points)), FINAL_DRAWS)
            is_as_bad = ranker.values(tamed, draws, Budget()) >= _AS_BAD * ranker.values(points, draws, Budget())
            points = np.where(is_as_bad[:, None], tamed, points)
        return ranker.space.states(points)
