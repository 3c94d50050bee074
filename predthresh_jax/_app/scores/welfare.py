"""The welfare as a user gives it with data, which for a score must be the same for everyone."""

import numpy as np

from predthresh_jax._common import checks
from predthresh_jax._errors import InputError
from predthresh_jax._problem.problem import Problem, spec_of
from predthresh_jax._problem.welfare import Payoffs, UnknownWelfare
from predthresh_jax._types import Numbers


def parts_of_welfare(welfare: Numbers | Payoffs) -> list[np.ndarray]:
    if isinstance(welfare, UnknownWelfare):
        raise InputError("welfare is UnknownWelfare, but the data hold no welfare responses. Give numbers or Payoffs.")
    given = checks.arguments_of(welfare) if isinstance(welfare, Payoffs) else {"welfare": welfare}
    return [checks.numeric(name, value) for name, value in given.items()]


def is_by_cell(welfare: Numbers | Payoffs) -> bool:
    return any(part.size > 1 for part in parts_of_welfare(welfare))


def without_lists_of_one(welfare: Numbers | Payoffs) -> Numbers | Payoffs:
    """A list of one number stands for that number, however many cells there are."""
    parts = [part.squeeze() for part in parts_of_welfare(welfare)]
    return Payoffs(*parts) if isinstance(welfare, Payoffs) else parts[0]


def one_break_even(welfare: Numbers | Payoffs) -> float:
    if is_by_cell(welfare):
        raise InputError("A score has one cut, so the welfare must be the same for everyone: one number.")
    return float(spec_of(Problem([0], welfare)).default_thresholds[0])
