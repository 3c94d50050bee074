"""What the engine needs of any predictor, and how a user's own function becomes one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from predthresh_jax._errors import InputError
from predthresh_jax._problem import checks
from predthresh_jax._problem.problem import Problem
from predthresh_jax._problem.rounding import as_meant
from predthresh_jax._problem.tracing import Snapshot, snapshot
from predthresh_jax.kernels._arrays import namespace


class Model(NamedTuple):
    """A predictor bound to a problem."""

    # (frequencies, weights) to predictions, or to (predictions, converged), all with the batch last. Its
    # function is static and its arrays are traced, so problems of one shape share a compiled program.
    fit: Partial
    cost: int = 1  # the time of one fit, in linear fits
    affine: bool = False  # in the frequencies, when the weights are fixed.
    rules: np.ndarray | None = None  # a classifier's
    needs_float64: bool = False
    snapshot: Snapshot | None = None  # of a user's function

    def on_host(self, frequencies: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """An affine model's predictions, in NumPy and so in float64."""
        result = self.fit(frequencies, weights)
        return result[0] if isinstance(result, tuple) else result


def run(fit: Partial, frequencies: Array, weights: Array) -> tuple[Array, Array]:
    """Predictions `[cells, batch]`, and whether each fit converged."""
    result = fit(frequencies, weights)
    return result if isinstance(result, tuple) else (result, namespace(result).ones(result.shape[1], bool))


class Predictor(checks.Described):
    def _bind(self, problem: Problem) -> Model:
        """Call it in the scope of the precision that the model will run in."""
        raise NotImplementedError

    def _name(self) -> str:
        return type(self).__name__.lower()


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
            f"of if ({type(error).__name__})."
        ) from error


@dataclass(frozen=True, eq=False, repr=False)
class Parametric(Predictor):
    """Your own `function(params, frequencies, weights, covariates)`, with a pytree of `params`.

    `search_jointly` tunes the params. A function without params needs no wrapper: pass it as the predictor.
    """

    function: Callable
    params: Any

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"function is {checks.show(self.function)}; it must be callable.")
        checks.assign(self, params=jax.tree.map(lambda leaf: checks.frozen(as_meant(leaf), None), self.params))

    def _arrays(self) -> tuple:
        return (self.params,)

    def _bind(self, problem: Problem) -> Model:
        function = _snapshot_of(self.function, self._arrays(), problem.covariates)
        fit = Partial(_Batched(function), self._arrays(), problem.covariates)
        return Model(fit, cost=10, snapshot=function)

    def _name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)


class _Function(Parametric):
    def _arrays(self) -> tuple:
        return ()

    def __repr__(self) -> str:
        return self._name()


def checked_predictor(predictor: Any) -> Predictor:
    if isinstance(predictor, Predictor):
        return predictor
    if isinstance(predictor, type):
        raise InputError(f"predictor is the class {predictor.__name__}; write {predictor.__name__}().")
    if callable(predictor):
        return _Function(predictor, None)
    raise InputError(
        f"predictor is {checks.show(predictor)}; it must be a predictor such as Logit(), or a JAX function "
        "of (frequencies, weights, covariates)."
    )
