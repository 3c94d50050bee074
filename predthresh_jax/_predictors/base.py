"""The interface that the solvers need from a predictor."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from jax import Array
from jax.tree_util import Partial

from predthresh_jax._common import checks
from predthresh_jax._predictors.blocks import Block
from predthresh_jax._predictors.set_class import SetClass
from predthresh_jax._predictors.tracing import Snapshot
from predthresh_jax._problem.spec import Spec
from predthresh_jax._types import PyTree
from predthresh_jax.kernels._arrays import namespace
from predthresh_jax.kernels._dice import Dice

_SLOW = 10  # linear fits: a model that costs more counts as slow
_HOST_COST = 200_000  # linear fits, or about 2 ms. Work is planned by this and not by the clock, so a seed fixes it.


class HostFit(NamedTuple):
    """The result of fitting a model to one sample outside JAX: the predicted risks, and what went wrong."""

    risks: np.ndarray  # [cells]
    converged: bool = True
    error: str | None = None  # why the model could not be fitted, so that the risks are the pooled frequency
    has_unused_threshold: bool = False  # whether the model's `predict` uses its own threshold, which `risks` ignores


def _untraceable(frequencies: Array, weights: Array) -> Array:
    raise TypeError("A model on the host cannot run in a JAX program.")


class HostModel(NamedTuple):
    """A predictor that JAX cannot trace, and that is fitted to a row for each person and not just to the counts.

    An *order* is an integer that seeds both the shuffling of those rows and the model. A negative one sorts the rows.
    """

    # From the frequencies and weights of samples, [samples, 2, cells], and an order for each.
    fit: Callable[[np.ndarray, Sequence[int]], list[HostFit]]
    max_seconds: float  # the longest that one call's fits may take

    def as_model(self) -> "Model":
        return Model(Partial(_untraceable), _HOST_COST, host=self)


class SetChoice(NamedTuple):
    """Describes a rule that treats the set of cells in `sets` that maximizes Σ weight × (frequency − threshold)."""

    sets: SetClass
    weights: np.ndarray  # [cells], which sum to 1 at most


class Curve(NamedTuple):
    """Describes a model that is the best fit of link⁻¹(a + b x) in one covariate x, under `loss`."""

    covariate: np.ndarray  # [cells]
    link: Literal["identity", "logit"]
    loss: Literal["square", "likelihood"]


class Model(NamedTuple):
    """A predictor bound to a problem. Only `fit` is needed. The rest lets the solvers go faster or prove more."""

    # From frequencies [cells, batch] and weights [cells, batch or 1] to predictions [cells, batch], or to those
    # and whether each fit converged. Its arrays are traced, so problems of one shape share a compiled program.
    fit: Partial
    cost: int = 1  # the time of one fit, in linear fits
    affine: bool = False  # if it is affine in the frequencies, for fixed weights. `fit` must then map NumPy to NumPy.
    own_frequency: bool = False  # whether a cell with observations is predicted by its own frequency
    rules: np.ndarray | None = None  # [rules, cells], if it picks the row of zeros and ones with the fewest errors
    blocks: tuple[Block, ...] = ()  # if it predicts 1 where a cell's own count reaches a cutoff, and otherwise 0
    averages: np.ndarray | None = None  # [cells, cells], if it is `Kernel` with these weights
    choice: SetChoice | None = None  # if, at any threshold that all cells share, it treats the best set of a class
    own_thresholds: np.ndarray | None = None  # [cells], if it predicts 0 or 1. `averages` and `choice` use them.
    errs_by_noise: bool = False  # whether its errors come from sampling noise, and not from a misspecified form
    link: Literal["identity", "logit"] | None = None  # if it is near a regression on the covariates with this link
    is_regression: bool = False  # if it is exactly that regression, by least squares (identity) or likelihood (logit)
    needs_float64: bool = False  # whether float32 deserves a warning
    host: HostModel | None = None  # if it runs outside JAX, in place of `fit`
    snapshot: Snapshot | None = None  # the trace of a user's function
    calls_back: bool = False  # whether `fit` runs Python for each sample
    curve: Curve | None = None  # if it is the best fit of a curve in one covariate
    dice: Dice | None = None  # the randomisation of decisions near the threshold, if any
    takes_seeds: bool = False  # whether `fit` draws random numbers, and so also takes seeds [2, batch]

    @property
    def likely_cost(self) -> float:
        """The time of one fit, in linear fits, including the estimate from the trace of a user's function."""
        return max(self.cost, self.snapshot.cost if self.snapshot else 0)

    @property
    def is_slow(self) -> bool:
        return self.cost > _SLOW

    @property
    def needs_host(self) -> bool:
        """Whether the model's fits run Python on the host, and so take milliseconds each whatever the device."""
        return self.host is not None or self.calls_back

    def on_host(self, frequencies: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """An affine model's predictions, in NumPy and so in float64."""
        result = self.fit(frequencies, weights)
        predictions = result[0] if isinstance(result, tuple) else result
        if not isinstance(predictions, np.ndarray):  # JAX may have rounded them to float32, which a proof cannot allow
            raise TypeError("A model with affine=True must return NumPy arrays for NumPy arrays. Use namespace().")
        return predictions


class Tuning(NamedTuple):
    """A predictor's tunable parameters and its fit as a function of them, for a gradient search."""

    params: PyTree
    fit: Partial  # like `Model.fit`, with the parameters as a first argument
    predictor: Callable[[PyTree], "Predictor"]  # makes the predictor that has the given parameters
    dice: Partial | None = None  # from the parameters to its `Dice`, if it randomises


class Predictor(checks.Described, ABC):
    """A function φ from a sample to each cell's estimated risk."""

    @property
    def _reads_welfare(self) -> bool:
        """Whether the predictions depend on the problem's welfare."""
        return False

    @abstractmethod
    def _bind(self, spec: Spec) -> Model: ...

    def _name(self) -> str:
        return type(self).__name__.lower()

    def _check_for_users(self) -> None:  # noqa: B027
        """Raise an error if this predictor is internal to the solvers, so that a user may not pass it."""

    def _tuning(self, spec: Spec) -> Tuning | None:
        return None

    def _widths(self) -> np.ndarray | None:
        """The width of the randomisation about the threshold, as one number or one a cell, or None if it has none."""
        return None


# Users see no methods on a predictor, so the other folders ask through these.


def model_of(predictor: Predictor, spec: Spec) -> Model:
    """Bind a predictor to a problem. Call it in the scope of the precision that the model will run in."""
    return predictor._bind(spec)


def name_of(predictor: Predictor) -> str:
    return predictor._name()


def reads_welfare(predictor: Predictor) -> bool:
    return predictor._reads_welfare


def widths_of(predictor: Predictor) -> np.ndarray | None:
    return predictor._widths()


def tuning_of(predictor: Predictor, spec: Spec) -> Tuning | None:
    return predictor._tuning(spec)


def run(fit: Partial, frequencies: Array, weights: Array, seeds: Array | None = None) -> tuple[Array, Array]:
    """Call a model's `fit`, and return the predictions `[cells, batch]` and whether each fit converged.

    Pass `seeds` only for a model that takes them.
    """
    result = fit(frequencies, weights) if seeds is None else fit(frequencies, weights, seeds)
    return result if isinstance(result, tuple) else (result, namespace(result).ones(result.shape[1], bool))
