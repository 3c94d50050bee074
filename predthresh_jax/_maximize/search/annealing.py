"""Simulated annealing at one fit a state, guided by the model's own predictions.

The host proposes a generation of states, and the model is fitted to them all at once, wherever it runs.
"""

from typing import NamedTuple

import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._maximize.search.proposals import Proposals
from predthresh_jax._maximize.search.ranking import Ranker
from predthresh_jax._maximize.search.walk import Fall

MOVES = 300  # a restart's moves for each coordinate, beyond which more hardly help
# A blur is the width over which decisions are smoothed. The chains cycle through these first blurs, which are in
# standard deviations of an outcome at break-even.
_BLURS = (0.8, 0.15, 0.5, 0.25)
_SHARPENING = 0.25  # each chain's blur falls to this fraction of its first
_LAST_BLUR = 0.5  # or to so many of each cell's standard errors, if that is less
_NOISE_BLUR = 0.5  # the blur, in each cell's standard errors, where proposals cannot flip cells
_TEMPERATURE = Fall(0.4, 0.06)  # the cooling schedule, in units of one coordinate's share of the rule's regret
_HEATS = (1.0, 2.5, 1.0, 5.0)  # multiples of that temperature, one for each set of chains that has all the blurs
_FEWEST_TRIES = 4  # the fewest proposals for a chain in one generation
_STEPS_A_CHAIN = 6  # fits for each coordinate, without which a chain is not worth starting
_HALVINGS = 2  # times that the worse half of the chains is dropped, leaving their fits to the rest


class _Chains(NamedTuple):
    """The chains of a simulated annealing. Each array has a row for each chain."""

    restarts: np.ndarray  # their numbers
    points: np.ndarray  # where they are
    margins: np.ndarray  # how far the predictions there are above their thresholds
    worst_points: np.ndarray  # the point of highest regret that each has met
    worst_values: np.ndarray

    def only(self, rows: np.ndarray) -> "_Chains":
        return _Chains(*(each[rows] for each in self))


class Annealing:
    def __init__(self, ranker: Ranker) -> None:
        self.ranker = ranker
        self.random = ranker.random
        self.space = ranker.space
        self.box = ranker.space.box
        self.cells = ranker.evaluator.spec.cells
        self.proposals = Proposals(ranker.space, ranker.random)

    def blur(self, restarts: np.ndarray | int = 0, progress: float = 1.0) -> np.ndarray:
        """The widths `[cells, restarts]` over which decisions are smoothed, at this `progress` from 0 to 1.

        A wide blur leads off plateaus, and a narrow one finds states with many near errors.
        """
        scales = self.space.scales
        if not self.proposals.can_flip:
            return _NOISE_BLUR * np.outer(scales.noise, np.ones(np.size(restarts)))
        region = self.space.shape.region
        spread = np.sqrt(((scales.break_even - region.lower) * (region.upper - scales.break_even)).clip(0))
        first = np.outer(spread, np.take(_BLURS, restarts, mode="wrap"))
        last = np.minimum(_SHARPENING * first, _LAST_BLUR * scales.noise[:, None])
        return first ** (1 - progress) * last**progress

    def _shape(self, work: float, restarts: int, moves: int) -> tuple[int, int, int]:
        """Size an annealing run for this much work: (generations, fits in each generation, chains to start)."""
        ranker = self.ranker
        plan = ranker.plan
        fits = min(work / ranker.fit_cost, moves * ranker.coordinates * plan.restarts * plan.depth)
        width = ranker.generation_size(fits)
        chains = min(fits / (_STEPS_A_CHAIN * ranker.coordinates), width / _FEWEST_TRIES, restarts)
        return int(fits / width), width, max(int(chains), min(len(_BLURS), restarts))

    def _temperatures(self, chains: _Chains, regrets: np.ndarray, progress: float) -> np.ndarray:
        """Each chain's annealing temperature, at this `progress` from 0 to 1.

        It scales with the square root of the chain's regret, so that a chain with little regret still moves.
        """
        typical = np.sqrt(regrets * self.ranker.evaluator.spec.total_stake / 4) / self.box.pick_count
        heats = np.take(_HEATS, chains.restarts // len(_BLURS), mode="wrap") ** (1 - progress)
        return heats * _TEMPERATURE.at(np.array(progress)) * typical

    def _next_generation(self, chains: _Chains, tries: int, progress: float, budget: Budget) -> _Chains:
        """Advance each chain one step, by a heat-bath choice among its current point and `tries` − 1 proposals."""
        ranker = self.ranker
        count = len(chains.points)
        owners = np.tile(np.arange(count), tries - 1)
        tried = np.vstack([chains.points, self.proposals.near(chains.points, chains.margins, owners)])
        fits = ranker.one_fit(tried, np.tile(self.blur(chains.restarts, progress), tries), budget)
        if fits.values.min() == -np.inf:
            return chains
        ranker.count_tried(fits.values[count:])

        def best_tries(merits: np.ndarray) -> np.ndarray:
            return merits.reshape(tries, count).argmax(0) * count + np.arange(count)

        temperatures = np.tile(self._temperatures(chains, fits.blurred[:count], progress), tries)
        taken = best_tries(fits.blurred + temperatures * self.random.gumbel(size=len(tried)))
        chains = chains._replace(points=tried[taken], margins=fits.margins[taken])
        worst = best_tries(fits.values)
        is_worse = fits.values[worst] > chains.worst_values
        return chains._replace(
            worst_points=np.where(is_worse[:, None], tried[worst], chains.worst_points),
            worst_values=np.maximum(fits.values[worst], chains.worst_values),
        )

    def run(self, points: np.ndarray, budget: Budget, moves: int) -> np.ndarray:
        """Anneal as many of the first `points[restarts, coordinates]` as the work allows, and return all the points.

        Each one annealed becomes its chain's point of highest regret. The cap on total fits is proportional to `moves`.
        """
        generations, width, count = self._shape(self.ranker.work(budget), len(points), moves)
        ends = points.copy()
        starts = points[:count]
        chains = _Chains(np.arange(count), starts, np.zeros((count, self.cells)), starts, np.full(count, -np.inf))
        for progress in budget.paced(generations):
            alive = max(count >> int(progress * (_HALVINGS + 1)), 1)
            chains = chains.only(np.argsort(-chains.worst_values, kind="stable")[:alive])
            chains = self._next_generation(chains, width // alive, progress, budget)
            ends[chains.restarts] = chains.worst_points
        return ends
