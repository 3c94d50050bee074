"""A normal approximation to the probability that a regression chooses B. It costs one fit and needs no draws."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from predthresh_jax.kernels._arrays import AnyArray, einsum, total
from predthresh_jax.kernels._linear import solve_symmetric, weighted_gram
from predthresh_jax.kernels._newton import sigmoid, to_index

# Newton steps from the linear fit, not counting the last. A fit that needs more is so steep that its signs are settled.
_NEWTON_STEPS = 4
# Curvature added in each cell, as a fraction of that at the mean, so that a separated sample takes finite steps.
_LEAST_CURVATURE = 1e-3
_LONGEST_STEP = 1.5  # cap on a step's root mean square change in log odds, since a full Newton step can overshoot
_LARGEST_GAP = 0.1  # the most error in the moments, over the outcome's variance, before a converged fit's last step
_PROBIT = 1.702  # sigmoid(1.702 z) is within 0.01 of the normal distribution function


class Regression(NamedTuple):
    """The design and thresholds of a regression rule, as the normal approximation needs them.

    Each array's last axis has length 1, or holds a different regression for each state.
    """

    basis: AnyArray  # [terms, cells, 1 or states], orthonormal under the weights, with the intercept first
    weights: AnyArray  # [cells, 1 or states], which sum to 1
    sizes: AnyArray  # the cell sizes, shaped like the weights, and infinite in the limit
    thresholds: AnyArray  # each cell's threshold, which must be finite
    blur: AnyArray  # the standard deviation of the thresholds, where a cell stands for several merged ones


def _coefficients(basis: AnyArray, values: AnyArray) -> Array:
    """The inner product over the cells of each basis term with `values[cells, states]`, as `[terms, states]`."""
    return einsum("kx,xs->ks", basis[..., 0], values) if basis.shape[-1] == 1 else jnp.sum(basis * values, 1)


def _combination(basis: AnyArray, coefficients: Array) -> Array:
    """The linear combination `[cells, states]` of the basis terms with `coefficients[terms, states]`."""
    if basis.shape[-1] == 1:
        return einsum("kx,ks->xs", basis[..., 0], coefficients)
    return total(coefficients[:, None] * basis)


def _logit_coefficients(model: Regression, moments: Array) -> tuple[Array, Array, Array]:
    """Find, by Newton's method, the logit whose fitted risks have these weighted `moments` along the basis terms.

    Returns its coefficients and the Hessian's diagonal, both `[terms, states]`, and whether it converged in each state.
    """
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
    """Approximate the probability that a linear or logit regression chooses B, by taking its coefficients as normal.

    Returns that probability `[cells, states]`, and whether to trust it in each state (whether the logit converged). The
    coefficients' sampling errors count as independent. `width` is an extra standard deviation that smooths the
    decision.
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
