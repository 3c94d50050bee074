"""The state space, as a user describes it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from predthresh_jax._common import checks
from predthresh_jax._errors import InputError, NoStatesError, TooLargeError
from predthresh_jax._types import Numbers

MOST_POINTS = 1_000_001


def _checked_decreasing(given: Any) -> bool | tuple[int | str, ...]:
    if np.ndim(given) == 0 and np.asarray(given).dtype == bool:
        return bool(given)
    listed = [given] if np.ndim(given) == 0 else list(given)
    return tuple(each if isinstance(each, str) else checks.count("decreasing", each, 0) for each in listed) or False


@dataclass(frozen=True, eq=False, repr=False)
class States(checks.Described):
    """A set of risk vectors, and its grid: the state space S of the paper.

    It is convex without `near_logit` and `sparse`. All the restrictions combine.

    Args:
        points: Even steps from `lower` to `upper`, ends included.
        lower: The least risk. Like `points` and `upper`, one number or one a cell.
        upper: The greatest risk.
        increasing: Risk does not fall when a covariate rises.
        max_step: The greatest difference between neighbouring cells, which differ by one step in one covariate.
        mean: A known P(y = 1). The grid is then the points where the grid's lines meet that plane.
        near_logit: The log odds are within this of some linear function of the covariates. 0 is a correct logit model.
        sparse: Risk depends on at most this many of the covariates, and nature chooses which.
        decreasing: True if risk does not rise when a covariate rises. Or, with `increasing` for the others, the
            positions or the names of the covariates for which that holds.

    Examples:
        >>> import predthresh_jax as pt
        >>> for states in (pt.States(), pt.States(increasing=True)):
        ...     print(pt.max_regret(pt.Problem([0, 1, 2, 3], welfare=0.5, states=states), pt.Linear()).value)
        0.3375
        0.075
    """

    points: Numbers = 21
    lower: Numbers = 0.0
    upper: Numbers = 1.0
    increasing: bool = False
    max_step: float | None = None
    mean: float | None = None
    near_logit: float | None = field(default=None, metadata=checks.RARE)
    sparse: int | None = field(default=None, metadata=checks.RARE)
    decreasing: bool | int | str | Sequence[int | str] = field(default=False, metadata=checks.RARE)

    def __post_init__(self) -> None:
        lower, upper = checks.in_range("lower", self.lower), checks.in_range("upper", self.upper)
        points = checks.whole("points", self.points, 1)
        steps, low, high = checks.same_length(points=points, lower=lower, upper=upper)
        if (low > high).any():
            raise NoStatesError(
                f"The state space is empty: lower, {checks.show(lower)}, exceeds upper, {checks.show(upper)}."
            )
        if ((steps < 2) & (low < high)).any():
            raise InputError(f"points is {checks.show(points)}; it must be 2 or more to span lower to upper.")
        if points.max() > MOST_POINTS:
            raise TooLargeError(
                f"points is {checks.show(points)}; the limit is {MOST_POINTS:,}. regret_bounds needs no grid."
            )
        checks.assign(self, points=points, lower=lower, upper=upper)
        checks.assign(self, increasing=checks.flag("increasing", self.increasing))
        checks.assign(self, decreasing=_checked_decreasing(self.decreasing))
        if self.increasing and self.decreasing is True:
            raise InputError("increasing and decreasing are both True. List the covariates along which risk falls.")
        for name in ("max_step", "mean"):
            if getattr(self, name) is not None:
                checks.assign(self, **{name: float(checks.in_range(name, getattr(self, name), max_axes=0))})
        if self.near_logit is not None:
            checks.assign(self, near_logit=checks.not_negative("near_logit", self.near_logit))
        if self.sparse is not None:
            checks.assign(self, sparse=checks.count("sparse", self.sparse, 0))


def falling_covariates(states: States, features: int, names: list[str]) -> np.ndarray:
    """A mask `[features]` of the covariates along which `states` says that risk does not rise."""
    if not isinstance(states.decreasing, tuple):
        return np.full(features, states.decreasing)
    places: dict[int | str, int] = {place: place for place in range(features)}
    places |= {name: place for place, name in enumerate(names)}
    if unknown := [each for each in states.decreasing if each not in places]:
        raise InputError(f"decreasing has {unknown[0]!r}, but the covariates are {names or list(range(features))}.")
    falls = np.isin(np.arange(features), [places[each] for each in states.decreasing])
    if not (states.increasing or falls.all()):
        raise InputError(
            f"decreasing is {list(states.decreasing)}, which leaves out some covariates. Risk must be ordered along "
            "all of them: give increasing=True if it rises along the others."
        )
    return falls
