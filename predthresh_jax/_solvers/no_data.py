"""The best choice of one treatment for each cell, with no data."""

import time
from dataclasses import replace

import numpy as np

from predthresh_jax._problem.highs import OPTIMAL
from predthresh_jax._problem.predictors import Cell
from predthresh_jax._problem.problem import Problem
from predthresh_jax._problem.welfare import largest_errors
from predthresh_jax._solvers.engine import Engine
from predthresh_jax._solvers.game import Nature
from predthresh_jax._solvers.minimax import Ladder, best_candidates, play_thresholds
from predthresh_jax._solvers.reporting import result_of
from predthresh_jax._solvers.results import Regret
from predthresh_jax._solvers.settings import Settings

_MOST_LISTED = 12  # cells


def _corners(problem: Problem) -> np.ndarray | None:
    """The vertices of a chain of increasing risks within common bounds: low up to some cell, then high."""
    states, covariates = problem.states, problem.covariates.reshape(problem.cells, -1)
    if problem._region is None or not states.increasing or states.max_step is not None or states.mean is not None:
        return None
    if states.lower.ndim or states.upper.ndim or covariates.shape[1] > 1 or len(np.unique(covariates)) < problem.cells:
        return None
    return np.where(np.append(covariates, np.inf)[:, None] <= covariates.T, states.upper, states.lower)


class _Treatments(Ladder):
    """Chooses among too many vectors of treatments to list, by an integer program."""

    def __init__(self, nature: Nature, choices: np.ndarray, deadline: float) -> None:
        super().__init__(nature.engine, choices, nature(choices[:, 0]))
        self.deadline = deadline

    def choose(self) -> tuple[np.ndarray, float]:
        from scipy.optimize import Bounds, LinearConstraint, milp

        scale = self.table.max() or 1.0  # HiGHS's tolerances are absolute
        cells, (if_a, if_b) = len(self.rungs), self.table.transpose(1, 2, 0) / scale
        is_bound = np.arange(cells + 1) == cells  # the variables are who gets B, and a bound on regret
        covered = LinearConstraint(np.column_stack([if_b - if_a, -np.ones(len(if_a))]), ub=-if_a.sum(1))
        limits = Bounds(0, np.where(is_bound, np.inf, 1))
        options = {"mip_rel_gap": 1e-7, "time_limit": max(self.deadline - time.monotonic(), 0.01)}
        answer = milp(1.0 * is_bound, constraints=covered, integrality=~is_bound, bounds=limits, options=options)
        treat = (if_b - if_a).mean(0) < 0 if answer.x is None else answer.x[:-1].round()
        thresholds = self.thresholds(treat.astype(int))
        return thresholds, self.value(thresholds) if answer.status == OPTIMAL else 0.0  # or else no claim is made


def _best_treatments(nature: Nature, deadline: float) -> tuple[np.ndarray, list[str]]:
    choices = np.tile([np.inf, -np.inf], (nature.engine.problem.cells, 1))
    if len(choices) <= _MOST_LISTED:
        return best_candidates(nature, choices, common=False)
    return play_thresholds(_Treatments(nature, choices, deadline), nature, deadline=deadline)


def _tolerance(engine: Engine) -> float:
    """As fine as the integer programs can prove."""
    return 1e-5 * engine.problem._most_regret(engine.problem._best_thresholds) + 4 * engine.rounding


def best_without_data(problem: Problem, settings: Settings, time_limit: float) -> Regret:
    """A fixed treatment's regret is convex in the risks, so its maximum lies at a vertex of the set."""
    problem, region, stakes = replace(problem, sample=None), problem._region, problem._stakes
    engine, deadline, notes = Engine(problem, Cell(), settings), time.monotonic() + time_limit, list[str]()
    if region is not None and region.is_box:
        missed, wasted = largest_errors(stakes, region.lower, region.upper)
        treat = wasted < missed - 1e-12 * stakes.slope
        thresholds, state = np.where(treat, -np.inf, np.inf), np.where(treat, region.lower, region.upper)
    elif (corners := _corners(problem)) is not None:
        nature = Nature(Engine(replace(problem, states=corners), Cell(), settings))
        thresholds, notes = _best_treatments(nature, deadline)
        state = nature(thresholds)[0]
    else:
        nature = Nature(engine) if region is None else Nature(engine, "set", _tolerance(engine), time_limit)
        return nature.verdict(*_best_treatments(nature, deadline))
    worst = engine.evaluate(state, thresholds)
    return result_of(engine, worst, thresholds, "set", notes, upper=worst.value, proven=True)
