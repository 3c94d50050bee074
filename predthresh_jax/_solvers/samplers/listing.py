"""Every possible sample of a design, and its probability in a state."""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from jax import Array
from jax.tree_util import Partial

from predthresh_jax._problem.problem import Problem
from predthresh_jax._problem.samples import RandomSample
from predthresh_jax.kernels._binomial import listed_factors, stratified_factors

_MOST_NUMBERS = 1 << 25  # decisions of one rule: 256 MiB in float64
_MOST_RANDOM_SAMPLES = 1_000_000


def degrees_of(problem: Problem) -> tuple[int, ...]:
    """The degree of q as a polynomial in each risk: the most observations that the cell can have."""
    if isinstance(problem.sample, RandomSample):
        return tuple(problem.sample.n * bool(share) for share in problem.shares)
    return tuple(int(n) for n in problem._fit_weights)


def count_samples(problem: Problem) -> int:
    if isinstance(problem.sample, RandomSample):
        return math.comb(problem.sample.n + 2 * int(np.count_nonzero(problem.shares)) - 1, problem.sample.n)
    return math.prod(degree + 1 for degree in degrees_of(problem))


def fits_in_a_list(problem: Problem) -> bool:
    degrees = degrees_of(problem)
    if isinstance(problem.sample, RandomSample) and count_samples(problem) > _MOST_RANDOM_SAMPLES:
        return False
    numbers = math.prod(degree + 1 for degree in degrees) * problem._stakes.offsets.size
    return numbers <= _MOST_NUMBERS and max(degrees) <= 5000


def _counts(sizes: tuple[int, ...]) -> np.ndarray:
    counts = np.arange(math.prod(size + 1 for size in sizes), dtype=np.int32)
    rows = np.empty((len(sizes), len(counts)), np.int16)
    for cell in reversed(range(len(sizes))):
        counts, rows[cell] = np.divmod(counts, sizes[cell] + 1)
    return rows


def _splits(total: int, most: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """The ways to divide `total` among cells, in lexicographic order."""
    if not most:
        yield ()
        return
    for size in range(max(total - sum(most[1:]), 0), min(total, most[0]) + 1):
        yield from ((size, *rest) for rest in _splits(total - size, most[1:]))


def _subsample(drawn: int, size: int) -> np.ndarray:
    """`[drawn + 1, size + 1]`: P(k events among the first `drawn` | j events among `size`)."""
    return np.array(
        [
            [math.comb(j, k) * math.comb(size - j, drawn - k) / math.comb(size, drawn) for j in range(size + 1)]
            for k in range(drawn + 1)
        ]
    )


class _Stratified:
    """`stratified_factors` for given sizes, equal when they are."""

    def __init__(self, sizes: tuple[int, ...]) -> None:
        self.sizes = sizes

    def __hash__(self) -> int:
        return hash(self.sizes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Stratified) and other.sizes == self.sizes

    def __call__(self, states: Array) -> tuple[Array, Array]:
        return stratified_factors(self.sizes, states)


class Listing:
    """The samples as `events[cells, samples]`, ordered by cell sizes and then by counts, last cell fastest."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.degrees = problem, degrees_of(problem)
        self.is_random = isinstance(problem.sample, RandomSample)
        self.splits = list(_splits(max(self.degrees), self.degrees)) if self.is_random else [self.degrees]
        parts = [_counts(split) for split in self.splits]
        self.events = np.concatenate(parts, 1)
        lengths = [part.shape[1] for part in parts] if self.is_random else 1
        self.sizes = np.repeat(np.array(self.splits).T, lengths, 1)  # [cells, samples or 1]
        self._subsamples: dict[tuple[int, int], np.ndarray] = {}

    def frequencies(self) -> np.ndarray:
        return self.events / np.maximum(self.sizes, 1)

    @cached_property
    def _log_factorial(self) -> np.ndarray:
        return np.array([math.lgamma(k + 1) for k in range(max(self.degrees) + 1)])

    def _log_chance(self, sizes: np.ndarray) -> np.ndarray:
        """Of cell sizes `[cells, ...]` in a random sample."""
        log_shares = np.log(np.where(self.problem.shares > 0, self.problem.shares, 1))
        return self._log_factorial[-1] - self._log_factorial[sizes].sum(0) + log_shares @ sizes

    def factors(self) -> Any:
        """A pytree of a function from `states[cells, states]` to the factors that `expect` takes."""
        if not self.is_random:
            return Partial(_Stratified(self.degrees))
        sizes, places = np.unique(self.sizes, return_inverse=True)
        rows = self.events.astype(np.int32) * len(sizes) + places.reshape(self.sizes.shape).astype(np.int32)
        chances = np.exp(self._log_chance(self.sizes))
        return Partial(listed_factors, chances, sizes.astype(float), rows, np.arange(sizes[-1] + 1.0))

    def as_stratified(self, values: np.ndarray) -> np.ndarray:
        """`[rows, samples]` as `[rows, Π (degree + 1)]`, with the same expectation in every state.

        A random sample is a stratified one of n a cell, of which a random part is looked at. The result
        holds the Bernstein coefficients of the expectation.
        """
        if not self.is_random:
            return values
        ends = np.cumsum([math.prod(size + 1 for size in split) for split in self.splits])
        parts = np.split(values, ends[:-1], 1)
        chances = np.exp(self._log_chance(np.array(self.splits).T))
        leaves = [(split, chance * part) for split, chance, part in zip(self.splits, chances, parts, strict=True)]
        return self._lift(leaves, 0).reshape(len(values), -1)

    def _lift(self, leaves: list[tuple[tuple[int, ...], np.ndarray]], cell: int) -> np.ndarray:
        """Sum the splits that agree before `cell`, with that cell and the later ones at full degree."""
        if cell == len(self.degrees):
            return leaves[0][1].reshape(-1, 1)
        lifted: Any = 0
        for size, alike in itertools.groupby(leaves, lambda leaf: leaf[0][cell]):
            inner, key = self._lift(list(alike), cell + 1), (size, self.degrees[cell])
            if key not in self._subsamples:
                self._subsamples[key] = _subsample(*key).T
            lifted = lifted + self._subsamples[key] @ inner.reshape(-1, size + 1, inner.shape[-1])
        return lifted.reshape(len(lifted), -1)
