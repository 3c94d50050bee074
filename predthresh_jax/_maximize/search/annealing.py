"""Simulated annealing at one fit a state, guided by the model's own predictions.

The host proposes a generation of states, and the model is fitted to them all at once, wherever it runs. A good proposal
flips a few cells that the rule gets right and is sure of, since the rule will then probably get them wrong.
"""

from typing import NamedTuple

import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._maximize.search.ranking import Ranker
from predthresh_jax._maximize.search.walk import Fall
from predthresh_jax.kernels._moves import UNIFORMS_A_JUMP, jumped, moved_to

# Chains take turns at these first blurs of decisions, which are in standard deviations of an outcome at break-even.
_BLURS = (0.8, 0.15, 0.5, 0.25)
_SHARPENING = 0.25  # each chain's blur falls to that part of its first
_LAST_BLUR = 0.5  # or to so many of each cell's standard errors, if that is less
_NOISE_BLUR = 0.5  # in each cell's standard errors, where no cells are flipped
_TEMPERATURE = Fall(0.4, 0.06)  # in one coordinate's part of the rule's regret
_HEATS = (1.0, 2.5, 1.0, 5.0)  # times that, for each set of chains that have all the blurs
_FLIPS = 0.8  # the part of the proposals that flip cells, where the coordinates are risks. The rest jump anywhere.
_SURENESS = 3.0  # the log odds that the surest cell is flipped, against the least sure
_PUSHING = 2.5  # by which those log odds fall for each linked cell that a flip would move
_CELLS_A_FLIP = 24  # a proposal flips up to one cell in so many, or three
_MOST_LINKED_FLIPS = 3  # each of which pushes other cells along, in turn
_MOST_GENERATIONS = 512
_MOST_NUMBERS = 1 << 19  # in a generation's points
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
        self.links = ranker.space.shape.region.links
        self.cells = ranker.evaluator.spec.cells
        # A flip leaves the sampled risks where they are, so it seldom helps if nature chooses those too.
        self.can_flip = self.space.is_plain and self.links.max_step is None

    def blur(self, restarts: np.ndarray | int = 0, progress: float = 1.0) -> np.ndarray:
        """`[cells, restarts]`. A wide blur leads off plateaus, and a narrow one finds states with many near errors."""
        scales = self.space.scales
        if not self.can_flip:
            return _NOISE_BLUR * np.outer(scales.noise, np.ones(np.size(restarts)))
        region = self.space.shape.region
        spread = np.sqrt(((scales.break_even - region.lower) * (region.upper - scales.break_even)).clip(0))
        first = np.outer(spread, np.take(_BLURS, restarts, mode="wrap"))
        last = np.minimum(_SHARPENING * first, _LAST_BLUR * scales.noise[:, None])
        return first ** (1 - progress) * last**progress

    def _pushed_counts(self, risks: np.ndarray, rises: np.ndarray) -> np.ndarray:
        """`[chains, cells]`: the number of linked cells that each flip would move too."""
        counts = np.zeros(risks.shape)
        if len(self.links.pairs):
            higher, lower = self.links.pairs.T
            for count, own, up in zip(counts, risks, rises, strict=True):
                count += up * np.bincount(lower, own[higher] < self.box.upper[lower, 0], self.cells)
                count += ~up * np.bincount(higher, own[lower] > self.box.lower[higher, 0], self.cells)
        return counts

    def _flipped(self, chains: _Chains, owners: np.ndarray) -> np.ndarray:
        """A proposal for each of the chains `owners`, with a few risks moved to their bounds beyond break-even."""
        random = self.random
        cells = self.cells
        risks = chains.points[:, :cells]
        rises = risks <= self.space.scales.break_even
        targets = np.where(rises, self.box.upper[:cells, 0], self.box.lower[:cells, 0])
        sureness = np.where(rises, -chains.margins, chains.margins) * np.abs(targets - self.space.scales.break_even)
        ranks = (sureness * self.space.scales.influence).argsort(1).argsort(1) / cells
        log_odds = _SURENESS * ranks - _PUSHING * self._pushed_counts(risks, rises)

        is_linked = self.box.neighbours is not None
        most = _MOST_LINKED_FLIPS if is_linked else max(cells // _CELLS_A_FLIP, 3)
        counts = ((most + 1) ** random.random(len(owners))).astype(int)
        chances = np.exp(log_odds - log_odds.max(1, keepdims=True)).cumsum(1)
        by_chain = (chances / chances[:, -1:] + np.arange(len(risks))[:, None]).ravel()
        picks = np.searchsorted(by_chain, owners + random.random((most, len(owners)))) - owners * cells
        picks = np.where(np.arange(most)[:, None] < counts, picks, picks[0]).clip(0, cells - 1)

        points = chains.points[owners]
        if not is_linked:
            points[np.arange(len(owners)), picks] = targets[owners, picks]
            return self.space.inside(points)
        for moving in picks:
            points = moved_to(self.box, points.T, moving, targets[owners, moving]).T
        return points

    def _proposals(self, chains: _Chains, tries: int) -> np.ndarray:
        """`[tries × chains, coordinates]`."""
        owners = np.tile(np.arange(len(chains.points)), tries)
        flips = self.random.random(len(owners)) < _FLIPS * self.can_flip
        points = chains.points[owners]
        if flips.any():
            points[flips] = self._flipped(chains, owners[flips])
        if not flips.all():
            uniforms = self.random.random((UNIFORMS_A_JUMP, np.count_nonzero(~flips)))
            points[~flips] = jumped(self.box, points[~flips].T, uniforms).T
        return points

    def _shape(self, work: float, restarts: int, moves: int) -> tuple[int, int, int]:
        """The generations, the fits in each, and the chains to start."""
        ranker = self.ranker
        plan = ranker.plan
        fits = min(work / ranker.fit_cost, moves * ranker.coordinates * plan.restarts * plan.depth)
        least = min(ranker.fitter.least_batch, max(_MOST_NUMBERS // ranker.coordinates, 2 * _FEWEST_TRIES))
        width = least * max(round(fits / (_MOST_GENERATIONS * plan.depth) / least), 1)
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
        is_random = ranker.is_random
        tried = np.vstack([chains.points, self._proposals(chains, tries - 1)])
        orders = np.tile(self.random.integers(1 << 40, size=count), tries) if is_random else None  # one a chain
        fits = ranker.one_fit(tried, np.tile(self.blur(chains.restarts, progress), tries), budget, orders)
        if fits.values.min() == -np.inf:
            return chains
        ranker.count_tried(fits.values[count:])

        def best_tries(merits: np.ndarray) -> np.ndarray:
            return merits.reshape(tries, count).argmax(0) * count + np.arange(count)

        temperatures = np.tile(self._temperatures(chains, fits.blurred[:count], progress), tries)
        taken = best_tries(fits.blurred + temperatures * self.random.gumbel(size=len(tried)))
        chains = chains._replace(points=tried[taken], margins=fits.margins[taken])
        if is_random:  # the worst of all its fits would mostly be the unluckiest
            return chains._replace(worst_points=chains.points, worst_values=fits.values[taken])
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
        seconds = budget.seconds_left
        for generation in range(generations):
            if budget.must_stop():
                break
            progress = generation / generations
            # If half of the time is gone and the work lags, the schedule hurries so that it still comes to its end.
            if seconds < np.inf and (by_the_clock := 1 - 2 * budget.seconds_left / seconds) > progress:
                progress = min(by_the_clock, 1.0)
                budget.cut_short()
            alive = max(count >> int(progress * (_HALVINGS + 1)), 1)
            chains = chains.only(np.argsort(-chains.worst_values, kind="stable")[:alive])
            chains = self._next_generation(chains, width // alive, progress, budget)
            ends[chains.restarts] = chains.worst_points
        return ends
