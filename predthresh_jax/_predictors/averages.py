"""Predictors that average the frequencies of some cells."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from predthresh_jax._common import checks
from predthresh_jax._errors import InputError
from predthresh_jax._predictors.base import Model, Predictor, Tuning
from predthresh_jax._problem.spec import Spec
from predthresh_jax._types import Numbers
from predthresh_jax.kernels._linear import MOST_DENSE_CELLS, fit_groups, fit_kernel, fit_own

_PRODUCTS_PER_FIT = 1 << 14  # multiplying by a matrix with this many entries is costed as one linear fit
_UNCACHED_PRODUCTS_PER_FIT = 1 << 10  # the same, for a kernel matrix too large for the CPU's cache
_LOG_WEIGHT_SPEED = 8.0  # in a search, log weights move this much faster than thresholds
_LEAST_WEIGHT = 0.01  # the fraction of a row's largest weight that is added, so that a search can raise a weight of 0


def _averaging(matrix: np.ndarray) -> Model:
    """The model that predicts weighted averages of the cells' frequencies, with the kernel `matrix[cells, cells]`."""
    fit = Partial(fit_kernel, np.asarray(matrix, float))
    per_fit = _PRODUCTS_PER_FIT if len(matrix) <= MOST_DENSE_CELLS else _UNCACHED_PRODUCTS_PER_FIT
    return Model(fit, cost=1 + matrix.size // per_fit, affine=True, averages=matrix)


def _pooling(groups: np.ndarray) -> Model:
    """The model that predicts the pooled frequency of the cells that have the same number in `groups[cells]`."""
    is_pooled = groups[:, None] == groups
    if len(groups) <= MOST_DENSE_CELLS:
        return _averaging(is_pooled)
    members = (np.unique(groups)[:, None] == groups).astype(float)
    cost = 1 + members.size // _PRODUCTS_PER_FIT
    return Model(Partial(fit_groups, members), cost, affine=True, averages=is_pooled)


@dataclass(frozen=True, repr=False)
class Cell(Predictor):
    """Each cell's own frequency, the correct model of section 3.1. An empty cell gets the pooled frequency.

    Examples:
        >>> import predthresh_jax as pt
        >>> problem = pt.Problem([0, 1, 2], welfare=0.5, sample=pt.Stratified([4, 0, 4]))
        >>> pt.predict(problem, pt.Cell(), [0.25, 0, 0.75]).tolist()
        [0.25, 0.5, 0.75]
    """

    def _bind(self, spec: Spec) -> Model:
        model = (
            _averaging(np.eye(spec.cells)) if spec.cells <= MOST_DENSE_CELLS else Model(Partial(fit_own), affine=True)
        )
        return model._replace(own_frequency=True)


@dataclass(frozen=True, repr=False)
class Marginal(Predictor):
    """The pooled frequency in every cell, which estimates P(y = 1) (section 3.2).

    Examples:
        >>> import predthresh_jax as pt
        >>> pt.predict(pt.Problem([0, 1], welfare=0.5), pt.Marginal(), [0.25, 0.75]).tolist()
        [0.5, 0.5]
    """

    def _bind(self, spec: Spec) -> Model:
        return _pooling(np.zeros(spec.cells))


def _fit_log_weights(params: Array, frequencies: Array, weights: Array) -> Array:
    return fit_kernel(jax.nn.softmax(_LOG_WEIGHT_SPEED * params), frequencies, weights)


def _from_log_weights(params: np.ndarray) -> "Kernel":
    weights = np.exp(_LOG_WEIGHT_SPEED * (params - params.max(1, keepdims=True)).astype(float))
    return Kernel(weights / weights.sum(1, keepdims=True))


@dataclass(frozen=True, eq=False, repr=False)
class Kernel(Predictor):
    """A kernel smoother, φ_x = Σ_j W_xj w_j f_j / Σ_j W_xj w_j, for frequencies f and fit weights w.

    It is not in the paper. A cell whose row covers no observation gets the pooled frequency. `search_jointly` tunes
    the weights.

    Args:
        weights: W ≥ 0, `[cells, cells]`. The identity is `Cell()`, and all ones are `Marginal()`.

    Examples:
        >>> import predthresh_jax as pt
        >>> pt.predict(pt.Problem([0, 1], welfare=0.5), pt.Kernel([[3, 1], [1, 3]]), [0, 1]).tolist()
        [0.25, 0.75]
    """

    weights: Numbers

    def __post_init__(self) -> None:
        weights = checks.numeric("weights", self.weights, max_axes=2)
        if weights.ndim != 2 or len(weights) != weights.shape[1] or (weights < 0).any() or not weights.any(1).all():
            raise InputError(
                f"weights is {checks.show(weights)}; it must be a square table with no negative entry, "
                "and a positive one in every row."
            )
        checks.assign(self, weights=weights)

    def _bind(self, spec: Spec) -> Model:
        weights = np.asarray(self.weights)
        if len(weights) != spec.cells:
            raise InputError(f"weights has shape {weights.shape}; {spec.cells} cells need a row each.")
        keeps_apart = np.array_equal(weights > 0, np.eye(spec.cells)) and bool(spec.fit_weights.all())
        return _averaging(weights)._replace(own_frequency=keeps_apart)

    def _tuning(self, spec: Spec) -> Tuning:
        relative = np.asarray(self.weights) / np.max(np.asarray(self.weights), 1, keepdims=True)
        params = np.log(relative + _LEAST_WEIGHT) / _LOG_WEIGHT_SPEED
        return Tuning(params, Partial(_fit_log_weights), _from_log_weights)


@dataclass(frozen=True, repr=False)
class Coarsened(Predictor):
    """The frequency within each value of a coarsening w(x), which estimates P(y = 1 | w) (section 3.2).

    Args:
        groups: One label a cell.

    Examples:
        >>> import predthresh_jax as pt
        >>> problem = pt.Problem([0, 1, 2, 3], welfare=0.5)
        >>> pt.predict(problem, pt.Coarsened(["young", "young", "old", "old"]), [0, 0.5, 1, 1]).tolist()
        [0.25, 0.25, 1.0, 1.0]
    """

    groups: Iterable[Hashable]

    def __post_init__(self) -> None:
        labels = np.asarray(self.groups, object)
        if labels.ndim != 1 or any(label != label for label in labels):
            raise InputError(f"groups is {checks.show(self.groups)}; it must have one label a cell, without NaN.")
        checks.assign(self, groups=tuple(labels.tolist()))

    def _bind(self, spec: Spec) -> Model:
        if len(tuple(self.groups)) != spec.cells:
            raise InputError(
                f"groups is {checks.show(self.groups)}; it needs one label for each of {spec.cells} cells."
            )
        numbers: dict[Hashable, int] = {}
        return _pooling(np.array([numbers.setdefault(label, len(numbers)) for label in self.groups]))
