"""The programs that maximise regret over the risks, solved by HiGHS: a mixed-integer one, or many small linear ones."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult, linprog

from predthresh_jax._common.highs import OPTIMAL, SolverError, solved, was_stopped
from predthresh_jax._devices.integer_programs import solve_within
from predthresh_jax._maximize.bracket import Bracket
from predthresh_jax.kernels._arrays import tie_tolerance

MARGIN = tie_tolerance(np.float64)  # a strict inequality that holds by less is a tie
_SOLVER_SLACK = 2e-6  # twice HiGHS's tolerance, as a share of the most that any rule can lose
_ROUNDING = 1e-13  # the allowance for rounding in the limit of an inequality on the risks
_PENALTY = 1e4  # the price of violating an inequality, when it and the objective are scaled to 1
_BLOCKS = ("risk", "treat", "missed", "wasted", "gain", "loss")  # the kinds of variable, one of each for every cell


class Conditions(NamedTuple):
    """Linear inequalities on the risks p: rows · p + constants ≥ 0, and > 0 where `strict`."""

    rows: np.ndarray
    constants: np.ndarray
    strict: np.ndarray


def constraint(
    cells: int, low: ArrayLike = -np.inf, high: ArrayLike = np.inf, **blocks: np.ndarray
) -> LinearConstraint:
    """A linear constraint from its coefficients for each named kind of variable. A vector means a diagonal matrix."""
    matrices = {name: sparse.csr_array(np.diag(b) if b.ndim == 1 else b) for name, b in blocks.items()}
    zero = sparse.csr_array((next(iter(matrices.values())).shape[0], cells))
    return LinearConstraint(sparse.hstack([matrices.get(name, zero) for name in _BLOCKS]), low, high)


def maxima(
    objectives: np.ndarray, rows: np.ndarray, limits: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Maximise objective · p where rows · p ≤ limits and low ≤ p ≤ high, for a batch of linear programs on axis 0.

    It returns an upper bound and the best p for each. They are solved as one, in which each may violate its rows at a
    price, so an infeasible one gets a very low bound. The bounds are worked out from the solver's dual multipliers, and
    hold whatever its tolerances.
    """
    programs, cells = objectives.shape
    widths = high - low
    gains = objectives * widths
    limits = limits - np.einsum("prc,pc->pr", rows, low) + _ROUNDING
    rows = rows * widths[:, None]
    may_bind = rows.clip(0).sum(2) > limits
    owners = np.nonzero(may_bind)[0]
    sizes = np.abs(rows[may_bind]).max(1, initial=_ROUNDING)
    rows = rows[may_bind] / sizes[:, None]
    limits = limits[may_bind] / sizes
    scales = np.abs(gains).max(1, initial=_ROUNDING)

    columns = (cells + 1) * owners[:, None] + np.arange(cells + 1)
    entries = np.column_stack([rows, -np.ones(len(rows))])
    matrix = sparse.csr_array(
        (entries.ravel(), columns.ravel(), (cells + 1) * np.arange(len(rows) + 1)), (len(rows), programs * (cells + 1))
    )
    costs = np.column_stack([-gains / scales[:, None], np.full(programs, _PENALTY)])
    bounds = np.tile([*[(0, 1)] * cells, (0, np.inf)], (programs, 1))
    answer = linprog(costs.ravel(), matrix, limits.clip(-2 * cells), bounds=bounds, options={"presolve": False})
    if not solved(answer):
        raise SolverError("HiGHS found no solution to a linear program that has one.")

    multipliers = (-answer.ineqlin.marginals).clip(0) * scales[owners]
    np.subtract.at(gains, owners, multipliers[:, None] * rows)
    most = (objectives * low).sum(1) + np.bincount(owners, multipliers * limits, programs) + gains.clip(0).sum(1)
    return most, low + widths * answer.x.reshape(programs, -1)[:, :-1].clip(0, 1)


class RegretProgram:
    """The mixed-integer linear program that maximises regret in the limit, over the risks and the decisions.

    `missed` (A where B is better) and `wasted` (B where A is better) are binary. `gain` and `loss` equal
    the size of the error when they are set, in the form whose relaxation is each cell's convex hull.
    """

    def __init__(self, bracket: Bracket) -> None:
        stakes = bracket.evaluator.stakes
        region = bracket.region
        self.bracket = bracket
        self.region = region
        self.cells = len(region.lower)
        self.weights = stakes.shares * stakes.slope
        best = bracket.evaluator.spec.default_thresholds
        low = region.lower - best
        high = region.upper - best
        one = np.ones(self.cells)
        parts = {"risk": one, "gain": -one, "loss": one}
        self.constraints = [
            constraint(self.cells, high=region.upper, **parts, missed=high, wasted=high),
            constraint(self.cells, low=region.lower, **parts, missed=low, wasted=low),
            constraint(self.cells, high=0, gain=one, missed=-high.clip(0)),
            constraint(self.cells, high=0, loss=one, wasted=low.clip(None, 0)),
            constraint(self.cells, high=1, missed=one, treat=one),
            constraint(self.cells, high=0, wasted=one, treat=-one),
        ]
        # treat + missed − wasted says whether B is better. That fixes the side of the risk, and a cell that
        # can be no further above break-even than another passes it on.
        pairs = region.links.pairs
        i, j = pairs[(region.reach <= best - best[:, None])[*pairs.T]].T
        order = np.eye(self.cells)[j] - np.eye(self.cells)[i]
        up, down = high.clip(0), -low.clip(None, 0)
        self.constraints += [
            constraint(self.cells, high=best, risk=one, treat=-up, missed=-up, wasted=up),
            constraint(self.cells, low=best - down, risk=one, treat=-down, missed=-down, wasted=down),
            constraint(self.cells, high=0, treat=order, missed=order, wasted=-order),
        ]
        self.rows, self.limits = region.inequalities()
        self.constraints.append(constraint(self.cells, high=self.limits, risk=self.rows))
        # HiGHS's tolerances are absolute, so it sees every variable on [0, 1], however rare the outcome.
        self.origin = np.append(region.lower, np.zeros(5 * self.cells))
        self.units = np.concatenate([region.upper - region.lower, one, one, one, up, down])
        self.scale = float(self.weights @ np.maximum(up, down)) or 1.0
        self.objective = (
            -np.concatenate([np.zeros(4 * self.cells), self.weights, self.weights]) * self.units / self.scale
        )

    def _scaled(self, constraints: list[LinearConstraint]) -> LinearConstraint:
        rows = sparse.csr_array(sparse.vstack([part.A for part in constraints]))
        low, high = (np.concatenate([getattr(part, side) for part in constraints]) for side in ("lb", "ub"))
        shift = rows @ self.origin
        rows = rows @ sparse.diags_array(self.units)
        size = abs(rows).max(axis=1).toarray().ravel()
        size = np.where(size > 0, size, 1)
        return LinearConstraint(sparse.diags_array(1 / size) @ rows, (low - shift) / size, (high - shift) / size)

    def at_least(self, regret: float) -> LinearConstraint:
        """The constraint that regret is at least this, which lets the solver prune what cannot beat a known state."""
        return constraint(self.cells, low=regret, gain=self.weights[None], loss=self.weights[None])

    def solve(
        self, more: list[LinearConstraint], least: np.ndarray, most: np.ndarray, relaxed: bool = False
    ) -> tuple[float, np.ndarray | None]:
        """Maximise regret under `more` constraints, with each cell's decision between `least` and `most`.

        It returns a proven upper bound, and the best variables found or None. `relaxed` drops integrality.
        """
        zero = np.zeros(self.cells)
        answer = solve_within(
            self.bracket.budget,
            self.objective,
            relative_gap=min(self.bracket.tolerance / self.scale / 4, 1e-4),
            constraints=self._scaled(self.constraints + more),
            integrality=np.repeat([0, 1, 1, 1, 0, 0], self.cells) * (not relaxed),
            bounds=Bounds(
                np.concatenate([zero, least, *[zero] * 4]), np.concatenate([zero + 1, most, *[zero + 1] * 4])
            ),
        )
        if not was_stopped(answer) and not solved(answer):
            return -np.inf, None
        least_value = (answer.fun if answer.status == OPTIMAL else None) if relaxed else answer.mip_dual_bound
        bound = np.inf if least_value is None else (_SOLVER_SLACK - least_value) * self.scale
        return bound, None if answer.x is None else (self.origin + self.units * answer.x).reshape(len(_BLOCKS), -1)

    def _linear(self, objective: np.ndarray, conditions: Conditions, most_margin: float) -> OptimizeResult:
        """Solve a linear program in the risks and one more variable: the margin by which the strict conditions hold."""
        rows = np.block([[-conditions.rows, conditions.strict[:, None]], [self.rows, np.zeros((len(self.rows), 1))]])
        bounds = [*zip(self.region.lower, self.region.upper, strict=True), (-most_margin, most_margin)]
        tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        return linprog(-objective, rows, np.append(conditions.constants, self.limits), bounds=bounds, options=tight)

    def inside(self, conditions: Conditions) -> tuple[np.ndarray | None, np.ndarray]:
        """A state that meets the conditions, or None, and a mask of those that conflict if there is no such state."""
        answer = self._linear(np.eye(self.cells + 1)[-1], conditions, 1.0)
        count = len(conditions.rows)
        if not solved(answer):
            return None, np.ones(count, bool)
        return answer.x[:-1] if answer.x[-1] > MARGIN else None, np.abs(answer.ineqlin.marginals[:count]) > 1e-13

    def approach(self, conditions: Conditions, variables: np.ndarray, inside: np.ndarray) -> None:
        """Evaluate states on the line from `inside` to the risks that maximise regret for one pattern of decisions.

        That supremum may lie on a tie, where the decisions differ, so it is approached from within.
        """
        direction = self.weights / self.weights.max() * (variables[2] - variables[3]).round()
        answer = self._linear(np.append(direction, 0), conditions, 0.0)
        edge = answer.x[:-1] if answer.status == OPTIMAL else variables[0]
        self.bracket.offer_near(edge + np.append(0, np.logspace(-7, 0, 15))[:, None] * (inside - edge))
