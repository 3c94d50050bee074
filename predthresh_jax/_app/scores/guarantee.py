"""The worst case and the bound of a cut, as a `Regret` with a row for each of a few cells."""

import numpy as np

from predthresh_jax._app.scores.bounds import bound_of_cut
from predthresh_jax._app.scores.cuts import Cuts
from predthresh_jax._app.scores.worst_case import Design, worst_case
from predthresh_jax._devices.settings import DEFAULT_DRAWS, Settings
from predthresh_jax._predictors.empirical_welfare import EmpiricalWelfare
from predthresh_jax._problem.problem import Problem, spec_of
from predthresh_jax._problem.welfare import Payoffs
from predthresh_jax._results.results import Regret
from predthresh_jax._states.states import States
from predthresh_jax._types import Numbers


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
