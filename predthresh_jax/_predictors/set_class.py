"""The sets of cells that could be the best to treat, and how to find the one with the greatest total gain.

An *upper set* holds every cell whose covariates are above those of a member. A *lower set* is the complement of one.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jax.tree_util import Partial

from predthresh_jax._errors import TooLargeError
from predthresh_jax._problem.spec import Spec
from predthresh_jax._states.region import Region
from predthresh_jax._states.sparse import Sparse
from predthresh_jax.kernels._best_set import (
    BestOfOrder,
    Diagonals,
    best_groups,
    best_listed,
    best_of_grid,
    best_of_line,
    samples_in_a_cut,
)
from predthresh_jax.kernels._links import links_of, ranks_of
from predthresh_jax.kernels._partitions import Alone, Groups, Steps

MOST_LISTED_POINTS = 128  # the most distinct covariate vectors whose lower sets are enumerated
_MOST_LISTED_SETS = 16_384  # five binary covariates have 7,581 lower sets
_MOST_ENTRIES = 1 << 25  # the most entries in a table of sets or groups by cells
_MOST_FLOW_LINKS = 1 << 17  # the most ordered pairs in a minimum-cut problem. Twelve binary covariates have 24,576.
_EMPTIEST_GRID = 16  # the most grid positions for each cell: on an emptier grid, the host's minimum cut is quicker
# The costs of one best set, in linear fits, as measured on a CPU.
_CELL_COST = 0.3
_ENTRY_COST = 1 / 600
_LINK_COST = 20
_CUT_COST = 40_000


class Solver(NamedTuple):
    """A function that finds the set of cells with the greatest total gain in some class, with its cost and limits."""

    best: Partial  # from gains [cells, batch] and a tie tolerance to membership, as in `kernels._best_set`
    cost: int
    log_sets: float  # an upper bound on the log of the number of sets
    ties: int = 1  # the most comparisons that can each lose the tie tolerance in gain

    @property
    def calls_back(self) -> bool:
        return isinstance(self.best.func, BestOfOrder)


def lower_sets(is_below: np.ndarray) -> np.ndarray | None:
    """Enumerate a partial order's lower sets as masks `[sets, points]`, from the empty one on, or None if too many.

    `is_below[i, j]` says that point j is below point i, and is read only where j comes first.
    """
    sets = np.zeros((1, len(is_below)), bool)
    for point, below in enumerate(is_below):
        grown = sets[sets[:, np.flatnonzero(below[:point])].all(1)]
        grown[:, point] = True
        sets = np.vstack([sets, grown])
        if len(sets) > _MOST_LISTED_SETS:
            return None
    return sets


def _upper_sets(groups: np.ndarray, pairs: np.ndarray) -> np.ndarray | None:
    """Enumerate the upper sets that are unions of groups of cells, as masks `[sets, cells]`, or None if too many.

    Each of `pairs` is a cell and one below it. Lower groups must have lower numbers in `groups[cells]`.
    """
    is_below = np.zeros((groups.max() + 1,) * 2, bool)
    is_below[*groups[pairs].T] = True
    sets = lower_sets(is_below)
    return None if sets is None else ~sets[:, groups]


def varying_ranks(covariates: np.ndarray) -> np.ndarray:
    """Each cell's rank on each covariate that varies, `[cells, features]`, or one column of zeros if none does."""
    ranks = ranks_of(covariates)
    return ranks[:, ranks.any(0)] if ranks.any() else ranks


def _are_distinct(ranks: np.ndarray) -> bool:
    return len(np.unique(ranks, axis=0)) == len(ranks)


def fits_a_grid(ranks: np.ndarray) -> bool:
    """Whether the cells are distinct positions in a grid of two covariates, and fill enough of that grid."""
    return ranks.shape[1] == 2 and _are_distinct(ranks) and (ranks.max(0) + 1).prod() <= _EMPTIEST_GRID * len(ranks)


def _log_upper_sets(ranks: np.ndarray) -> float:
    """An upper bound on the log of the number of upper sets of cells with these covariate ranks.

    An upper set takes a tail from each line of cells along the first covariate.
    """
    if not _are_distinct(ranks):
        return len(ranks) * math.log(2)
    lengths = np.unique(ranks[:, 1:], axis=0, return_counts=True)[1]
    return float(np.log1p(lengths).sum())


def unlisted_solver(ranks: np.ndarray) -> Solver:
    """A solver for the best upper set of several covariates that does not enumerate the sets.

    It is a dynamic program on a grid of two covariates, and otherwise a minimum cut. Both can solve many disjoint pools
    of cells at once.
    """
    if fits_a_grid(ranks):
        grid = Diagonals.of(ranks)
        rows, columns = (ranks.max(0) + 1).tolist()
        log_sets = math.log(math.comb(rows + columns, rows))  # each is bounded by a staircase
        return Solver(Partial(best_of_grid, grid), 1 + int(_CELL_COST * grid.cells.size), log_sets, len(ranks))
    pairs = links_of(ranks, True, None).pairs.astype(np.int32)
    if len(pairs) > _MOST_FLOW_LINKS:
        raise TooLargeError(
            f"The order of these {len(ranks):,} cells links {len(pairs):,} pairs; the limit for a fit that keeps it "
            f"is {_MOST_FLOW_LINKS:,}. Group the covariates, or order the cells by one score."
        )
    cost = _LINK_COST * len(pairs) + _CUT_COST // samples_in_a_cut(len(ranks))
    return Solver(Partial(BestOfOrder(pairs.tobytes())), cost, _log_upper_sets(ranks))


def _listed_solver(sets: np.ndarray) -> Solver:
    sets = np.unique(sets, axis=0)
    smallest_first = sets[np.argsort(sets.sum(1), kind="stable")].astype(float)
    cost = _ENTRY_COST * sets.size + _CELL_COST * sum(sets.shape)
    return Solver(Partial(best_listed, smallest_first), 1 + int(cost), math.log(len(sets)))


def _too_many_sparse_sets() -> TooLargeError:
    return TooLargeError(
        f"The sets of cells that sparse allows are too many: the limits are a table of {_MOST_ENTRIES:,} entries, "
        f"and with increasing risks {_MOST_LISTED_SETS:,} sets for a choice of covariates. Lower sparse, or group "
        "the covariates."
    )


@dataclass(frozen=True, eq=False)
class SetClass:
    """The class of sets of cells that could be the best to treat, under the restrictions on the risks.

    They are the upper sets if risks increase, or the sets that few covariates define, or those that are both. Given a
    break-even risk, the class leaves out the sets that the bounds on the risks rule out.
    """

    region: Region
    sparse: Sparse | None = None
    break_even: float | None = None

    def _settled(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Two masks of cells, given these bounds on their risks: where B must be best, and where it may be."""
        if self.break_even is None:
            return np.zeros(lower.shape, bool), np.ones(lower.shape, bool)
        may = upper > self.break_even
        return may & (lower >= self.break_even), may

    @cached_property
    def is_always_in(self) -> np.ndarray:
        return self._settled(self.region.lower, self.region.upper)[0]

    @cached_property
    def is_open(self) -> np.ndarray:
        """A mask of the cells that are in some of the sets and not in others. The solver needs only their gains."""
        return self._settled(self.region.lower, self.region.upper)[1] & ~self.is_always_in

    @cached_property
    def _ranks(self) -> np.ndarray:
        return varying_ranks(self.region.links.ranks)

    @cached_property
    def _order(self) -> np.ndarray:
        """The covering pairs `[links, 2]` of the covariates' order: a cell, and one that is immediately below it."""
        return links_of(self._ranks, True, None).pairs

    @cached_property
    def line(self) -> Steps | None:
        """The cells' order along a single covariate, if the sets are just the tails of that order, or else None."""
        is_line = self.region.links.increasing and self._ranks.shape[1] == 1 and _are_distinct(self._ranks)
        return Steps.along(self._ranks[:, 0]) if is_line and not self.sparse else None

    def _rising_groups(self, sparse: Sparse) -> np.ndarray:
        """Enumerate the upper sets that depend on one of `sparse`'s choices of covariates, as masks `[sets, cells]`.

        Sets that the bounds on the risks rule out are dropped.
        """
        must, may = self._settled(np.asarray(sparse.arrays.lower), np.asarray(sparse.arrays.upper))
        found: list[np.ndarray] = []
        for choice, groups in enumerate(sparse.groups.T):
            sets = _upper_sets(groups, self._order)
            if sets is None or sets.size + sum(each.size for each in found) > _MOST_ENTRIES:
                raise _too_many_sparse_sets()
            found.append(sets[((sets >= must[:, choice]) & (sets <= may[:, choice])).all(1)])
        return np.vstack(found)

    def _group_solver(self, sparse: Sparse) -> Solver:
        entries = sparse.groups.size * max(sparse.most_groups - 1, 1)
        if entries > _MOST_ENTRIES:
            raise _too_many_sparse_sets()
        shape = (sparse.groups.shape[1], max(sparse.most_groups, 2), 1)
        must = np.zeros(shape, bool)
        may = np.zeros(shape, bool)
        places = (np.arange(shape[0]), sparse.groups, 0)
        must[places], may[places] = self._settled(np.asarray(sparse.arrays.lower), np.asarray(sparse.arrays.upper))
        cost = 2 * _ENTRY_COST * entries + _CELL_COST * len(sparse.groups)
        best = Partial(best_groups, Groups.numbered(sparse.groups.T), must, may)
        return Solver(best, 1 + int(cost), math.log(shape[0]) + shape[1] * math.log(2), ties=shape[1] + 1)

    @cached_property
    def solver(self) -> Solver:
        cells = len(self.region.lower)
        increasing = self.region.links.increasing
        if self.sparse:
            return _listed_solver(self._rising_groups(self.sparse)) if increasing else self._group_solver(self.sparse)
        if not increasing:
            may = np.ones((1, cells, 1), bool)
            best = Partial(best_groups, Alone(np.arange(cells)), ~may, may)
            return Solver(best, 1 + int(_CELL_COST * cells), cells * math.log(2), ties=cells)
        if self.line:
            return Solver(Partial(best_of_line, self.line), 1 + int(_CELL_COST * cells), math.log(cells + 1))
        sets = None
        if cells <= MOST_LISTED_POINTS and not fits_a_grid(self._ranks):
            sets = _upper_sets(np.lexsort(self._ranks.T[::-1]).argsort(), self._order)
        return unlisted_solver(self._ranks) if sets is None else _listed_solver(sets)

    def holds_best_sets_of(self, spec: Spec) -> bool:
        """A sufficient condition for this class to contain the best set of cells to treat, in every state."""
        own = self.region
        other = spec.convex_set()
        if spec.one_break_even is None or not np.array_equal(own.links.ranks, other.links.ranks):
            return False
        if own.links.increasing and not other.links.increasing:
            return False
        sparse = spec.space.sparse
        if self.sparse and not (sparse and all(map(np.array_equal, self.sparse.arrays, sparse.arrays))):
            return False
        is_within = (other.lower >= own.lower).all() and (other.upper <= own.upper).all()
        return self.break_even is None or (self.break_even == spec.one_break_even and bool(is_within))


def sets_allowed_by(spec: Spec) -> SetClass:
    return SetClass(spec.convex_set(), spec.space.sparse, spec.one_break_even)


def upper_sets_of(region: Region) -> SetClass | None:
    """The class of all upper sets of cells, or None unless risks increase and the cells' covariates are distinct."""
    return SetClass(region) if region.links.increasing and _are_distinct(region.links.ranks) else None
