"""Split the grid of states into chunks of one shape, so that one compiled program serves them all.

A chunk is a Cartesian product: some *prefixes*, each of which fixes the risks of the leading cells, times every grid
level of the remaining, *trailing* cells. Exact expectations factor over it. An unrestricted grid is made on the device
from the prefixes alone. A restricted grid is listed, and `places` locate its states in the product.

Stored checkpoints count chunks, so how a grid is split for a given chunk size must not change.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from predthresh_jax._devices.runtime import Runtime, compiled_quickly, fetch, padded
from predthresh_jax._errors import InputError
from predthresh_jax._problem.spec import Spec
from predthresh_jax._states.grid import count_states, list_states

MOST_NUMBERS = 1 << 22  # the most entries in an array that is cached, or that a chunk's program forms on the way
_FULL_ENOUGH = 0.8  # a chunk may hold this fraction of the most states possible, if that gives more trailing cells
_SPARSITY = 8  # a restricted grid fills about 1 in this many places of a product
_SAMPLED_GROUPS = 256  # random states of a restricted grid are drawn from its first this many groups of chunks

# From the number of leading cells to the most prefixes that memory allows, or None if the product is not used.
PrefixLimit = Callable[[int], int | None]


class EmptyGridError(InputError):
    """No point of the grid lies in the set."""


class Chunk(NamedTuple):
    """The grid states that one device holds at once: prefixes (the leading cells' risks) × the other cells' levels."""

    prefixes: np.ndarray  # [leading cells, prefixes]
    places: np.ndarray | None  # [size]: each state's index in that product, if the grid is restricted
    states: np.ndarray | None  # [cells, size], if listed
    length: np.int32  # the number of real states, after which the rest is padding


class Group(NamedTuple):
    """One chunk of grid states for each local device, with the chunks' arrays stacked on a first axis."""

    first: int  # the index in the grid of the group's first state
    lengths: np.ndarray  # [devices], 0 for a device without a chunk
    prefixes: np.ndarray
    places: np.ndarray | None
    states: Array | np.ndarray | None  # [devices, cells, size], on the devices once the group is ready


class Chances(NamedTuple):
    """The probabilities q of treatment B in each device's chunk of states, and the number of unconverged fits.

    `values` is q `[cells, estimates of welfare, states]`, or with unlimited data the predictions that decide it. If it
    is a tuple of such arrays, cell i takes its row from the i-th.
    """

    values: Array | np.ndarray | tuple
    unconverged: int = 0


def select(size: int, product: Array, places: Array | None) -> Array:
    """Pick a chunk's values `[..., size]` from those on a product grid: the entries at `places`, or all, padded."""
    if places is not None:
        return product[..., places]
    return jnp.pad(product, [(0, 0)] * (product.ndim - 1) + [(0, size - product.shape[-1])])


def expand(prefixes: Array, trailing: Sequence[Array]) -> Array:
    """Broadcast per-cell values over a product grid, giving `[cells, ..., prefixes × trailing levels]`.

    `prefixes` is `[leading cells, ..., prefixes]`, and `trailing` has an array `[..., levels]` for each later cell.
    """
    shape = (prefixes.shape[-1], *(levels.shape[-1] for levels in trailing))
    rows = []
    for axis, row in [*((0, prefix) for prefix in prefixes), *enumerate(trailing, 1)]:
        placed = row.reshape(*row.shape[:-1], *(n if k == axis else 1 for k, n in enumerate(shape)))
        rows.append(jnp.broadcast_to(placed, row.shape[:-1] + shape).reshape(*row.shape[:-1], -1))
    return jnp.stack(rows)


@compiled_quickly
def _make_states(size: int, trailing: tuple, prefixes: Array) -> Array:
    return select(size, expand(prefixes, trailing), None)


class Grid:
    """A problem's grid of states, or the coarser one on every `stride`-th risk level, split into chunks of `size`.

    A *prefix* fixes the risks of the first `split` cells. A chunk combines some prefixes with the other cells' levels.
    """

    def __init__(
        self, spec: Spec, runtime: Runtime, size: int | None, most_prefixes: PrefixLimit, stride: int = 1
    ) -> None:
        spec = spec.on_grid
        self.spec = spec
        self.runtime = runtime
        self._most_prefixes = most_prefixes
        region = spec.region
        self.levels = tuple(np.union1d(levels[::stride], levels[-1:]) for levels in spec.levels)
        self.count = len(spec.own_states) if region is None else count_states(region, self.levels)
        if region is None and not self.count:
            raise EmptyGridError("No point of the grid is in the set. Use regret_bounds, which needs no grid.")
        self.is_product = region is not None and region.is_box
        self.size = size or runtime.chunk_size(spec.stakes.offsets.size, self.count)
        self.split, self.prefixes = self._product_shape() if self.is_product else self._listed_shape()
        self.trailing = runtime.share(self.levels[self.split :])
        self._kept: list[Group] | None = None

    def coarsened(self, stride: int) -> "Grid":
        """The grid on every `stride`-th risk level.

        Its chunks are no larger than this grid's, so that hosts that agree on one chunk size agree on the other.
        """
        coarse = Grid(self.spec, self.runtime, None, self._most_prefixes, stride)
        return Grid(self.spec, self.runtime, min(coarse.size, self.size), self._most_prefixes, stride)

    def _per_prefix(self, split: int) -> int:
        """The number of states in the product grid once the risks of the first `split` cells are fixed."""
        return math.prod(map(len, self.levels[split:]))

    def _room(self, split: int) -> int:
        return self._most_prefixes(split) or self.size

    def _product_shape(self) -> tuple[int, int]:
        """An unrestricted grid's layout: the number of leading cells, and of combinations of their risks in a chunk.

        It takes the fewest leading cells that leave little of a chunk empty.
        """
        prefixes = {
            split: min(min(self.size, self.count) // self._per_prefix(split), self._room(split))
            for split in range(1, self.spec.cells + 1)
        }
        filled = {split: count * self._per_prefix(split) for split, count in prefixes.items()}
        split = next(split for split in filled if filled[split] >= _FULL_ENOUGH * max(filled.values()))
        return split, prefixes[split]

    def _listed_shape(self) -> tuple[int, int]:
        """A restricted grid's layout: the number of leading cells, and of combinations of their risks in a chunk."""
        cells = self.spec.cells
        region = self.spec.region
        factors = self._most_prefixes(cells) is not None and region is not None and region.mean is None
        splits = range(cells - cells // 2 * factors, cells + 1)
        split = next(split for split in splits if self._per_prefix(split) <= self.size)
        prefixes = max(_SPARSITY * self.size // self._per_prefix(split), 1)
        return split, min(prefixes, self._room(split), self.size, 1 << (self.count - 1).bit_length())

    @property
    def is_small(self) -> bool:
        """Whether the grid is small enough to cache its states, and what is computed from them, between passes."""
        return (self.count + self.size) * self.spec.stakes.offsets.size <= MOST_NUMBERS

    def prefix_count(self) -> float:
        """About how many combinations of the leading cells' risks a pass over the grid visits.

        A restricted grid rarely has more than one for every 4 states.
        """
        in_product = math.prod(map(len, self.levels[: self.split])) if self.levels else self.count
        return min(in_product, self.count // (1 if self.split == self.spec.cells else 4))

    def _product_chunks(self) -> Iterator[Chunk]:
        leading = self.levels[: self.split]
        each = self._per_prefix(self.split)
        for start in range(0, self.count // each, self.prefixes):
            numbers = np.arange(start, min(start + self.prefixes, self.count // each))
            prefixes = np.zeros((self.split, self.prefixes))
            length = np.int32(len(numbers) * each)
            for cell in reversed(range(self.split)):
                numbers, level = np.divmod(numbers, len(leading[cell]))
                prefixes[cell, : len(level)] = leading[cell][level]
            yield Chunk(prefixes, None, None, length)

    def _listed_chunk(self, states: np.ndarray) -> Chunk:
        """Pack the first of `states[states, cells]` into a chunk, taking as many as it has room for."""
        if self.split == self.spec.cells:
            kept = states[: self.prefixes].T
            return Chunk(padded(kept, self.prefixes), None, padded(kept, self.size), np.int32(kept.shape[1]))
        states = states[: self.size]
        is_new = np.append(True, (states[1:, : self.split] != states[:-1, : self.split]).any(1))
        places = np.cumsum(is_new) - 1
        length = np.searchsorted(places, self.prefixes)
        states = states[:length]
        places = places[:length]
        is_new = is_new[:length]
        for risks, levels in zip(states.T[self.split :], self.levels[self.split :], strict=True):
            places = places * len(levels) + np.searchsorted(levels, risks)
        prefixes = padded(states[is_new, : self.split].T, self.prefixes)
        places = padded(places.astype(np.int32), self.size)
        return Chunk(prefixes, places, padded(states.T, self.size), np.int32(length))

    def _listed_chunks(self) -> Iterator[Chunk]:
        region = self.spec.region
        batches = iter([self.spec.own_states]) if region is None else list_states(region, self.levels)
        waiting = next(batches, None)
        if waiting is None:
            raise EmptyGridError(
                f"The grid of {self.spec.states!r} is empty, though the set is not. Raise points, or use "
                "regret_bounds, which needs no grid."
            )
        while True:
            while len(waiting) < self.size and (batch := next(batches, None)) is not None:
                waiting = np.concatenate([waiting, batch])
            if not len(waiting):
                return
            chunk = self._listed_chunk(waiting)
            waiting = waiting[chunk.length :]
            yield chunk

    def _new_groups(self) -> Iterator[Group]:
        first = 0
        for batch in self.runtime.batches(self._product_chunks() if self.is_product else self._listed_chunks()):
            stacked = self.runtime.stack(batch)
            lengths = padded(stacked.length[: len(batch)], len(stacked.length))
            yield Group(first, lengths, stacked.prefixes, stacked.places, stacked.states)
            first += int(lengths.sum())

    def groups(self) -> Iterator[Group]:
        """Iterate over the grid in order, one chunk for each device at a time. Pass each item to `ready` before use."""
        if self.is_small and self._kept is None:
            self._kept = [self.ready(group) for group in self._new_groups()]
        return self._new_groups() if self._kept is None else iter(self._kept)

    def ready(self, group: Group) -> Group:
        """The group of chunks with its states on the devices, copied from the host or generated there."""
        if isinstance(group.states, np.ndarray):
            return group._replace(states=self.runtime.place(list(group.states)))
        if group.states is not None:
            return group
        return group._replace(states=self.runtime.run(_make_states, (self.size,), self.trailing, group.prefixes))

    def states_of(self, group: Group) -> np.ndarray:
        """The states `[states, cells]` in a group of chunks, fetched from the devices and without padding."""
        chunks = zip(fetch(group.states), group.lengths, strict=True)
        return self.exactly(np.concatenate([chunk[:, :length] for chunk, length in chunks], 1).T)

    def exactly(self, states: np.ndarray) -> np.ndarray:
        """Restore the exact grid values of `states[states, cells]` that a device rounded to float32."""
        if states.dtype == np.float64 and self.runtime.dtype == np.float64:
            return states
        columns = self.levels or [np.unique(column) for column in self.spec.own_states.T]
        exact = np.array(states, float)
        for risks, levels in zip(exact.T, columns, strict=True):
            nearest = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, risks)]
            risks[:] = np.where(nearest.astype(np.float32) == risks.astype(np.float32), nearest, risks)
        region = self.spec.region
        return exact if region is None or region.mean is None else region.retract(exact)

    def random_states(self, number: int, seed: int) -> np.ndarray:
        """About `number` random grid states `[states, cells]`. A large restricted grid offers only its first chunks."""
        random = np.random.default_rng(seed)
        found = []
        if self.is_product:
            return np.unique(np.stack([random.choice(levels, number) for levels in self.levels], 1), axis=0)
        for group in itertools.islice(self.groups(), _SAMPLED_GROUPS):
            states = self.states_of(group)
            found.append(states[random.random(len(states)) < number / min(self.count, _SAMPLED_GROUPS * self.size)])
        return np.vstack(found)

    def neighbours(self, state: np.ndarray, reach: int = 1) -> np.ndarray:
        """The states of the grid that differ from this one in one cell, by up to `reach` levels."""
        region = self.spec.region
        found = []
        for cell, levels in enumerate(self.levels):
            here = int(np.searchsorted(levels, state[cell]))
            for level in levels[max(here - reach, 0) : here + reach + 1]:
                found.append(np.where(np.arange(len(state)) == cell, level, state))
        near = np.reshape(found, (-1, len(state)))
        return near if region is None else near[region.contains(near) & (near != state).any(1)]
