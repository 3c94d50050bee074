"""Look inside a scikit-learn model: what its output means, and which of its parts take weights."""

from typing import Any

import numpy as np
from sklearn.ensemble import BaseEnsemble
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import FixedThresholdClassifier, TunedThresholdClassifierCV
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from predthresh_jax._common.rounding import as_computed
from predthresh_jax._errors import InputError

_ROW_COUNTS = {"min_samples_leaf": 1, "min_samples_split": 2}  # parameters that count rows, and their no-op values
_EVEN_ODDS = 1e-6  # a probability this near one half may be given either class


def _last_part(fitted: Any) -> Any:
    """The final estimator, whose `predict` is the whole model's, inside any pipeline, search or frozen wrapper."""
    if isinstance(fitted, FrozenEstimator):
        return _last_part(fitted.estimator)
    if isinstance(fitted, Pipeline):
        return _last_part(fitted[-1])
    if hasattr(fitted, "best_estimator_"):
        return _last_part(fitted.best_estimator_)
    return fitted


def _predicted(fitted: Any, covariates: Any) -> np.ndarray:
    """A regression's values, or 1 where a classifier gives its second class, which is the event."""
    predictions = np.ravel(fitted.predict(covariates))
    return predictions == fitted.classes_[1] if hasattr(fitted, "classes_") else predictions


def output_of(fitted: Any, covariates: Any) -> np.ndarray:
    """A fitted model's estimated risks `[cells]`, from `predict_proba`.

    A model without that method, or one of scikit-learn's threshold classifiers, gives its `predict` instead.
    """
    classes = getattr(fitted, "classes_", (0, 1))
    if len(classes) > 2:
        raise InputError(f"it has {len(classes)} classes, and outcomes have two")
    if len(classes) == 1:
        return np.full(len(covariates), float(classes[0]))
    decides = isinstance(_last_part(fitted), FixedThresholdClassifier | TunedThresholdClassifierCV)
    if decides or not hasattr(fitted, "predict_proba"):
        return as_computed(_predicted(fitted, covariates))
    return as_computed(np.asarray(fitted.predict_proba(covariates))[:, 1])


def has_unused_threshold(fitted: Any, covariates: Any, risks: np.ndarray) -> bool:
    """Whether a model from outside scikit-learn has its own threshold, so that `predict` differs from risks > 0.5."""
    is_known = type(_last_part(fitted)).__module__.startswith("sklearn.")
    if is_known or not hasattr(fitted, "predict_proba") or not hasattr(fitted, "predict"):
        return False
    if len(getattr(fitted, "classes_", (0, 1))) == 1:
        return False
    decisions = _predicted(fitted, covariates)
    differs = (decisions != (risks > 0.5)) & (np.abs(risks - 0.5) > _EVEN_ODDS)
    return bool(np.isin(decisions, (0, 1)).all() and differs.any())


def _steps(model: Any, prefix: str = "") -> dict[str, Any]:
    """The steps of a pipeline, or else the model itself, keyed by the prefix of their arguments to `fit`."""
    if not isinstance(model, Pipeline):
        return {prefix: model} if hasattr(model, "fit") else {}
    return {path: part for name, step in model.steps for path, part in _steps(step, f"{prefix}{name}__").items()}


def weight_keywords(model: Any) -> list[str]:
    """The arguments of `fit` that hand weights to each step that takes them."""
    steps = _steps(model)
    return [f"{prefix}sample_weight" for prefix, step in steps.items() if has_fit_parameter(step, "sample_weight")]


def is_known_to_count_rows(model: Any) -> bool:
    """Whether a step of the model is an ensemble or needs a minimum number of rows, so weights cannot replace rows.

    An ensemble may resample the rows, which a small trial fit may not show.
    """
    for step in _steps(model).values():
        if isinstance(step, FrozenEstimator):
            continue
        if isinstance(step, BaseEnsemble):
            return True
        if any(getattr(step, name, least) != least for name, least in _ROW_COUNTS.items()):
            return True
    return False
