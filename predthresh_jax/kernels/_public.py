"""The public kernels: the engine's array functions with cells on the last axis, and shape checks."""

from collections.abc import Callable, Sequence
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from predthresh_jax.kernels import _binomial, _regret
from predthresh_jax.kernels._arrays import cells_first, ratio
from predthresh_jax.kernels._classifier import fit_classifier
from predthresh_jax.kernels._linear import fit_kernel, fit_linear
from predthresh_jax.kernels._logit import fit_logit

Predict = Callable[[Array, Array], Array]


def _floats(first: ArrayLike, *others: ArrayLike) -> list[Array]:
    """Arrays in the floating type of the first."""
    dtype = jnp.result_type(first, float)
    return [jnp.asarray(array, dtype) for array in (first, *others)]


def _per_cell(value: ArrayLike, like: Array) -> Array:
    array = jnp.asarray(value, like.dtype)
    if array.ndim:
        chex.assert_axis_dimension(array, -1, like.shape[-1])
    return array


def _fit(fit: Callable, frequencies: ArrayLike, weights: ArrayLike, table: ArrayLike, axis: int) -> Array:
    """Check and apply a fit whose `table` has cells on `axis`."""
    f, w, fixed = _floats(jnp.asarray(frequencies), weights, table)
    chex.assert_axis_dimension(w, -1, f.shape[-1])
    chex.assert_rank(fixed, {1, 2})
    chex.assert_axis_dimension(fixed, axis, f.shape[-1])
    return cells_first(partial(fit, fixed), f, w)


def _scaled(covariates: Array) -> Array:
    columns = covariates.reshape(len(covariates), -1)
    low, high = jax.lax.stop_gradient((columns.min(0), columns.max(0)))  # no fit depends on the scale
    return ratio(2 * columns - low - high, high - low)


def linear(frequencies: ArrayLike, weights: ArrayLike, covariates: ArrayLike) -> Array:
    """Weighted least-squares predictions, not clipped.

    `frequencies` is `[..., cells]`, `weights` is `[cells]` or the same shape, and `covariates` is `[cells]`
    or `[cells, features]`.
    """
    return _fit(lambda x, f, w: fit_linear(_scaled(x), f, w), frequencies, weights, covariates, 0)


def logit(frequencies: ArrayLike, weights: ArrayLike, covariates: ArrayLike, loss: str = "square") -> Array:
    """Logit predictions by least squares or `loss="likelihood"`, differentiated implicitly.

    Shapes are those of `linear`. `loss` is static under `jit`.
    """
    if loss not in ("square", "likelihood"):
        raise ValueError(f'loss is {loss!r}; it must be "square" or "likelihood".')
    return _fit(lambda x, f, w: fit_logit(loss, _scaled(x), None, f, w)[0], frequencies, weights, covariates, 0)


def kernel(frequencies: ArrayLike, weights: ArrayLike, matrix: ArrayLike) -> Array:
    """φ_x = Σ_j W_xj w_j f_j / Σ_j W_xj w_j. The identity gives cell frequencies, and all ones the marginal."""
    chex.assert_shape(jnp.asarray(matrix), (jnp.asarray(frequencies).shape[-1],) * 2)
    return _fit(fit_kernel, frequencies, weights, matrix, 1)


def classifier(frequencies: ArrayLike, weights: ArrayLike, rules: ArrayLike) -> Array:
    """The 0/1 row of `rules[rules, cells]` with the best score; then the most weight; then the first."""
    return _fit(fit_classifier, frequencies, weights, rules, 1)


def sample_frequencies(sizes: Sequence[int]) -> Array:
    """The frequencies `[samples, cells]` of every stratified sample, the last cell's count fastest."""
    counts = np.indices([size + 1 for size in sizes]).reshape(len(sizes), -1).T
    return jnp.asarray(counts / np.maximum(sizes, 1))


def treat_probability(decisions: ArrayLike, states: ArrayLike, sizes: Sequence[int]) -> Array:
    """q `[..., cells]`: the exact mean of `decisions[samples, cells]` in each of `states[..., cells]`.

    Samples are in the order of `sample_frequencies`. `sizes` is static under `jit`.
    """
    risks, chosen = _floats(jnp.asarray(states), decisions)
    chex.assert_axis_dimension(risks, -1, len(sizes))
    chex.assert_shape(chosen, (np.prod([size + 1 for size in sizes]), len(sizes)))
    factors = _binomial.stratified_factors([int(size) for size in sizes], risks.reshape(-1, len(sizes)).T)
    mean = _binomial.expect(chosen.T, factors).T.reshape(risks.shape)
    # A sum can round to just past its largest term. The correction is no part of the gradient.
    return mean + jax.lax.stop_gradient(jnp.clip(mean, chosen.min(0), chosen.max(0)) - mean)


def regret(treated: ArrayLike, states: ArrayLike, welfare: ArrayLike, shares: ArrayLike) -> Array:
    """Σ_x P(x) (max(g_x, 0) − g_x q_x), with q `treated[..., cells]` and the gain g_x = p_x − (1 − U_x).

    For general payoffs, pass one minus their best threshold as `welfare`, and multiply each share by its
    cell's [U(A,0) − U(B,0)] + [U(B,1) − U(A,1)].
    """
    risks, chance = _floats(jnp.asarray(states), treated)
    chex.assert_axis_dimension(chance, -1, risks.shape[-1])
    gain = risks - 1 + _per_cell(welfare, risks)
    return (_per_cell(shares, risks) * _regret.gain_regret(gain, chance)).sum(-1)


def smooth_regret(
    predict: Predict,
    thresholds: ArrayLike,
    states: ArrayLike,
    welfare: ArrayLike,
    shares: ArrayLike,
    sizes: Sequence[int] | None = None,
    temperature: ArrayLike | None = 0.01,
) -> Array:
    """Regret `[...]` in each of `states[..., cells]`, with a sigmoid in place of the step at the threshold.

    `predict(frequencies, weights)` maps one sample's `[cells]` arrays to predictions; close over its
    parameters to differentiate by them. `sizes=None` is the limit, and otherwise the expectation over
    stratified samples is exact. `temperature=None` gives the hard rule.
    """
    (risks,) = _floats(jnp.asarray(states))
    cells, cut = risks.shape[-1], _per_cell(thresholds, risks)
    if sizes is None:
        frequencies, weights = risks.reshape(-1, cells), jnp.broadcast_to(_per_cell(shares, risks), cells)
    else:
        frequencies, weights = (
            sample_frequencies(sizes).astype(risks.dtype),
            _per_cell(np.array(sizes), risks),
        )
    with jax.default_matmul_precision("highest"):
        predictions = jax.vmap(predict, (0, None))(frequencies, weights)
    chex.assert_equal_shape([predictions, frequencies])
    if temperature is None:
        chosen = _regret.decide(predictions, jnp.asarray(thresholds))  # whose own dtype says how near a tie is
    else:
        chosen = _regret.smooth_decide(predictions, cut, jnp.asarray(temperature, risks.dtype))
    treated = chosen.reshape(risks.shape) if sizes is None else treat_probability(chosen, risks, sizes)
    return regret(treated, risks, welfare, shares)


def smooth_max_regret(
    predict: Predict,
    thresholds: ArrayLike,
    states: ArrayLike,
    welfare: ArrayLike,
    shares: ArrayLike,
    sizes: Sequence[int] | None = None,
    temperature: ArrayLike | None = 0.01,
    state_temperature: ArrayLike = 0.001,
) -> Array:
    """s log Σ exp(R / s) over the states, for R from `smooth_regret` and s the `state_temperature`.

    It exceeds the largest R by at most s log(states).
    """
    values = smooth_regret(predict, thresholds, states, welfare, shares, sizes, temperature)
    return _regret.smooth_max(values.ravel(), jnp.asarray(state_temperature, values.dtype))
