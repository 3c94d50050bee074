"""List and count the grid of a restricted state space without visiting the cube around it.

Cells are fixed one at a time, with constraint propagation. A *prefix*, or partial state, carries the interval that
each later cell may still take, so only levels inside that interval are ever generated.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from predthresh_jax._common import checks
from predthresh_jax._errors import TooLargeError
from predthresh_jax._states.region import SLACK, Region
from predthresh_jax._states.states import States
from predthresh_jax.kernels._linear import MOST_DENSE_CELLS

_BATCH = 1 << 19  # the most numbers to produce at once when partial states are extended by a cell


class _Prefixes(NamedTuple):
    """Partial states: the leading cells' risks are fixed, and each other cell has an interval of feasible risks."""

    low: np.ndarray  # [prefixes, cells], equal to high in the cells that are fixed
    high: np.ndarray


def levels_of(states: States, cells: int) -> tuple[np.ndarray, ...]:
    ends = (checks.per_cell(name, getattr(states, name), cells) for name in ("lower", "upper", "points"))
    # Rounding makes 0.15 the same number as a user's 0.15.
    return tuple(np.unique(np.linspace(*cell).round(15)) for cell in zip(*ends, strict=True))


def _spans(region: Region, levels: np.ndarray, cell: int, prefixes: _Prefixes) -> tuple[np.ndarray, np.ndarray]:
    """The grid levels that each partial state allows in `cell`: the index of the first, and how many."""
    low, high = prefixes.low[:, cell], prefixes.high[:, cell]
    if region.mean is not None and region.shares[cell] > 0:
        share = region.shares[cell]
        least = high + (region.mean - prefixes.high @ region.shares) / share
        low, high = (
            np.maximum(low, least),
            np.minimum(high, low + (region.mean - prefixes.low @ region.shares) / share),
        )
    first = np.searchsorted(levels, low - SLACK)
    return first, np.maximum(np.searchsorted(levels, high + SLACK) - first, 0)


def _fix(region: Region, cell: int, prefixes: _Prefixes, parents: np.ndarray, values: np.ndarray) -> _Prefixes:
    """Extend the partial states at the indices `parents` by fixing `cell` at `values`, and tighten the others' bounds.

    Cells already fixed keep their exact values.
    """
    low, high = prefixes.low[parents], prefixes.high[parents]
    fixed = low == high
    low = np.where(fixed, low, np.maximum(low, values[:, None] - region.reach[:, cell]))
    high = np.where(fixed, high, np.minimum(high, values[:, None] + region.reach[cell]))
    low[:, cell] = high[:, cell] = values
    return _Prefixes(low, high)


def _children(first: np.ndarray, counts: np.ndarray, picks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parent's index and the grid level's index of each extension of a partial state that `picks` selects.

    Parent i has `counts[i]` extensions, from level `first[i]` on. They are numbered consecutively across parents.
    """
    ends = np.cumsum(counts)
    parents = np.searchsorted(ends, picks, side="right")
    return parents, first[parents] + picks - (ends - counts)[parents]


def _walk(region: Region, levels: Sequence[np.ndarray], order: list[int], prefixes: _Prefixes) -> Iterator[np.ndarray]:
    """Yield batches of the grid states that complete these partial states, fixing the cells in `order` depth first."""
    if not order:
        yield prefixes.low
        return
    cell = order[0]
    batch = max(_BATCH // len(levels) ** 2, 64)
    first, counts = _spans(region, levels[cell], cell, prefixes)
    for start in range(0, counts.sum(), batch):
        parents, level = _children(first, counts, np.arange(start, min(start + batch, counts.sum())))
        yield from _walk(region, levels, order[1:], _fix(region, cell, prefixes, parents, levels[cell][level]))


def _free_cells(region: Region) -> list[int | None]:
    """The cells whose risk may be solved for, off the grid, to meet a known mean, or `[None]` if no mean is known."""
    return [None] if region.mean is None else [*np.flatnonzero(region.shares).tolist()]


def list_states(region: Region, levels: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
    """Yield the region's grid states in batches `[states, cells]`, in lexicographic order unless the mean is known."""
    root = _Prefixes(region.lower[None], region.upper[None])
    for turn, free in enumerate(_free_cells(region)):
        for states in _walk(region, levels, [cell for cell in range(len(levels)) if cell != free], root):
            if free is not None:
                states = states.copy()
                states[:, free] += (region.mean - states @ region.shares) / region.shares[free]
                grid = levels[free]
                risk = states[:, free]
                nearest = grid[np.minimum(np.searchsorted(grid, risk - SLACK), len(grid) - 1)]
                on_grid = np.abs(nearest - risk) <= SLACK
                states[:, free] = np.where(on_grid, nearest, risk)
                states = states[region.contains(states) & (~on_grid | (turn == 0))].clip(0, 1)
            if len(states):
                yield states


def count_states(region: Region, levels: Sequence[np.ndarray]) -> int:
    """Count the grid's states without listing them: exactly for a box or a chain of cells, and otherwise roughly."""
    if region.is_box:
        return math.prod(map(len, levels))
    if len(levels) > MOST_DENSE_CELLS:
        raise TooLargeError(
            f"A restricted grid can have {MOST_DENSE_CELLS} cells at most, and this has {len(levels):,}. Drop the "
            "grid: regret_bounds, or over='set'."
        )
    free_cells = _free_cells(region)
    # With many cells, the count for one free cell stands for all, unless its grid lines miss the known mean.
    if len(free_cells) > 4 and (count := _count_turn(region, levels, free_cells[-1])):
        return count * len(free_cells)
    return sum(_count_turn(region, levels, free) for free in free_cells)


def _count_turn(region: Region, levels: Sequence[np.ndarray], free: int | None) -> int:
    """Count the grid's states by dynamic programming over the cells, leaving `free` to be solved from a known mean.

    Partial states with the same completions are merged. Too many are thinned evenly, which makes the count an estimate.
    """
    most = max(_BATCH // len(levels) ** 2, 256) * 4
    order = [cell for cell in range(len(levels)) if cell != free]
    prefixes = _Prefixes(region.lower[None], region.upper[None])
    weights = np.ones(1)
    for done, cell in enumerate(order, 1):
        first, counts = _spans(region, levels[cell], cell, prefixes)
        if not (children := int(counts.sum())):
            return 0
        picks = np.linspace(0, children, min(children, most), endpoint=False).round().astype(int)
        parents, level = _children(first, counts, picks)
        prefixes = _fix(region, cell, prefixes, parents, levels[cell][level])
        spent = prefixes.low @ region.shares * (region.mean is not None)
        future = np.column_stack([prefixes.low[:, order[done:]], prefixes.high[:, order[done:]], spent])
        _, kept, merged = np.unique(future.round(12), axis=0, return_index=True, return_inverse=True)
        weights = np.bincount(merged.ravel(), weights[parents]) * children / len(picks)
        prefixes = _Prefixes(prefixes.low[kept], prefixes.high[kept])
    return round(min(weights.sum(), 1e300))
