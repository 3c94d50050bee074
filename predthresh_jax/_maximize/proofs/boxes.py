"""Exact finite samples: branch and bound on boxes of risks.

Regret is a convex term plus a polynomial. On a box the convex term lies below its chords, and the
polynomial below the largest of its Bernstein coefficients. Both bounds tighten with the square of the width.
"""

import math
from functools import partial

import numpy as np
from jax import Array

from predthresh_jax._evaluate.listing import Listing
from predthresh_jax._maximize.bracket import Bracket
from predthresh_jax.kernels._bernstein import bound_boxes
from predthresh_jax.kernels._regret import decide

_CPU_BATCH = (1 << 18, 128)  # the most coefficients in one call, which stay in the cache, and the most boxes
_ACCELERATOR_BATCH = (1 << 26, 1024)
_MOST_COEFFICIENTS = 1 << 23  # beyond these a box takes too long for a proof to close
_MOST_DEGREE = 1000
_OFFERED = 16  # boxes in a round whose promising states are evaluated


def can_bound(degrees: tuple[int, ...]) -> bool:
    return math.prod(d + 2 for d in degrees) <= _MOST_COEFFICIENTS and max(degrees) <= _MOST_DEGREE


def _coefficients(bracket: Bracket, listing: Listing, predictions: np.ndarray) -> np.ndarray:
    """Of −Σ P(x) g_x q_x, which has one degree more than q."""
    stakes, degrees = bracket.evaluator.stakes, listing.degrees
    chances = listing.as_stratified(
        decide(predictions, bracket.thresholds[:, None].astype(predictions.dtype)).astype(float)
    )
    result = np.zeros([degree + 2 for degree in degrees])
    for cell, term in enumerate(chances):
        loss = -stakes.shares[cell] * (stakes.intercept[cell, 0] + stakes.slope[cell] * np.array([0, 1]))
        for axis, degree in enumerate(degrees):
            at_zero, at_one = loss if axis == cell else (1, 1)  # multiply by the line through these
            part = np.linspace(0, 1, degree + 2)
            term = term.reshape(degree + 1, -1).T
            term = (
                np.pad(term, ((0, 0), (0, 1))) * at_zero * (1 - part) + np.pad(term, ((0, 0), (1, 0))) * at_one * part
            )
        result += term.reshape(result.shape)
    return result


def _bound(shared: tuple, boxes: tuple) -> tuple[Array, Array]:
    coefficients, rows, limits = shared
    low, high, ends = boxes
    return bound_boxes(coefficients, low, high, ends, rows, limits)


def _halves(bracket: Bracket, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split each box across its widest side, at the kink if that is well inside, and trim it to the set."""
    region, kink, width = bracket.region, bracket.evaluator.spec.default_thresholds, high - low
    across = np.arange(low.shape[1]) == width.argmax(1)[:, None]
    cut = np.where(np.abs(kink - (low + high) / 2) < 0.45 * width, kink, (low + high) / 2)
    low, high = np.vstack([low, np.where(across, cut, low)]), np.vstack([np.where(across, cut, high), high])
    low, high = region.envelopes(low, high)
    inside = (low <= high + 1e-12).all(1)
    if region.mean is not None:
        inside &= (low @ region.shares <= region.mean + 1e-12) & (high @ region.shares >= region.mean - 1e-12)
    return np.minimum(low, high)[inside], high[inside]


def bound_by_boxes(bracket: Bracket, listing: Listing, predictions: np.ndarray) -> None:
    runtime, stakes, region = listing.runtime, bracket.evaluator.stakes, bracket.region
    coefficients = _coefficients(bracket, listing, predictions)
    numbers = coefficients.size + sum(length**2 for length in coefficients.shape)
    most_numbers, most_boxes = _CPU_BATCH if runtime.on_cpu else _ACCELERATOR_BATCH
    batch = min(max(most_numbers // numbers, 1), most_boxes)
    step = partial(runtime.run, _bound, (), runtime.share((coefficients, *region.inequalities())))

    def chunk(low: np.ndarray, high: np.ndarray) -> tuple:
        sides = np.stack([np.resize(side, (batch, side.shape[1])) for side in (low, high)])
        return *sides, stakes.shares * np.maximum(stakes.slope * sides + stakes.intercept[:, 0], 0)

    low, high = region.lower[None], region.upper[None]
    waiting = np.zeros((0, 1 + 2 * len(region.lower)))  # bound, low, high
    settled, per_round = 0.0, max(batch * 4, 1) * len(runtime.devices)
    while True:
        chunks = (chunk(low[i : i + batch], high[i : i + batch]) for i in range(0, len(low), batch))
        if len(low):
            results = zip(*runtime.each(step, chunks, threads=True), strict=True)
            bounds, points = (np.concatenate(part)[: len(low)].astype(float) for part in results)
            top = np.argsort(-bounds)[:_OFFERED]
            bracket.offer(np.vstack([points[top], (low + high)[top] / 2]))
            waiting = np.vstack([waiting, np.column_stack([bounds, low, high])])
        bracket.prove(max(settled, waiting[:, 0].max(initial=0)))
        is_open = waiting[:, 0] > bracket.lower + max(0.9 * bracket.tolerance - bracket.rounding, bracket.rounding)
        settled = max(settled, waiting[~is_open, 0].max(initial=0))
        waiting = waiting[is_open]
        if bracket.is_done or not len(waiting):
            return bracket.polish()  # the best box's centre is only near the maximum
        order = np.argpartition(-waiting[:, 0], min(per_round, len(waiting) - 1))
        low, high = _halves(bracket, *np.split(waiting[order[:per_round], 1:], 2, 1))
        waiting = waiting[order[per_round:]]
