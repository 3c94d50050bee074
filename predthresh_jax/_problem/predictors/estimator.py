"""A scikit-learn model as a predictor. It runs on the host, and scikit-learn is imported only here."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial

from predthresh_jax._errors import InputError
from predthresh_jax._problem import checks
from predthresh_jax._problem.predictors.base import Model, Predictor
from predthresh_jax._problem.spec import Spec

_COST = 200_000  # linear fits, or about 2 ms. Work is planned by this and not by the clock, so that a seed fixes it.
_LIMIT_PEOPLE = 1e9  # whom the weighted rows stand for in the limit, so that a fixed penalty fades
_TRIAL_PEOPLE = 600  # in the sample that is fitted both ways, to see whether weights stand for people
_SAME_FIT = 0.005  # the most that those predictions may differ, since solvers stop short
_WHOLE = 1e-6  # of a cell's size: a count nearer than this to a whole number is one, even from float32


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """A part of a model that has no seed, such as a shuffled split, draws from NumPy's global generator."""
    state = np.random.get_state()
    np.random.seed(seed)
    try:
        yield
    finally:
        np.random.set_state(state)


class _Fitting(NamedTuple):
    model: Any
    seed: int
    columns: np.ndarray

    def to_counts(self, counts: np.ndarray, as_weights: bool) -> tuple[np.ndarray, bool]:
        """The predictions from `counts[cells, 2]` of events and the rest, and whether the fit converged."""
        from sklearn.base import clone
        from sklearn.exceptions import ConvergenceWarning

        if not counts.sum(0).all():
            return np.full(len(counts), float(counts[:, 0].any())), True
        rows = np.flatnonzero(counts) if as_weights else np.repeat(np.arange(counts.size), counts.ravel().astype(int))
        weights = {"sample_weight": counts.ravel()[rows]} if as_weights else {}
        with _seeded(self.seed), warnings.catch_warnings(record=True) as caught:  # or thousands would repeat them
            warnings.simplefilter("always")
            try:
                (fitted := clone(self.model)).fit(self.columns[rows // 2], 1 - rows % 2, **weights)
                has_chances = hasattr(fitted, "predict_proba")
                found = fitted.predict_proba(self.columns)[:, 1] if has_chances else fitted.predict(self.columns)
            except ValueError as error:
                raise InputError(
                    f"model failed on the sample with {checks.show(counts[:, 0])} events among "
                    f"{checks.show(counts.sum(1))} people, and it must fit every possible one: {error}"
                ) from error
        return np.ravel(found).astype(float), not any(issubclass(each.category, ConvergenceWarning) for each in caught)

    def takes_weights(self) -> bool:
        """Whether a row's weight stands for that many people. Not if the model resamples rows, or counts them."""
        from sklearn.ensemble import BaseEnsemble
        from sklearn.utils.validation import has_fit_parameter

        if not has_fit_parameter(self.model, "sample_weight") or isinstance(self.model, BaseEnsemble):
            return False
        people, random = max(_TRIAL_PEOPLE // len(self.columns), 8), np.random.default_rng(0)
        events = random.binomial(people, random.uniform(0.1, 0.9, len(self.columns)))
        counts = np.column_stack([events, people - events]).astype(float)
        try:
            weighted = self.to_counts(counts, as_weights=True)[0]
        except InputError:
            return False
        return bool(np.abs(weighted - self.to_counts(counts, as_weights=False)[0]).max() <= _SAME_FIT)

    def to_sample(self, frequencies: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, bool]:
        counts = np.column_stack([frequencies * sizes, (1 - frequencies) * sizes])
        if (np.abs(counts - counts.round()) <= _WHOLE * sizes[:, None]).all():
            return self.to_counts(counts.round(), as_weights=False)
        if not self.takes_weights():
            raise InputError(
                f"frequencies is {checks.show(frequencies)}, which is no count of the cells' people, and "
                f"{type(self.model).__name__} cannot be fitted to weighted rows."
            )
        return self.to_counts(counts, as_weights=True)

    def to_population(self, risks: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, bool]:
        return self.to_counts(_LIMIT_PEOPLE * shares[:, None] * np.column_stack([risks, 1 - risks]), as_weights=True)


def _fit(fit_one: Callable, frequencies: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    predictions, converged = zip(*map(fit_one, frequencies.T, weights.T), strict=True)
    return np.array(predictions).T, np.array(converged)


@dataclass(frozen=True, eq=False, repr=False)
class Estimator(Predictor):
    """A scikit-learn model or pipeline, cloned and fitted to each sample with one row a person: a φ of problem 16.

    It uses `predict_proba`, or else `predict`. A sample with one outcome predicts that outcome. Where the samples can
    be listed each is fitted once, so the answer is exact. The limit needs `sample_weight` to act as people do.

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

        given = self.model.get_params()
        unseeded = [name for name in given if name.split("__")[-1] == "random_state" and given[name] is None]
        fitting = _Fitting(clone(self.model).set_params(**dict.fromkeys(unseeded, self.seed)), self.seed, spec.columns)
        if spec.sample is None and not fitting.takes_weights():
            raise InputError(
                f"sample is None, but the limit has no people to make rows of, and {self._name()} cannot be fitted to "
                "weighted rows as if they were people. Give a sample, such as Stratified(10)."
            )
        fit = Partial(_fit, fitting.to_population if spec.sample is None else fitting.to_sample)
        return Model(fit, _COST, host_seconds=self.max_seconds)

    def _name(self) -> str:
        return type(self.model).__name__
