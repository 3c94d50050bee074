"""A fixed number of observations in each cell."""

import math
from dataclasses import dataclass

import numpy as np

from predthresh_jax._common import checks
from predthresh_jax._errors import InputError
from predthresh_jax._problem.samples.base import CellSizes, Sample, checked_size
from predthresh_jax._types import Numbers


@dataclass(frozen=True, eq=False, repr=False)
class Stratified(Sample):
    """A fixed number of observations in each cell, as in section 4 of the paper.

    Args:
        n: One number, or one a cell. A cell may have none.

    Examples:
        >>> import predthresh_jax as pt
        >>> problem = pt.Problem([0, 1], welfare=0.5, sample=pt.Stratified([1, 2]))
        >>> pt.regret(problem, pt.Cell(), 0.5, state=[0.75, 0.75]).treated.tolist()
        [0.75, 0.5625]
    """

    n: Numbers

    def __post_init__(self) -> None:
        n = checked_size(self.n, least=0, max_axes=1)
        if not n.any():
            raise InputError(f"n is {checks.show(n)}; some cell needs an observation. See no_data_regret.")
        checks.assign(self, n=n)

    def _cell_sizes(self, shares: np.ndarray) -> CellSizes:
        return FixedSizes(checks.per_cell("n", self.n, len(shares)))


class FixedSizes(CellSizes):
    is_fixed = True
    unit = "a cell, on average"

    def __init__(self, sizes: np.ndarray) -> None:
        self.expected = sizes.astype(float)
        self.most = tuple(sizes.tolist())

    def count_samples(self) -> int:
        return math.prod(size + 1 for size in self.most)

    def listed(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array([self.most]), np.ones(1)

    def draw(self, generator: np.random.Generator, draws: int) -> np.ndarray:
        return np.tile(self.most, (draws, 1))

    def with_size(self, n: int) -> Sample:
        return Stratified(np.maximum(np.round(n * self.expected / self.expected.mean()), self.expected > 0))
