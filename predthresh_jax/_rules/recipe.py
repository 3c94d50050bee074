"""A predictor with its thresholds and the problem that it is fitted in: all that a stored rule needs."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from predthresh_jax._common import checks
from predthresh_jax._common.text import percent
from predthresh_jax._predictors.averages import Cell, Kernel, Marginal
from predthresh_jax._predictors.base import Predictor, name_of, widths_of
from predthresh_jax._predictors.empirical_welfare import EmpiricalWelfare
from predthresh_jax._predictors.isotonic import Isotonic
from predthresh_jax._predictors.logit import Logit
from predthresh_jax._predictors.prior import PosteriorMean, Prior
from predthresh_jax._predictors.randomised import Randomised
from predthresh_jax._problem.problem import Problem, spec_of
from predthresh_jax._problem.samples.stratified import Stratified
from predthresh_jax._problem.spec import Spec
from predthresh_jax._problem.welfare import payoffs_of
from predthresh_jax._states.states import States
from predthresh_jax.kernels._partitions import Alone, Groups, Partitions, Steps

RECIPE_NAMES = (
    *("predictor", "thresholds", "covariates", "slope", "intercept", "shares", "sizes"),
    *("lower", "upper", "increasing"),
)
_OPTIONAL = ("max_step", "mean", "sparse")  # restrictions on the states, stored only if they are given
_PLAIN = {name_of(each): each for each in (Cell(), Marginal(), Isotonic(), Logit("likelihood"), EmpiricalWelfare())}
_SUBJECTS = {
    Cell: "the cell's own frequency",
    Marginal: "the pooled frequency",
    Isotonic: "the isotonic fit",
    Logit: "logistic regression",
    Kernel: "an average over nearby cells",
    PosteriorMean: "the posterior mean under a least favourable prior",
}


class Recipe(NamedTuple):
    """A problem, a predictor and its thresholds, from which a rule can be rebuilt."""

    spec: Spec
    predictor: Predictor
    thresholds: np.ndarray  # [cells]

    @property
    def summary(self) -> str:
        if isinstance(self.predictor, EmpiricalWelfare):
            return "treats the allowed set of cells with the greatest estimated welfare"
        if isinstance(self.predictor, Randomised):
            return f"gives B with a chance that rises with {_SUBJECTS[type(self.predictor.predictor)]}"
        return f"compares {_SUBJECTS[type(self.predictor)]} with a threshold"

    def reasons(self, predictions: np.ndarray, treated: np.ndarray) -> list[str]:
        """A sentence for each cell that explains its treatment, given one sample's predictions and chances of B."""
        if isinstance(self.predictor, EmpiricalWelfare):
            best = f"the allowed set with the greatest estimated welfare, which has {treated.sum():,.0f} of the cells"
            return [f"B, since it is in {best}" if is_in else f"A, since it is not in {best}" for is_in in treated]
        if isinstance(self.predictor, Randomised):
            subject = _SUBJECTS[type(self.predictor.predictor)]
            return [
                f"B with probability {chance:.3g}, since {subject} puts its risk at {percent(risk)}"
                for risk, chance in zip(predictions, treated, strict=True)
            ]
        subject = _SUBJECTS[type(self.predictor)]
        return [
            f"{'B' if is_above else 'A'}, since {subject} puts its risk at {percent(risk)}, which is "
            f"{'above' if is_above else 'not above'} {percent(threshold)}"
            for risk, threshold, is_above in zip(predictions, self.thresholds, treated, strict=True)
        ]

    def arrays(self) -> dict[str, np.ndarray]:
        """The rule as arrays for a file, without `near_logit`, `missing` and `shift`, which no predictor reads."""
        spec = self.spec
        states = self.spec.states
        assert isinstance(states, States)
        predictor = self.predictor.predictor if isinstance(self.predictor, Randomised) else self.predictor
        stored = {
            "predictor": name_of(predictor),
            "widths": widths_of(self.predictor),
            "thresholds": self.thresholds,
            "covariates": spec.oriented.reshape(spec.covariates.shape),
            "slope": spec.stakes.slope,
            "intercept": spec.stakes.intercept[:, 0],
            "shares": spec.shares,
            "sizes": spec.fit_weights.astype(int),
            **{name: getattr(states, name) for name in ("lower", "upper", *_OPTIONAL)},
            "increasing": spec.increasing,
            **_parameters(predictor),
        }
        return {name: np.asarray(value) for name, value in stored.items() if value is not None}


def _parameters(predictor: Predictor) -> dict[str, object]:
    if isinstance(predictor, Kernel):
        return {"weights": predictor.weights}
    if not isinstance(predictor, PosteriorMean):
        return {}
    partitions, risks, sampled, chances = predictor.prior
    stored: dict[str, object] = {"risks": risks, "sampled": sampled, "chances": chances}
    if isinstance(partitions, Steps):
        stored["places"] = partitions.places
    if isinstance(partitions, Groups):
        stored["groups"] = partitions.groups_in(np.arange(len(risks)))
    return stored


def _stored_prior(stored: Mapping[str, np.ndarray], cells: int) -> Prior:
    partitions: Partitions = Alone(np.arange(cells))
    expected = (1, cells)  # the numbers of partitions and of groups in each
    if "places" in stored:
        partitions = Steps.along(checks.per_cell("places", stored["places"], cells))
        expected = (cells + 1, 2)
    if "groups" in stored:
        partitions = Groups.numbered(stored["groups"].reshape(-1, cells))
        expected = (len(partitions.members), partitions.members.shape[1] + 1)
    risks, sampled, chances = (
        checks.in_range(name, stored[name], max_axes=None) for name in ("risks", "sampled", "chances")
    )
    if risks.shape[::2] != expected or sampled.shape != risks.shape or chances.shape != risks.shape[:2]:
        raise ValueError("the arrays of its prior do not match")
    return Prior(partitions, risks, sampled, chances)


def stored_recipe(stored: Mapping[str, np.ndarray]) -> Recipe:
    """Rebuild a rule's problem, predictor and thresholds from a file's arrays.

    It raises a `ValueError` or a `KeyError` if the arrays are inconsistent.
    """
    restrictions = {name: stored[name].item() for name in ("increasing", *_OPTIONAL) if name in stored}
    states = States(lower=stored["lower"], upper=stored["upper"], **restrictions)
    welfare = payoffs_of(stored["slope"], stored["intercept"])
    spec = spec_of(Problem(stored["covariates"], welfare, stored["shares"], states, Stratified(stored["sizes"])))
    name = str(stored["predictor"])
    if name == "kernel":
        predictor: Predictor = Kernel(stored["weights"])
    elif name == "posterior mean":
        predictor = PosteriorMean(_stored_prior(stored, spec.cells))
    else:
        predictor = _PLAIN[name]
    if "widths" in stored:  # a randomised threshold is the middle of a ramp, and may lie outside [0, 1]
        thresholds = checks.per_cell("thresholds", checks.numeric("thresholds", stored["thresholds"]), spec.cells)
        return Recipe(spec, Randomised(predictor, stored["widths"]), thresholds)
    return Recipe(spec, predictor, spec.checked_thresholds(stored["thresholds"]))
