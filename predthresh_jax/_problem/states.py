"""The state space, as a user describes it."""

from dataclasses import dataclass, field

from predthresh_jax._errors import InputError, TooLargeError
from predthresh_jax._problem import checks
from predthresh_jax._types import Numbers

_MOST_POINTS = 1_000_001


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

    def __post_init__(self) -> None:
        lower, upper = checks.in_range("lower", self.lower), checks.in_range("upper", self.upper)
        points = checks.whole("points", self.points, 1)
        steps, low, high = checks.same_length(points=points, lower=lower, upper=upper)
        if (low > high).any():
            raise InputError(
                f"The state space is empty: lower, {checks.show(lower)}, exceeds upper, {checks.show(upper)}."
            )
        if ((steps < 2) & (low < high)).any():
            raise InputError(f"points is {checks.show(points)}; it must be 2 or more to span lower to upper.")
        if points.max() > _MOST_POINTS:
            raise TooLargeError(
                f"points is {checks.show(points)}; the limit is {_MOST_POINTS:,}. regret_bounds needs no grid."
            )
        checks.assign(self, points=points, lower=lower, upper=upper)
        checks.assign(self, increasing=checks.flag("increasing", self.increasing))
        for name in ("max_step", "mean"):
            if getattr(self, name) is not None:
                checks.assign(self, **{name: float(checks.in_range(name, getattr(self, name), max_axes=0))})
        if self.near_logit is not None:
            checks.assign(self, near_logit=checks.not_negative("near_logit", self.near_logit))
        if self.sparse is not None:
            checks.assign(self, sparse=checks.count("sparse", self.sparse, 0))
