"""Every possible sample of a design, and exact expectations over them."""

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

_MOST_DECISIONS = 1 << 25  # of one rule: 256 MiB in float64
_MOST_WITH_RANDOM_SIZES = 1_000_000  # samples, whose probabilities do not factor by cell
_MOST_DEGREE = 5000  # observations in a cell, beyond which its table of probabilities is the larger cost
_PRODUCTS_PER_FIT = 500  # multiplications in a matrix product that take as long as a linear fit
_SCATTERED_PER_FIT = 100  # likewise, in a narrow tile
_FACTORS_PER_FIT = 20  # binomial factors that are looked up in that time
_TILE = 32  # scattered states in one call
_WIDE_TILE = 1024  # likewise on an accelerator, if there are more
_MOST_FOR_WIDE = 1 << 15  # samples, whose probabilities in a wide tile then take at most 256 MiB


def can_list(spec: Spec, sizes: CellSizes) -> bool:
    if not sizes.is_fixed and sizes.count_samples() > _MOST_WITH_RANDOM_SIZES:
        return False
    decisions = math.prod(degree + 1 for degree in sizes.most) * spec.stakes.offsets.size
    return decisions <= _MOST_DECISIONS and max(sizes.most) <= _MOST_DEGREE


def listed_counts(sizes: np.ndarray) -> np.ndarray:
    """`[cells, samples]` for fixed sizes."""
    counts = np.arange(math.prod((sizes + 1).tolist()), dtype=np.int32)
    rows = np.empty((len(sizes), len(counts)), np.int16)
    for cell in reversed(range(len(sizes))):
        counts, rows[cell] = np.divmod(counts, int(sizes[cell]) + 1)
    return rows


def _subsample(drawn: int, size: int) -> np.ndarray:
    """`[size + 1, drawn + 1]`: given j events among `size`, P(k events among the first `drawn`)."""
    return np.array(
        [
            [math.comb(j, k) * math.comb(size - j, drawn - k) / math.comb(size, drawn) for k in range(drawn + 1)]
            for j in range(size + 1)
        ]
    )


@dataclass(frozen=True)
class _FixedFactors:
    """`stratified_factors` for given sizes. Equal sizes share a compiled program."""

    sizes: tuple[int, ...]

    def __call__(self, states: Array) -> tuple[Array, Array]:
        return stratified_factors(self.sizes, states)


@compiled_quickly
def _treat_chunk(degrees: tuple[int, ...], size: int, shared: tuple, local: tuple) -> Array:
    decisions, trailing = shared
    prefixes, places = local
    return select(size, expect_on_grid(degrees, decisions, prefixes, trailing), places).reshape(len(degrees), -1, size)


@compiled_quickly
def _treat_scattered(shared: tuple, states: Array) -> Array:
    (factors_of, predictions, dice), cuts = shared
    factors = factors_of(states)

    def at_cut(cut: Array) -> Array:
        return expect(treat(dice, predictions, cut[:, None, None]).astype(states.dtype).mean(1), factors)

    return lax.map(at_cut, cuts.T).swapaxes(0, 1)


class Listing:
    """The samples, ordered by cell sizes and then by counts, last cell fastest. Nothing is listed until needed."""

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
        """`[cells, samples]`."""
        return np.concatenate([listed_counts(design) for design in self.designs], 1)

    @cached_property
    def sizes(self) -> np.ndarray:
        """`[cells, samples]`, or `[cells, 1]` if they are fixed."""
        return np.repeat(self.designs.T, 1 if self.cell_sizes.is_fixed else self._lengths, 1)

    @property
    def frequencies(self) -> np.ndarray:
        return self.events / np.maximum(self.sizes, 1)

    def factors(self) -> Partial:
        """A function from `states[cells, states]` to the factors that `expect` takes."""
        if self.cell_sizes.is_fixed:
            return Partial(_FixedFactors(self.degrees))
        sizes, places = np.unique(self.sizes, return_inverse=True)
        rows = self.events.astype(np.int32) * len(sizes) + places.reshape(self.sizes.shape).astype(np.int32)
        chances = np.repeat(self._chances, self._lengths)
        return Partial(listed_factors, chances, sizes.astype(float), rows, np.arange(sizes[-1] + 1.0))

    def shared(self, predictions: np.ndarray, dice: Dice | None = None) -> tuple:
        """Put `predictions[cells, orders, samples]` on the devices, for `treat`. The orders are equally likely."""
        return self.runtime.share((self.factors(), predictions, dice))

    def treat(self, shared: tuple, states: np.ndarray, cuts: np.ndarray) -> np.ndarray:
        """q `[cells, cuts, states]` in any `states[cells, states]`."""
        step = partial(self.runtime.run, _treat_scattered, (), (shared, cuts))
        is_wide = not self.runtime.on_cpu and states.shape[1] > _TILE and self.count <= _MOST_FOR_WIDE
        tile = min(_WIDE_TILE if is_wide else _TILE, self.runtime.most_at_once)
        tiles = (padded(states[:, start : start + tile], tile) for start in range(0, states.shape[1], tile))
        return np.concatenate(list(self.runtime.each(step, tiles)), -1)[..., : states.shape[1]].clip(0, 1)

    def state_work(self, rows: int) -> float:
        """The time of `treat` for one state and so many rows of decisions, in linear fits."""
        chances = sum(self.degrees) if self.cell_sizes.is_fixed else self.count * len(self.degrees) / _FACTORS_PER_FIT
        return self.count * rows / _SCATTERED_PER_FIT + chances

    def as_stratified(self, values: np.ndarray) -> np.ndarray:
        """`[rows, samples]` as `[rows, Π (degree + 1)]`, with the same expectation in every state.

        A sample with random sizes is one with the largest size in each cell, of which a random part is looked at.
        The result holds the Bernstein coefficients of the expectation.
        """
        if self.cell_sizes.is_fixed:
            return values
        parts = zip(self.designs.tolist(), self._chances, np.split(values, self._lengths.cumsum()[:-1], 1), strict=True)
        return self._lift([(design, chance * part) for design, chance, part in parts], 0).reshape(len(values), -1)

    def _lift(self, parts: list[tuple[list[int], np.ndarray]], cell: int) -> np.ndarray:
        """Sum the designs that agree before `cell`, with that cell and the later ones at full degree."""
        if cell == len(self.degrees):
            return parts[0][1].reshape(-1, 1)
        lifted = np.zeros(())
        for size, alike in itertools.groupby(parts, lambda part: part[0][cell]):
            inner = self._lift(list(alike), cell + 1)
            lifted = lifted + self._subsample(size, self.degrees[cell]) @ inner.reshape(-1, size + 1, inner.shape[-1])
        return lifted.reshape(len(lifted), -1)

    def on_grid(self, grid: Grid, decisions: Callable[[], np.ndarray]) -> Callable[[Group], Chances]:
        """Prepare a sweep of any rule: `decisions()` are its chances of B, `[cells × offsets, samples]`."""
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
        """In a chunk of a sweep of `rows` decisions a sample. Stored checkpoints count chunks, and so depend on it."""
        lengths = [degree + 1 for degree in self.degrees]
        split = split if split < len(lengths) else split // 2
        return max(MOST_NUMBERS // max(math.prod(lengths[:split]), rows * math.prod(lengths[split:])), 1)

    def work(self, grid: Grid, rows: int) -> float:
        """The time of that sweep, in linear fits."""
        products = (
            grid.prefix_count() * math.prod(degree + 1 for degree in self.degrees) + grid.count * self.degrees[-1]
        )
        return products * rows // _PRODUCTS_PER_FIT
