"""Read the answers of HiGHS, the solver of SciPy's linear and integer programs.

A proof may drop a case that is infeasible, but never one on which the solver merely failed.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

OPTIMAL = 0  # this and the next two are SciPy's statuses
_STOPPED = 1  # at a limit of time or iterations
_INFEASIBLE = 2


class SolverError(RuntimeError):
    """HiGHS neither solved a program nor showed it infeasible."""


def was_stopped(answer: "OptimizeResult") -> bool:
    """Whether HiGHS stopped at a limit on time, iterations or nodes. SciPy shows the last only in its message."""
    return answer.status == _STOPPED or "solution limit reached" in answer.message.lower()


def is_infeasible(answer: "OptimizeResult") -> bool:
    """Whether HiGHS showed the program to be infeasible.

    SciPy gives the same status to a program that HiGHS rejects, so the message is checked too.
    """
    return answer.status == _INFEASIBLE and "infeasible" in answer.message.lower()


def solved(answer: "OptimizeResult") -> bool:
    """Whether HiGHS found an optimum. An infeasible program gives False, and any other outcome is an error."""
    if answer.status != OPTIMAL and not is_infeasible(answer):
        raise SolverError(f"HiGHS failed on a linear program: {answer.message}")
    return answer.status == OPTIMAL
