"""The minimax-regret choice of one fixed treatment for each cell, with no data."""

from dataclasses import replace

import numpy as np

from predthresh_jax._common.highs import OPTIMAL
from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.settings import Settings
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._maximize.at_vertices import VertexNature, is_plain_chain
from predthresh_jax._maximize.choose import grid_nature
from predthresh_jax._maximize.nature import Nature
from predthresh_jax._maximize.on_set import SetNature
from predthresh_jax._minimize.candidates import best_candidates
from predthresh_jax._minimize.game import Choice, play_thresholds
from predthresh_jax._minimize.table import RegretTable
from predthresh_jax._predictors.averages import Cell
from predthresh_jax._problem.spec import Spec
from predthresh_jax._problem.welfare import largest_errors

_MOST_CELLS_TRIED = 12  # up to this many cells, every vector of treatments is tried
_FINEST_PROOF = 1e-5  # the integer programs' tolerance, as a fraction of the largest possible loss


class _IntegerPlanner(RegretTable):
    """A planner that picks each cell's treatment by an integer program, where the choices are too many to list."""

    def __init__(self, nature: Nature, choices: np.ndarray) -> None:
        super().__init__(nature.evaluator, choices, nature.worst_case(choices[:, 0]).states)
        self.budget = nature.choosing

    def choose(self) -> tuple[np.ndarray, float]:
        from scipy.optimize import Bounds, LinearConstraint

        from predthresh_jax._devices.integer_programs import solve_within

        scale = self.table.max() or 1.0  # HiGHS's tolerances are absolute
        cells = len(self.candidates)
        if_a, if_b = self.table.transpose(1, 2, 0) / scale
        is_bound = np.arange(cells + 1) == cells  # the variables are who gets B, and a bound on regret
        covered = LinearConstraint(np.column_stack([if_b - if_a, -np.ones(len(if_a))]), ub=-if_a.sum(1))
        limits = Bounds(0, np.where(is_bound, np.inf, 1))
        answer = solve_within(
            self.budget, 1.0 * is_bound, relative_gap=1e-7, constraints=covered, integrality=~is_bound, bounds=limits
        )
        treat = (if_b - if_a).mean(0) < 0 if answer.x is None else answer.x[:-1].round()
        thresholds = self.thresholds(treat.astype(int))
        return thresholds, self.value(thresholds) if answer.status == OPTIMAL else 0.0  # or else no claim is made


def nature_without_data(spec: Spec, settings: Settings, budget: Budget, *, chooses: bool) -> Nature:
    """The worst-case solver for fixed treatments, which are written as thresholds: −inf for B and inf for A.

    `chooses` says whether a planner will use it to choose the treatments, as well as to evaluate them.
    """
    spec = replace(spec, sample=None, missing=0.0, shift=0.0)
    evaluator = Evaluator.build(spec, Cell(), settings)
    if spec.region is None:
        return grid_nature(evaluator, budget=budget)
    if spec.space.is_convex and (spec.region.is_box or is_plain_chain(spec)):
        return VertexNature(evaluator, budget)
    tolerance = _FINEST_PROOF * spec.most_regret(spec.default_thresholds) + 4 * evaluator.rounding
    return SetNature(evaluator, budget, tolerance, chooses=chooses)


def best_without_data(spec: Spec, settings: Settings, budget: Budget) -> Choice:
    nature = nature_without_data(spec, settings, budget, chooses=True)
    region = spec.region
    if region is not None and region.is_box and spec.space.is_convex:
        missed, wasted = largest_errors(spec.stakes, region.lower, region.upper)
        treat = wasted < missed - 1e-12 * spec.stakes.slope  # a tie goes to A
        return Choice(nature, np.where(treat, -np.inf, np.inf))
    choices = np.tile([np.inf, -np.inf], (spec.cells, 1))
    if spec.cells <= _MOST_CELLS_TRIED:
        return best_candidates(nature, choices, common=False)
    return play_thresholds(_IntegerPlanner(nature, choices), nature)
