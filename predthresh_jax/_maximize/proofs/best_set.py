"""A bound for a rule that treats the set of cells whose estimated welfare is greatest. It holds in every state.

The chosen set looked at least as good as the best one. So the loss is at most the noise in its estimate less the noise
in the best one's, and regret is at most the expected greatest noise of any set in the class.

On a line of cells that noise is the greatest value of a martingale, whose mean is at most the standard deviation of
its end (Dubins and Schwarz, 1988). Elsewhere it is a convex function of the cells' errors, which can only rise when
they are replaced by normal ones that are wide enough. Its mean for those is simulated, with an allowance.
"""

import math
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from predthresh_jax._devices.runtime import Runtime, compiled_quickly
from predthresh_jax._maximize.bracket import Bracket
from predthresh_jax._problem.kinds import CHANCE_OF_FAILURE
from predthresh_jax._problem.predictors.base import SetChoice
from predthresh_jax._problem.set_class import SetClass
from predthresh_jax._problem.spec import Spec
from predthresh_jax.kernels._arrays import ratio, tie_tolerance
from predthresh_jax.kernels._best_set import FLOW_UNITS

_WORK = 8e7  # linear fits, for the simulation
_DRAWS = (128, 1 << 15)  # the fewest and the most
_CHUNK_NUMBERS = 1 << 18
_NORMAL_COST = 0.5  # linear fits, for one random number
_FACTORS = 65  # that are tried, from weights to stakes
_ROUNDING = 1e-4  # of the simulated mean, which is in float32
_LOST_TO_UNITS = 4 / FLOW_UNITS  # of the weights together, for each cell, where a solver rounds gains to whole units


@compiled_quickly
def _greatest_noise(draws: int, shared: tuple[Partial, Array], words: Array) -> Array:
    """Its sum over the draws. Half of all the noise is taken off, which leaves the mean and narrows the spread."""
    best, widths = shared
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    noise = widths[:, None] * jax.random.normal(key, (len(widths), draws), widths.dtype)
    return (noise * jnp.where(best(noise, 0.0), 0.5, -0.5)).sum(0).sum()


@lru_cache(maxsize=8)
def _expected_greatest(sets: SetClass, widths_as_bytes: bytes, seed: int) -> float:
    """For independent normal errors. A game asks for the same one at many thresholds.

    The greatest noise changes by at most half the length of `widths` for a unit step of the standard normals. So its
    simulated mean has tails no heavier than a normal variable's of that deviation (Tsirelson, Ibragimov and Sudakov,
    1976), which gives the allowance.
    """
    widths, runtime = np.frombuffer(widths_as_bytes), Runtime("float32")
    length = float(np.linalg.norm(widths))
    if not length:
        return 0.0
    wanted = int(np.clip(_WORK / (sets.solver.cost + _NORMAL_COST * len(widths)), *_DRAWS))
    at_once = _CHUNK_NUMBERS >> len(widths).bit_length()
    if at_once > wanted / 4:  # a slow solver
        at_once = _DRAWS[0]
    keys = np.random.default_rng([seed, 2]).integers(0, 1 << 32, (wanted // at_once, 2), np.uint32)
    shared = runtime.share((sets.solver.best, widths / length))
    sums = runtime.each(lambda group: runtime.run(_greatest_noise, (at_once,), shared, group), keys, threads=True)
    draws = len(keys) * at_once
    allowance = math.sqrt(-2 * math.log(CHANCE_OF_FAILURE) / draws) / 2
    return length * (sum(map(float, sums)) / draws * (1 + _ROUNDING) + allowance)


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
    over, under = 0.0, 0.0
    if spec.space.mismatch:
        missing, shift = (np.asarray(each)[:, 0] for each in spec.space.mismatch)
        odds = ratio(missing, 1 - missing, np.inf)
        over = np.minimum(odds * best, missing) + shift
        under = np.minimum(odds * (1 - best), missing) + shift
    return np.maximum(over + best - cut, under + cut - best).clip(0)


def _loss_in_weights(bracket: Bracket, sets: SetClass, weights: np.ndarray, cut: float) -> float:
    """A bound on regret if each cell's stake were its weight."""
    spec = bracket.evaluator.spec
    lost_to_ties = sets.solver.ties * tie_tolerance(bracket.evaluator.runtime.dtype)
    without_noise = lost_to_ties + weights @ (_biases(spec, cut) + _LOST_TO_UNITS * spec.cells)
    if spec.sample is None or not weights.any():
        return without_noise
    risks, scales = _noisiest_risks(spec), weights / np.sqrt(spec.fit_weights.clip(1))
    if sets.line:
        return without_noise + math.sqrt(scales**2 @ (risks * (1 - risks)))
    widths = scales * normal_width(risks)
    return without_noise + _expected_greatest(sets, widths.tobytes(), bracket.evaluator.settings.seed)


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
    spec, sets = bracket.evaluator.spec, choice.sets
    if not (thresholds == thresholds[0]).all() or not 0 <= thresholds[0] <= 1 or not sets.holds_best_sets_of(spec):
        return
    is_simulated = spec.sample is not None and not sets.line
    if is_simulated and bracket.is_done:
        return
    stakes, weights = spec.cell_stakes * sets.is_open, choice.weights * sets.is_open
    factors = np.quantile(ratio(stakes, weights), np.linspace(0, 1, _FACTORS), method="higher")
    largest_error = np.abs(np.array(spec.risk_range) - spec.default_thresholds).max(initial=0, where=stakes > 0)
    covered = factors * _loss_in_weights(bracket, sets, weights, thresholds[0])
    bracket.prove((covered + largest_error * _uncovered(sets, stakes - factors[:, None] * weights)).min(), is_simulated)
