"""The interface of a set of population risks that nature may choose from, and its convex case."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from jax.tree_util import Partial

from predthresh_jax._common.checks import magnitude
from predthresh_jax._errors import TooLargeError
from predthresh_jax._states.corners import corner_risks
from predthresh_jax._states.region import Region
from predthresh_jax._states.starts import Scales, telling_risks
from predthresh_jax.kernels._arrays import AnyArray
from predthresh_jax.kernels._moves import Box, Neighbours

_MOST_TRIED_RISKS = 1 << 25  # the most states × cells to test for membership when a grid is listed
_NO_LIMIT = 2.0  # a limit on the difference between two risks that never binds
DISCRETE = 1e-12  # the scale of a coordinate that makes a choice, which only a jump should change


class Shape(ABC):
    """A set of population risks within `region`, parametrised by a box of search coordinates.

    A *point* is a vector of those coordinates, and `risks_of` maps points `[coordinates, batch]` onto the set. On the
    host, points are `[points, coordinates]`.
    """

    is_convex: ClassVar[bool] = False  # whether it is all of the region
    grid_note: ClassVar[str | None] = None  # a warning for results on a grid, if few grid states lie in the set
    region: Region
    risks_of: Partial

    @abstractmethod
    def contains(self, risks: np.ndarray) -> np.ndarray:
        """Whether each of `risks[states, cells]` is in this set, given that they are in the enclosing convex region."""

    def nearly_contains(self, risks: np.ndarray, slack: float) -> np.ndarray:
        """Whether each of `risks[states, cells]` is in this set, allowing each risk a rounding error of `slack`."""
        return self.contains(risks)

    def grid(self, levels: Sequence[np.ndarray]) -> np.ndarray | None:
        """The states `[states, cells]` of the region's grid that are in this set, or None if that is all of them."""
        return None

    @abstractmethod
    def box(self, scales: Scales) -> Box: ...

    @abstractmethod
    def starts(self, scales: Scales, number: int, random: np.random.Generator) -> np.ndarray:
        """Varied starting coordinates for a search, at which a rule may well do badly. They may be outside the box."""

    def corners(self, scales: Scales, number: int, random: np.random.Generator) -> np.ndarray:
        """The search coordinates of at most `number` extreme states, where a single fit says much about regret.

        They may be outside the box.
        """
        return self.starts(scales, number, random)

    def points_of(self, risks: np.ndarray) -> np.ndarray | None:
        """The search coordinates of `risks[states, cells]`, or None if the map to risks cannot be inverted."""
        return None

    def tamed(self, points: np.ndarray) -> np.ndarray:
        """Adjust search coordinates so that no risk is too near 1 for floating point to show that it is in the set."""
        return points


def refuse_long_grid(states: int, cells: int) -> None:
    if states * cells > _MOST_TRIED_RISKS:
        raise TooLargeError(
            f"With near_logit or sparse the grid is listed, and here that means trying {magnitude(states)} states. "
            "Lower States(points=...), or drop the grid: regret_bounds, or over='set'."
        )


def unit_box(centre: np.ndarray, scale: np.ndarray, influence: np.ndarray, picks: np.ndarray) -> Box:
    """A search box whose coordinates each run from 0 to 1, with no constraints between them."""
    return Box(
        lower=np.zeros((len(centre), 1)),
        upper=np.ones((len(centre), 1)),
        centre=centre[:, None],
        scale=scale[:, None],
        influence=influence[:, None],
        picks=picks.astype(np.int32),
        pick_count=np.array([len(picks)], float),
    )


def as_they_are(points: AnyArray) -> AnyArray:
    return points


class Convex(Shape):
    """The set of all risks in a convex region. Its search coordinates are the risks themselves."""

    is_convex = True

    def __init__(self, region: Region) -> None:
        self.region = region
        self.risks_of = Partial(as_they_are)

    def contains(self, risks: np.ndarray) -> np.ndarray:
        return np.ones(len(risks), bool)

    def _neighbours(self) -> Neighbours | None:
        links = self.region.links
        if not len(links.pairs):
            return None
        rise = _NO_LIMIT if links.max_step is None else links.max_step
        fall = 0.0 if links.increasing else rise
        return Neighbours(links.ranks.T[..., None].astype(float), np.array(rise), np.array(fall))

    def box(self, scales: Scales) -> Box:
        region = self.region
        return unit_box(scales.break_even, scales.noise, scales.influence, np.arange(len(region.lower)))._replace(
            lower=region.lower[:, None],
            upper=region.upper[:, None],
            risks=region.as_arrays,
            neighbours=self._neighbours(),
        )

    def starts(self, scales: Scales, number: int, random: np.random.Generator) -> np.ndarray:
        return telling_risks(self.region, scales, number, random)

    def corners(self, scales: Scales, number: int, random: np.random.Generator) -> np.ndarray:
        return corner_risks(self.region, scales, number, random)

    def points_of(self, risks: np.ndarray) -> np.ndarray:
        return risks
