"""A bound for a rule that treats the set of cells whose estimated welfare is greatest. It holds in every state.

The chosen set looked at least as good as the best one. So the loss is at most the noise in its estimate less the noise
in the best one's, and regret is at most the expected greatest noise of any set in the class.

On a line of cells that noise is the greatest value of a martingale, whose mean is at most the standard deviation of
its end (Dubins and Schwarz, 1988). Elsewhere it is a convex function of the cells' errors, which can only rise when
they are replaced by normal ones that are wide enough. Its mean for those is simulated, with an allowance.

Both take every risk at its noisiest. For a rare outcome, the bounds of `near_break_even` are lower.
"""

import math
from collections.abc import Iterable
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from predthresh_jax._devices.runtime import Runtime, compiled_quickly
from predthresh_jax._maximize.bracket import Bracket
from predthresh_jax._maximize.near_break_even import bound_among_sets, bound_on_a_line
from predthresh_jax._predictors.base import SetChoice
from predthresh_jax._predictors.set_class import SetClass
from predthresh_jax._problem.spec import Spec
from predthresh_jax._results.kinds import CHANCE_OF_FAILURE
from predthresh_jax.kernels._arrays import ratio, tie_tolerance
from predthresh_jax.kernels._best_set import FLOW_UNITS

_WORK = 8e7  # linear fits, for the simulation
_SLOW_PART = 0.3  # of a proof's work, at most, if the best sets are found on the host
_DRAWS = (128, 1 << 15)  # the fewest and the most
_CHUNK_NUMBERS = 1 << 18
_NORMAL_COST = 0.5  # linear fits, for one random number
_BINOMIAL_COST = 4  # likewise, on the host, which draws them exactly at any size
_FLAT_PART = 0.01  # of the chance of failure, for the second of the two simulations
_WORTH_SIMULATING = 0.95  # of the first bound: the second must be likely to come below this
_FACTORS = 65  # that are tried, from weights to stakes
_ROUNDING = 1e-4  # of the simulated mean, which is in float32
_LOST_TO_UNITS = 4 / FLOW_UNITS  # of the weights together, for each cell, where a solver rounds gains to whole units


@compiled_quickly
def _greatest_noise(best: Partial, noise: Array) -> Array:
    """Its sum over the draws. Half of all the noise is taken off, which leaves the mean and narrows the spread."""
    return (noise * jnp.where(best(noise, 0.0), 0.5, -0.5)).sum(0).sum()


@compiled_quickly
def _greatest_normal_noise(draws: int, shared: tuple[Partial, Array], words: Array) -> Array:
    best, widths = shared
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    return _greatest_noise(best, widths[:, None] * jax.random.normal(key, (len(widths), draws), widths.dtype))


def _runtime_for(sets: SetClass) -> Runtime:
    """The simulation is done once, and takes a CPU about a second."""
    runtime = Runtime("float32")
    return runtime.beside_the_host() if sets.solver.calls_back else runtime


def _chunks_of_draws(sets: SetClass, cells: int, cost_of_a_cell: float, work: float) -> tuple[int, int]:
    """How many chunks the work allows, and the draws in each."""
    wanted = int(np.clip(work / (sets.solver.cost + cost_of_a_cell * cells), *_DRAWS))
    at_once = _CHUNK_NUMBERS >> cells.bit_length()
    if at_once > wanted / 4:  # a slow solver
        at_once = _DRAWS[0]
    return wanted // at_once, at_once


def _mean_at_most(sums: Iterable[Array], draws: int, deviation: float, chance: float) -> float:
    """For draws whose tails are no heavier than a normal variable's of that deviation. It fails with that chance."""
    allowance = deviation * math.sqrt(-2 * math.log(chance) / draws)
    return sum(map(float, sums)) / draws * (1 + _ROUNDING) + allowance


@lru_cache(maxsize=8)
def _expected_greatest(sets: SetClass, widths_as_bytes: bytes, seed: int, work: float) -> float:
    """For independent normal errors. A game asks for the same one at many thresholds.

    The greatest noise changes by at most half the length of `widths` for a unit step of the standard normals, which
    bounds its tails (Tsirelson, Ibragimov and Sudakov, 1976).
    """
    widths = np.frombuffer(widths_as_bytes)
    length = float(np.linalg.norm(widths))
    if not length:
        return 0.0
    runtime = _runtime_for(sets)
    chunks, at_once = _chunks_of_draws(sets, len(widths), _NORMAL_COST, work)
    keys = np.random.default_rng([seed, 2]).integers(0, 1 << 32, (chunks, 2), np.uint32)
    shared = runtime.share((sets.solver.best, widths / length))
    sums = runtime.each(partial(runtime.run, _greatest_normal_noise, (at_once,), shared), keys, threads=True)
    return length * _mean_at_most(sums, chunks * at_once, 1 / 2, (1 - _FLAT_PART) * CHANCE_OF_FAILURE)


@lru_cache(maxsize=8)
def _expected_greatest_if_flat(sets: SetClass, design_as_bytes: bytes, risk: float, seed: int, work: float) -> float:
    """For the cells' own errors, when all have this risk. The design is their weights, and then their people.

    One person's outcome changes the greatest noise by at most half their weight, which bounds its tails (McDiarmid,
    1989).
    """
    weights, people = np.frombuffer(design_as_bytes).reshape(2, -1, 1)
    length = math.sqrt((weights**2 / people).sum())
    runtime = _runtime_for(sets)
    chunks, at_once = _chunks_of_draws(sets, len(weights), _BINOMIAL_COST, work)
    random = np.random.default_rng([seed, 3])
    counts = (random.binomial(people.astype(int), risk, (len(people), at_once)) for _ in range(chunks))
    noises = (weights / length * (events / people - risk) for events in counts)
    best = runtime.share(sets.solver.best)
    sums = runtime.each(partial(runtime.run, _greatest_noise, (), best), noises, threads=True)
    return length * _mean_at_most(sums, chunks * at_once, 1 / 4, _FLAT_PART * CHANCE_OF_FAILURE)


def normal_width(risks: np.ndarray) -> np.ndarray:
    """The least deviation of a normal variable that is above a centred Bernoulli one in the convex order.

    The Bernoulli variable is then its mean, given which side of a quantile it is on. The width is greatest at 1/2.
    """
    from scipy.special import ndtri

    return ratio(risks * (1 - risks), np.exp(-(ndtri(risks) ** 2) / 2) / math.sqrt(2 * math.pi))


def _noisiest_risks(spec: Spec) -> np.ndarray:
    """`[cells]`: the risks nearest to 1/2 that may be sampled."""
    lower, upper = (spec.space.sampled_ends(each[:, None]) for each in spec.risk_range)
    return np.clip(0.5, lower[0], upper[-1])[:, 0]


def _biases(spec: Spec, cut: float) -> np.ndarray:
    """`[cells]`: the most by which the mean of frequency − cut can differ from risk − break-even, toward an error.

    Below break-even, a risk p can be sampled as p / (1 − m) for a missing fraction m. That is p times the odds of m
    higher, and never more than m higher. Above break-even the same holds for 1 − p.
    """
    best = spec.default_thresholds
    over = 0.0
    under = 0.0
    if spec.space.mismatch:
        missing, shift = (np.asarray(each)[:, 0] for each in spec.space.mismatch)
        odds = ratio(missing, 1 - missing, np.inf)
        over = np.minimum(odds * best, missing) + shift
        under = np.minimum(odds * (1 - best), missing) + shift
    return np.maximum(over + best - cut, under + cut - best).clip(0)


def _loss_on_a_line(spec: Spec, weights: np.ndarray, slack: float) -> float:
    people = spec.fit_weights.clip(1)
    risks = _noisiest_risks(spec)
    at_noisiest = slack + math.sqrt((weights**2 / people) @ (risks * (1 - risks)))
    if spec.space.mismatch:
        return at_noisiest
    squares = (weights**2 / people).sum()
    largest = (weights / people).max()
    return min(at_noisiest, bound_on_a_line(squares, largest, spec.default_thresholds[0], slack))


def _loss_among_sets(spec: Spec, sets: SetClass, weights: np.ndarray, slack: float, seed: int, work: float) -> float:
    people = 1.0 * spec.fit_weights.clip(1)
    break_even = float(spec.default_thresholds[0])
    widths = weights / np.sqrt(people) * normal_width(_noisiest_risks(spec))
    noise = _expected_greatest(sets, widths.tobytes(), seed, work)
    if spec.space.mismatch or not noise:
        return slack + noise

    def near_break_even(flat_noise: float) -> float:
        return bound_among_sets(flat_noise, (weights / people).max(), sets.solver.log_sets, slack)

    flat_deviation = math.sqrt(break_even * (1 - break_even) * (weights**2 / people).sum())
    likely_flat_noise = noise * flat_deviation / float(np.linalg.norm(widths))
    if near_break_even(likely_flat_noise) > _WORTH_SIMULATING * (slack + noise):
        return slack + noise
    flat_noise = _expected_greatest_if_flat(sets, np.stack([weights, people]).tobytes(), break_even, seed, work)
    return min(slack + noise, near_break_even(flat_noise))


def _loss_in_weights(bracket: Bracket, sets: SetClass, weights: np.ndarray, cut: float) -> float:
    """A bound on regret if each cell's stake were its weight."""
    spec = bracket.evaluator.spec
    lost_to_ties = sets.solver.ties * tie_tolerance(bracket.evaluator.runtime.dtype)
    without_noise = lost_to_ties + weights @ (_biases(spec, cut) + _LOST_TO_UNITS * spec.cells)
    if spec.sample is None or not weights.any():
        return without_noise
    if sets.line:
        return _loss_on_a_line(spec, weights, without_noise)
    work = min(_WORK, _SLOW_PART * bracket.budget.work) if sets.solver.calls_back else _WORK
    return _loss_among_sets(spec, sets, weights, without_noise, bracket.evaluator.settings.seed, work)


def _uncovered(sets: SetClass, excess: np.ndarray) -> np.ndarray:
    """The most that `excess[factors, cells]` can add up to, on the cells that err by more than any given amount.

    The loss that is not covered is the integral of that sum over the amounts. On a line those cells are neighbours,
    since the errors lie between two cuts and grow away from the best one.
    """
    if not sets.line:
        return excess.clip(0).sum(1)
    running = np.pad(excess[:, sets.line.order].cumsum(1), ((0, 0), (1, 0)))
    return (running - np.minimum.accumulate(running, 1)).max(1)


def bound_set_choice(bracket: Bracket, choice: SetChoice, thresholds: np.ndarray) -> None:
    """The rule's weights need not be the stakes. A multiple of them covers most, and the rest may lose all it can."""
    spec = bracket.evaluator.spec
    sets = choice.sets
    if not (thresholds == thresholds[0]).all() or not 0 <= thresholds[0] <= 1 or not sets.holds_best_sets_of(spec):
        return
    is_simulated = spec.sample is not None and not sets.line
    if is_simulated and bracket.is_done:
        return
    stakes = spec.cell_stakes * sets.is_open
    weights = choice.weights * sets.is_open
    factors = np.quantile(ratio(stakes, weights), np.linspace(0, 1, _FACTORS), method="higher")
    largest_error = np.abs(np.array(spec.risk_range) - spec.default_thresholds).max(initial=0, where=stakes > 0)
    covered = factors * _loss_in_weights(bracket, sets, weights, thresholds[0])
    bracket.prove((covered + largest_error * _uncovered(sets, stakes - factors[:, None] * weights)).min(), is_simulated)
