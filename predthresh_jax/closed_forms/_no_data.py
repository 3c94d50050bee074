"""Section 2: treatment with known risks, and with bounds on them but no data."""

from dataclasses import replace

import numpy as np

from predthresh_jax._common import checks
from predthresh_jax._problem.problem import Problem, spec_of
from predthresh_jax._problem.welfare import Payoffs
from predthresh_jax._types import Numbers
from predthresh_jax.closed_forms._results import BestTreatment, NoData, RiskBounds
from predthresh_jax.closed_forms._terms import TIE, b_is_safer, known_welfare, worst_losses


def best_thresholds(problem: Problem) -> np.ndarray:
    """The risk in each cell above which B is better (equations 4, 8 and 12).

    p# = [U(A,0) − U(B,0)] / ([U(A,0) − U(B,0)] + [U(B,1) − U(A,1)])

    Args:
        problem: With known welfare. Its states and sample are not used.

    Returns:
        p# as `[cells]`.

    Examples:
        >>> import predthresh_jax as pt
        >>> problem = pt.Problem([0, 1], pt.Payoffs(a0=10, a1=0, b0=9, b1=[3, 9]))
        >>> pt.closed_forms.best_thresholds(problem).tolist()
        [0.25, 0.1]
    """
    return known_welfare(problem, "best_thresholds").default_thresholds


def best_treatment(problem: Problem, risks: Numbers) -> BestTreatment:
    """The best treatment and its welfare when the `risks` are known (equations 2, 3, 6, 7, 10 and 11).

    Welfare is the greater of p U(c,1) + (1 − p) U(c,0) over c = A, B, and a tie goes to A.

    Args:
        problem: With known welfare. Its states and sample are not used.
        risks: p, one number or one a cell. They need not lie in the problem's state space.

    Returns:
        A `BestTreatment`, with mean welfare as `value`, and the cells that get B as `treated`.

    Examples:
        >>> import predthresh_jax as pt
        >>> pt.closed_forms.best_treatment(pt.Problem([0, 1], welfare=0.8), [0.1, 0.5])
        With known risks, mean welfare is 0.85 at best.
         cell  threshold treatment  welfare
            0        0.2         A      0.9
            1        0.2         B      0.8
    """
    spec = known_welfare(problem, "best_treatment")
    best = spec.default_thresholds
    given = spec.welfare
    risks = checks.per_cell("risks", checks.in_range("risks", risks), spec.cells)
    payoffs = (given.a0, given.a1, given.b0, given.b1) if isinstance(given, Payoffs) else (1.0, 0.0, given, given)
    a0, a1, b0, b1 = (np.asarray(payoff) for payoff in payoffs)
    welfare = np.maximum(a0 + risks * (a1 - a0), b0 + risks * (b1 - b0))
    return BestTreatment((risks > best + TIE).astype(float), best, welfare, spec.shares * welfare)


def _water_level(floors: np.ndarray, shares: np.ndarray, volume: float) -> np.ndarray:
    """Water-filling: for each row of `floors`, find the greatest v with Σ_j s_j max(v − floors_j, 0) ≤ volume.

    Here s is `shares`. The sum is the greatest of the linear functions that count only the k lowest floors, so v is the
    least of their solutions.
    """
    order = np.argsort(floors, axis=1)
    floors = np.take_along_axis(floors, order, 1)
    widths = shares[order]
    width = widths.cumsum(1)
    below = (widths * np.where(widths > 0, floors, 0)).cumsum(1)
    return np.divide(max(volume, 0) + below, width, out=np.full(width.shape, np.inf), where=width > 0).min(1)


def risk_bounds(problem: Problem) -> RiskBounds:
    """The tightest bounds on each cell's risk that the problem's states imply (Appendix B).

    With `States(mean=m)` and any number of cells, the law of total probability gives

        max(0, (m − (1 − P)) / P) ≤ p ≤ min(1, m / P).

    Other restrictions narrow this, and are all taken into account. The mean alone says nothing of a cell
    whose share is 0.

    Args:
        problem: Any problem. Only its shares and states matter.

    Returns:
        A `RiskBounds`, with `lower` and `upper` as `[cells]`.

    Examples:
        >>> import predthresh_jax as pt
        >>> problem = pt.Problem([0, 1], welfare=0.5, shares=[0.8, 0.2], states=pt.States(mean=0.3))
        >>> pt.closed_forms.risk_bounds(problem)
        Each cell's risk lies within these bounds, and can reach both.
         cell  lower  upper
            0  0.125  0.375
            1      0      1
    """
    spec = spec_of(problem)
    replace(spec, missing=0.0, shift=0.0).space.refuse_unless_plain("A closed form")
    region = spec.region
    shares = spec.shares
    if region is None:
        return RiskBounds(*spec.risk_range)
    lower, upper = region.lower, region.upper
    if region.mean is None:
        return RiskBounds(lower, upper)
    # Cell i's risk starts to lift cell j's off its lower bound at lower[j] + reach[j, i], and can rise until
    # the lifts use up the mean. Its least value is the mirror image.
    highest = _water_level(lower + region.reach.T, shares, region.mean - shares @ lower)
    lowest = -_water_level(region.reach - upper, shares, shares @ upper - region.mean)
    highest = np.clip(highest, lower, upper)
    return RiskBounds(np.clip(lowest, lower, highest) + 0.0, highest)


def no_data(problem: Problem, fractional: bool = False) -> NoData:
    """Minimax regret without data, from each cell's bounds alone (sections 2.2 and 2.3).

    A loses at most a = s max(u − p#, 0), and B at most b = s max(p# − l, 0), with l and u from
    `risk_bounds`. One treatment a cell gives Σ P min(a, b), and a tie goes to A. The `fractional` rule gives
    B to a / (a + b) of the cell, for Σ P a b / (a + b). With `UnknownWelfare`, a and b are taken at the worst
    welfare.

    If the states link the cells, the value is an upper bound and `exact` is False. `no_data_regret` uses
    the links.

    Args:
        problem: Any problem. Its sample is not used.
        fractional: Whether a cell may be split between A and B. The paper gives the formula only for one treatment.

    Returns:
        A `NoData`, with minimax regret as `value`, and the fraction of each cell that gets B as `treated`.

    Examples:
        >>> import predthresh_jax as pt
        >>> problem = pt.Problem([0, 1], welfare=[0.2, 0.9])
        >>> pt.closed_forms.no_data(problem)
        Minimax regret without data is 0.15.
         cell  least risk  greatest risk  P(B)  regret
            0           0              1     0     0.1
            1           0              1     1    0.05
        >>> round(pt.closed_forms.no_data(problem, fractional=True).value, 6)
        0.125
    """
    spec = spec_of(problem)
    risks = risk_bounds(problem)
    from_a, from_b = worst_losses(spec, risks.lower, risks.upper)
    treated = b_is_safer(spec, from_a, from_b).astype(float)
    if checks.flag("fractional", fractional):
        undominated = np.minimum(from_a, from_b) > TIE * spec.stakes.slope
        np.divide(from_a, from_a + from_b, out=treated, where=undominated)
    losses = np.maximum((1 - treated) * from_a, treated * from_b)
    alone = np.count_nonzero(spec.shares) == 1
    exact = bool(alone or (spec.region is not None and spec.region.is_box))
    return NoData(spec.shares * losses, treated, risks, exact)
