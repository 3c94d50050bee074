"""Risks on either side of break-even that a sample finds hard to tell apart."""

from typing import NamedTuple

import numpy as np

from predthresh_jax._problem.spec import Spec
from predthresh_jax.kernels._arrays import ratio
from predthresh_jax.kernels._shapes import Mismatch, population_range, sampled_range


class Ambiguity(NamedTuple):
    """The interval of sampled risks that leave the better treatment unidentified, given missing outcomes and shift.

    Without those it is just the break-even risk. The arrays are `[cells, 1]`, or `[1, 1]` for all cells alike.
    """

    break_even: np.ndarray
    mismatch: Mismatch

    @classmethod
    def in_each_cell(cls, spec: Spec) -> "Ambiguity":
        none = np.zeros((spec.cells, 1))
        return cls(spec.default_thresholds[:, None], spec.space.mismatch or Mismatch(none, none))

    @classmethod
    def in_all_cells(cls, spec: Spec) -> "Ambiguity":
        """One interval, for all cells, of the sampled risks that leave the better treatment unidentified.

        The cells must share a break-even risk. It takes the least missing fraction and the least shift of any cell.
        """
        break_even, mismatch = cls.in_each_cell(spec)
        return cls(break_even[:1], Mismatch(*(each.min(0, keepdims=True) for each in mismatch)))

    @property
    def middle(self) -> np.ndarray:
        """The midpoint of the sampled risks that leave the better treatment unidentified. It may be outside [0, 1]."""
        missing = np.asarray(self.mismatch.missing)
        return ratio(self.break_even - missing / 2, 1 - missing, 0.5)

    @property
    def width(self) -> np.ndarray:
        """The width of the interval of sampled risks that leave the better treatment unidentified."""
        missing, shift = map(np.asarray, self.mismatch)
        return ratio(missing, 1 - missing, 0.0) + 2 * shift

    @property
    def centre(self) -> np.ndarray:
        """The sampled risk in [0, 1] that best centres the identified set of the population's risk on break-even."""
        return self.middle.clip(0, 1)

    def levels(self, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The population's least and greatest risks, if the sampled risk is within `distances` of `centre`.

        A distance is in standard errors of one observation, on the variance-stabilising arcsine scale.
        """
        angle = np.arcsin(np.sqrt(self.centre))
        low, high = (np.sin((angle + side * distances / 2).clip(0, np.pi / 2)) ** 2 for side in (-1, 1))
        return population_range(self.mismatch, low, high)

    def sampled(self, risks: np.ndarray) -> np.ndarray:
        """The least informative sampled risks that the population's `risks[cells or 1, batch]` allow."""
        return np.clip(self.centre, *sampled_range(self.mismatch, risks))


def near_in_log_odds(risks: np.ndarray, centre: np.ndarray | float, room: float) -> np.ndarray:
    """Clip `risks` so that their log odds are within `room` of those of `centre`."""
    if room > 100:
        return risks
    low, high = (centre * factor / (centre * factor + 1 - centre) for factor in np.exp([-room, room]))
    return risks.clip(low, high)
