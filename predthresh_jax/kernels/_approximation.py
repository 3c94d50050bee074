"""A regression's probability of treating, by a normal approximation. It costs one fit and needs no draws."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from predthresh_jax.kernels._arrays import AnyArray, einsum, total
from predthresh_jax.kernels._linear import solve_symmetric, weighted_gram
from predthresh_jax.kernels._newton import sigmoid, to_index

_NEWTON_STEPS = 4  # from the linear fit, before the last. A fit that needs more is so steep that its signs are set.
_LEAST_CURVATURE = 1e-3  # of that at the mean, so that a separated sample takes finite steps
_LONGEST_STEP = 1.5  # in the root mean square of the log odds, since a full Newton step can overshoot
_LARGEST_GAP = 0.1  # in the moments before the last step, as a part of the outcome's variance
_PROBIT = 1.702  # sigmoid(1.702 z) is within 0.01 of the normal distribution function


class Regression(NamedTuple):
    """The last axis is 1, or has another regression for each state."""

    basis: AnyArray  # [terms, cells, 1 or states], orthonormal under the weights, with the intercept first
    weights: AnyArray  # [cells, 1 or states], which sum to 1
    sizes: AnyArray  # like the weights, and infinite in the limit
    thresholds: AnyArray  # finite
    blur: AnyArray  # the spread of the thresholds that each one stands for


def _coefficients(basis: AnyArray, values: AnyArray) -> Array:
    """`[terms, states]`: the sums over the cells of each term times `values[cells, states]`."""
    return einsum("kx,xs->ks", basis[..., 0], values) if basis.shape[-1] == 1 else jnp.sum(basis * values, 1)


def _combination(basis: AnyArray, coefficients: Array) -> Array:
    if basis.shape[-1] == 1:
        return einsum("kx,ks->xs", basis[..., 0], coefficients)
    return total(coefficients[:, None] * basis)


def _logit_coefficients(model: Regression, moments: Array) -> tuple[Array, Array, Array]:
    """Of the logit whose fitted risks have these moments; the curvature along each term; and how far it converged."""
    basis = jnp.asarray(model.basis)
    fixed = lax.stop_gradient(moments)
    slope = jnp.maximum(fixed[0] * (1 - fixed[0]), jnp.finfo(fixed.dtype).eps)

    def newton(coefficients: Array, moments: Array) -> tuple[Array, Array, Array]:
        fitted = sigmoid(_combination(basis, coefficients))
        curvature = (fitted * (1 - fitted) + _LEAST_CURVATURE * slope) * model.weights
        if basis.shape[-1] == 1:
            hessian = weighted_gram(basis[..., 0].T, curvature)
        else:
            hessian = (basis[:, None] * basis * curvature).sum(2)
        gap = moments - _coefficients(basis, model.weights * fitted)
        step, _ = solve_symmetric(hessian, gap, jnp.zeros_like(fixed))
        length = lax.stop_gradient(jnp.sqrt(total(step**2)))
        return coefficients + step / jnp.maximum(length / _LONGEST_STEP, 1), jnp.diagonal(hessian).T, gap

    start = jnp.concatenate([to_index(fixed[:1]), fixed[1:] / (slope + total(fixed[1:] ** 2))])
    near = lax.fori_loop(0, _NEWTON_STEPS, lambda _, now: newton(now, fixed)[0], start)
    coefficients, curvature, gap = newton(near, moments)  # at a solution, one step has the solution's derivative
    return coefficients, curvature, total(lax.stop_gradient(gap / slope) ** 2) < _LARGEST_GAP**2


def approximate_chances(link: str, model: Regression, risks: Array, width: Array) -> tuple[Array, Array | bool]:
    """q `[cells, states]`, and whether to trust it in each state. The terms' errors count as independent.

    The decision is blurred over `width` besides.
    """
    is_sound: Array | bool = True
    moments = _coefficients(model.basis, model.weights * risks)
    variances = _coefficients(model.basis**2, model.weights**2 / model.sizes * risks * (1 - risks))
    cuts = model.thresholds
    blur = model.blur**2 + width**2
    if link == "logit":
        moments, curvature, is_sound = _logit_coefficients(model, moments)
        variances = variances / jnp.where(curvature > 0, curvature, np.inf) ** 2
        inside = jnp.clip(cuts, 1e-6, 1 - 1e-6)
        cuts = to_index(inside) + 1e3 * (cuts - jnp.clip(cuts, 0, 1))
        blur = blur / (inside * (1 - inside)) ** 2
    margin = _combination(model.basis, moments) - cuts
    return jax.nn.sigmoid(_PROBIT * margin * lax.rsqrt(_combination(model.basis**2, variances) + blur)), is_sound
