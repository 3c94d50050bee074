"""Enumerate every possible sample of a design, and take exact expectations over them."""

import itertools
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from predthresh_jax._devices.runtime import Runtime, compiled_quickly, padded
from predthresh_jax._evaluate.chunks import MOST_NUMBERS, Chances, Grid, Group, select
from predthresh_jax._problem.samples.base import CellSizes
from predthresh_jax._problem.spec import Spec
from predthresh_jax.kernels._binomial import (
    by_leading_counts,
    expect,
    expect_on_grid,
    listed_factors,
    stratified_factors,
)
from predthresh_jax.kernels._dice import Dice, treat

_MOST_DECISIONS = 1 << 25  # the most decisions to tabulate for one rule: 256 MiB in float64
_MOST_WITH_RANDOM_SIZES = 1_000_000  # the most samples with random sizes, whose probabilities do not factor by cell
_MOST_DEGREE = 5000  # observations in a cell, beyond which its table of probabilities is the larger cost
_PRODUCTS_PER_FIT = 500  # multiplications in a matrix product that take as long as a linear fit
_SCATTERED_PER_FIT = 100  # the same, in the narrow product for a small batch of arbitrary states
_FACTORS_PER_FIT = 20  # binomial factors that are looked up in the time of a linear fit
_BATCH = 32  # arbitrary (off-grid) states in one call
_WIDE_BATCH = 1024  # the same on an accelerator, if there are more states than that
_MOST_FOR_WIDE = 1 << 15  # the most samples for a wide batch, whose probabilities then take at most 256 MiB


def can_list(spec: Spec, sizes: CellSizes) -> bool:
    """Whether the possible samples are few enough to enumerate for an exact expectation."""
    if not sizes.is_fixed and sizes.count_samples() > _MOST_WITH_RANDOM_SIZES:
        return False
    decisions = math.prod(degree + 1 for degree in sizes.most) * spec.stakes.offsets.size
    return decisions <= _MOST_DECISIONS and max(sizes.most) <= _MOST_DEGREE


def listed_counts(sizes: np.ndarray) -> np.ndarray:
    """Every possible vector of event counts for these fixed cell sizes, as `[cells, samples]`, last cell fastest."""
    counts = np.arange(math.prod((sizes + 1).tolist()), dtype=np.int32)
    rows = np.empty((len(sizes), len(counts)), np.int16)
    for cell in reversed(range(len(sizes))):
        counts, rows[cell] = np.divmod(counts, int(sizes[cell]) + 1)
    return rows


def _subsample(drawn: int, size: int) -> np.ndarray:
    """The hypergeometric table `[size + 1, drawn + 1]` of P(k events in the first `drawn` | j events among `size`)."""
    return np.array(
        [
            [math.comb(j, k) * math.comb(size - j, drawn - k) / math.comb(size, drawn) for k in range(drawn + 1)]
            for j in range(size + 1)
        ]
    )


@dataclass(frozen=True)
class _FixedFactors:
    """A hashable function from states to the binomial probabilities of all samples with these cell sizes.

    It wraps `stratified_factors`, so that equal sizes share a compiled program.
    """

    sizes: tuple[int, ...]

    def __call__(self, states: Array) -> tuple[Array, Array]:
        return stratified_factors(self.sizes, states)


@compiled_quickly
def _treat_chunk(degrees: tuple[int, ...], size: int, shared: tuple, local: tuple) -> Array:
    """The exact probability of B, `[cells, estimates of welfare, size]`, in a chunk of `size` grid states.

    `degrees` are the cell sizes, and `shared` begins with every possible sample's decisions.
    """
    decisions, trailing = shared
    prefixes, places = local
    return select(size, expect_on_grid(degrees, decisions, prefixes, trailing), places).reshape(len(degrees), -1, size)


@compiled_quickly
def _treat_scattered(shared: tuple, states: Array) -> Array:
    """The exact probability of B, `[cells, cuts, states]`, in arbitrary states, from every sample's predictions."""
    (factors_of, predictions, dice), cuts = shared
    factors = factors_of(states)

    def at_cut(cut: Array) -> Array:
        return expect(treat(dice, predictions, cut[:, None, None]).astype(states.dtype).mean(1), factors)

    return lax.map(at_cut, cuts.T).swapaxes(0, 1)


class Listing:
    """An enumeration of all possible samples, which gives exact expectations over them in any state.

    They are ordered by cell sizes and then by counts, last cell fastest. Nothing is listed until it is needed.
    """

    def __init__(self, cell_sizes: CellSizes, runtime: Runtime) -> None:
        self.cell_sizes = cell_sizes
        self.runtime = runtime
        self.degrees = cell_sizes.most
        self.count = cell_sizes.count_samples()
        self.designs, self._chances = cell_sizes.listed()  # [designs, cells] and [designs]
        self._lengths = np.prod(self.designs + 1, 1)
        self._subsample = cache(_subsample)

    @cached_property
    def events(self) -> np.ndarray:
        """The event counts of every possible sample, `[cells, samples]`."""
        return np.concatenate([listed_counts(design) for design in self.designs], 1)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The cell sizes of every possible sample, `[cells, samples]`, or `[cells, 1]` if they are fixed."""
        return np.repeat(self.designs.T, 1 if self.cell_sizes.is_fixed else self._lengths, 1)

    @property
    def frequencies(self) -> np.ndarray:
        return self.events / np.maximum(self.sizes, 1)

    def factors(self) -> Partial:
        """A function from `states[cells, states]` to every sample's probability, as the two factors `expect` takes."""
        if self.cell_sizes.is_fixed:
            return Partial(_FixedFactors(self.degrees))
        sizes, places = np.unique(self.sizes, return_inverse=True)
        rows = self.events.astype(np.int32) * len(sizes) + places.reshape(self.sizes.shape).astype(np.int32)
        chances = np.repeat(self._chances, self._lengths)
        return Partial(listed_factors, chances, sizes.astype(float), rows, np.arange(sizes[-1] + 1.0))

    def shared(self, predictions: np.ndarray, dice: Dice | None = None) -> tuple:
        """Put `predictions[cells, orders, samples]` on the devices, as the first argument of `treat`.

        The orders are equally likely fits of a random model to one sample. `dice` is any randomisation of decisions.
        """
        return self.runtime.share((self.factors(), predictions, dice))

    def treat(self, shared: tuple, states: np.ndarray, cuts: np.ndarray) -> np.ndarray:
        """The exact probability of B, `[cells, cuts, states]`, in any `states[cells, states]`.

        `shared` holds every sample's predictions, from `Listing.shared`, and `cuts` are thresholds on them.
        """
        step = partial(self.runtime.run, _treat_scattered, (), (shared, cuts))
        is_wide = not self.runtime.on_cpu and states.shape[1] > _BATCH and self.count <= _MOST_FOR_WIDE
        batch = min(_WIDE_BATCH if is_wide else _BATCH, self.runtime.most_at_once)
        batches = (padded(states[:, start : start + batch], batch) for start in range(0, states.shape[1], batch))
        return np.concatenate(list(self.runtime.each(step, batches)), -1)[..., : states.shape[1]].clip(0, 1)

    def state_work(self, rows: int) -> float:
        """The time of `treat` for one state and so many rows of decisions, in linear fits."""
        chances = sum(self.degrees) if self.cell_sizes.is_fixed else self.count * len(self.degrees) / _FACTORS_PER_FIT
        return self.count * rows / _SCATTERED_PER_FIT + chances

    def as_stratified(self, values: np.ndarray) -> np.ndarray:
        """Convert `values[rows, samples]` to those of a fixed-size design with the same expectation in every state.

        A sample with random sizes is a random subsample of one with the largest size in each cell. The result,
        `[rows, Π (largest size + 1)]`, holds the Bernstein coefficients of the expectation.
        """
        if self.cell_sizes.is_fixed:
            return values
        parts = zip(self.designs.tolist(), self._chances, np.split(values, self._lengths.cumsum()[:-1], 1), strict=True)
        return self._lift([(design, chance * part) for design, chance, part in parts], 0).reshape(len(values), -1)

    def _lift(self, parts: list[tuple[list[int], np.ndarray]], cell: int) -> np.ndarray:
        """Sum Bernstein coefficients over designs, after degree elevation of `cell` and later cells to full size.

        `parts` are pairs of cell sizes and probability-weighted values. Their sizes agree before `cell`.
        """
        if cell == len(self.degrees):
            return parts[0][1].reshape(-1, 1)
        lifted = np.zeros(())
        for size, alike in itertools.groupby(parts, lambda part: part[0][cell]):
            inner = self._lift(list(alike), cell + 1)
            lifted = lifted + self._subsample(size, self.degrees[cell]) @ inner.reshape(-1, size + 1, inner.shape[-1])
        return lifted.reshape(len(lifted), -1)

    def on_grid(self, grid: Grid, decisions: Callable[[], np.ndarray]) -> Callable[[Group], Chances]:
        """Return a function that gives a rule's exact probabilities of B in each group of chunks of the grid.

        `decisions()` gives the rule's chance of B in every possible sample, `[cells × offsets, samples]`.
        """
        lock = threading.Lock()

        @cache
        def shared() -> tuple:
            values = by_leading_counts(self.as_stratified(decisions()), self.degrees, grid.split)
            return grid.runtime.share(np.ascontiguousarray(values)), grid.trailing

        def average(group: Group) -> Chances:
            with lock:
                arrays = shared()
            local = (group.prefixes, group.places)
            return Chances(grid.runtime.run(_treat_chunk, (self.degrees, grid.size), arrays, local))

        return average

    def most_prefixes(self, split: int, rows: int) -> int:
        """The most combinations of the first `split` cells' risks that a chunk of the grid has memory for.

        Each sample has `rows` decisions. Stored checkpoints count chunks, and so depend on this limit.
        """
        lengths = [degree + 1 for degree in self.degrees]
        split = split if split < len(lengths) else split // 2
        return max(MOST_NUMBERS // max(math.prod(lengths[:split]), rows * math.prod(lengths[split:])), 1)

    def work(self, grid: Grid, rows: int) -> float:
        """The time, in linear fits, of exact expectations over the whole grid with `rows` decisions a sample."""
        products = (
            grid.prefix_count() * math.prod(degree + 1 for degree in self.degrees) + grid.count * self.degrees[-1]
        )
        return products * rows // _PRODUCTS_PER_FIT
