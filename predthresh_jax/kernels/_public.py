"""The public kernels: the package's array functions with cells on the last axis, and shape checks."""

import math
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from predthresh_jax._errors import InputError, TooLargeError
from predthresh_jax.kernels import _binomial, _regret
from predthresh_jax.kernels._arrays import broadcasting, cells_first, ratio
from predthresh_jax.kernels._classifier import fit_classifier
from predthresh_jax.kernels._linear import fit_kernel, fit_linear
from predthresh_jax.kernels._links import links_of, ranks_of
from predthresh_jax.kernels._logit import fit_logit
from predthresh_jax.kernels._meshes import sharded_like
from predthresh_jax.kernels._penalised import fit_penalised
from predthresh_jax.kernels._sets import RiskSet, envelopes, into_set, jumps_of

_MOST_FREQUENCIES = 1 << 27  # the most numbers to list: 1 GiB in float64, and a gradient needs several such arrays


def floats(first: ArrayLike, *others: ArrayLike) -> list[Array]:
    """Convert all the arguments to arrays of the first one's floating type."""
    dtype = jnp.result_type(first, float)
    return [jnp.asarray(array, dtype) for array in (first, *others)]


def per_cell(value: ArrayLike, like: Array) -> Array:
    """Convert one number, or one for each cell, to the dtype of `like[..., cells]`, and check its length."""
    array = jnp.asarray(value, like.dtype)
    if array.ndim:
        chex.assert_axis_dimension(array, -1, like.shape[-1])
    return array


def _fit(fit: Callable, frequencies: ArrayLike, weights: ArrayLike, table: ArrayLike, axis: int) -> Array:
    """Check shapes, then apply `fit(table, frequencies, weights)` to frequencies `[..., cells]`.

    `table` is the fit's fixed input (covariates, a kernel matrix or a list of rules), and has the cells on `axis`.
    """
    f, w, fixed = floats(jnp.asarray(frequencies), weights, table)
    chex.assert_axis_dimension(w, -1, f.shape[-1])
    chex.assert_rank(fixed, {1, 2})
    chex.assert_axis_dimension(fixed, axis, f.shape[-1])
    return cells_first(partial(fit, fixed), f, w)


def _scaled(covariates: Array) -> Array:
    """Rescale each covariate to [-1, 1], as `[cells, features]`. A constant one becomes 0."""
    columns = covariates.reshape(len(covariates), -1)
    low, high = jax.lax.stop_gradient((columns.min(0), columns.max(0)))  # no fit depends on the scale
    return ratio(2 * columns - low - high, high - low)


@sharded_like("frequencies")
@broadcasting
def linear(frequencies: ArrayLike, weights: ArrayLike, covariates: ArrayLike) -> Array:
    """Weighted least-squares predictions, not clipped: problems 28 and 29 with F(x, b) = xb.

    Args:
        frequencies: `[..., cells]`, for one sample or many.
        weights: `[cells]`, or the shape of `frequencies`: the cell sizes, or the shares in the limit.
        covariates: `[cells]` or `[cells, features]`. An intercept is added.

    Returns:
        Predictions `[..., cells]`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import predthresh_jax as pt
        >>> frequencies, weights = jnp.array([0.1, 0.5, 0.6]), jnp.ones(3)
        >>> [round(p, 3) for p in pt.kernels.linear(frequencies, weights, jnp.arange(3)).tolist()]
        [0.15, 0.4, 0.65]
    """
    return _fit(lambda x, f, w: fit_linear(_scaled(x), f, w), frequencies, weights, covariates, 0)


@sharded_like("frequencies")
@broadcasting
def logit(
    frequencies: ArrayLike,
    weights: ArrayLike,
    covariates: ArrayLike,
    loss: str = "square",
    *,
    ridge: ArrayLike | None = None,
) -> Array:
    """Predictions of a fitted logit model: problems 28 and 29 with F(x, b) = exp(xb) / (1 + exp(xb)).

    Derivatives come from the first-order condition, and not from the iterations of the fit.

    Args:
        frequencies: `[..., cells]`, for one sample or many.
        weights: `[cells]`, or the shape of `frequencies`: the cell sizes, or the shares in the limit.
        covariates: `[cells]` or `[cells, features]`. An intercept is added.
        loss: "square", as in the paper, or "likelihood". It is static under `jit`.
        ridge: A positive penalty for the likelihood, as in `Logit`. It has a gradient too.

    Returns:
        Predictions `[..., cells]`.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import predthresh_jax as pt
        >>> frequencies, weights = jnp.array([0.2, 0.6]), jnp.ones(2)
        >>> fit = jax.jit(pt.kernels.logit, static_argnames="loss")
        >>> fitted = fit(frequencies, weights, jnp.arange(2), loss="likelihood")
        >>> [round(p, 3) for p in fitted.tolist()]
        [0.2, 0.6]
    """
    if loss not in ("square", "likelihood"):
        raise ValueError(f'loss is {loss!r}; it must be "square" or "likelihood".')
    if ridge is None:
        return _fit(lambda x, f, w: fit_logit(loss, _scaled(x), None, f, w)[0], frequencies, weights, covariates, 0)
    if loss != "likelihood":
        raise InputError('ridge is given, but a penalty needs loss="likelihood".')
    if jnp.ndim(ridge) or (not isinstance(ridge, jax.core.Tracer) and not 0 <= np.asarray(ridge) < np.inf):
        raise InputError(f"ridge is {ridge}; it must be one finite number, and not negative.")

    def penalised(x: Array, f: Array, w: Array) -> Array:
        design = jnp.pad(_scaled(x), ((0, 0), (1, 0)), constant_values=1)
        return fit_penalised(False, design, jnp.array([ridge, 0], f.dtype), f, w)[0]

    return _fit(penalised, frequencies, weights, covariates, 0)


@sharded_like("frequencies")
@broadcasting
def kernel(frequencies: ArrayLike, weights: ArrayLike, matrix: ArrayLike) -> Array:
    """Kernel-weighted averages of the cell frequencies: φ_x = Σ_j W_xj w_j f_j / Σ_j W_xj w_j.

    The identity gives cell frequencies (section 3.1), and all ones the marginal (section 3.2). The paper has no
    equation for other matrices.

    Args:
        frequencies: `[..., cells]`, for one sample or many.
        weights: `[cells]`, or the shape of `frequencies`: the cell sizes, or the shares in the limit.
        matrix: W `[cells, cells]`. Row x says how much each cell counts in the prediction for x.

    Returns:
        Predictions `[..., cells]`. Where no observation has weight, the pooled frequency.

    Examples:
        >>> import jax.numpy as jnp
        >>> import predthresh_jax as pt
        >>> frequencies, weights = jnp.array([0.1, 0.5, 0.6]), jnp.ones(3)
        >>> [round(p, 3) for p in pt.kernels.kernel(frequencies, weights, jnp.ones((3, 3))).tolist()]
        [0.4, 0.4, 0.4]
    """
    chex.assert_shape(jnp.asarray(matrix), (jnp.asarray(frequencies).shape[-1],) * 2)
    return _fit(fit_kernel, frequencies, weights, matrix, 1)


@sharded_like("frequencies")
@broadcasting
def classifier(frequencies: ArrayLike, weights: ArrayLike, rules: ArrayLike) -> Array:
    """The listed rule that misclassifies least: the maximum-score classifier of sections 4.1 and 4.2.

    Ties go to the rule that treats the most weight, and then to the first.

    Args:
        frequencies: `[..., cells]`, for one sample or many.
        weights: `[cells]`, or the shape of `frequencies`: the cell sizes, or the shares in the limit.
        rules: `[rules, cells]`, the rows of zeros and ones to choose from.

    Returns:
        The chosen row for each sample, `[..., cells]`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import predthresh_jax as pt
        >>> rules = jnp.array([[0, 0], [0, 1], [1, 1]])
        >>> pt.kernels.classifier(jnp.array([0.2, 0.7]), jnp.ones(2), rules).tolist()
        [0.0, 1.0]
    """
    return _fit(fit_classifier, frequencies, weights, rules, 1)


def _require_cell_sizes(sizes: Sequence[int]) -> None:
    if np.ndim(sizes) == 0:
        raise InputError(f"sizes is {sizes}; it must have one number for each cell, such as (10, 10).")


def sample_frequencies(sizes: Sequence[int]) -> Array:
    """The cell frequencies of every stratified sample: the sample space Ψ of section 2.2.

    Args:
        sizes: The number of observations in each cell, such as `(10, 10)`. It is static under `jit`. Unlike
            `Stratified(10)`, this takes no single number: in `smooth_regret`, `sizes=10` means ten people in all.

    Returns:
        `[samples, cells]`, with the last cell's count changing fastest. An empty cell has a frequency of 0.

    Examples:
        >>> import predthresh_jax as pt
        >>> pt.kernels.sample_frequencies([1, 1]).tolist()
        [[0.0, 0.0], [0.0, 1.0], [1.0, 0.0], [1.0, 1.0]]
    """
    _require_cell_sizes(sizes)
    if (numbers := math.prod(int(size) + 1 for size in sizes) * len(sizes)) > _MOST_FREQUENCIES:
        raise TooLargeError(
            f"Listing every sample of these sizes takes {Decimal(numbers):.2e} numbers; the limit is "
            f"{_MOST_FREQUENCIES:,}. Give smooth_regret or smooth_max_regret a key, and it simulates samples instead."
        )
    counts = np.indices([size + 1 for size in sizes]).reshape(len(sizes), -1).T
    return jnp.asarray(counts / np.maximum(sizes, 1))


@sharded_like("states")
@broadcasting
def treat_probability(decisions: ArrayLike, states: ArrayLike, sizes: Sequence[int]) -> Array:
    """The exact probability q that each cell gets B, over all stratified samples.

    The error probability in equations 14 and 15 is q where A is better, and 1 − q where B is.

    Args:
        decisions: `[samples, cells]`, 1 for B, 0 for A, or a probability, in the order of `sample_frequencies`.
        states: The true risks, `[..., cells]`.
        sizes: The number of observations in each cell, such as `(10, 10)`. It is static under `jit`. Unlike
            `Stratified(10)`, this takes no single number: in `smooth_regret`, `sizes=10` means ten people in all.

    Returns:
        q, of the same shape as `states`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import predthresh_jax as pt
        >>> decisions = pt.kernels.decide(pt.kernels.sample_frequencies([2]), 0.5)
        >>> [round(p, 3) for p in pt.kernels.treat_probability(decisions, jnp.array([0.3]), [2]).tolist()]
        [0.09]
    """
    _require_cell_sizes(sizes)
    risks, chosen = floats(jnp.asarray(states), decisions)
    chex.assert_axis_dimension(risks, -1, len(sizes))
    chex.assert_shape(chosen, (np.prod([size + 1 for size in sizes]), len(sizes)))
    factors = _binomial.stratified_factors([int(size) for size in sizes], risks.reshape(-1, len(sizes)).T)
    mean = _binomial.expect(chosen.T, factors).T.reshape(risks.shape)
    # A sum can round to just past its largest term. The correction is no part of the gradient.
    return mean + jax.lax.stop_gradient(jnp.clip(mean, chosen.min(0), chosen.max(0)) - mean)


@sharded_like("states", has_cells=False)
@broadcasting
def regret(treated: ArrayLike, states: ArrayLike, welfare: ArrayLike, shares: ArrayLike) -> Array:
    """Regret Σ_x P(x) (max(g_x, 0) − g_x q_x), with the gain from B g_x = p_x − (1 − U_xB): equation 15.

    For general payoffs, pass one minus their best threshold as `welfare`, and multiply each share by its
    cell's [U(A,0) − U(B,0)] + [U(B,1) − U(A,1)].

    Args:
        treated: q `[..., cells]`, the probability of B.
        states: The true risks, `[..., cells]`.
        welfare: U_xB, one number or one a cell.
        shares: P(x), one number or one a cell.

    Returns:
        Regret `[...]` in each state.

    Examples:
        >>> import jax.numpy as jnp
        >>> import predthresh_jax as pt
        >>> treated, risks = jnp.array([0.5, 0.5]), jnp.array([0.1, 0.6])
        >>> round(float(pt.kernels.regret(treated, risks, welfare=0.8, shares=0.5)), 4)
        0.125
    """
    risks, chance = floats(jnp.asarray(states), treated)
    chex.assert_axis_dimension(chance, -1, risks.shape[-1])
    gain = risks - 1 + per_cell(welfare, risks)
    return (per_cell(shares, risks) * _regret.gain_regret(gain, chance)).sum(-1)


@sharded_like("risks")
@broadcasting
def into_states(
    risks: ArrayLike,
    covariates: ArrayLike | Sequence[float] | None = None,
    *,
    lower: ArrayLike = 0.0,
    upper: ArrayLike = 1.0,
    increasing: bool = False,
    max_step: float | None = None,
    mean: ArrayLike | None = None,
    shares: ArrayLike | None = None,
) -> Array:
    """Move risks into a state space S of problem 16, so that your own adversary can take a step and stay allowed.

    Risks inside stay as they are. The rest go to a near point of the set, though not always the nearest.

    Args:
        risks: `[..., cells]`.
        covariates: `[cells]` or `[cells, features]`, for `increasing` and `max_step`. These three are static under
            `jit`.
        lower: The least risk, one number or one a cell.
        upper: The greatest risk.
        increasing: Risk does not fall when a covariate rises.
        max_step: The greatest difference between cells that are one step apart in one covariate.
        mean: A known P(y = 1).
        shares: P(x), for `mean`. Uniform by default.

    Returns:
        Risks `[..., cells]` in the set that `States` describes with the same arguments, if that is not empty.

    Examples:
        >>> import jax.numpy as jnp
        >>> import predthresh_jax as pt
        >>> pt.kernels.into_states(jnp.array([0.75, 0.25, 1.5]), [0, 1, 2], increasing=True).tolist()
        [0.5, 0.5, 1.0]
    """
    (given,) = floats(jnp.asarray(risks))
    cells = given.shape[-1]
    jumps = None
    if increasing or max_step is not None:
        if covariates is None:
            raise InputError(
                "covariates is None, but increasing and max_step need them to tell which cells are linked."
            )
        chex.assert_axis_dimension(np.asarray(covariates), 0, cells)
        jumps = jumps_of(links_of(ranks_of(np.asarray(covariates).reshape(cells, -1)), increasing, max_step))
    low, high, weights = (
        jnp.broadcast_to(per_cell(value, given), cells)[:, None]
        for value in (lower, upper, 1 / cells if shares is None else shares)
    )
    known = None if mean is None else jnp.asarray(mean, given.dtype)
    allowed = RiskSet(*envelopes(jumps, low, high, tracked=True), jumps, weights, known)
    return into_set(allowed, given.reshape(-1, cells).T, tracked=True).T.reshape(given.shape)
