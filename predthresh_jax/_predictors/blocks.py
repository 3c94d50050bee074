"""Rules that compare each cell's event count with a cutoff that depends on the counts of a few other cells.

Those cells form a *block*. A cell sees the others' counts only by *class*, which is a range of counts.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from predthresh_jax.kernels._arrays import AnyArray, SameArray, namespace
from predthresh_jax.kernels._binomial import joint
from predthresh_jax.kernels._regret import decide

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Block(NamedTuple):
    """A few cells, each of which gets B if its event count reaches a cutoff that depends on the others' counts.

    The others' counts matter only by *class*, which is a range of counts.
    """

    cells: np.ndarray  # [d], their indices in the problem
    edges: tuple[np.ndarray, ...]  # for each cell, the first count of every class but the first
    # For each cell, a table of the events that it needs for B, with an axis for each cell's classes (its own is 1).
    # A fraction randomises: 4.25 gives B for 5 events, and with probability 0.75 for 4.
    needed: tuple[np.ndarray, ...]


def single(cell: int, needed: float) -> Block:
    """The block of one cell, which gets B once it has `needed` events."""
    return Block(np.array([cell]), (np.zeros(0, int),), (np.array([needed], float),))


class Lookup(NamedTuple):
    """The count cutoffs of all blocks of cells, packed into rectangular arrays for vectorised lookup, with padding."""

    edges: AnyArray  # [cells, classes − 1]
    partners: AnyArray  # [cells, d]: the cells of each cell's block
    strides: AnyArray  # [cells, d]: the stride of each partner's class in the cell's table
    starts: AnyArray  # [cells]: where each cell's table starts in `needed`
    needed: AnyArray  # all tables, end to end


def lookup_of(blocks: Sequence[Block]) -> Lookup:
    cells = sum(len(block.cells) for block in blocks)
    largest = max(len(block.cells) for block in blocks)
    edges = np.full(
        (cells, max(len(each) for block in blocks for each in block.edges)), np.iinfo(np.int32).max, np.int32
    )
    partners, strides = np.zeros((2, cells, largest), np.int32)
    starts = np.zeros(cells, np.int32)
    tables = []
    filled = 0
    for block in blocks:
        for cell, its_edges, table in zip(*block, strict=True):
            steps = np.cumprod([1, *table.shape[:0:-1]])[::-1] * (np.array(table.shape) > 1)
            edges[cell, : len(its_edges)] = its_edges
            starts[cell] = filled
            partners[cell, : table.ndim] = block.cells
            strides[cell, : table.ndim] = steps
            tables.append(table.ravel())
            filled += table.size
    return Lookup(edges, partners, strides, starts, np.concatenate(tables))


def needed_events(lookup: Lookup, events: SameArray) -> SameArray:
    """The number of events `[cells, batch]` that each cell needs for B, given all the counts `events[cells, batch]`."""
    classes = (events[:, None] >= lookup.edges[..., None]).sum(1)
    places = lookup.starts[:, None] + (classes[lookup.partners] * lookup.strides[..., None]).sum(1)
    return namespace(events).asarray(lookup.needed)[places]


def events_to_pass(thresholds: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The fewest events whose frequency exceeds each threshold, for cell sizes that are positive."""
    near = np.floor(np.clip(thresholds, -1, 2) * sizes) - 1
    return near + 1 + sum(~decide((near + step) / sizes, thresholds) for step in (1, 2))


def chance_of_b(events: SameArray, needed: SameArray) -> SameArray:
    return (events - needed + 1).clip(0, 1)


def at_least(needed: np.ndarray, sizes: np.ndarray | float, risks: np.ndarray) -> np.ndarray:
    """The binomial upper tail P(events ≥ needed), interpolated linearly if `needed` is fractional.

    That is the probability of B under a randomised cutoff. The arguments broadcast.
    """
    from scipy.special import betainc

    whole = np.floor(needed)
    if (part := needed - whole).any():
        return (1 - part) * at_least(whole, sizes, risks) + part * at_least(whole + 1, sizes, risks)
    spare = sizes - needed
    tail = betainc(np.maximum(needed, 1), np.maximum(spare, 0) + 1, risks)
    return np.where(needed <= 0, 1.0, np.where(spare < 0, 0.0, tail))


def exactly(events: np.ndarray, sizes: np.ndarray | float, risks: np.ndarray) -> np.ndarray:
    """The binomial probability of `events`, from 0 to `sizes`. It loses digits in large cells, so is not for proofs."""
    from scipy.special import gammaln, xlog1py, xlogy

    log_ways = gammaln(sizes + 1) - gammaln(events + 1) - gammaln(sizes - events + 1)
    return np.exp(log_ways + xlogy(events, risks) + xlog1py(sizes - events, -risks))


def class_chances(edges: np.ndarray, size: int, risks: np.ndarray) -> np.ndarray:
    """The probability `[classes, risks]` that a binomial count falls in each of the ranges that `edges` separate."""
    return -np.diff(at_least(np.concatenate([[0], edges, [size + 1]])[:, None], size, risks), axis=0)


class Mixtures(NamedTuple):
    """Fractional count cutoffs as mixtures of whole ones: 4.25 acts as 4 three times in four, and otherwise as 5."""

    counts: np.ndarray  # the whole numbers, in order
    weights: "csr_array"  # [entries, counts]


def mixtures_of(needed: np.ndarray) -> Mixtures:
    from scipy.sparse import csr_array

    entries = needed.ravel()
    whole = np.floor(entries)
    fraction = entries - whole
    counts = np.union1d(whole, np.ceil(entries))
    below = np.searchsorted(counts, whole)
    above = np.where(fraction > 0, below + 1, below)
    weights = np.column_stack([1 - fraction, fraction]).ravel()
    columns = np.column_stack([below, above]).ravel()
    row_starts = 2 * np.arange(len(entries) + 1)
    return Mixtures(counts, csr_array((weights, columns, row_starts), shape=(len(entries), len(counts))))


def block_chances(block: Block, sizes: np.ndarray, risks: np.ndarray) -> np.ndarray:
    """The exact probability of B, `[d, states]`, in a block's d cells, given `sizes[d]` and `risks[d, states]`."""
    if len(block.cells) == 1:
        return at_least(block.needed[0], sizes[0], risks).clip(0, 1)
    classes = [class_chances(*each) for each in zip(block.edges, sizes, risks, strict=True)]
    treated = np.empty(risks.shape)
    for cell, needed in enumerate(block.needed):
        mixtures = mixtures_of(needed)
        entry_chances = joint(classes[:cell] + classes[cell + 1 :])
        count_is_needed = mixtures.weights.T @ entry_chances
        count_is_reached = at_least(mixtures.counts[:, None], sizes[cell], risks[cell])
        treated[cell] = (count_is_needed * count_is_reached).sum(0)
    return treated.clip(0, 1)


def at_thresholds(block: Block, sizes: np.ndarray, always: np.ndarray, never: np.ndarray) -> Block:
    """A copy of the block in which the cells in the mask `always[d]` always get B, and those in `never[d]` never do.

    That is all that thresholds can change, since the rule predicts only 0 or 1.
    """
    fixed = np.select([always, never], [0, sizes + 1], np.nan)
    return block._replace(
        needed=tuple(t if np.isnan(f) else np.full(t.shape, f) for t, f in zip(block.needed, fixed, strict=True))
    )
