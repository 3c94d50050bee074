"""A bound for a rule that compares a weighted average of frequencies with a threshold, at any number of cells.

The rule treats more as any count rises. So, given one cell's risk, nature does most harm there by putting every other
risk at the far end of what the links allow. Each cell's worst loss is then a function of one risk, and they add.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from predthresh_jax._devices.runtime import Runtime, compiled_quickly
from predthresh_jax._maximize.bracket import Bracket
from predthresh_jax._predictors.blocks import at_least
from predthresh_jax._problem.spec import Spec
from predthresh_jax.kernels._arrays import AnyArray, ratio, tie_tolerance
from predthresh_jax.kernels._shapes import Mismatch, sampled_range

_BERRY_ESSEEN = 0.56  # the constant for sums of variables that differ (Shevtsova, 2010)
_FIRST_DISTANCES = np.append(0, 4.0 ** np.arange(-7, 1))  # the first risks tried, from break-even (0) to the bound (1)
_SPLITS = 24  # bisections of the interval of risks with the highest bound, in each cell and on each side
_CHUNK_NUMBERS = 1 << 19
_BOUND_COST = 200  # the cost in linear fits of each term of each cell
_TIE = tie_tolerance(np.float64)


class _Averages(NamedTuple):
    """The terms of some cells' weighted averages of frequencies, each array `[cells, terms]`.

    They describe the side of break-even where B is better. The other side has events and non-events exchanged.
    """

    weights: AnyArray  # the weights of the frequencies, which sum to 1
    steps: AnyArray  # what one event adds to the average. In the limit it is 0.
    drops: AnyArray  # the most by which a term's risk may be below the cell's own
    lower: AnyArray
    mismatch: Mismatch


class _Moments(NamedTuple):
    mean: AnyArray
    variance: AnyArray
    third: AnyArray  # the sum of the absolute third moments of the people's terms


@compiled_quickly
def _least_moments(averages: _Averages, own_risks: Array) -> _Moments:
    """The moments of each cell's average, given its own risk, when every other risk is as low as it can be."""
    risks, _ = sampled_range(averages.mismatch, jnp.maximum(own_risks[:, None] - averages.drops, averages.lower))
    variances = averages.weights * averages.steps * risks * (1 - risks)
    thirds = variances * averages.steps * (risks**2 + (1 - risks) ** 2)
    return _Moments((averages.weights * risks).sum(1), variances.sum(1), thirds.sum(1))


def _chance_below(moments: _Moments, cuts: np.ndarray, step: np.ndarray, people: np.ndarray) -> np.ndarray:
    """Bound the chance that an average is at most its cut, by the least of four tail bounds.

    They are Berry-Esseen, Bernstein, Cantelli and binomial. `step` is the most that one event adds. `people` is the
    number of people if all have that weight, and otherwise 0. Their count of events then has a lighter tail than a
    binomial one with its mean (Hoeffding, 1956).
    """
    from scipy.special import ndtr

    mean, variance, third = map(np.asarray, moments)
    margin = mean - cuts
    deviation = np.sqrt(variance)
    normal = ndtr(-ratio(margin, deviation)) + _BERRY_ESSEEN * ratio(third, deviation**3, 1.0)
    room = margin.clip(0)
    bernstein = np.exp(-ratio(room**2, 2 * variance + 2 * step * room / 3, np.where(room > 0, np.inf, 0)))
    cantelli = ratio(variance, variance + room**2, 1.0)
    count = np.floor(cuts * people)
    binomial = np.where(count <= people * mean - 1, 1 - at_least(count + 1, people, mean.clip(0, 1)), 1)
    return np.where(cuts < 0, 0, np.min([normal, bernstein, cantelli, binomial], 0).clip(0, 1))


def _worst_losses(averages: _Averages, cuts: np.ndarray, break_even: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Bound each cell's loss from missing B, (risk − break-even) × P(A), over the risks within `ends[2, cells]`.

    P(A) falls as the risk rises. So on an interval of risks, P(A) at the left end and the gain at the right bound it.
    """
    runtime = Runtime("float64")
    on_device = runtime.share(averages)
    steps = np.asarray(averages.steps)
    weights = np.asarray(averages.weights)
    step = steps.max(1)
    is_even = ((steps == step[:, None]) | (weights == 0)).all(1)
    people = np.round(is_even * ratio(np.ones(len(step)), step))

    def chances(risks: np.ndarray) -> np.ndarray:
        return _chance_below(runtime.run_once(_least_moments, (), on_device, risks), cuts, step, people)

    first, last = np.maximum(ends, break_even)
    risks = first + _FIRST_DISTANCES[:, None] * (last - first)
    chances_of_a = np.array([chances(each) for each in risks])
    cells = np.arange(len(break_even))
    for _ in range(_SPLITS):
        worst = ((risks[1:] - break_even) * np.minimum.accumulate(chances_of_a)[:-1] * (risks[1:] > risks[:-1])).argmax(
            0
        )
        middle = (risks[worst, cells] + risks[worst + 1, cells]) / 2
        risks = np.vstack([risks, middle])
        chances_of_a = np.vstack([chances_of_a, chances(middle)])
        order = risks.argsort(0)
        risks = risks[order, cells]
        chances_of_a = chances_of_a[order, cells]
    return (ends[1] > break_even) * ((risks[1:] - break_even) * np.minimum.accumulate(chances_of_a)[:-1]).max(0)


def _losses_of(spec: Spec, kernel: np.ndarray, cells: np.ndarray, terms: int, thresholds: np.ndarray) -> np.ndarray:
    """Bound the loss in each of these cells under a kernel rule, whose averages have at most `terms` terms."""
    region = spec.convex_set()
    sizes = spec.fit_weights
    rows = kernel[cells].astype(float)
    rows[rows @ sizes == 0] = 1  # such a cell gets the pooled frequency
    others = np.argsort(rows * sizes == 0, axis=1, kind="stable")[:, :terms]
    steps = np.take_along_axis(rows / (rows @ sizes)[:, None], others, 1) * (sizes[others] > 0)
    mismatch = spec.space.mismatch
    for_b = _Averages(
        weights=steps * sizes[others],
        steps=steps * (spec.sample is not None),
        drops=region.reach[others, cells[:, None]],
        lower=region.lower[others],
        mismatch=Mismatch(*(np.asarray(each)[others, 0] for each in mismatch)) if mismatch else Mismatch(*np.zeros(2)),
    )
    for_a = for_b._replace(drops=region.reach[cells[:, None], others], lower=1 - region.upper[others])
    break_even = spec.default_thresholds[cells]
    ends = np.array(spec.risk_range)[:, cells]
    cuts = thresholds[cells].clip(-1, 2)
    # A tie goes to A. The tolerance is widened on one side and narrowed on the other, against rounding.
    missed = _worst_losses(for_b, cuts + 2 * _TIE, break_even, ends)
    wasted = _worst_losses(for_a, 1 - cuts - _TIE / 2, 1 - break_even, 1 - ends[::-1])
    return np.maximum(missed, wasted)


def bound_averages(bracket: Bracket, kernel: np.ndarray, thresholds: np.ndarray) -> None:
    """Prove an upper bound on the maximum regret of `Kernel(kernel)`, with fixed cell sizes or in the limit."""
    spec = bracket.evaluator.spec
    counted = ((kernel > 0) & (spec.fit_weights > 0)).sum(1)
    terms = int(counted.max() if counted.all() else spec.cells)
    at_once = min(max(_CHUNK_NUMBERS // terms, 1), spec.cells)
    losses = np.zeros(spec.cells)
    for start in range(0, spec.cells, at_once):
        if bracket.budget.must_stop():
            return
        cells = np.arange(start, start + at_once).clip(max=spec.cells - 1)  # of one length, for one program
        losses[cells] = _losses_of(spec, kernel, cells, terms, thresholds)
        bracket.budget.spend(fits=_BOUND_COST * at_once * terms)
    bracket.prove(spec.cell_stakes @ losses)
