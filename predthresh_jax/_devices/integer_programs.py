"""Solve a mixed-integer program with HiGHS, within a budget."""

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, milp

from predthresh_jax._common.highs import was_stopped
from predthresh_jax._devices.budget import Budget

_LEAST_SECONDS = 0.01
_SECONDS_A_NODE = 4e-5  # what a reproducible run charges for a branch-and-bound node, per variable
_ROOT_NODES = 20  # how many nodes the root is charged as, for its cutting planes and heuristics
_MOST_NODES = 1 << 30


def solve_within(budget: Budget, objective: np.ndarray, relative_gap: float, **program: Any) -> OptimizeResult:
    """Run SciPy's `milp` until the budget's deadline. A reproducible budget limits nodes in place of seconds."""
    seconds = max(budget.seconds_left, _LEAST_SECONDS)
    seconds_a_node = _SECONDS_A_NODE * len(objective)
    limit = {"time_limit": seconds}
    if budget.is_reproducible:
        limit = {"node_limit": int(np.clip(seconds / seconds_a_node, 1, _MOST_NODES))}
    answer = milp(objective, **program, options={"mip_rel_gap": relative_gap, **limit})
    nodes = answer.get("mip_node_count") or 0
    if was_stopped(answer):
        nodes = limit.get("node_limit", 0)  # SciPy gives no count if no solution was found
        budget.cut_short()
    budget.spend(seconds=seconds_a_node * (_ROOT_NODES + nodes))
    return answer
