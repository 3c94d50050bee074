"""The risks that nature may choose: what is asked of any such set, and the convex one."""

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

_MOST_TRIED_RISKS = 1 << 25  # risks, in the states that are tried for a grid
_NO_LIMIT = 2.0  # on the difference between two risks
DISCRETE = 1e-12  # the scale of a coordinate that makes a choice, which only a jump should change


class Shape(ABC):
    """A set within `region`. `risks_of` maps the points of its box, `[coordinates, batch]`, onto it.

    On the host, points are `[points, coordinates]`.
    """

    is_convex: ClassVar[bool] = False  # whether it is all of the region
    grid_note: ClassVar[str | None] = None  # if few points of a grid lie in it
    region: Region
    risks_of: Partial

    @abstractmethod
    def contains(self, risks: np.ndarray) -> np.ndarray:
        """For `[states, cells]` that are in the region."""

    def nearly_contains(self, risks: np.ndarray, slack: float) -> np.ndarray:
        """The same, for risks that may each have been rounded by that much."""
        return self.contains(risks)

    def grid(self, levels: Sequence[np.ndarray]) -> np.ndarray | None:
        """`[states, cells]`: the points of the region's grid that are in the set. None if that is all of them."""
        return None

    @abstractmethod
    def box(self, scales: Scales) -> Box: ...

    @abstractmethod
    def starts(self, scales: Scales, number: int, random: np.random.Generator) -> np.ndarray:
        """Points of many kinds, at which a rule may well do badly. They need not be in the box."""

    def corners(self, scales: Scales, number: int, random: np.random.Generator) -> np.ndarray:
        """At most so many extreme points, for which one fit says much. They need not be in the box."""
        return self.starts(scales, number, random)

    def points_of(self, risks: np.ndarray) -> np.ndarray | None:
        """The points of `[states, cells]`, if the map can be undone."""
        return None

    def tamed(self, points: np.ndarray) -> np.ndarray:
        """Points near these whose risks keep enough digits to show that they are in the set."""
        return points


def refuse_long_grid(states: int, cells: int) -> None:
    if states * cells > _MOST_TRIED_RISKS:
        raise TooLargeError(
            f"With near_logit or sparse the grid is listed, and here that means trying {magnitude(states)} states. "
            "Lower States(points=...), or drop the grid: regret_bounds, or over='set'."
        )


def unit_box(centre: np.ndarray, scale: np.ndarray, influence: np.ndarray, picks: np.ndarray) -> Box:
    """For coordinates from 0 to 1 that do not limit each other."""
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
    """All of the region. The coordinates are the risks."""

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
