"""A user's own function as a predictor."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from predthresh_jax._errors import InputError
from predthresh_jax._problem import checks
from predthresh_jax._problem.predictors.base import Model, Predictor, Tuning
from predthresh_jax._problem.predictors.tracing import Snapshot, snapshot
from predthresh_jax._problem.rounding import as_meant
from predthresh_jax._problem.rules import Rule
from predthresh_jax._problem.spec import Spec
from predthresh_jax._types import PyTree

PredictorLike: TypeAlias = Predictor | Callable[[Array, Array, Array], ArrayLike]

_COST = 10  # linear fits: a guess, since a function does not say


@dataclass(frozen=True)
class _Batched:
    """A user's function of one sample, vmapped."""

    function: Snapshot

    def __call__(self, params: tuple, covariates: Array, frequencies: Array, weights: Array) -> Array:
        def one(f: Array, w: Array) -> Array:
            return self.function(f, w, covariates, *jax.tree.leaves(params)).astype(f.dtype)

        shared = weights.shape[1] == 1
        return jax.vmap(one, (1, None if shared else 1), 1)(frequencies, weights[:, 0] if shared else weights)


def _snapshot_of(function: Callable, params: tuple, covariates: np.ndarray) -> Snapshot:
    leaves, structure = jax.tree.flatten(params)

    def predict(frequencies: Array, weights: Array, covariates: Array, *leaves: Array) -> Array:
        predictions = jnp.asarray(function(*jax.tree.unflatten(structure, leaves), frequencies, weights, covariates))
        if predictions.shape != frequencies.shape:
            raise InputError(
                f"The predictor returned shape {predictions.shape}; it must give one prediction a cell, "
                f"{frequencies.shape}."
            )
        return predictions

    sample = np.ones(len(covariates))
    try:
        return snapshot(predict, [sample, sample, covariates, *leaves])
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            "The predictor cannot be traced by JAX. Write it with jax.numpy, and with jnp.where in place "
            f"of if ({type(error).__name__}). Or put NumPy code in a scikit-learn estimator, and pass Estimator(model)."
        ) from error


def _model(function: Callable, params: tuple, spec: Spec) -> Model:
    traced = _snapshot_of(function, params, spec.covariates)
    return Model(Partial(_Batched(traced), params, spec.covariates), _COST, snapshot=traced)


def _with_params(template: Partial, params: PyTree, frequencies: Array, weights: Array) -> Array:
    return template.func((params,), *template.args[1:], frequencies, weights)


def _name_of_function(function: Callable) -> str:
    return getattr(function, "__name__", type(function).__name__)


@dataclass(frozen=True, eq=False, repr=False)
class Parametric(Predictor):
    """Your own JAX function with parameters, a member of the class Φ of problem 16. `search_jointly` tunes them.

    A function without parameters needs no wrapper: pass it as the predictor.

    Args:
        function: From `(params, frequencies, weights, covariates)` of one sample to predictions `[cells]`.
        params: Any pytree of numbers.

    Example:
        >>> import predthresh_jax as pt
        >>> def shrunk(pull, frequencies, weights, covariates):
        ...     return (1 - pull) * frequencies + pull * 0.5
        >>> pt.predict(pt.Problem([0, 1], welfare=0.5), pt.Parametric(shrunk, 0.5), [0, 1]).tolist()
        [0.25, 0.75]
    """

    function: Callable[[PyTree, Array, Array, Array], ArrayLike]
    params: PyTree

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"function is {checks.show(self.function)}; it must be callable.")
        checks.assign(self, params=jax.tree.map(lambda leaf: checks.frozen(as_meant(leaf), None), self.params))

    def _bind(self, spec: Spec) -> Model:
        return _model(self.function, (self.params,), spec)

    def _name(self) -> str:
        return _name_of_function(self.function)

    def _tuning(self, spec: Spec) -> Tuning:
        params = jax.tree.map(lambda leaf: leaf.astype(float), self.params)
        fit = Partial(_with_params, _model(self.function, (params,), spec).fit)
        return Tuning(params, fit, lambda tuned: replace(self, params=tuned))


@dataclass(frozen=True, eq=False, repr=False)
class _Function(Predictor):
    function: Callable

    def _bind(self, spec: Spec) -> Model:
        return _model(self.function, (), spec)

    def _name(self) -> str:
        return _name_of_function(self.function)

    def __repr__(self) -> str:
        return self._name()


def checked_predictor(predictor: PredictorLike) -> Predictor:
    if isinstance(predictor, Predictor):
        predictor._check_for_users()
        return predictor
    if isinstance(predictor, Rule):
        raise InputError('predictor is a rule for the grid. Use optimal_rule(problem, over="set").deterministic.')
    if isinstance(predictor, type):
        raise InputError(f"predictor is the class {predictor.__name__}; write {predictor.__name__}().")
    if hasattr(predictor, "fit") and not callable(predictor):
        raise InputError(f"predictor is {checks.show(predictor)}; pass a scikit-learn model as Estimator(model).")
    if callable(predictor):
        return _Function(predictor)
    raise InputError(
        f"predictor is {checks.show(predictor)}; it must be a predictor such as Logit(), or a JAX function "
        "of (frequencies, weights, covariates)."
    )
