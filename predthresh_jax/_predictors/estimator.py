"""A scikit-learn model as a predictor. It runs on the host, and scikit-learn is imported only when one is used."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from predthresh_jax._common import checks
from predthresh_jax._errors import InputError
from predthresh_jax._predictors.base import HostModel, Model, Predictor
from predthresh_jax._problem.spec import Spec


@dataclass(frozen=True, eq=False, repr=False)
class Estimator(Predictor):
    """A scikit-learn model or pipeline, cloned and fitted to each sample with one row a person: a φ of problem 16.

    People arrive in random order. If that order or a seed matters to the model, as it does to neighbours, forests and
    cross-validation, the result averages over it and is simulated. Otherwise each sample is fitted once, and the result
    is exact. A sample that the model cannot fit gets the pooled frequency, and a note gives the chance of that.

    Args:
        model: The unfitted model, or a `FrozenEstimator`. Its `predict_proba` is used, unless it has none or is one of
            scikit-learn's classifiers with a threshold of their own. The limit needs `sample_weight`.
        seed: The seed of the orders, and of what the model draws where its `random_state` is None.
        max_seconds: A call whose fits would take longer is refused at once.

    Examples:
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
        seed = checks.count("seed", self.seed, 0)
        seconds = checks.positive("max_seconds", self.max_seconds)
        checks.assign(self, seed=seed, max_seconds=seconds)

    def _bind(self, spec: Spec) -> Model:
        from predthresh_jax._predictors.sklearn_fits import Fitting

        fitting = Fitting(self.model, self.seed, spec.columns if spec.frame is None else spec.frame)
        is_limit = spec.sample is None
        if is_limit and not fitting.takes_weights:
            raise InputError(
                f"sample is None, but the limit has no people to make rows of, and {self._name()} cannot be fitted to "
                "weighted rows as if they were people. Give a sample, such as Stratified(10)."
            )
        return HostModel(partial(fitting.to_each, is_limit), self.max_seconds).as_model()

    def _name(self) -> str:
        return type(self.model).__name__
