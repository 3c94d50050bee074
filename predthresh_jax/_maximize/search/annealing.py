"""Simulated annealing at one fit a state, guided by the model's own predictions.

The host proposes a generation of states, and the model is fitted to them all at once, wherever it runs.
"""

from typing import NamedTuple

import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._maximize.search.proposals import Proposals
from predthresh_jax._maximize.search.ranking import Ranker
from predthresh_jax._maximize.search.walk import Fall

MOVES = 300  # of a restart for each coordinate, beyond which more hardly help
# Chains take turns at these first blurs of decisions, which are in standard deviations of an outcome at break-even.
_BLURS = (0.8, 0.15, 0.5, 0.25)
_SHARPENING = 0.25  # each chain's blur falls to that part of its first
_LAST_BLUR = 0.5  # or to so many of each cell's standard errors, if that is less
_NOISE_BLUR = 0.5  # in each cell's standard errors, where no cells are flipped
_TEMPERATURE = Fall(0.4, 0.06)  # in one coordinate's part of the rule's regret
_HEATS = (1.0, 2.5, 1.0, 5.0)  # times that, for each set of chains that have all the blurs
_FEWEST_TRIES = 4  # of a chain in one generation
_STEPS_A_CHAIN = 6  # fits for each coordinate, without which a chain is not worth starting
_HALVINGS = 2  # of the chains, after which the better half have all the fits


class _Chains(NamedTuple):
    """Each array has a row for each chain."""

    restarts: np.ndarray  # their numbers
    points: np.ndarray  # where they are
    margins: np.ndarray  # of the predictions there
    worst_points: np.ndarray  # the worst that each has met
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
        """`[cells, restarts]`. A wide blur leads off plateaus, and a narrow one finds states with many near errors."""
        scales = self.space.scales
        if not self.proposals.can_flip:
            return _NOISE_BLUR * np.outer(scales.noise, np.ones(np.size(restarts)))
        region = self.space.shape.region
        spread = np.sqrt(((scales.break_even - region.lower) * (region.upper - scales.break_even)).clip(0))
        first = np.outer(spread, np.take(_BLURS, restarts, mode="wrap"))
        last = np.minimum(_SHARPENING * first, _LAST_BLUR * scales.noise[:, None])
        return first ** (1 - progress) * last**progress

    def _shape(self, work: float, restarts: int, moves: int) -> tuple[int, int, int]:
        """The generations, the fits in each, and the chains to start."""
        ranker = self.ranker
        plan = ranker.plan
        fits = min(work / ranker.fit_cost, moves * ranker.coordinates * plan.restarts * plan.depth)
        width = ranker.generation_size(fits)
        chains = min(fits / (_STEPS_A_CHAIN * ranker.coordinates), width / _FEWEST_TRIES, restarts)
        return int(fits / width), width, max(int(chains), min(len(_BLURS), restarts))

    def _temperatures(self, chains: _Chains, regrets: np.ndarray, progress: float) -> np.ndarray:
        """They follow the geometric mean of a chain's regret and of a large one, so that a low chain still moves."""
        typical = np.sqrt(regrets * self.ranker.evaluator.spec.total_stake / 4) / self.box.pick_count
        heats = np.take(_HEATS, chains.restarts // len(_BLURS), mode="wrap") ** (1 - progress)
        return heats * _TEMPERATURE.at(np.array(progress)) * typical

    def _next_generation(self, chains: _Chains, tries: int, progress: float, budget: Budget) -> _Chains:
        """Each chain picks among its tries by the heat-bath rule. The first try is to stay."""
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
        """The restarts' `points[restarts, coordinates]`, with as many of the first annealed as the work allows.

        A restart makes at most so many `moves` for each coordinate.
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
