"""Find the set of cells with the greatest total gain from B, within a class of allowed sets.

Each function takes `gains[cells, batch]` and gives whether each cell is in the set. Totals within `tie` of each
other are equal, and the smallest of equal sets wins. An *upper set* holds every cell above each of its members.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from predthresh_jax.kernels._arrays import AnyArray, einsum, ratio, sums_by
from predthresh_jax.kernels._partitions import Partitions, Steps

_CALLBACK_NUMBERS = 4096  # the most numbers in one argument of a host callback, unless one sample has more
# The capacity of an edge that must not be cut. Absolute gains are scaled to sum to half of it, since SciPy's flows are
# 32-bit integers.
FLOW_UNITS = 1 << 30


def _least_of_best(totals: Array, costs: AnyArray, tie: float) -> Array:
    """The least of `costs[rows, batch or 1]` among rows whose totals are within `tie` of the greatest, `[batch]`."""
    return jnp.where(totals >= totals.max(0) - tie, costs, np.iinfo(np.int32).max).min(0)


def best_of_line(steps: Steps, gains: Array, tie: float) -> Array:
    """Whether each cell is in the set of greatest total gain, among sets of all cells above a cut in one covariate."""
    totals = steps.sums(gains)[:, 1]
    sizes = jnp.arange(len(gains), -1, -1)[:, None]
    return len(gains) - _least_of_best(totals, sizes, tie) <= steps.places[:, None]


def best_listed(sets: AnyArray, gains: Array, tie: float) -> Array:
    """Whether each cell is in the set of greatest total gain, among the 0/1 rows of `sets`, listed smallest first."""
    totals = einsum("sx,xb->sb", sets, gains)
    return jnp.asarray(sets)[_least_of_best(totals, jnp.arange(len(sets))[:, None], tie)].T > 0


def best_groups(partitions: Partitions, must: AnyArray, may: AnyArray, gains: Array, tie: float) -> Array:
    """Whether each cell is in the set of greatest total gain, among the unions of groups of any one partition.

    The masks `must` and `may`, both `[partitions, groups, 1]`, mark the groups that the set must and may include.
    """
    sums = partitions.sums(gains)
    is_in = ((sums > tie) & may) | must
    totals = (is_in * sums).sum(1)
    sizes = (is_in * partitions.sums(jnp.ones_like(gains[:, :1]))).sum(1).round().astype(jnp.int32)
    costs = sizes * len(sums) + jnp.arange(len(sums))[:, None]  # the first wins among those of one size
    is_chosen = costs == _least_of_best(totals, costs, tie)
    return partitions.spread((is_in & is_chosen[:, None]).astype(gains.dtype)) > 0.5


class Diagonals(NamedTuple):
    """The cells of a grid of two covariates, arranged by diagonal for a dynamic program.

    The diagonals run from the last column of the grid's first row to the first column of its last.
    """

    cells: AnyArray  # [diagonals, rows]: the cell at each place, or one past the last if there is none
    places: AnyArray  # [cells]: each cell's index in that table when it is flattened

    @classmethod
    def of(cls, ranks: np.ndarray) -> "Diagonals":
        """Arrange the cells by diagonal, from their distinct pairs of covariate ranks `[cells, 2]`, counted from 0."""
        row, column = ranks.T[np.argsort(ranks.max(0))]
        diagonal = row + column.max() - column
        cells = np.full((row.max() + column.max() + 1, row.max() + 1), len(ranks), np.int32)
        cells[diagonal, row] = np.arange(len(ranks))
        return cls(cells, (diagonal * cells.shape[1] + row).astype(np.int32))

    def lay_out(self, values: Array) -> Array:
        return jnp.pad(values, ((0, 1), (0, 0)))[self.cells]


def _from_row_below(values: Array, fill: bool = False) -> Array:
    return jnp.concatenate([jnp.full_like(values[..., :1, :], fill), values[..., :-1, :]], -2)


def _from_row_above(values: Array, fill: bool) -> Array:
    return jnp.concatenate([values[..., 1:, :], jnp.full_like(values[..., :1, :], fill)], -2)


def best_of_grid(grid: Diagonals, gains: Array, tie: float, pools: Array | None = None) -> Array:
    """Whether each cell is in the upper set of greatest total gain, for two covariates.

    An upper set holds every cell above each of its members. Totals within `tie` are equal. On a full grid, cells with
    different labels in `pools[cells, batch]` are solved separately.

    It is a dynamic program over diagonals. Treating a cell means treating those above it and to its right, so a surplus
    of gain moves up, and a deficit moves left. A row's set begins at its first surplus below a treated cell.
    """
    laid_out = grid.lay_out(gains)
    joins_below = joins_right = jnp.ones((*laid_out.shape[:2], 1), bool)
    if pools is not None:
        pools = grid.lay_out(pools)
        earlier = jnp.roll(pools, 1, 0)
        joins_below = pools == _from_row_below(earlier)
        joins_right = pools == earlier

    def pass_on(earlier: Array, diagonal: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        own, below, right = diagonal
        balance = own + below * _from_row_below(jnp.maximum(earlier, 0)) + right * jnp.minimum(earlier, 0)
        return balance, balance > tie

    def choose(later: tuple[Array, Array], diagonal: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array], Array]:
        is_allowed, has_begun = later
        has_surplus, below, right = diagonal
        is_in = is_allowed & (has_surplus | has_begun)
        return (_from_row_above(is_in | ~below, True), is_in & right), is_in

    _, has_surplus = lax.scan(pass_on, jnp.zeros_like(laid_out[0]), (laid_out, joins_below, joins_right))
    start = (jnp.ones_like(has_surplus[0]), jnp.zeros_like(has_surplus[0]))
    _, is_in = lax.scan(choose, start, (has_surplus, joins_below, joins_right), reverse=True)
    return is_in.reshape(-1, gains.shape[1])[grid.places]


def _minimum_cut(pairs: np.ndarray, gains: np.ndarray, pools: np.ndarray) -> np.ndarray:
    """Solve each sample's maximum-weight closure problem as a minimum cut (Picard, 1976), with SciPy.

    `gains[samples, cells]` are integers. Choosing the second cell of one of `pairs` forces the first, if both have the
    same number in `pools`. Returns the chosen cells as a mask: those that the source still reaches after a maximum
    flow. The samples are parts of one graph, since a small graph costs SciPy mostly overhead. Samples with no positive
    gain, such as padding, are left out.
    """
    from scipy.sparse import csgraph, csr_array

    gains = np.asarray(gains)
    pools = np.asarray(pools)
    source = gains.size
    sink = gains.size + 1
    is_reached = np.zeros(sink + 1, bool)
    is_open = (gains > 0).any(1, keepdims=True)
    if is_open.any():
        samples, links = np.nonzero((pools[:, pairs[:, 0]] == pools[:, pairs[:, 1]]) & is_open)
        higher, lower = samples * gains.shape[1] + pairs[links].T
        gaining = np.flatnonzero(gains > 0)
        losing = np.flatnonzero((gains < 0) & is_open)
        tails = np.concatenate([lower, np.full(len(gaining), source), losing]).astype(np.int32)
        heads = np.concatenate([higher, gaining, np.full(len(losing), sink)]).astype(np.int32)
        room = np.concatenate([np.full(len(lower), FLOW_UNITS, np.int32), gains.flat[gaining], -gains.flat[losing]])
        graph = csr_array((room, (tails, heads)), shape=(sink + 1, sink + 1))
        has_room = (graph - csgraph.maximum_flow(graph, source, sink).flow) > 0
        is_reached[csgraph.breadth_first_order(has_room, source, return_predecessors=False)] = True
    return is_reached[:source].reshape(gains.shape)


def samples_in_a_cut(cells: int) -> int:
    """How many samples go to the host together, to be solved as one minimum-cut problem."""
    return max(_CALLBACK_NUMBERS // cells, 1)


@dataclass(frozen=True)
class BestOfOrder:
    """A callable that finds the upper set of greatest total gain in any partial order, by a minimum cut on the host.

    An upper set holds every cell above each of its members. Cells with different labels in `pools[cells, batch]` are
    solved separately.

    The order's pairs stay on the host, and each callback takes few numbers. A CPU copies a large argument of a callback
    on one of its threads, and would deadlock if they were all in such callbacks.
    """

    links: bytes  # int32 pairs, whose first cell is above the second

    def __call__(self, gains: Array, tie: float, pools: Array | None = None) -> Array:
        pools = jnp.zeros(gains.shape, jnp.int32) if pools is None else pools
        gains = gains - tie / len(gains)
        sizes = jnp.take_along_axis(sums_by(pools, len(gains), jnp.abs(gains)), pools, 0)
        # A unit less for each cell settles the ties that rounding to whole units would otherwise decide.
        units = jnp.floor(ratio(gains, sizes) * (FLOW_UNITS // 2)).astype(jnp.int32) - 1
        cut = partial(_minimum_cut, np.frombuffer(self.links, np.int32).reshape(-1, 2))
        if not isinstance(units, jax.core.Tracer):  # a callback needs JAX's CPU backend, and this does not
            return jnp.asarray(cut(np.asarray(units).T, np.asarray(pools).T).T)

        cells, samples = gains.shape
        at_once = min(samples_in_a_cut(cells), samples)
        batches = [jnp.pad(each.T, ((0, -samples % at_once), (0, 0))) for each in (units, pools)]
        on_host = partial(
            jax.pure_callback, cut, jax.ShapeDtypeStruct((at_once, cells), bool), vmap_method="sequential"
        )
        is_in = lax.map(lambda batch: on_host(*batch), [each.reshape(-1, at_once, cells) for each in batches])
        return is_in.reshape(-1, cells)[:samples].T
