"""Bound the regret of a `CutRule` at any sample size, by branch and bound on a piecewise polynomial approximation.

Regret is a polynomial of the sample's own degree, which may be millions. So each risk's range is cut into
intervals, on which `pieces.py` gives that cell's chances and losses a low degree. A *patch* is one interval for each
cell. Regret is linear in each cell's chances, so on a patch its polynomial is a sum of products of those pieces.

Blocks are bounded one by one, without the links between them, and their bounds add.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.checkpoint import digest
from predthresh_jax._devices.runtime import Runtime
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._maximize.bracket import Bracket
from predthresh_jax._maximize.proofs.boxes import Boxes, Patches, branch_and_bound
from predthresh_jax._maximize.proofs.cellwise import bound_by_own_risks
from predthresh_jax._maximize.proofs.pieces import BlockCell, Pieces
from predthresh_jax._predictors.blocks import Block, at_least, at_thresholds
from predthresh_jax._problem.spec import Spec
from predthresh_jax._rules.rules import CutRule
from predthresh_jax._states.region import Region
from predthresh_jax.kernels._regret import decide

_LENGTH = 6  # coefficients along each risk. Fewer need more patches, and more make each box slower.
_BLOCKS_PART = 0.45  # the blocks' joint share of the tolerance. Their proofs cost little more for being tight.
_ERROR_PART = 0.5  # the share of a block's tolerance for the approximation error on the worst patch
_MOST_PATCHES = 200_000
_MEMORY = 1 << 24  # coefficients to keep from the first pass over the patches, and as many of those last used


class _Sums(NamedTuple):
    """A partial tensor contraction of regret's polynomial, shared by the boxes of risks whose first sides agree.

    The earlier cells' classes (ranges of counts) are summed out. Summing out a cell drops the first axis of classes,
    and adds a last axis for its coefficients.
    """

    earlier: np.ndarray  # those cells' losses together, [classes of each later cell, coefficients of each earlier one]
    later: list[np.ndarray]  # each later cell's own, [intervals, classes of the other later cells, its own, the same]
    firsts: np.ndarray  # [later cells]: the number of each one's first interval there


class _Polynomials:
    """Builds the polynomial approximation to regret on any patch: a box of risks, with an interval for each cell."""

    def __init__(self, pieces: list[Pieces]) -> None:
        self._pieces = pieces
        self._start = _Sums(
            earlier=np.zeros(0), later=[each.losses for each in pieces], firsts=np.zeros(len(pieces), int)
        )

    def _narrowed(self, sums: _Sums, patches: np.ndarray) -> _Sums:
        """Sum over the next cell's classes of counts, for `patches[patches, later cells]` that share its interval."""
        cell = len(self._pieces) - len(sums.later)
        classes = self._pieces[cell].classes[patches[0, 0]]
        firsts = patches.min(0)
        starts = firsts - sums.firsts
        stops = patches.max(0) + 1 - sums.firsts
        own, *others = (losses[start:stop] for losses, start, stop in zip(sums.later, starts, stops, strict=True))
        earlier = own.reshape(-1, _LENGTH, _LENGTH**cell).swapaxes(1, 2).reshape(-1, _LENGTH)
        if cell > 0:
            earlier = earlier + sums.earlier.reshape(len(classes), -1).T @ classes
        later = [losses.reshape(len(losses), len(classes), -1).swapaxes(1, 2) @ classes for losses in others]
        return _Sums(earlier, later, firsts[1:])

    def coefficients(self, patches: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the Bernstein coefficients of regret on each patch (box of risks), with an axis for each cell.

        Neighbours in lexicographic order share work.
        """
        return self._completed(self._start, patches)

    def _completed(self, sums: _Sums, patches: np.ndarray) -> Iterator[np.ndarray]:
        if len(sums.later) > 1:
            for run in np.split(patches, np.flatnonzero(np.diff(patches[:, 0])) + 1):
                yield from self._completed(self._narrowed(sums, run), run[:, 1:])
            return
        last = self._pieces[-1]
        earlier = sums.earlier.reshape(last.classes.shape[1], -1)
        for interval in patches[:, 0].tolist():
            last_axis_first = last.classes[interval].T @ earlier
            last_axis_first += sums.later[0][interval - sums.firsts[0]].reshape(_LENGTH, -1)
            yield last_axis_first.T.reshape([_LENGTH] * len(self._pieces))

    def errors(self, patches: np.ndarray) -> np.ndarray:
        """A bound on the error of the polynomial approximation to regret on each patch (box of risks).

        Replace one factor at a time by its polynomial. An error in a cell's chances moves probability between
        entries of the other cells' tables, and so counts by the range of their losses. Chances that are already
        replaced may be a little negative, which magnifies an error by the sum of their sizes.
        """
        cells = list(zip(self._pieces, patches.T, strict=True))
        in_loss = np.array([pieces.errors.loss[intervals] for pieces, intervals in cells])
        in_classes = np.array([pieces.errors.classes[intervals] for pieces, intervals in cells])
        loss_range = np.array([pieces.loss_range[intervals] for pieces, intervals in cells])
        others_range = loss_range.sum(0) - loss_range
        magnified = (1 + 2 * in_classes).prod(0)
        return magnified * (in_loss + in_classes * others_range).sum(0)

    def frames(self, patches: np.ndarray) -> np.ndarray:
        """The lower and upper corners of these boxes of risks, as `[2, patches, cells]`."""
        sides = patches + np.arange(2)[:, None, None]
        return np.stack([pieces.ends[sides[..., cell]] for cell, pieces in enumerate(self._pieces)], -1)


class _Cover(NamedTuple):
    """The patches (boxes of risks) that meet the set of states, in lexicographic order."""

    intervals: np.ndarray  # [patches, cells], as are the others
    low: np.ndarray  # the corners of a box that holds the patch's part of the set
    high: np.ndarray


def _cover(region: Region, pieces: list[Pieces]) -> _Cover | None:
    """List the products of the cells' intervals that meet the set of states, or return None if they are too many."""
    intervals = np.zeros((1, 0), int)
    low, high = region.lower[None], region.upper[None]
    for cell, ends in enumerate(each.ends for each in pieces):
        parents, interval = np.divmod(np.arange(len(intervals) * (len(ends) - 1)), len(ends) - 1)
        low, high = low[parents], high[parents]
        low[:, cell] = np.maximum(low[:, cell], ends[interval])
        high[:, cell] = np.minimum(high[:, cell], ends[interval + 1])
        low, high, inside = region.trimmed(low, high)
        intervals = np.column_stack([intervals[parents], interval])[inside]
        if len(intervals) > _MOST_PATCHES:
            return None
    return _Cover(intervals, low, high)


def _pieces_within(cells: list[BlockCell], error: float) -> list[Pieces] | None:
    """Each cell's piecewise polynomials, with a total error up to about `error`, or None if that takes too many."""
    largest = sum(cell.largest_loss for cell in cells)
    pieces = []
    for cell in cells:
        ends = cell.ends(_LENGTH, others=largest - cell.largest_loss, allowed=error / len(cells))
        if ends is None:
            return None
        pieces.append(cell.pieces(ends, _LENGTH))
    return pieces


def _bound_block(bracket: Bracket, block: Block) -> None:
    cells = [BlockCell(bracket.evaluator.spec, block, cell) for cell in range(len(block.cells))]
    bracket.prove(sum(cell.largest_loss for cell in cells))
    pieces = _pieces_within(cells, _ERROR_PART * max(bracket.tolerance, bracket.rounding))
    if pieces is None:
        return
    cover = _cover(bracket.region, pieces)
    if cover is None:
        return
    polynomials = _Polynomials(pieces)
    errors = polynomials.errors(cover.intervals)
    bounds = np.empty(len(errors))
    room = _MEMORY // _LENGTH ** len(cells)
    kept: dict[int, np.ndarray] = {}  # the coefficients of patches that will have to be split
    for patch, found in enumerate(polynomials.coefficients(cover.intervals)):
        if bracket.budget.must_stop():
            return
        bracket.budget.spend(fits=found.size)
        bounds[patch] = found.max() + errors[patch]
        if bounds[patch] > bracket.lower and len(kept) < room:
            kept[patch] = found

    @lru_cache(maxsize=room)
    def coefficients(patch: int) -> np.ndarray:
        if patch in kept:
            return np.ascontiguousarray(kept.pop(patch))
        return next(polynomials.coefficients(cover.intervals[patch, None]))

    patches = Patches(coefficients, polynomials.frames(cover.intervals), errors)
    boxes = Boxes(bounds=bounds, patches=np.arange(len(bounds)), low=cover.low, high=cover.high)
    # The tables are exact in float64, and their bound must stay so on every device.
    branch_and_bound(bracket, Runtime("float64"), patches, boxes)


def _bracket_of(bracket: Bracket, part: Spec, block: Block, budget: Budget) -> Bracket:
    """Bound the maximum regret of one block of cells by itself, in the units of the whole problem."""
    whole = bracket.evaluator
    own = block._replace(cells=np.arange(part.cells))
    evaluator = Evaluator.build(
        part, CutRule(part.fit_weights, [own]), replace(whole.settings, method="auto", draws=None)
    )
    tolerance = _BLOCKS_PART * bracket.tolerance * max(part.total_stake / whole.spec.total_stake, 1e-6)
    inner = Bracket(evaluator, np.full(part.cells, 0.5), tolerance, budget)
    best = part.default_thresholds
    errors = part.standard_errors(part.default_thresholds)
    inner.offer_near(
        best + errors * np.random.default_rng(0).normal(size=(256, part.cells)) * np.linspace(0, 2, 256)[:, None]
    )
    inner.polish()
    _bound_block(inner, own)
    return inner


def bound_cut_tables(bracket: Bracket, blocks: tuple[Block, ...]) -> float:
    """Prove a bound on the maximum regret of a rule with cut-offs on event counts, by adding its blocks' bounds.

    It returns the sum of the worst regrets found in the blocks, which can stand in for a bound that stays loose.
    """
    spec = bracket.evaluator.spec
    state = bracket.region.lower.copy()
    sizes = spec.fit_weights
    always = decide(0.0, bracket.thresholds)
    never = ~decide(1.0, bracket.thresholds)
    blocks = tuple(at_thresholds(block, *(each[block.cells] for each in (sizes, always, never))) for block in blocks)
    found = upper = 0.0
    if singles := [block for block in blocks if len(block.cells) == 1]:
        cells = np.concatenate([b.cells for b in singles])
        needed = np.array([b.needed[0] for b in singles])
        part = spec.part(cells, linked=False)
        tolerance = bracket.tolerance * part.total_stake / spec.total_stake
        state[cells], found, upper = bound_by_own_risks(
            part, lambda risks: at_least(needed, sizes[cells, None], risks), tolerance, bracket.budget
        )
    parts = [(block, spec.part(block.cells)) for block in blocks if len(block.cells) > 1]
    names = [digest((part.identity, block.edges, block.needed)) for block, part in parts]
    brackets: dict[str, Bracket] = {}
    for name, (block, part) in zip(names, parts, strict=True):
        if name not in brackets:
            brackets[name] = _bracket_of(
                bracket, part, block, bracket.budget.part(1 / (len(set(names)) - len(brackets)))
            )
        state[block.cells] = brackets[name].states.risks[0]
        found = found + brackets[name].lower
        upper = upper + brackets[name].upper
    bracket.prove(upper)
    bracket.offer_near(state[None])
    return found
