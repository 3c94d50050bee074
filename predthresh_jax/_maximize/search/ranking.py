"""Score and rank a search's candidate states from the host, with the evaluator's own compiled programs."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from predthresh_jax._devices import clock
from predthresh_jax._devices.budget import Budget
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._evaluate.samplers.base import Draws, Sampler
from predthresh_jax._maximize.bracket import distinct
from predthresh_jax._maximize.search.plan import Plan
from predthresh_jax._states.state_list import StateList
from predthresh_jax.kernels._arrays import ratio
from predthresh_jax.kernels._dice import treat
from predthresh_jax.kernels._regret import cell_regrets, margins

LEAST_DRAWS = 4  # simulated samples for each point, if a fit is very slow
FIRST_DRAWS = 32  # for each of very many points, or if a fit is slow
FEWEST_DRAWS = 256  # otherwise
ROUGH_DRAWS, FINE_DRAWS, FINAL_DRAWS = 256, 1024, 8192  # the most that still help, as fewer points are left
_HOST_COST = 4  # the cost in linear fits of each coordinate of a point that the host makes or moves
_WORK_A_COORDINATE = 1.2e7  # linear fits for each coordinate in one step, beyond which it finds little more
_SLOW_FIT = 1000  # linear fits: a model that costs more may outlast a deadline within one step of the search
_SECONDS_BETWEEN_LOOKS = 0.5  # the time between checks of the clock, while such a model is fitted
_MOST_NUMBERS = 1 << 20  # the most numbers in the states that are fitted together
_MOST_GENERATIONS = 512  # the most generations of annealing or racing
_GENERATION_NUMBERS = 1 << 19  # the most numbers in one generation's points, unless that leaves too few points
_LEAST_GENERATION = 8  # the fits in a generation that this limit always allows
_MOST_APART = 256  # the most points that are checked for near-duplicates, in quadratic time. More go by value alone.
_HOPEFUL = 16  # this many times the points wanted are candidates in that check


def _is_listed(sampler: Sampler) -> bool:
    """Whether every possible sample has been fitted, so that regret in a new state needs no fit."""
    return sampler.spec.sample is not None and not sampler.has_noisy_ranks


def _prefers_sums(sampler: Sampler) -> bool:
    """Whether to sum over the listed samples in place of one more fit, which would be slower or would be random."""
    return _is_listed(sampler) and (sampler.state_work(0) < sampler.fitter.cost or sampler.fitter.is_random)


def is_random(sampler: Sampler) -> bool:
    """Whether regret in a new state needs fits that depend on a seed, or on the order of people."""
    return sampler.has_noisy_ranks and sampler.fitter.is_random


def is_slow(sampler: Sampler) -> bool:
    """Whether the model's fits are so slow that a search must ration them, as on the host.

    A compiled regression never counts as slow, since its surrogate needs no fits.
    """
    model = sampler.fitter.model
    is_costly = model.needs_host or (sampler.fitter.cost > _SLOW_FIT and model.link is None)
    return is_costly and not _is_listed(sampler)


class OneFit(NamedTuple):
    """Each state's regret and predictions, from one fit to a typical sample without noise."""

    values: np.ndarray  # [states]: regret, with decisions blurred by the state's noise. In a corner it is exact.
    blurred: np.ndarray  # [states]: regret with the caller's blur, under which a near error counts in part
    margins: np.ndarray  # [states, cells]: how far each prediction is above its threshold


class Draw(NamedTuple):
    """Each state's loss, decisions and predictions, from one fit to one random sample."""

    values: np.ndarray  # [states]: the loss from that sample's decisions
    treated: np.ndarray  # [states, cells, offsets]: those decisions, whose mean over samples is q
    margins: np.ndarray  # [states, cells]: how far each prediction is above its threshold


class Ranker:
    """Scores a search's candidate points by the rule's regret. A point that the deadline leaves unscored gets −inf."""

    def __init__(self, evaluator: Evaluator, thresholds: np.ndarray, plan: Plan, random: np.random.Generator) -> None:
        self.evaluator = evaluator
        self.thresholds = thresholds
        self.plan = plan
        self.random = random
        self.space = evaluator.spec.space
        self.coordinates = len(self.space.box.lower)
        self.host_cost = _HOST_COST * self.coordinates
        self.fitter = evaluator.sampler.fitter
        sampler = evaluator.sampler
        self._sums_exactly = _prefers_sums(sampler)
        fit_cost = sampler.state_work(0) if self._sums_exactly else self.fitter.cost
        self.fit_cost = fit_cost + self.host_cost + evaluator.stakes.offsets.size  # for one point
        self.is_random = is_random(sampler)
        self.is_slow = is_slow(sampler)
        self.tried = 0  # the number of states scored, which the steps that make new ones add to

    def work(self, budget: Budget) -> float:
        """The work, in linear fits, for a step that the host drives. Unless fits are slow, the dimension caps it."""
        if self.is_slow:
            return self.plan.work(budget)
        enough = _WORK_A_COORDINATE * self.coordinates * self.plan.width * self.plan.depth
        return min(self.plan.host_part * self.plan.work(budget), enough)

    def generation_size(self, fits: float) -> int:
        """The number of fits in one generation, out of `fits` in all: enough to fill the device in few generations."""
        least = min(self.fitter.least_batch, max(_GENERATION_NUMBERS // self.coordinates, _LEAST_GENERATION))
        return least * max(round(fits / (_MOST_GENERATIONS * self.plan.depth) / least), 1)

    def cost(self, draws: int) -> float:
        """The cost, in linear fits, of scoring one point with this many draws."""
        return self.evaluator.sampler.state_work(draws) + self.host_cost

    def draws(self, work: float, enough: int) -> Draws:
        """Draws from a new random stream: as many as `work` for each point allows, up to about `enough`."""
        if self.cost(FIRST_DRAWS) > 4 * work:
            return Draws.new(LEAST_DRAWS, self.random)
        if self.cost(FEWEST_DRAWS) > 4 * work:
            return Draws.new(FIRST_DRAWS, self.random)
        number = FEWEST_DRAWS
        enough = min(enough, FINE_DRAWS) if self.is_slow else enough  # since no deadline stops one point's draws
        while number < enough * self.plan.depth and self.cost(2 * number) <= work:
            number *= 2
        return Draws.new(number, self.random)

    def _parts(self, points: int, fits_a_point: int, budget: Budget) -> Iterator[slice]:
        """Yield consecutive slices of the points to score. No score depends on their lengths.

        For a model that may be slow, they start short, grow while quick, and stop at the deadline after the first.
        """
        most = max(_MOST_NUMBERS // self.evaluator.spec.cells, 1)
        may_be_slow = self.is_slow or self.evaluator.model.snapshot is not None
        step = min(-(-self.fitter.least_batch // fits_a_point), most) if may_be_slow else most
        start = 0
        while start < points and not (start and may_be_slow and budget.must_stop()):
            began = clock.now()
            yield slice(start, start + step)
            start += step
            if clock.now() - began < _SECONDS_BETWEEN_LOOKS / 2:
                step = min(4 * step, most)

    def count_tried(self, values: np.ndarray) -> None:
        """Add to the count of states tried, leaving out those that got no score."""
        self.tried += int(np.count_nonzero(values > -np.inf))

    def values_of(self, states: StateList, draws: Draws, budget: Budget) -> np.ndarray:
        values = np.full(len(states), -np.inf)
        for part in self._parts(len(states), draws.number if self.evaluator.sampler.has_noisy_ranks else 1, budget):
            values[part] = self.evaluator.values(states[part], self.thresholds, draws)
        return values

    def values(self, points: np.ndarray, draws: Draws, budget: Budget) -> np.ndarray:
        return self.values_of(self.space.states(points), draws, budget)

    def _noise_in(self, states: StateList) -> np.ndarray:
        """The widths `[cells, 1, states]` over which to smooth decisions, to mimic sampling noise.

        They are 0 in the limit, and where every risk is 0 or 1.
        """
        scales = self.space.scales
        at_break_even = max((scales.break_even * (1 - scales.break_even)).mean(), 1e-12)
        relative = np.sqrt((states.sampled * (1 - states.sampled)).mean(1) / at_break_even).clip(max=1)
        return scales.noise[:, None, None] / 2 * relative * (self.evaluator.spec.sample is not None)

    def _in_place_of_one_fit(self, states: StateList) -> OneFit:
        """Score states by exact regret in place of one fit. The chance of B, less 1/2, serves as each margin."""
        treated = self.evaluator.chances(states, self.thresholds)
        values = cell_regrets(self.evaluator.stakes, states.risks.T, treated).sum((0, 1))
        return OneFit(values, values, treated.mean((1, 2)).T - 0.5)

    def one_fit(self, points: np.ndarray, blur: np.ndarray, budget: Budget) -> OneFit:
        """Score each point by one fit to a typical sample. `blur[cells, points or 1]`, in risk, smooths decisions."""
        evaluator = self.evaluator
        if self._sums_exactly:
            return self._in_place_of_one_fit(self.space.states(points))
        cuts = evaluator.cuts(self.thresholds)[..., None]
        blurs = np.broadcast_to(blur, (len(blur), len(points)))
        unscored = np.full(len(points), -np.inf)
        found = OneFit(unscored, unscored.copy(), np.zeros((len(points), evaluator.spec.cells)))
        for part in self._parts(len(points), 1, budget):
            states = self.space.states(points[part])
            predictions = self.fitter.without_noise(states.sampled.T)[:, None]
            above = margins(predictions, cuts)
            sharp = 1.0 * treat(evaluator.model.dice, predictions, cuts.astype(predictions.dtype))
            for regrets, widths in ((found.values, self._noise_in(states)), (found.blurred, blurs[:, None, part])):
                is_blurred = (widths > 0) & (evaluator.model.dice is None)
                treated = np.where(is_blurred, 0.5 + 0.5 * np.tanh(ratio(above, widths)), sharp)
                regrets[part] = cell_regrets(evaluator.stakes, states.risks.T, treated).sum(0)
            found.margins[part] = above.mean(1).T
        return found

    def one_draw(self, points: np.ndarray, budget: Budget) -> Draw:
        """Draw a new sample in each state and fit the model to it, with a new seed if it takes one."""
        evaluator = self.evaluator
        sizes = evaluator.spec.sizes
        states = self.space.states(points)
        frequencies, weights = states.sampled.T, None
        if sizes is not None:
            drawn_sizes = sizes.draw(self.random, len(points)).T
            frequencies = self.random.binomial(drawn_sizes, frequencies.clip(0, 1)) / drawn_sizes.clip(1)
            weights = None if sizes.is_fixed else drawn_sizes.astype(float)
        orders = self.random.integers(1 << 40, size=len(points)) if self.is_random else None
        cuts = evaluator.cuts(self.thresholds)[..., None]
        treated = np.zeros((len(points), *evaluator.stakes.offsets.shape))
        found = Draw(np.full(len(points), -np.inf), treated, np.zeros(states.risks.shape))
        for part in self._parts(len(points), 1, budget):
            own_weights = None if weights is None else weights[:, part]
            own_orders = None if orders is None else orders[part]
            predictions = self.fitter.fits(frequencies[:, part], own_weights, own_orders).predictions[:, None]
            treated[part] = np.moveaxis(treat(evaluator.model.dice, predictions, cuts.astype(predictions.dtype)), -1, 0)
            found.values[part] = self.regret_at(states[part], treated[part])
            found.margins[part] = margins(predictions, cuts).mean(1).T
        return found

    def regret_at(self, states: StateList, treated: np.ndarray) -> np.ndarray:
        """Regret in each state, if the chances of B are `treated[states, cells, offsets]`."""
        return cell_regrets(self.evaluator.stakes, states.risks.T, np.moveaxis(treated, 0, -1)).sum(0)

    def needs_one_draw(self, states: StateList) -> np.ndarray:
        """Whether each state's regret is the same on every draw, as in the limit or where each risk is 0 or 1."""
        sizes = self.evaluator.spec.sizes
        if self.is_random or sizes is None:
            return np.full(len(states), not self.is_random)
        return np.asarray(np.isin(states.sampled, (0, 1)).all(1) & sizes.is_fixed)

    def best_apart(self, points: np.ndarray, values: np.ndarray, number: int) -> np.ndarray:
        """Up to `number` points of highest value, leaving out near-duplicates of a higher one."""
        spacing = np.tile(self.space.scales.noise, 2) / 2
        order = np.argsort(-values, kind="stable")[: np.count_nonzero(values > -np.inf)]
        apart = min(number, _MOST_APART)
        hopeful = order[: _HOPEFUL * apart]
        kept = hopeful[distinct(self.space.states(points[hopeful]).rows, values[hopeful], apart, spacing)]
        others = order[~np.isin(order, kept)][: number - apart]
        return points[np.append(kept, others)]
