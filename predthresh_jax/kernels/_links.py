"""The *links* between cells: the limits that `increasing` and `max_step` put on differences between two risks.

They are a sparse list, built on the host from the covariates alone.
"""

from typing import NamedTuple

import numpy as np

from predthresh_jax._errors import InputError, TooLargeError

_MOST_LINKS = 1 << 19  # twelve binary covariates have 49,152 links. Many cells with equal covariates can have millions.


class Links(NamedTuple):
    """Constraints p_j − p_i ≤ limit on the risks of pairs of cells (i, j). Limits that these imply may be left out."""

    pairs: np.ndarray  # [links, 2], in lexicographic order
    limits: np.ndarray  # [links]
    ranks: np.ndarray  # [cells, features]: each cell's rank among the distinct values of each covariate
    increasing: bool
    max_step: float | None


def ranks_of(covariates: np.ndarray) -> np.ndarray:
    """Each cell's dense rank on each of `covariates[cells, features]`. Columns come back sorted, without repeats."""
    ranks = [np.unique(column, return_inverse=True)[1] for column in covariates.T]
    return np.unique(np.stack(ranks, 1), axis=1)


def _covers(points: np.ndarray) -> list[tuple[int, int]]:
    """The covering pairs (Hasse diagram) of distinct, sorted `points` under the componentwise order.

    In each pair of indices, the first point is above the second with none between. Sets of points are held as the bits
    of an integer.
    """
    is_below = np.ones((len(points),) * 2, bool)
    for rank in points.T.astype(np.int16):
        is_below &= rank <= rank[:, None]
    below = [int.from_bytes(row.tobytes(), "little") for row in np.packbits(is_below, axis=1, bitorder="little")]
    pairs = []
    for point, bits in enumerate(below):
        rest = bits ^ (1 << point)
        while rest:
            pairs.append((point, rest.bit_length() - 1))
            rest &= ~below[pairs[-1][1]]
    return pairs


def _neighbours(points: np.ndarray) -> list[tuple[int, int]]:
    """The pairs of indices of `points`, in both orders, that differ by one rank in one covariate."""
    numbers = {point.tobytes(): number for number, point in enumerate(points)}
    pairs = []
    for step in np.eye(points.shape[1], dtype=points.dtype):
        above = (numbers.get(point.tobytes()) for point in points + step)
        pairs += [(low, high) for low, high in enumerate(above) if high is not None]
    return pairs + [(high, low) for low, high in pairs]


def links_of(ranks: np.ndarray, increasing: bool, max_step: float | None) -> Links:
    """Build the constraints on pairs of risks that `increasing` and `max_step` impose, from the covariates' `ranks`.

    Cells with equal covariates are linked to the same other cells, and not to each other.
    """
    points, point_of = np.unique(ranks, axis=0, return_inverse=True)
    limits = dict.fromkeys(_neighbours(points), max_step) if max_step is not None else {}
    if max_step is not None and len(ranks) > 1 and not limits:
        raise InputError(
            f"max_step is {max_step}, but no two cells are neighbours (one step apart in one "
            "covariate and equal in the others), so it would restrict nothing."
        )
    limits |= dict.fromkeys(_covers(points), 0.0) if increasing else {}
    ends = np.array(list(limits), int).reshape(-1, 2)
    counts = np.bincount(point_of.ravel())
    copies = counts[ends].prod(1)
    if copies.sum() > _MOST_LINKS:
        raise TooLargeError(
            f"The restrictions link {copies.sum():,} pairs of cells; the limit is {_MOST_LINKS:,}. Merge cells with "
            "equal covariates, or round the covariates to fewer values."
        )
    link = np.repeat(np.arange(len(ends)), copies)
    within = np.divmod(np.arange(len(link)) - np.repeat(copies.cumsum() - copies, copies), counts[ends[link, 1]])
    pairs = np.argsort(point_of.ravel(), kind="stable")[(counts.cumsum() - counts)[ends[link]] + np.stack(within, 1)]
    order = np.lexsort(pairs.T[::-1])
    return Links(pairs[order], np.array(list(limits.values()), float)[link[order]], ranks, increasing, max_step)
