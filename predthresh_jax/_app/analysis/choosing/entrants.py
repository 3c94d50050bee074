"""Which predictors an analysis compares: those that the user names, or those worth comparing."""

from collections.abc import Sequence

import numpy as np

from predthresh_jax._app.data.words import as_list, fold
from predthresh_jax._common import checks
from predthresh_jax._common.designs import design_of
from predthresh_jax._errors import InputError, TooLargeError
from predthresh_jax._minimize.tournament.few_cells import OPTIMAL, Entrants
from predthresh_jax._predictors.averages import Cell, Marginal
from predthresh_jax._predictors.base import Predictor, model_of, name_of
from predthresh_jax._predictors.classifier import Classifier
from predthresh_jax._predictors.isotonic import Isotonic
from predthresh_jax._predictors.linear import Linear
from predthresh_jax._predictors.logit import Logit
from predthresh_jax._problem.spec import Spec

_BY_NAME: dict[str, Predictor] = {  # keyed by the names that --predictors takes
    "cell": Cell(),
    "marginal": Marginal(),
    "linear": Linear(),
    "logistic": Logit("likelihood"),
    "logit": Logit(),
    "classifier": Classifier(),
    "isotonic": Isotonic(),
}
# The name that results use, for each name that --predictors takes.
_NAMES = {name: name_of(predictor) for name, predictor in _BY_NAME.items()} | {"optimal": OPTIMAL[0]}


def _predictors(spec: Spec) -> tuple[dict[str, Predictor], list[str]]:
    """The predictors to compare by default, keyed by name, and a sentence on each kind that is left out."""
    chosen: list[Predictor] = [Cell(), Marginal()]
    notes = []
    if design_of(spec.covariates).shape[1] + 1 < spec.cells:
        chosen += [Linear(), Logit("likelihood"), Logit()]
    else:
        notes.append(
            "Linear and logit models are left out: with a parameter for each cell, they fit its own frequency."
        )
    try:
        model_of(Classifier(), spec)
        chosen.append(Classifier())
    except TooLargeError as error:
        notes.append(f"The classifier is left out. {error}")
    if spec.increasing:
        chosen.append(Isotonic())
    return {name_of(predictor): predictor for predictor in chosen}, notes


def _beyond_the_optimal_rule(spec: Spec) -> str:
    """The flags that were given and that the optimal rule does not support, joined by "or"."""
    given = {
        "--near-logit": not spec.space.is_convex,
        "--shift": np.any(spec.shift),
        "--any-missing": np.any(spec.missing),
    }
    return " or ".join(option for option, is_given in given.items() if is_given)


def entrants_for(spec: Spec, names: str | Sequence[str] | None) -> tuple[Entrants, list[str]]:
    """The rules to compare, and sentences on any that are left out. If `names` is None, they are the usual ones."""
    if names is None:
        usual, notes = _predictors(spec)
        is_linked = not spec.convex_set().is_box
        if is_linked and not spec.space.is_plain:
            notes.append(f"The optimal rule is left out: it cannot take {_beyond_the_optimal_rule(spec)}.")
        return Entrants(usual, with_optimal=is_linked and spec.space.is_plain), notes
    known = _NAMES | {name: name for name in _NAMES.values()}
    chosen = [known[checks.choice("--predictors", fold(name), tuple(known))] for name in as_list(names)]
    if not chosen:
        raise InputError(f"--predictors is empty; choose among {', '.join(_NAMES)}.")
    if OPTIMAL[0] in chosen and not spec.space.is_plain:
        raise InputError(
            f"--predictors names 'optimal', which an analysis cannot compare with {_beyond_the_optimal_rule(spec)}. "
            "Name other predictors, or leave --predictors out."
        )
    found = {_NAMES[name]: predictor for name, predictor in _BY_NAME.items() if _NAMES[name] in chosen}
    for predictor in found.values():
        model_of(predictor, spec)  # refuses what is too large, before any work
    return Entrants(found, with_optimal=OPTIMAL[0] in chosen), []
