"""Exact finite samples: branch and bound on boxes of risks.

Regret is a convex term plus a polynomial. On a box the convex term lies below its chords, and the
polynomial below the largest of its Bernstein coefficients. Both bounds tighten with the square of the width.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from predthresh_jax._devices.runtime import Runtime
from predthresh_jax._evaluate.listing import Listing
from predthresh_jax._maximize.bracket import Bracket
from predthresh_jax.kernels._bernstein import bound_boxes
from predthresh_jax.kernels._regret import decide

_CPU_BATCH = (1 << 18, 128)  # the most coefficients in one call, which stay in the cache, and the most boxes
_ACCELERATOR_BATCH = (1 << 26, 1024)
_MOST_COEFFICIENTS = 1 << 23  # beyond these a box takes too long for a proof to close
_MOST_DEGREE = 1000
_BATCHES_A_ROUND = 4  # of boxes to split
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


class Patches(NamedTuple):
    """Polynomials that are within `error` of regret, each on a box of its own. None has a kink inside."""

    coefficients: Callable[[int], np.ndarray]  # Bernstein's, by the patch's number
    frames: np.ndarray  # [2, patches, cells]: their lower and upper corners
    error: float


def _bound(shared: tuple, boxes: tuple) -> tuple[Array, Array]:
    (common, rows, limits), (low, high, ends, own, frame) = shared, boxes
    return bound_boxes(common[None] if own is None else own, frame, low, high, ends, rows, limits)


def _halves(bracket: Bracket, boxes: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Split each box across its widest side, at the kink if that is well inside, and trim it to the set."""
    (low, high), kink = np.split(boxes[:, 2:], 2, 1), bracket.evaluator.spec.default_thresholds
    across = np.arange(low.shape[1]) == ((high - low) / scales).argmax(1)[:, None]
    cut = np.where(np.abs(kink - (low + high) / 2) < 0.45 * (high - low), kink, (low + high) / 2)
    low, high = np.vstack([low, np.where(across, cut, low)]), np.vstack([np.where(across, cut, high), high])
    low, high, inside = bracket.region.trimmed(low, high)
    return np.column_stack([np.tile(boxes[:, :2], (2, 1))[inside], low, high])


def branch_and_bound(bracket: Bracket, runtime: Runtime, polynomial: np.ndarray | Patches, boxes: np.ndarray) -> None:
    """Each row of `boxes` is a bound, a patch's number, and the lower and upper corners. Together they cover the set.

    One `polynomial` on the unit cube is regret without its convex term.
    """
    stakes, region = bracket.evaluator.stakes, bracket.region
    patches, common = (polynomial, None) if isinstance(polynomial, Patches) else (None, polynomial)
    shape = (polynomial.coefficients(0) if isinstance(polynomial, Patches) else polynomial).shape
    most_numbers, most_boxes = _CPU_BATCH if runtime.on_cpu else _ACCELERATOR_BATCH
    batch = min(max(most_numbers // (math.prod(shape) + sum(length**2 for length in shape)), 1), most_boxes)
    step = partial(runtime.run, _bound, (), runtime.share((common, *region.inequalities())))
    frames = patches.frames if patches else np.arange(2.0)[:, None, None] + np.zeros(len(shape))

    def chunk(rows: np.ndarray) -> tuple:
        rows = np.resize(rows, (batch, rows.shape[1]))
        sides, numbers = np.stack(np.split(rows[:, 2:], 2, 1)), rows[:, 1].astype(int)
        if patches:
            return *sides, 0 * sides, np.stack([patches.coefficients(number) for number in numbers]), frames[:, numbers]
        return (
            *sides,
            stakes.shares * np.maximum(stakes.slope * sides + stakes.intercept[:, 0], 0),
            None,
            frames[:, numbers],
        )

    waiting, settled, per_round = boxes, 0.0, _BATCHES_A_ROUND * batch * len(runtime.devices)
    while True:
        bracket.prove(max(settled, waiting[:, 0].max(initial=0)))
        is_open = waiting[:, 0] > bracket.lower + max(0.9 * bracket.tolerance - bracket.rounding, bracket.rounding)
        settled, waiting = max(settled, waiting[~is_open, 0].max(initial=0)), waiting[is_open]
        if (bracket.is_done and len(bracket.states)) or not len(waiting):
            return bracket.polish()  # the best box's centre is only near the maximum
        order = np.argpartition(-waiting[:, 0], min(per_round, len(waiting) - 1))
        chosen, waiting = waiting[order[:per_round]], waiting[order[per_round:]]
        new = _halves(bracket, chosen, np.diff(frames, axis=0)[0, chosen[:, 1].astype(int)].clip(1e-300))
        if len(new):
            results = runtime.each(step, (chunk(new[i : i + batch]) for i in range(0, len(new), batch)), threads=True)
            bounds, points = (np.concatenate(part)[: len(new)].astype(float) for part in zip(*results, strict=True))
            new[:, 0], top = (
                np.minimum(new[:, 0], bounds + (patches.error if patches else 0)),
                np.argsort(-bounds)[:_OFFERED],
            )
            bracket.offer_near(np.vstack([points[top], np.mean(np.split(new[top, 2:], 2, 1), 0)]))
            waiting = np.vstack([waiting, new])


def bound_by_boxes(bracket: Bracket, listing: Listing, predictions: np.ndarray) -> None:
    whole = np.concatenate([[np.inf, 0], bracket.region.lower, bracket.region.upper])
    branch_and_bound(bracket, listing.runtime, _coefficients(bracket, listing, predictions), whole[None])
