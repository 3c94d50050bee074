"""A cut under the welfare that a user gives, which must be the same for everyone: its stakes and its `Regret`."""

import numpy as np

from predthresh_jax._app.scores.bounds import bound_of_cut
from predthresh_jax._app.scores.cuts import Cuts
from predthresh_jax._app.scores.worst_case import Design, worst_case
from predthresh_jax._common import checks
from predthresh_jax._devices.settings import DEFAULT_DRAWS, Settings
from predthresh_jax._errors import InputError
from predthresh_jax._predictors.empirical_welfare import EmpiricalWelfare
from predthresh_jax._problem.problem import Problem, spec_of
from predthresh_jax._problem.welfare import Payoffs, UnknownWelfare
from predthresh_jax._results.results import Regret
from predthresh_jax._states.states import States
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


def stake_of(welfare: Numbers | Payoffs) -> float:
    """What a person gains from B when their risk rises by 1."""
    return spec_of(Problem([0], welfare)).total_stake


def worst_case_of_cut(
    cuts: Cuts, cells: np.ndarray, welfare: Numbers | Payoffs, states: States, settings: Settings
) -> Regret:
    """The result has a row for each of `cells[values]`, which are runs of values, numbered from the lowest.

    Of `states`, only the one lower and the one upper bound count.
    """
    stake = stake_of(welfare)
    risk_range = (float(np.asarray(states.lower)), float(np.asarray(states.upper)))
    design = Design.of_cut(cuts, cells)._replace(risk_range=risk_range)
    worst = worst_case(design, settings.draws or DEFAULT_DRAWS, settings.seed)
    bound = bound_of_cut(cuts, risk_range=risk_range)

    def mean_by_cell(by_group: np.ndarray) -> np.ndarray:
        return np.bincount(design.cells, design.people * by_group) / np.bincount(design.cells, design.people)

    return Regret(
        value=stake * worst.value,
        state=mean_by_cell(worst.risks),
        by_cell=stake * np.bincount(design.cells, worst.by_group),
        thresholds=np.full(cells.max() + 1, cuts.break_even),
        treated=mean_by_cell(worst.treated),
        method="monte_carlo",
        over="set",
        predictor=EmpiricalWelfare(),
        std_error=stake * worst.std_error,
        upper=stake * max(bound, worst.value),
    )
