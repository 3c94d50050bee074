"""A user's own function as a predictor."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from predthresh_jax._common import checks
from predthresh_jax._errors import InputError
from predthresh_jax._predictors.base import Model, Predictor, Tuning
from predthresh_jax._predictors.parameters import Parameters, floating, frozen_leaves
from predthresh_jax._predictors.tracing import snapshot
from predthresh_jax._problem.spec import Spec
from predthresh_jax._types import PyTree
from predthresh_jax.kernels._seeds import key_of, needs_key
from predthresh_jax.kernels._smooth import can_take


class _NeedsKey(Protocol):
    def __call__(self, frequencies: Array, weights: Array, /, *, key: Array) -> ArrayLike: ...


class _NeedsCovariatesAndKey(Protocol):
    def __call__(self, frequencies: Array, weights: Array, covariates: Array, /, *, key: Array) -> ArrayLike: ...


_Deterministic: TypeAlias = Callable[[Array, Array, Array], ArrayLike] | Callable[[Array, Array], ArrayLike]
PredictorLike: TypeAlias = Predictor | _Deterministic | _NeedsKey | _NeedsCovariatesAndKey

_COST = 10  # the assumed cost of a user's function, in linear fits, since it does not state one


@dataclass(frozen=True)
class _Batched:
    """Applies a function of one sample to a batch of samples `[cells, batch]`, by `vmap`.

    The function takes the frequencies, the weights, the covariates, the arrays of its parameters and any seed.
    """

    function: Callable

    def __call__(
        self, arrays: list[Array], covariates: Array, frequencies: Array, weights: Array, *seeds: Array
    ) -> Array:
        def one(f: Array, w: Array, seed: tuple[Array, ...]) -> Array:
            return self.function(f, w, covariates, *arrays, *seed).astype(f.dtype)

        shared = weights.shape[1] == 1
        return jax.vmap(one, (1, None if shared else 1, 1), 1)(frequencies, weights[:, 0] if shared else weights, seeds)


def _of_arrays(function: Callable, params: Parameters) -> Callable:
    """Wrap a user's function as one of plain arrays, `(frequencies, weights, covariates, *arrays)`, with checks.

    The arrays are the traced leaves of `params`, whose tree is the tuple of the arguments that come before the sample.
    If the function needs a key, a seed comes after them.
    """
    first = len(params.tree)
    is_random = needs_key(function)
    takes_covariates = can_take(function, first + 3)
    if not takes_covariates and not can_take(function, first + 2):
        expected = "params, " * first + "frequencies, weights"
        raise InputError(
            f"The predictor {_name_of_function(function)} takes {inspect.signature(function)}. It must take "
            f"({expected}, covariates), or ({expected})."
        )

    def predict(frequencies: Array, weights: Array, covariates: Array, *arrays: Array) -> Array:
        sample = (frequencies, weights, covariates) if takes_covariates else (frequencies, weights)
        keywords = {"key": key_of(arrays[-1])} if is_random else {}
        arguments = params.with_arrays(arrays[:-1] if is_random else arrays)
        predictions = jnp.asarray(function(*arguments, *sample, **keywords))
        if predictions.shape != frequencies.shape:
            raise InputError(
                f"The predictor returned shape {predictions.shape}; it must give one prediction a cell, "
                f"{frequencies.shape}."
            )
        return predictions

    return predict


def _traced(function: Callable, params: Parameters, spec: Spec) -> Model:
    sample = np.ones(spec.cells)
    seed = [np.zeros(2, np.uint32)] if needs_key(function) else []
    try:
        traced = snapshot(_of_arrays(function, params), [sample, sample, spec.covariates, *params.arrays, *seed])
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            "The predictor cannot be traced by JAX. Write it with jax.numpy, and with jnp.where in place "
            f"of if ({type(error).__name__}). Or put NumPy code in a scikit-learn estimator, and pass Estimator(model)."
        ) from error
    fit = Partial(_Batched(traced), params.arrays, spec.covariates)
    return Model(fit, _COST, snapshot=traced, calls_back=traced.calls_back, takes_seeds=bool(seed))


def _model(function: Callable, params: tuple, spec: Spec) -> Model:
    """Trace a user's function into a model. Python ints in `params` are traced if possible, to share one program."""
    with_ints = Parameters.of(params, traces_ints=True)
    without_ints = Parameters.of(params, traces_ints=False)
    if with_ints.traced != without_ints.traced:
        with suppress(TypeError, ValueError):
            return _traced(function, with_ints, spec)
    return _traced(function, without_ints, spec)


def _with_tuned(template: Partial, arrays: list[Array], *samples: Array) -> Array:
    """Call the fit `template` with `arrays` in place of the parameter arrays that it holds."""
    return template.func(arrays, *template.args[1:], *samples)


def _name_of_function(function: Callable) -> str:
    return getattr(function, "__name__", type(function).__name__)


@dataclass(frozen=True, eq=False, repr=False)
class Parametric(Predictor):
    """Your own JAX function with parameters, a member of the class Φ of problem 16. `search_jointly` tunes them.

    A function without parameters needs no wrapper: pass it as the predictor.

    Args:
        function: From `(params, frequencies, weights, covariates)` of one sample to predictions `[cells]`. It may leave
            out `covariates`. If it has a keyword-only `key` with no default, each sample gets a fresh random key.
        params: Any pytree, such as an Equinox module or a Flax state. Only its floats and floating arrays are tuned.

    Examples:
        >>> import predthresh_jax as pt
        >>> def shrunk(pull, frequencies, weights, covariates):
        ...     return (1 - pull) * frequencies + pull * 0.5
        >>> pt.predict(pt.Problem([0, 1], welfare=0.5), pt.Parametric(shrunk, 0.5), [0, 1]).tolist()
        [0.25, 0.75]
    """

    function: Callable[..., ArrayLike]
    params: PyTree

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"function is {checks.show(self.function)}; it must be callable.")
        checks.assign(self, params=frozen_leaves(self.params))

    def _bind(self, spec: Spec) -> Model:
        return _model(self.function, (self.params,), spec)

    def _name(self) -> str:
        return _name_of_function(self.function)

    def _tuning(self, spec: Spec) -> Tuning | None:
        params = floating((self.params,))
        if not params.traced:
            return None
        fit = Partial(_with_tuned, _traced(self.function, params, spec).fit)
        return Tuning(params.arrays, fit, lambda tuned: replace(self, params=params.with_arrays(tuned)[0]))


@dataclass(frozen=True, eq=False, repr=False)
class _Function(Predictor):
    function: Callable

    def _bind(self, spec: Spec) -> Model:
        return _model(self.function, (), spec)

    def _name(self) -> str:
        return _name_of_function(self.function)

    def __repr__(self) -> str:
        return self._name()


def pure_model_of(predictor: Predictor, spec: Spec) -> Model:
    """Bind a predictor to a problem as a pure JAX function that runs in any precision.

    A user's function is called directly, and not through a stored trace.
    """
    if isinstance(predictor, Parametric | _Function):
        params = Parameters.of((predictor.params,) if isinstance(predictor, Parametric) else (), traces_ints=False)
        fit = Partial(_Batched(_of_arrays(predictor.function, params)), params.arrays, spec.covariates)
        return Model(fit, _COST, takes_seeds=needs_key(predictor.function))
    model = predictor._bind(spec)
    if model.host:
        raise InputError("predictor is an Estimator, which runs on the host and cannot be a JAX function.")
    if model.dice is not None and model.dice.thresholds is not None:
        raise InputError("predictor is a rule that randomises. Use the deterministic version of the optimal rule.")
    return model


def checked_predictor(predictor: PredictorLike) -> Predictor:
    if isinstance(predictor, Predictor):
        predictor._check_for_users()
        return predictor
    if hasattr(predictor, "probabilities") and hasattr(predictor, "sizes"):  # a `Rule`, which is callable too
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
