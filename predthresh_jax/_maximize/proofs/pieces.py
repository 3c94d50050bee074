"""Piecewise polynomial approximations, with proven errors, to one cell's probabilities and loss as its risk varies.

On each interval a function is interpolated at so many Chebyshev nodes that a bound on the binomial's derivatives
proves the error tiny. The series is then cut short. A Chebyshev polynomial lies between −1 and 1, so that errs by
no more than the sum of the coefficients left out.

This is done on the host in float64, since it rests on SciPy's binomial tails.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from predthresh_jax._predictors.blocks import Block, at_least, class_chances, mixtures_of
from predthresh_jax._problem.spec import Spec
from predthresh_jax.kernels._regret import Stakes, gain_regret, gains

_NODES = 16
_ANGLES = np.pi * (np.arange(_NODES) + 0.5) / _NODES
_PLACES = (1 + np.cos(_ANGLES)) / 2  # the Chebyshev nodes, on [0, 1]
_WIDTHS = 2.0 ** -np.arange(0, 32, 0.125)  # widths to try for an interval, as fractions of what is left of the range
_SAMPLED_COUNTS = 8  # how many of a table's counts have their losses guide the choice of intervals
_MOST_INTERVALS = 1000  # the most intervals on each side of break-even
_REACH = np.append(0, np.geomspace(1e-12, 1, 400))  # distances from break-even, between which a loss is bounded


class Errors(NamedTuple):
    """Bounds on the errors of one cell's polynomial approximations, each `[intervals]`."""

    classes: np.ndarray  # the error in the chance of any set of classes
    loss: np.ndarray  # the error in any entry of the table of losses


class Pieces(NamedTuple):
    """One cell's piecewise polynomial approximations, by their Bernstein coefficients on each interval of its risk."""

    ends: np.ndarray  # [intervals + 1]
    classes: np.ndarray  # [intervals, classes, coefficients]: the chance of each class (range of counts)
    losses: np.ndarray  # [intervals, entries, coefficients]: the cell's part in regret, for each entry of its table
    errors: Errors
    loss_range: np.ndarray  # [intervals]: the most by which two entries' losses differ


class _Series(NamedTuple):
    """Chebyshev series for one cell's probabilities and losses, each `[classes or counts, intervals, coefficients]`."""

    classes: np.ndarray
    losses: np.ndarray
    errors: Errors


@cache
def _to_chebyshev() -> np.ndarray:
    """The matrix `[nodes, coefficients]` that maps values at the Chebyshev nodes to their interpolating series."""
    matrix = 2 / _NODES * np.cos(np.outer(_ANGLES, np.arange(_NODES)))
    matrix[:, 0] /= 2
    return matrix


def _to_bernstein(length: int) -> np.ndarray:
    """The matrix that maps `length` Chebyshev coefficients to Bernstein ones, found by matching values at points."""
    places = np.linspace(0, 1, length)
    powers = np.arange(length)[:, None]
    ways = np.array([[math.comb(length - 1, power)] for power in range(length)])
    bernstein = ways * places**powers * (1 - places) ** (length - 1 - powers)
    chebyshev = np.polynomial.chebyshev.chebvander(2 * places - 1, length - 1).T
    return chebyshev @ np.linalg.inv(bernstein)


def _taylor_term(order: int, size: float, steps: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Bound |f⁽ᵒʳᵈᵉʳ⁾| (width / 4)ᵒʳᵈᵉʳ / order! from `low` to `high`. Twice that bounds the interpolation error.

    f(p) is the mean of a function from a Binomial(`size`, p) count to [0, 1], which changes only at the counts in
    `steps`. The derivative is a falling factorial times a mean difference. By Cauchy-Schwarz it is also at most the
    function's standard deviation times the norm of a Krawtchouk polynomial.
    """
    steps = steps[(steps > 0) & (steps <= size)]
    if size < order or not steps.size:
        return np.zeros(low.shape)
    ways = float(math.comb(int(size), order))
    quarter = (high - low) / 4
    reaches_first = at_least(steps.min() - order, size, high)
    misses_last = at_least(size - order - steps.max() + 1, size - order, 1 - low)  # as a tail, to keep its digits
    near = np.minimum(reaches_first, misses_last)  # the chance of a count near the steps
    by_differences = near * ways * (2 * quarter) ** order / 2
    variance = np.minimum(low * (1 - low), high * (1 - high))
    with np.errstate(all="ignore"):  # at a risk of 0 or 1 this one is infinite or undefined
        by_norm = np.sqrt(np.minimum(near, 0.25) * ways) * (quarter / np.sqrt(variance)) ** order
    return np.fmin(by_differences, by_norm)


class BlockCell:
    """Approximates one cell's probabilities and loss by piecewise polynomials. `spec` has only its block's cells."""

    def __init__(self, spec: Spec, block: Block, cell: int) -> None:
        region = spec.convex_set()
        self._lower = region.lower[cell]
        self._upper = region.upper[cell]
        self._size = spec.fit_weights[cell]
        self._break_even = spec.default_thresholds[cell]
        self._stake = spec.shares[cell] * spec.stakes.slope[cell]
        self._stakes = Stakes(*(field[cell, None] for field in spec.stakes))
        self._edges = block.edges[cell]
        self._needed = block.needed[cell]
        self._mixtures = mixtures_of(self._needed)
        self.largest_loss = self._largest_loss()

    def _gain(self, risks: np.ndarray) -> np.ndarray:
        return gains(self._stakes, risks[None])[0]

    def _largest_gain(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return np.maximum(np.abs(self._gain(low)), np.abs(self._gain(high)))

    def _largest_loss(self) -> float:
        """A bound on the cell's part in regret, if the other cells' counts always give it its worst cut-off."""
        above = (self._break_even + _REACH).clip(self._lower, self._upper)
        below = (self._break_even - _REACH).clip(self._lower, self._upper)
        missed = self._gain(above[1:]) * (1 - at_least(self._needed.max(), self._size, above[:-1]))
        wasted = -self._gain(below[1:]) * at_least(self._needed.min(), self._size, below[:-1])
        return float(max(missed.max(), wasted.max(), 0))

    def _series(self, low: np.ndarray, high: np.ndarray, counts: np.ndarray, length: int) -> _Series:
        """Chebyshev series of `length` terms on the intervals of risk from `low` to `high`, with error bounds.

        They approximate the chance of each class of counts, and the loss when B needs each of `counts` events. No
        interval may span break-even.
        """
        risks = low[:, None] + (high - low)[:, None] * _PLACES
        chances = class_chances(self._edges, self._size, risks.ravel()).reshape(-1, *risks.shape)
        treated = at_least(counts[:, None, None], self._size, risks)
        classes = chances @ _to_chebyshev()
        losses = gain_regret(self._gain(risks), treated) @ _to_chebyshev()

        # The chances add to 1, so no set of classes has more than half of their errors' total size.
        classes_cut = np.abs(classes[..., length:]).sum((0, 2)) / 2
        losses_cut = np.abs(losses[..., length:]).sum(2).max(0)
        classes_missed = 2 * _taylor_term(_NODES, self._size, self._edges, low, high)
        # A loss is a line times a chance, so Leibniz's rule gives its derivative two terms.
        by_level = self._largest_gain(low, high) * _taylor_term(_NODES, self._size, counts, low, high)
        by_slope = self._stake * (high - low) / 4 * _taylor_term(_NODES - 1, self._size, counts, low, high)
        losses_missed = 2 * (by_level + by_slope)
        errors = Errors(classes=classes_cut + classes_missed, loss=losses_cut + losses_missed)
        return _Series(classes[..., :length], losses[..., :length], errors)

    def ends(self, length: int, others: float, allowed: float) -> np.ndarray | None:
        """Break points of the cell's risk, between which `length`-term polynomials miss regret by about `allowed`.

        `others` is the most that the other cells can lose. It gives None if the intervals would be too many.
        """
        quantiles = np.linspace(0, 1, _SAMPLED_COUNTS)
        sampled = np.unique(np.quantile(self._mixtures.counts, quantiles, method="nearest"))

        def is_short_enough(one_end: float, other_end: float) -> bool:
            low, high = np.sort([[one_end], [other_end]], axis=0)
            errors = self._series(low, high, sampled, length).errors
            return errors.loss[0] + others * errors.classes[0] <= allowed

        def next_end(here: float, goal: float) -> float:
            if is_short_enough(here, goal):
                return goal
            tried = here + (goal - here) * _WIDTHS
            too_far = 0
            near_enough = len(tried) - 1
            while near_enough - too_far > 1:
                middle = (too_far + near_enough) // 2
                if is_short_enough(here, tried[middle]):
                    near_enough = middle
                else:
                    too_far = middle
            return tried[near_enough]

        start = float(np.clip(self._break_even, self._lower, self._upper))
        ends = []
        for goal in (self._lower, self._upper):
            side = [start]
            while side[-1] != goal:
                if len(side) > _MOST_INTERVALS:
                    return None
                side.append(next_end(side[-1], goal))
            ends += side
        return np.unique(ends) if self._lower < self._upper else np.array([start, start])

    def pieces(self, ends: np.ndarray, length: int) -> Pieces:
        """The cell's polynomial approximations of `length` terms, on the intervals of risk between `ends`.

        Their error bounds are proven as long as no interval has break-even strictly inside it.
        """
        low, high = ends[:-1], ends[1:]
        series = self._series(low, high, self._mixtures.counts, length)
        to_bernstein = _to_bernstein(length)
        classes = series.classes @ to_bernstein
        by_count = (series.losses @ to_bernstein).reshape(len(series.losses), -1)
        losses = (self._mixtures.weights @ by_count).reshape(-1, len(low), length)
        most_treated = at_least(self._needed.min(), self._size, high)
        least_treated = at_least(self._needed.max(), self._size, low)
        loss_range = self._largest_gain(low, high) * (most_treated - least_treated)
        return Pieces(
            ends=ends,
            classes=np.ascontiguousarray(classes.swapaxes(0, 1)),
            losses=np.ascontiguousarray(losses.swapaxes(0, 1)),
            errors=series.errors,
            loss_range=np.minimum(loss_range, self.largest_loss),
        )
