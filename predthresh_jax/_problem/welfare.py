"""The ways to give each cell's welfare, and their conversion to arrays (`Stakes`) for the solvers."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from predthresh_jax._common import checks
from predthresh_jax._errors import InputError, TooLargeError
from predthresh_jax._types import Numbers
from predthresh_jax.kernels._arrays import precision_scope
from predthresh_jax.kernels._regret import Stakes, gain_from_b

_MOST_OPTIONS = 1000  # the limit on points and on responses, since `Stakes.chances` has an entry for each pair
_COSTS_HINT = " If these are costs or losses, negate all four: a higher payoff is better."
_ORDER_HINT = " Check the order: A without the event, A with it, B without it and B with it. A cost is negative."


@dataclass(frozen=True, eq=False, repr=False)
class Payoffs(checks.Described):
    """Welfare for each treatment and outcome (section 2.1), each one number or one a cell.

    B must be better with the event (inequality 1a), and A without it (1b). Equation 4 gives the break-even risk.

    Args:
        a0: U(A,0), the welfare of A without the event.
        a1: U(A,1), of A with it.
        b0: U(B,0), of B without it.
        b1: U(B,1), of B with it.

    Examples:
        >>> import predthresh_jax as pt
        >>> problem = pt.Problem([0, 1], welfare=pt.Payoffs(a0=10, a1=0, b0=9, b1=[3, 9]))
        >>> pt.closed_forms.best_thresholds(problem).tolist()
        [0.25, 0.1]
    """

    a0: Numbers
    a1: Numbers
    b0: Numbers
    b1: Numbers

    def __post_init__(self) -> None:
        given = {name: checks.numeric(name, value) for name, value in checks.arguments_of(self).items()}
        checks.same_length(**given)
        checks.assign(self, **given)
        are_costs = (given["b1"] < given["a1"]).all() and (given["a0"] < given["b0"]).all()
        hint = _COSTS_HINT if are_costs else _ORDER_HINT
        for rule, better, worse, when in (("1a", "b1", "a1", "occurs"), ("1b", "a0", "b0", "does not occur")):
            if (given[better] <= given[worse]).any():
                raise InputError(
                    f"Payoffs break ({rule}): {better} is {checks.show(given[better])} and must exceed {worse}, "
                    f"{checks.show(given[worse])}. {better[0].upper()} must be better when the event {when}.{hint}"
                )


@dataclass(frozen=True, eq=False, repr=False)
class UnknownWelfare(checks.Described):
    """Welfare U_xB as part of the state (section 5, problem 30).

    The planner has an estimate υ of it in each cell, and chooses B if φ + υ is above a threshold τ in [0, 2].

    Args:
        lower: The least U_xB, one number or one a cell.
        upper: The greatest, likewise.
        points: How many evenly spaced values from `lower` to `upper` the grid has.
        responses: How many Bernoulli(U_xB) answers the planner takes the mean of, one number or one a cell. With None,
            that mean is U_xB itself.
        estimator: A function from such a mean to υ, from 0 to 1. By default υ is the mean. It gets an array of means if
            it can take one.

    Examples:
        >>> import predthresh_jax as pt
        >>> problem = pt.Problem([0], welfare=pt.UnknownWelfare(0.6, 0.8, points=3))
        >>> round(pt.closed_forms.no_data(problem).value, 6)
        0.4
    """

    lower: Numbers = 0.0
    upper: Numbers = 1.0
    points: int = 11
    responses: Numbers | None = None
    estimator: Callable[[Any], Any] | None = field(default=None, metadata=checks.RARE)

    def __post_init__(self) -> None:
        lower, upper = checks.in_range("lower", self.lower), checks.in_range("upper", self.upper)
        if np.greater(*checks.same_length(lower=lower, upper=upper)).any():
            raise InputError(f"lower is {checks.show(lower)}; it must not exceed upper, {checks.show(upper)}.")
        points = checks.count("points", self.points, 1 if (lower == upper).all() else 2)
        responses = None if self.responses is None else checks.whole("responses", self.responses, 1)
        if points > _MOST_OPTIONS or (responses is not None and responses.max() > _MOST_OPTIONS):
            raise TooLargeError(
                f"points is {points} and responses is {checks.show(responses)}; the limit for each is {_MOST_OPTIONS}. "
                "responses=None gives the limit of many responses."
            )
        if self.estimator is not None and not callable(self.estimator):
            raise InputError(f"estimator is {checks.show(self.estimator)}; it must be a function of a mean.")
        checks.assign(self, lower=lower, upper=upper, points=points)
        checks.assign(self, responses=responses if responses is None or responses.ndim else int(responses))
        _ = self._estimates_by_count  # now, so that a later change to what the function reads cannot mix two versions

    def _estimates(self, means: np.ndarray) -> np.ndarray:
        if self.estimator is None:
            return means
        with precision_scope(np.float64):
            try:
                estimates = np.broadcast_to(self.estimator(means.copy()), means.shape)
            except (TypeError, ValueError):  # the estimator takes only one number at a time
                estimates = np.reshape([self.estimator(mean) for mean in means.ravel().tolist()], means.shape)
        return checks.in_range("What estimator returns", estimates, max_axes=None)

    @cached_property
    def _estimates_by_count(self) -> dict[int, np.ndarray]:
        """The planner's estimates of welfare after 0, 1, …, n answers of yes, keyed by the number n of responses."""
        counts = [] if self.responses is None else np.unique(np.asarray(self.responses)).tolist()
        return {count: self._estimates(np.arange(count + 1) / count) for count in counts}


def fixed_at(welfare: UnknownWelfare, true: np.ndarray) -> UnknownWelfare:
    """A copy of the unknown welfare with its true value fixed at `true`. The planner still has to estimate it."""
    fixed = copy.copy(welfare)
    checks.assign(fixed, lower=true, upper=true, points=1)
    return fixed


def stakes_of(welfare: np.ndarray | Payoffs | UnknownWelfare, shares: np.ndarray) -> Stakes:
    cells = len(shares)
    if isinstance(welfare, UnknownWelfare):
        lower, upper = (checks.per_cell(name, getattr(welfare, name), cells) for name in ("lower", "upper"))
        options = np.linspace(lower, upper, welfare.points, axis=1)
        return unknown_stakes(options, welfare, shares)
    if isinstance(welfare, Payoffs):
        a0, a1, b0, b1 = (checks.per_cell(name, value, cells) for name, value in checks.arguments_of(welfare).items())
        slope, intercept = (a0 - b0) + (b1 - a1), b0 - a0
    else:
        slope, intercept = np.ones(cells), checks.per_cell("welfare", welfare, cells) - 1
    return Stakes(shares, slope, intercept[:, None], np.zeros((cells, 1)), np.ones((cells, 1, 1)))


def payoffs_of(slope: np.ndarray | float, intercept: np.ndarray) -> Payoffs:
    """Payoffs under which the gain from B over A is `slope × risk + intercept`."""
    return Payoffs(a0=0, a1=0, b0=intercept, b1=slope + intercept)


def largest_errors(stakes: Stakes, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The most that a person in each cell can lose by getting A, and by getting B, for risks within the bounds.

    A loss is negative if that treatment is always the better one.
    """
    return gain_from_b(stakes, upper).max(1), -gain_from_b(stakes, lower).min(1)


def unknown_stakes(options: np.ndarray, welfare: UnknownWelfare, shares: np.ndarray) -> Stakes:
    """The arrays that describe unknown welfare, when nature picks its value from `options[cells, options]`.

    They hold the planner's possible estimates and their binomial chances. A cell with fewer responses than another is
    padded with estimates that have probability 0.
    """
    cells, points = options.shape
    if welfare.responses is None:
        chances = np.tile(np.eye(points), (cells, 1, 1))
        return Stakes(shares, np.ones(cells), options - 1, welfare._estimates(options), chances)
    responses = checks.per_cell("responses", welfare.responses, cells)
    offsets = np.zeros((cells, int(responses.max()) + 1))
    chances = np.zeros((cells, points, offsets.shape[1]))
    for count, estimates in welfare._estimates_by_count.items():
        has_count = responses == count
        yes = np.arange(count + 1)
        ways = np.array([float(math.comb(count, k)) for k in yes])
        own = options[has_count, :, None]
        offsets[has_count] = np.pad(estimates, (0, offsets.shape[1] - len(yes)), "edge")
        chances[has_count, :, : len(yes)] = ways * own**yes * (1 - own) ** (count - yes)
    return Stakes(shares, np.ones(cells), options - 1, offsets, chances)
