"""Bound regret by branch and bound on boxes of risks, when every possible sample can be listed.

Regret is a convex term plus a polynomial. On a box the convex term lies below its chords, and the
polynomial below the largest of its Bernstein coefficients. Both bounds tighten with the square of the width.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from predthresh_jax._common.placement import Work
from predthresh_jax._devices.runtime import Runtime, compiled_quickly
from predthresh_jax._evaluate.listing import Listing
from predthresh_jax._maximize.bracket import Bracket
from predthresh_jax._types import PyTree
from predthresh_jax.kernels._arrays import ratio
from predthresh_jax.kernels._bernstein import bound_boxes
from predthresh_jax.kernels._dice import treat
from predthresh_jax.kernels._regret import gains


class _BatchLimits(NamedTuple):
    numbers: int  # coefficients in one call
    boxes: int


_CPU_BATCH = _BatchLimits(numbers=1 << 18, boxes=128)  # small enough to stay in the cache
_ACCELERATOR_BATCH = _BatchLimits(numbers=1 << 26, boxes=1024)
_MOST_COEFFICIENTS = 1 << 23  # with more coefficients, a box takes too long for a proof to close
_MOST_DEGREE = 1000
_PROOF_WORK = 400  # linear fits for each sample, in all the boxes of a usual proof
_BATCHES_A_ROUND = 4  # batches of boxes that are split in a round
_OFFERED = 16  # boxes in a round whose promising states are evaluated
_SETTLED_PART = 0.9  # a box whose bound is within this fraction of the tolerance of the worst value is split no more
_SECONDS_A_ROUND = 3e-3  # these three estimate the work, for a reproducible run
_SECONDS_A_NUMBER = 1.5e-8
_ACCELERATOR_SPEED = 16
_WELL_INSIDE = 0.45  # a kink is well inside a box if it is within this fraction of the width from the middle


def can_bound(degrees: tuple[int, ...]) -> bool:
    """Whether a polynomial of these degrees, one for each cell, is small enough for branch and bound."""
    return math.prod(d + 2 for d in degrees) <= _MOST_COEFFICIENTS and max(degrees) <= _MOST_DEGREE


def _coefficients(bracket: Bracket, listing: Listing, predictions: np.ndarray) -> np.ndarray:
    """The Bernstein coefficients of regret's polynomial part, −Σ P(x) g_x q_x, which has one degree more than q.

    g is the gain from B, and q is the chance of B. `predictions` are the model's in every listed sample.
    """
    stakes = bracket.evaluator.stakes
    degrees = listing.degrees
    treated = treat(bracket.evaluator.model.dice, predictions, bracket.thresholds[:, None].astype(predictions.dtype))
    chances = listing.as_stratified(treated.astype(float))
    result = np.zeros([degree + 2 for degree in degrees])
    for cell, term in enumerate(chances):
        loss = -gains(stakes, np.array([[0.0, 1.0]]))[cell]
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
    """A piecewise polynomial approximation to regret. A *patch* is one box of risks, with no kink inside."""

    coefficients: Callable[[int], np.ndarray]  # gives a patch's Bernstein coefficients, from its number
    frames: np.ndarray  # [2, patches, cells]: their lower and upper corners
    errors: np.ndarray  # [patches]: the most by which each differs from regret


class Boxes(NamedTuple):
    """The boxes of risks in a branch and bound, each with an upper bound on regret inside it."""

    bounds: np.ndarray  # [boxes]
    patches: np.ndarray  # [boxes]: the number of the patch that each lies in
    low: np.ndarray  # [boxes, cells]
    high: np.ndarray

    def at(self, which: np.ndarray) -> "Boxes":
        return Boxes(*(field[which] for field in self))

    def joined(self, others: "Boxes") -> "Boxes":
        return Boxes(*(np.concatenate(fields) for fields in zip(self, others, strict=True)))


class _ForAllBoxes(NamedTuple):
    coefficients: PyTree  # None unless one polynomial serves all boxes
    rows: PyTree  # the set of states has rows · risks ≤ limits
    limits: PyTree


class _BoxBatch(NamedTuple):
    """A batch of boxes of risks, as `bound_boxes` takes them: NumPy arrays on the host, and JAX's in the program."""

    coefficients: PyTree  # None unless each box has the polynomial of its own patch
    frames: PyTree
    low: PyTree
    high: PyTree
    ends: PyTree  # the convex term of regret, at each cell's lower and upper end


@compiled_quickly
def _bound(shared: _ForAllBoxes, batch: _BoxBatch) -> tuple[Array, Array]:
    coefficients = batch.coefficients if shared.coefficients is None else shared.coefficients[None]
    return bound_boxes(coefficients, batch.frames, batch.low, batch.high, batch.ends, shared.rows, shared.limits)


class _Bounder:
    """Computes upper bounds on regret in boxes of risks, on the devices, in batches of one size."""

    def __init__(self, bracket: Bracket, runtime: Runtime, polynomial: np.ndarray | Patches) -> None:
        self._stakes = bracket.evaluator.stakes
        self._runtime = runtime
        self._polynomial = polynomial
        if isinstance(polynomial, Patches):
            common = None
            shape = polynomial.coefficients(0).shape
            self.frames = polynomial.frames
            self._errors = polynomial.errors
        else:
            common = polynomial
            shape = polynomial.shape
            self.frames = np.stack([np.zeros((1, len(shape))), np.ones((1, len(shape)))])
            self._errors = np.zeros(1)
        most = _CPU_BATCH if runtime.on_cpu else _ACCELERATOR_BATCH
        numbers_a_box = math.prod(shape) + sum(length**2 for length in shape)
        self.seconds_a_box = numbers_a_box * _SECONDS_A_NUMBER / (1 if runtime.on_cpu else _ACCELERATOR_SPEED)
        self.batch_size = min(max(most.numbers // numbers_a_box, 1), most.boxes, runtime.most_at_once)
        self._step = partial(
            runtime.run, _bound, (), runtime.share(_ForAllBoxes(common, *bracket.region.inequalities()))
        )

    def _batch(self, boxes: Boxes) -> _BoxBatch:
        sides = np.stack([boxes.low, boxes.high])
        if isinstance(self._polynomial, Patches):
            coefficients = np.stack([self._polynomial.coefficients(patch) for patch in boxes.patches.tolist()])
            convex_term = np.zeros(sides.shape)
        else:
            coefficients = None
            convex_term = np.maximum(gains(self._stakes, sides.T).T, 0)
        return _BoxBatch(coefficients, self.frames[:, boxes.patches], boxes.low, boxes.high, ends=convex_term)

    def __call__(self, boxes: Boxes) -> tuple[np.ndarray, np.ndarray]:
        """An upper bound on regret in each box, and a state in each where regret may be high."""
        count = len(boxes.bounds)
        places = np.arange(self.batch_size)
        batches = (self._batch(boxes.at((start + places) % count)) for start in range(0, count, self.batch_size))
        results = self._runtime.each(self._step, batches, threads=True)
        bounds, states = (np.concatenate(part)[:count].astype(float) for part in zip(*results, strict=True))
        return bounds + self._errors[boxes.patches], states


def _halves(bracket: Bracket, boxes: Boxes, frames: np.ndarray) -> Boxes:
    """Split each box in two, at break-even if that is well inside, and trim the halves to the set of states.

    The side cut is the widest, relative to the box in `frames` on which its polynomial is defined.
    """
    kink = bracket.evaluator.spec.default_thresholds
    widths = boxes.high - boxes.low
    middles = (boxes.low + boxes.high) / 2
    widest = ratio(widths, frames[1, boxes.patches] - frames[0, boxes.patches]).argmax(1)
    across = np.arange(widths.shape[1]) == widest[:, None]
    cut = np.where(np.abs(kink - middles) < _WELL_INSIDE * widths, kink, middles)
    lower_halves = boxes._replace(high=np.where(across, cut, boxes.high))
    upper_halves = boxes._replace(low=np.where(across, cut, boxes.low))
    halves = lower_halves.joined(upper_halves)
    low, high, inside = bracket.region.trimmed(halves.low, halves.high)
    return halves.at(inside)._replace(low=low, high=high)


def branch_and_bound(bracket: Bracket, runtime: Runtime, polynomial: np.ndarray | Patches, boxes: Boxes) -> None:
    """Tighten the bounds on maximum regret by splitting the boxes of highest bound, until they meet or time is up.

    `boxes` must cover the set of states. `polynomial` is a piecewise approximation to regret, or else the Bernstein
    coefficients on the unit cube of regret without its convex term.
    """
    bounder = _Bounder(bracket, runtime, polynomial)
    per_round = _BATCHES_A_ROUND * bounder.batch_size * len(runtime.devices)
    waiting = boxes
    settled = 0.0  # the highest bound of the boxes that need no more work
    while True:
        bracket.prove(max(settled, waiting.bounds.max(initial=0)))
        slack = max(_SETTLED_PART * bracket.tolerance - bracket.rounding, bracket.rounding)
        is_open = waiting.bounds > bracket.lower + slack
        settled = max(settled, waiting.bounds[~is_open].max(initial=0))
        waiting = waiting.at(is_open)
        if (bracket.is_done and len(bracket.states)) or not is_open.any():
            return bracket.polish()  # the best box's centre is only near the maximum
        order = np.argpartition(-waiting.bounds, min(per_round, len(waiting.bounds) - 1))
        halves = _halves(bracket, waiting.at(order[:per_round]), bounder.frames)
        waiting = waiting.at(order[per_round:])
        bracket.budget.spend(seconds=_SECONDS_A_ROUND + len(halves.bounds) * bounder.seconds_a_box)
        if len(halves.bounds):
            bounds, states = bounder(halves)
            top = np.argsort(-bounds)[:_OFFERED]
            centres = (halves.low[top] + halves.high[top]) / 2
            bracket.offer_near(np.vstack([states[top], centres]))
            waiting = waiting.joined(halves._replace(bounds=np.minimum(halves.bounds, bounds)))


def bound_by_boxes(bracket: Bracket, listing: Listing, predictions: np.ndarray) -> None:
    region = bracket.region
    whole = Boxes(bounds=np.array([np.inf]), patches=np.array([0]), low=region.lower[None], high=region.upper[None])
    runtime = listing.runtime.placed(Work(listing.count * _PROOF_WORK))
    branch_and_bound(bracket, runtime, _coefficients(bracket, listing, predictions), whole)
