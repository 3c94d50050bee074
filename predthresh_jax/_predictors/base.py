"""What the solvers ask of a predictor."""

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

_SLOW = 10  # linear fits: a model that costs more is fitted by iteration
_HOST_COST = 200_000  # linear fits, or about 2 ms. Work is planned by this and not by the clock, so a seed fixes it.


class HostFit(NamedTuple):
    risks: np.ndarray  # [cells]
    converged: bool = True
    error: str | None = None  # why the model could not be fitted, so that the risks are the pooled frequency
    has_unused_threshold: bool = False


def _untraceable(frequencies: Array, weights: Array) -> Array:
    raise TypeError("A model on the host cannot run in a JAX program.")


class HostModel(NamedTuple):
    """A predictor that JAX cannot trace, and that sees people and not just their counts.

    An *order* is a number that fixes how a sample's people arrive, and what the model draws. A negative one sorts them.
    """

    # From the frequencies and weights of samples, [samples, 2, cells], and an order for each.
    fit: Callable[[np.ndarray, Sequence[int]], list[HostFit]]
    max_seconds: float  # that a call's fits may take

    def as_model(self) -> "Model":
        return Model(Partial(_untraceable), _HOST_COST, host=self)


class SetChoice(NamedTuple):
    """A rule that treats the set of a class with the greatest sum of weights × (frequency − threshold)."""

    sets: SetClass
    weights: np.ndarray  # [cells], which sum to 1 at most


class Curve(NamedTuple):
    """The best of all curves link⁻¹(a + b x) in one covariate, by this loss."""

    covariate: np.ndarray  # [cells]
    link: Literal["identity", "logit"]
    loss: Literal["square", "likelihood"]


class Model(NamedTuple):
    """A predictor bound to a problem. Only `fit` is needed. The rest lets the solvers go faster or prove more."""

    # From frequencies [cells, batch] and weights [cells, batch or 1] to predictions [cells, batch], or to those
    # and whether each fit converged. Its arrays are traced, so problems of one shape share a compiled program.
    fit: Partial
    cost: int = 1  # the time of one fit, in linear fits
    affine: bool = False  # in the frequencies, for fixed weights. `fit` must then map NumPy to NumPy too.
    own_frequency: bool = False  # whether a cell with observations is predicted by its own frequency
    rules: np.ndarray | None = None  # [rules, cells], if it picks the row of zeros and ones with the fewest errors
    blocks: tuple[Block, ...] = ()  # if it predicts 1 where a cell's own count reaches a cut, and otherwise 0
    averages: np.ndarray | None = None  # [cells, cells], if it is `Kernel` with these weights
    choice: SetChoice | None = None  # if it is that rule, at any threshold that all cells share
    own_thresholds: np.ndarray | None = None  # [cells], if it predicts 0 or 1. `averages` and `choice` use them.
    errs_by_noise: bool = False  # if it is right in every allowed state once the sample is large
    link: Literal["identity", "logit"] | None = None  # if it is near a regression on the covariates with this link
    is_regression: bool = False  # if it is that very regression, as least squares or likelihood fits it for the link
    needs_float64: bool = False  # whether float32 deserves a warning
    host: HostModel | None = None  # in place of `fit`
    snapshot: Snapshot | None = None  # of a user's function
    calls_back: bool = False  # whether `fit` runs Python for each sample
    curve: Curve | None = None  # if it is the best fit of such a curve
    dice: Dice | None = None  # if it randomises
    takes_seeds: bool = False  # whether `fit` draws random numbers, and so also takes seeds [2, batch]

    @property
    def likely_cost(self) -> float:
        """The time of one fit, in linear fits, counting the guess that the trace of a user's function gives."""
        return max(self.cost, self.snapshot.cost if self.snapshot else 0)

    @property
    def is_slow(self) -> bool:
        return self.cost > _SLOW

    @property
    def needs_host(self) -> bool:
        """Whether its fits take milliseconds each on the host, whatever the device."""
        return self.host is not None or self.calls_back

    def on_host(self, frequencies: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """An affine model's predictions, in NumPy and so in float64."""
        result = self.fit(frequencies, weights)
        predictions = result[0] if isinstance(result, tuple) else result
        if not isinstance(predictions, np.ndarray):  # JAX may have rounded them to float32, which a proof cannot allow
            raise TypeError("A model with affine=True must return NumPy arrays for NumPy arrays. Use namespace().")
        return predictions


class Tuning(NamedTuple):
    """A predictor's parameters, for a search by gradients."""

    params: PyTree
    fit: Partial  # as a model's, with the parameters as a first argument
    predictor: Callable[[PyTree], "Predictor"]  # with other parameters
    dice: Partial | None = None  # from the parameters to its `Dice`, if it randomises


class Predictor(checks.Described, ABC):
    """A function φ from a sample to each cell's estimated risk."""

    @property
    def _reads_welfare(self) -> bool:
        """Whether its predictions depend on the problem's welfare."""
        return False

    @abstractmethod
    def _bind(self, spec: Spec) -> Model: ...

    def _name(self) -> str:
        return type(self).__name__.lower()

    def _check_for_users(self) -> None:  # noqa: B027
        """Raise an error if only the solvers may use it."""

    def _tuning(self, spec: Spec) -> Tuning | None:
        return None

    def _widths(self) -> np.ndarray | None:
        """One number or one a cell, if it randomises about the threshold."""
        return None


# Users see no methods on a predictor, so the other folders ask through these.


def model_of(predictor: Predictor, spec: Spec) -> Model:
    """Call it in the scope of the precision that the model will run in."""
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
    """Predictions `[cells, batch]`, and whether each fit converged. Only a model that takes seeds gets any."""
    result = fit(frequencies, weights) if seeds is None else fit(frequencies, weights, seeds)
    return result if isinstance(result, tuple) else (result, namespace(result).ones(result.shape[1], bool))
