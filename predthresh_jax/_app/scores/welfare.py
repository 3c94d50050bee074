"""The break-even, the stake and the `Regret` of a cut, under a user's welfare that is the same for everyone."""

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
    """The welfare as a list of arrays: one for U_B, or the four of `Payoffs`. `UnknownWelfare` is refused."""
    if isinstance(welfare, UnknownWelfare):
        raise InputError("welfare is UnknownWelfare, but the data hold no welfare responses. Give numbers or Payoffs.")
    given = checks.arguments_of(welfare) if isinstance(welfare, Payoffs) else {"welfare": welfare}
    return [checks.numeric(name, value) for name, value in given.items()]


def is_by_cell(welfare: Numbers | Payoffs) -> bool:
    return any(part.size > 1 for part in parts_of_welfare(welfare))


def without_lists_of_one(welfare: Numbers | Payoffs) -> Numbers | Payoffs:
    """The welfare with its lists of one number turned into scalars, which apply to any number of cells."""
    parts = [part.squeeze() for part in parts_of_welfare(welfare)]
    return Payoffs(*parts) if isinstance(welfare, Payoffs) else parts[0]


def one_break_even(welfare: Numbers | Payoffs) -> float:
    """The break-even risk of a welfare, which is refused unless it is the same for everyone."""
    if is_by_cell(welfare):
        raise InputError("A score has one cut, so the welfare must be the same for everyone: one number.")
    return float(spec_of(Problem([0], welfare)).default_thresholds[0])


def stake_of(welfare: Numbers | Payoffs) -> float:
    """How much a person's expected gain from B over A grows as their risk goes from 0 to 1, under this welfare."""
    return spec_of(Problem([0], welfare)).total_stake


def worst_case_of_cut(
    cuts: Cuts, cells: np.ndarray, welfare: Numbers | Payoffs, states: States, settings: Settings
) -> Regret:
    """The maximum regret of choosing the empirically best cut: the worst case found by simulation, and a bound.

    `cells[values]` groups neighbouring scores, numbered from the lowest, and the result has a row for each cell. Of
    `states`, only the scalar lower and upper bounds on the risks are used.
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
