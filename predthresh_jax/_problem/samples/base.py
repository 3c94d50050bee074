"""The interface of a sampling design. Events are binomial given the cell sizes, so it is a distribution of sizes."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from predthresh_jax._common import checks
from predthresh_jax._errors import TooLargeError
from predthresh_jax._types import Numbers
from predthresh_jax.kernels._draws import likely_most

MOST_OBSERVATIONS = 10_000_000  # so that counts stay exact in float32


class CellSizes(ABC):
    """The distribution of the number of observations in each cell, under one problem's sampling design."""

    is_fixed: ClassVar[bool]  # whether every sample has the same sizes
    unit: ClassVar[str]  # what the n of `with_size` counts, in words

    expected: np.ndarray  # [cells]
    most: tuple[int, ...]  # each cell's largest size, which is the degree of P(B) as a polynomial in its risk

    @property
    def likely_most(self) -> np.ndarray:
        """A size for each cell that is exceeded too rarely for any simulation to notice."""
        return np.minimum(self.most, likely_most(self.expected))

    @abstractmethod
    def count_samples(self) -> int:
        """The number of possible samples, where a sample is each cell's size and count of events."""

    @abstractmethod
    def listed(self) -> tuple[np.ndarray, np.ndarray]:
        """The possible sizes `[designs, cells]` in lexicographic order, and the probability of each."""

    @abstractmethod
    def draw(self, generator: np.random.Generator, draws: int) -> np.ndarray:
        """Draw random cell sizes `[draws, cells]`."""

    @abstractmethod
    def with_size(self, n: int) -> "Sample":
        """The same design with another size. `n` is the mean cell size if sizes are fixed, and otherwise the total."""


class Sample(checks.Described, ABC):
    """A sampling design, as a user describes it."""

    @abstractmethod
    def _cell_sizes(self, shares: np.ndarray) -> CellSizes: ...


def checked_size(n: Numbers, least: int, max_axes: int) -> np.ndarray:
    sizes = checks.whole("n", n, least, max_axes=max_axes)
    if sizes.max() > MOST_OBSERVATIONS:
        raise TooLargeError(
            f"n is {checks.show(sizes)}; the limit is {MOST_OBSERVATIONS:,}. sample=None gives the limit of large n."
        )
    return sizes
