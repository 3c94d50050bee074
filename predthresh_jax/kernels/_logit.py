"""The logit fit on any number of covariates, and its implicit derivative."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from predthresh_jax.kernels._arrays import broadcasting, epsilon, first_best, total
from predthresh_jax.kernels._linear import mix, pooled, solve_symmetric, weighted_gram
from predthresh_jax.kernels._logit_scalar import fit_scalar
from predthresh_jax.kernels._logit_starts import Tables, tables_of
from predthresh_jax.kernels._newton import (
    LOSSES,
    Coefficients,
    capped,
    descend,
    has_settled,
    loss_noise,
    sigmoid,
    start_index,
    to_index,
    with_exact_ones,
)

# The most cells for the global search on one covariate, whose cost is quadratic. More get a local fit.
MOST_SCALAR_CELLS = 256
_TRIAL_ITERATIONS = 6  # Newton iterations from each start, to choose the one to finish
# Where the covariates separate the zeros from the ones, the log odds grow by a half (square loss) or one (likelihood)
# an iteration. They must pass about 12 or 22 for a cell to count as having reached 0 or 1.
_FINAL_ITERATIONS = 34
# A fit within machine epsilon to this power of 0 or 1 has reached it: in float64, log odds of about 12 and 22.
_REACHED = {"square": 0.35, "likelihood": 0.6}
_LIKELIHOOD_FLOOR = 1e-3  # scales down the floor on curvature: a convex loss needs one only where it is all but flat
_STEEPER = 4  # multiplies the starting coefficients, for another start that finds minima near a step function


def _solve(design: Array, curvature: Array, target: Array) -> tuple[Array, Array]:
    """Solve (Xᵀ diag(curvature) X) β = target for each sample. Returns β, and whether the matrix is semidefinite."""
    noise = 64 * epsilon(design) * mix(design.T**2, jnp.abs(curvature))
    return solve_symmetric(weighted_gram(design, curvature), target, noise)


def _with_intercept(covariates: Array, value: float = 1.0) -> Array:
    return jnp.pad(covariates, ((0, 0), (1, 0)), constant_values=value)


def _fit_several(loss: str, design: Array, f: Array, weights: Array) -> tuple[Array, Array]:
    """Fit a logit to frequencies `f` by Newton's method. Returns the predictions, and whether each fit converged.

    It starts from a linear regression of the log odds. The square loss is not convex, so it also tries a steeper copy
    of that start, the constant fit and the maximum-likelihood fit. Its minimum may still be only local.
    """
    w = weights / total(weights)
    mean = pooled(f, w)
    scale = jnp.sqrt(total(w * f**2))
    eps = epsilon(f)

    def propose(loss: str, full: bool, point: Coefficients) -> tuple[Array, Coefficients]:
        index = mix(design, point[0])
        local = LOSSES[loss](index, f, w)
        downhill = -mix(design.T, local.slope)
        if loss == "likelihood":
            step, _ = _solve(design, jnp.maximum(local.curvature, _LIKELIHOOD_FLOOR * local.floored), downhill)
        else:
            step, _ = _solve(design, local.floored, downhill)
        if full:
            newton, convex = _solve(design, local.curvature, downhill)
            step = jnp.where(convex, newton, step)
        return local.loss, (capped(step, mix(design, step), index, w),)

    flat = jnp.pad(to_index(mean)[None], ((0, design.shape[1] - 1), (0, 0)))
    start, _ = _solve(design, w, mix(design.T, w * start_index(f, mean)))
    (point,), _, (step,) = descend(
        partial(propose, "likelihood", False), (start,), scale, _FINAL_ITERATIONS, stop_early=True
    )
    if loss == "square":
        try_each = jax.vmap(lambda start: descend(partial(propose, loss, False), (start,), scale, _TRIAL_ITERATIONS))
        (points,), losses, _ = try_each(jnp.stack([flat, start, _STEEPER * start, point]))
        keys = [(losses, partial(loss_noise, scale=scale))]
        start = jnp.stack(first_best(keys, list(points.swapaxes(0, 1))))
        (point,), _, (step,) = descend(
            partial(propose, loss, True), (start,), scale, _FINAL_ITERATIONS, stop_early=True
        )
    fitted = sigmoid(mix(design, point))
    # The limit at infinite slope: a cell at 0 or 1 that the fit has all but reached.
    reached = ((f == 0) | (f == 1)) & (jnp.abs(fitted - f) < eps ** _REACHED[loss])
    fitted = jnp.where(reached & (w > 0), f, fitted)
    fitted = jnp.where((mean == 0) | (total(w * (1 - f)) == 0), jnp.round(mean), fitted)
    change = fitted * (1 - fitted) * mix(design, step)
    return fitted, has_settled(change, w, scale)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def fit_logit(
    loss: str, covariates: Array, tables: Tables | None, frequencies: Array, weights: Array
) -> tuple[Array, Array]:
    """Fit a logit by "square" or "likelihood" loss. Returns predictions `[cells, batch]`, and whether each converged.

    Covariates `[cells, features]` lie in [-1, 1]. With one covariate, `tables` may hold its `tables_of`.
    """
    if covariates.shape[1] == 0 or len(covariates) == 1:
        mean = pooled(frequencies, weights)
        return jnp.broadcast_to(mean, frequencies.shape), jnp.ones(mean.shape, bool)
    if covariates.shape[1] == 1 and len(covariates) <= MOST_SCALAR_CELLS:
        return fit_scalar(loss, covariates[:, 0], tables or tables_of(covariates[:, 0]), frequencies, weights)
    return _fit_several(loss, _with_intercept(covariates), with_exact_ones(frequencies), weights)


@fit_logit.defjvp
@broadcasting
def _implicit_derivative(loss: str, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """The JVP of the logit fit, by implicit differentiation of the first-order condition Xᵀ slope(Xβ, f, w) = 0.

    Cells fitted at exactly 0 or 1 have no curvature and drop out. So where the fit is a step function, its middle cell
    follows its own frequency.
    """
    covariates, tables, f, w = primals
    d_covariates, _, df, dw = tangents
    fitted, converged = fit_logit(loss, covariates, tables, f, w)
    design = _with_intercept(covariates)
    d_design = _with_intercept(d_covariates, 0.0)
    spread = fitted * (1 - fitted)
    residual = fitted - f
    factor = spread if loss == "square" else (spread > 0) | (residual != 0)
    slope = w * residual * factor
    d_slope = (dw * residual - w * df) * factor
    curvature = w * spread * (spread + residual * (1 - 2 * fitted) if loss == "square" else 1)
    beta, _ = _solve(design, w * spread, mix(design.T, w * spread * to_index(fitted)))
    direct = mix(d_design, beta)
    d_score = mix(design.T, d_slope + curvature * direct) + mix(d_design.T, slope)
    d_beta, _ = _solve(design, curvature, -d_score)
    d_fitted = spread * (direct + mix(design, d_beta))
    return (fitted, converged), (d_fitted, np.zeros(converged.shape, jax.dtypes.float0))
