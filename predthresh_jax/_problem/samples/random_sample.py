"""Draws from the whole population, whose cell sizes are multinomial."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from predthresh_jax._common import checks
from predthresh_jax._problem.samples.base import CellSizes, Sample, checked_size


@dataclass(frozen=True, eq=False, repr=False)
class RandomSample(Sample):
    """Independent draws from P(y, x), as in section 3 of the paper. Cell sizes are random, and may be 0.

    Args:
        n: The number of draws.

    Examples:
        >>> import predthresh_jax as pt
        >>> problem = pt.Problem([0, 1], welfare=0.5, sample=pt.RandomSample(1))
        >>> pt.regret(problem, pt.Cell(), 0.5, state=[0, 1]).value  # an empty cell follows the other
        0.25
    """

    n: int

    def __post_init__(self) -> None:
        checks.assign(self, n=int(checked_size(self.n, least=1, max_axes=0)))

    def _cell_sizes(self, shares: np.ndarray) -> CellSizes:
        return _MultinomialSizes(self.n, shares)


def _divisions(total: int, most: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """Yield every way to divide `total` people among cells with at most `most` each, in lexicographic order."""
    if not most:
        yield ()
        return
    for size in range(max(total - sum(most[1:]), 0), min(total, most[0]) + 1):
        yield from ((size, *rest) for rest in _divisions(total - size, most[1:]))


class _MultinomialSizes(CellSizes):
    is_fixed = False
    unit = "in all"

    def __init__(self, total: int, shares: np.ndarray) -> None:
        self.total = total
        self.shares = shares
        self.expected = shares * total
        self.most = tuple(total * bool(share) for share in shares)

    def count_samples(self) -> int:
        return math.comb(self.total + 2 * int(np.count_nonzero(self.shares)) - 1, self.total)

    def listed(self) -> tuple[np.ndarray, np.ndarray]:
        sizes = np.array(list(_divisions(self.total, self.most)))
        log_factorial = np.array([math.lgamma(k + 1) for k in range(self.total + 1)])
        log_shares = np.log(np.where(self.shares > 0, self.shares, 1))
        return sizes, np.exp(log_factorial[-1] - log_factorial[sizes].sum(1) + sizes @ log_shares)

    def draw(self, generator: np.random.Generator, draws: int) -> np.ndarray:
        return generator.multinomial(self.total, self.shares, draws)

    def with_size(self, n: int) -> Sample:
        return RandomSample(n)
