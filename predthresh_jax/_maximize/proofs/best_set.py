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

_WORK = 8e7  # linear fits that the simulation may cost
_SLOW_PART = 0.3  # the largest share of a proof's work for the simulation, if the best sets are found on the host
_DRAWS = (128, 1 << 15)  # the fewest and the most draws
_CHUNK_NUMBERS = 1 << 18
_NORMAL_COST = 0.5  # the cost in linear fits of one normal random number
_BINOMIAL_COST = 4  # the cost of a binomial one, which the host draws exactly at any size
_FLAT_PART = 0.01  # the share of the chance of failure that goes to the simulation with all risks at break-even
_WORTH_SIMULATING = 0.95  # that simulation runs only if its bound is likely to be below this fraction of the other
_FACTORS = 65  # multiples of the rule's weights that are tried as approximations to the stakes
_ROUNDING = 1e-4  # the relative allowance for rounding in the simulated mean, which is in float32
_LOST_TO_UNITS = 4 / FLOW_UNITS  # the share of the total weight lost for each cell, where a solver rounds gains


@compiled_quickly
def _greatest_noise(best: Partial, noise: Array) -> Array:
    """The greatest total of `noise[cells, draws]` over any allowed set of cells, summed over the draws.

    `best` finds that set. Half of all the noise is subtracted, which keeps the mean and reduces the variance.
    """
    return (noise * jnp.where(best(noise, 0.0), 0.5, -0.5)).sum(0).sum()


@compiled_quickly
def _greatest_normal_noise(draws: int, shared: tuple[Partial, Array], words: Array) -> Array:
    best, widths = shared
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    return _greatest_noise(best, widths[:, None] * jax.random.normal(key, (len(widths), draws), widths.dtype))


def _runtime_for(sets: SetClass) -> Runtime:
    """The float32 runtime for simulating the greatest noise, which is done once and takes a CPU about a second."""
    runtime = Runtime("float32")
    return runtime.beside_the_host() if sets.solver.calls_back else runtime


def _chunks_of_draws(sets: SetClass, cells: int, cost_of_a_cell: float, work: float) -> tuple[int, int]:
    """How many chunks of simulated draws the work allows, and the number of draws in each."""
    wanted = int(np.clip(work / (sets.solver.cost + cost_of_a_cell * cells), *_DRAWS))
    at_once = _CHUNK_NUMBERS >> cells.bit_length()
    if at_once > wanted / 4:  # a slow solver
        at_once = _DRAWS[0]
    return wanted // at_once, at_once


def _mean_at_most(sums: Iterable[Array], draws: int, deviation: float, chance: float) -> float:
    """An upper confidence bound, which fails with probability `chance`, on the mean of draws that total `sums`.

    The draws must be sub-Gaussian, with tails no heavier than a normal variable's of that standard deviation.
    """
    allowance = deviation * math.sqrt(-2 * math.log(chance) / draws)
    return sum(map(float, sums)) / draws * (1 + _ROUNDING) + allowance


@lru_cache(maxsize=8)
def _expected_greatest(sets: SetClass, widths_as_bytes: bytes, seed: int, work: float) -> float:
    """An upper confidence bound on E[max over `sets` of the sum of a set's errors], for independent normal errors.

    The widths are the errors' standard deviations. The maximum is a Lipschitz function of standard normals, with a
    constant of half the norm of the widths, which bounds its tails (Tsirelson, Ibragimov and Sudakov, 1976). The result
    is cached, since the minimax loop asks for it at many thresholds.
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
    """An upper confidence bound on E[max over `sets` of a set's weighted binomial error], if all cells have `risk`.

    The design is the cells' weights, and then their sizes. One person's outcome changes the maximum by at most half
    their weight, which bounds its tails (McDiarmid, 1989).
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
    """The least standard deviation of a normal variable that dominates a centred Bernoulli one in the convex order.

    The Bernoulli variable is then the normal's mean given its side of a quantile. The result is greatest at 1/2.
    """
    from scipy.special import ndtri

    return ratio(risks * (1 - risks), np.exp(-(ndtri(risks) ** 2) / 2) / math.sqrt(2 * math.pi))


def _noisiest_risks(spec: Spec) -> np.ndarray:
    """Each cell's allowed sampled risk that is nearest to 1/2, where the binomial variance is greatest."""
    lower, upper = (spec.space.sampled_ends(each[:, None]) for each in spec.risk_range)
    return np.clip(0.5, lower[0], upper[-1])[:, 0]


def _biases(spec: Spec, cut: float) -> np.ndarray:
    """Each cell's greatest bias toward an error, of frequency − cut as an estimate of risk − break-even.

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
    """Bound the regret of treating the cells beyond the cut of one ordered covariate that looks best in the sample.

    Each cell counts by its `weights`. The result includes `slack`, which bounds the loss from ties and bias.
    """
    people = spec.fit_weights.clip(1)
    risks = _noisiest_risks(spec)
    at_noisiest = slack + math.sqrt((weights**2 / people) @ (risks * (1 - risks)))
    if spec.space.mismatch:
        return at_noisiest
    squares = (weights**2 / people).sum()
    largest = (weights / people).max()
    return min(at_noisiest, bound_on_a_line(squares, largest, spec.default_thresholds[0], slack))


def _loss_among_sets(spec: Spec, sets: SetClass, weights: np.ndarray, slack: float, seed: int, work: float) -> float:
    """Bound the regret of treating whichever of `sets` looks best in the sample, by simulating the sampling error.

    Each cell counts by its `weights`. The result includes `slack`, which bounds the loss from ties and bias.
    """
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
    """Bound the empirical-welfare rule's regret at the threshold `cut`, if regret counted cells by their `weights`."""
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
    """The greatest total of each row of `excess[factors, cells]` over the cells that can get the wrong treatment.

    A row is the cells' weights in regret, less a multiple of the rule's. Times the largest error, the result bounds the
    regret that this multiple leaves out. On a line only runs of neighbours count, since errors lie between two cuts and
    grow away from the best one.
    """
    if not sets.line:
        return excess.clip(0).sum(1)
    running = np.pad(excess[:, sets.line.order].cumsum(1), ((0, 0), (1, 0)))
    return (running - np.minimum.accumulate(running, 1)).max(1)


def bound_set_choice(bracket: Bracket, choice: SetChoice, thresholds: np.ndarray) -> None:
    """Prove an upper bound on the maximum regret of a rule that treats the set of greatest estimated welfare.

    The rule's weights need not be the cells' stakes. A multiple of the weights covers most of the stakes, and the rest
    is taken to lose all it can.
    """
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
