"""Empirical welfare maximization: treat the set of cells whose estimated welfare is greatest."""

from dataclasses import dataclass

import numpy as np
from jax import Array
from jax.tree_util import Partial

from predthresh_jax._common import checks
from predthresh_jax._errors import InputError
from predthresh_jax._predictors.base import Model, Predictor, SetChoice
from predthresh_jax._predictors.set_class import sets_allowed_by
from predthresh_jax._problem.spec import Spec
from predthresh_jax._states.states import States
from predthresh_jax.kernels._arrays import ratio, tie_tolerance


def _fit(
    best: Partial, worth: Array, cut: Array, is_open: Array, is_always_in: Array, frequencies: Array, weights: Array
) -> Array:
    """Predict 1 in the set of cells with the greatest estimated welfare, which `best` finds, and 0 elsewhere.

    `worth[cells, 1]` is what a unit of fit weight stands for in the population, and `cut` is the break-even risk. The
    masks mark the cells that the data decide, and those that are always treated.
    """
    is_in = best(worth * weights * (frequencies - cut), tie_tolerance(frequencies.dtype))
    return ((is_in & is_open) | is_always_in).astype(frequencies.dtype)


def _refuse_unsuited(spec: Spec) -> None:
    if not spec.increasing and not (isinstance(spec.states, States) and spec.states.sparse is not None):
        raise InputError(
            f"states is {checks.show(spec.states)}, but EmpiricalWelfare needs States(increasing=True) or "
            "States(sparse=...). Where any set of cells could be the best to treat, it is the same as Cell()."
        )
    if spec.one_break_even is None:
        others = "Isotonic() or optimal_rule" if spec.welfare_known else "Isotonic() or search_jointly"
        raise InputError(
            f"welfare is {checks.show(spec.welfare)}, but EmpiricalWelfare needs one known break-even risk for all "
            f"cells. Otherwise the best set to treat need not follow the covariates. Use {others}."
        )


@dataclass(frozen=True, repr=False)
class EmpiricalWelfare(Predictor):
    """1 in the set of cells with the greatest estimated welfare, and 0 elsewhere (Kitagawa and Tetenov, 2018).

    It chooses among the sets that could be the best to treat under `increasing`, `sparse` and the bounds on the risks,
    and takes the smallest of equals. All cells must have the same break-even risk. It is not in the paper.

    Examples:
        >>> import predthresh_jax as pt
        >>> problem = pt.Problem(range(5), welfare=0.5, states=pt.States(increasing=True), sample=pt.Stratified(1))
        >>> pt.predict(problem, pt.EmpiricalWelfare(), [1, 0, 0, 1, 1]).tolist()
        [0.0, 0.0, 0.0, 1.0, 1.0]
    """

    @property
    def _reads_welfare(self) -> bool:
        return True

    def _bind(self, spec: Spec) -> Model:
        _refuse_unsuited(spec)
        sets = sets_allowed_by(spec)
        weights = spec.cell_stakes / spec.total_stake * (spec.fit_weights > 0) * sets.is_open
        worth = ratio(weights, spec.fit_weights)
        masks = (sets.is_open[:, None], sets.is_always_in[:, None])
        return Model(
            Partial(_fit, sets.solver.best, worth[:, None], np.array(spec.one_break_even), *masks),
            sets.solver.cost,
            choice=SetChoice(sets, weights),
            own_thresholds=spec.default_thresholds,
            errs_by_noise=True,
            calls_back=sets.solver.calls_back,
        )

    def _name(self) -> str:
        return "empirical welfare"
