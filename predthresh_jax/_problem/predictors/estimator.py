"""A scikit-learn model as a predictor. It runs on the host, and scikit-learn is imported only here."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax.tree_util import Partial

from predthresh_jax._errors import InputError
from predthresh_jax._problem import checks
from predthresh_jax._problem.predictors.base import Model, Predictor
from predthresh_jax._problem.spec import Spec

_COST = 200_000  # linear fits, or about 2 ms. Work is planned by this and not by the clock, so that a seed fixes it.
_LIMIT_PEOPLE = 1e9  # whom the weighted rows stand for in the limit, so that a fixed penalty fades
_WHOLE = 1e-6  # of a cell's size: a count nearer than this to a whole number is one, even from float32


def _takes_weights(model: Any) -> bool:
    """An ensemble may resample rows, which weights cannot stand for."""
    from sklearn.ensemble import BaseEnsemble
    from sklearn.utils.validation import has_fit_parameter

    return has_fit_parameter(model, "sample_weight") and not isinstance(model, BaseEnsemble)


def _fit_one(model: Any, columns: np.ndarray, frequencies: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, bool]:
    """One sample's predictions, and whether the fit converged."""
    from sklearn.base import clone
    from sklearn.exceptions import ConvergenceWarning

    counts = np.column_stack([frequencies * sizes, (1 - frequencies) * sizes])
    is_whole = sizes.sum() < _LIMIT_PEOPLE / 2 and (np.abs(counts - counts.round()) <= _WHOLE * sizes[:, None]).all()
    counts = counts.round() if is_whole else counts
    if not counts.sum(0).all():
        return np.full(len(sizes), float(counts[:, 0].any())), True
    if not is_whole and not _takes_weights(model):
        raise InputError(
            f"frequencies is {checks.show(frequencies)}, which is no count of the cells' people, and "
            f"{type(model).__name__} cannot be fitted to weighted rows."
        )
    rows = np.repeat(np.arange(counts.size), counts.ravel().astype(int)) if is_whole else np.flatnonzero(counts)
    with warnings.catch_warnings(record=True) as caught:  # or else each of thousands of fits would repeat them
        warnings.simplefilter("always")
        weights = {} if is_whole else {"sample_weight": counts.ravel()[rows]}
        try:
            (fitted := clone(model)).fit(columns[rows // 2], 1 - rows % 2, **weights)
            found = fitted.predict_proba(columns)[:, 1] if hasattr(fitted, "predict_proba") else fitted.predict(columns)
        except ValueError as error:
            raise InputError(
                f"model failed on the sample with {checks.show(counts[:, 0])} events among {checks.show(sizes)} "
                f"people, and it must fit every possible one: {error}"
            ) from error
    return np.ravel(found).astype(float), not any(issubclass(each.category, ConvergenceWarning) for each in caught)


def _fit(model: Any, columns: np.ndarray, people: float, frequencies: np.ndarray, weights: np.ndarray) -> tuple:
    found = [_fit_one(model, columns, f, people * w) for f, w in zip(frequencies.T, weights.T, strict=True)]
    return np.array([each for each, _ in found]).T, np.array([converged for _, converged in found])


@dataclass(frozen=True, eq=False, repr=False)
class Estimator(Predictor):
    """A scikit-learn model or pipeline, cloned and fitted to each sample with one row a person: a φ of problem 16.

    It uses `predict_proba`, or else `predict`. A sample with one outcome predicts that outcome. Where the samples can
    be listed each is fitted once, so the answer is exact. The limit needs a single model that takes `sample_weight`.

    Args:
        model: The unfitted model.
        seed: For each `random_state` of the model that is None. Results are those of the model with this seed.
        max_seconds: A call whose fits would take longer is refused at once.

    Example:
        >>> import predthresh_jax as pt
        >>> from sklearn.linear_model import LinearRegression
        >>> problem = pt.Problem([0, 1, 2], welfare=0.5, sample=pt.Stratified(10))
        >>> pt.predict(problem, pt.Estimator(LinearRegression()), [0.1, 0.5, 0.6]).round(6).tolist()
        [0.15, 0.4, 0.65]
    """

    model: Any
    seed: int = 0
    max_seconds: float = 3600.0

    def __post_init__(self) -> None:
        model = self.model
        if isinstance(model, type):
            raise InputError(f"model is the class {model.__name__}; write {model.__name__}().")
        if not hasattr(model, "fit") or not (hasattr(model, "predict_proba") or hasattr(model, "predict")):
            raise InputError(f"model is {checks.show(model)}; it needs fit, and predict_proba or predict.")
        if not hasattr(model, "get_params"):
            raise InputError(
                f"model is {checks.show(model)}; to be cloned it must extend scikit-learn's BaseEstimator."
            )
        seed, seconds = checks.count("seed", self.seed, 0), checks.positive("max_seconds", self.max_seconds)
        checks.assign(self, seed=seed, max_seconds=seconds)

    def _bind(self, spec: Spec) -> Model:
        from sklearn.base import clone

        if spec.sample is None and not _takes_weights(self.model):
            raise InputError(
                f"sample is None, but the limit has no people to make rows of, and {self._name()} cannot be fitted to "
                "weighted rows. Give a sample, such as Stratified(10)."
            )
        given = self.model.get_params()
        unseeded = [name for name in given if name.split("__")[-1] == "random_state" and given[name] is None]
        model = clone(self.model).set_params(**dict.fromkeys(unseeded, self.seed))
        fit = Partial(_fit, model, spec.columns, _LIMIT_PEOPLE if spec.sample is None else 1.0)
        return Model(fit, _COST, host_seconds=self.max_seconds)

    def _name(self) -> str:
        return type(self.model).__name__
