"""Logistic regression with ridge and lasso penalties, by proximal Newton steps.

The covariates are not standardised. Each slope's penalty is scaled by its covariate's standard deviation instead, which
is equivalent.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from predthresh_jax.kernels._arrays import broadcasting, epsilon, ratio, total
from predthresh_jax.kernels._linear import mix, pooled, solve_symmetric, weighted_gram
from predthresh_jax.kernels._newton import (
    Coefficients,
    capped,
    descend,
    has_settled,
    likelihood_loss,
    sigmoid,
    to_index,
    with_exact_ones,
)

# The most Newton steps. About eight are usual, and a tiny penalty on a separated sample takes the most.
_ITERATIONS = 60
_SWEEPS = 3  # passes of coordinate descent in each Newton step, which only have to find the slopes that are 0


def _standard_deviations(design: Array, weights: Array) -> Array:
    """Each column's weighted standard deviation `[terms, batch]`, or 0 for the intercept and any constant column."""
    columns = design.T[..., None]
    variances = (weights * (columns - mix(design.T, weights)[:, None]) ** 2).sum(1)
    varies = variances > (64 * epsilon(design)) ** 2
    return jnp.where(varies, jnp.sqrt(jnp.where(varies, variances, 1)), 0)  # with a finite derivative


def _hessian(design: Array, curvature: Array, ridge: Array) -> Array:
    return weighted_gram(design, curvature) + jnp.eye(len(ridge), dtype=design.dtype)[..., None] * ridge


def _solve_among(active: Array, hessian: Array, target: Array) -> Array:
    """Solve `hessian` β = `target` for the `active` coefficients only, with the others held at 0."""
    noise = 64 * epsilon(hessian) * jnp.diagonal(hessian).T
    return solve_symmetric(hessian * active * active[:, None], target * active, noise)[0]


def _by_coordinates(hessian: Array, gradient: Array, point: Array, lasso: Array, varies: Array) -> Array:
    """A rough proximal Newton step from `point`, by a few passes of coordinate descent with soft thresholding.

    It lowers the quadratic model plus the `lasso` penalty, and `varies` marks the covariates that are not constant. The
    intercept moves with each slope, as if the covariates were centred.
    """
    follows = ratio(hessian[0], hessian[0, 0])
    step = jnp.zeros_like(point).at[0].set(-ratio(gradient[0], hessian[0, 0]))

    def update(number: Array, step: Array) -> Array:
        j = 1 + number % (len(point) - 1)
        curvature = (hessian[j, j] - follows[j] * hessian[0, j]) * varies[j]
        now = point[j] + step[j]
        pull = curvature * now - gradient[j] - total(hessian[j] * step)
        new = ratio(jnp.sign(pull) * jnp.maximum(jnp.abs(pull) - lasso[j], 0), curvature)
        return step.at[j].set(new - point[j]).at[0].add(follows[j] * (now - new))

    return lax.fori_loop(0, _SWEEPS * (len(point) - 1), update, step)


def _keeping_signs(hessian: Array, gradient: Array, point: Array, lasso: Array, step: Array) -> Array:
    """Refine a lasso `step` by an active-set method: minimise the penalised quadratic model, keeping slopes' signs.

    That takes one solve, unless a slope reaches 0 first. It then stays there, and the rest go on. Returns the whole
    step from `point`.
    """
    is_slope = jnp.arange(len(point))[:, None] > 0
    # With collinear covariates only the penalty falls along some line, which damping follows until a slope is 0.
    damping = max(epsilon(hessian) ** 0.7, 256 * epsilon(hessian))
    damped = hessian * (1 + damping * jnp.eye(len(point), dtype=point.dtype)[..., None])

    def onward(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        now = carry[1]
        signs = jnp.sign(now) * is_slope
        residual = gradient + total(hessian * (now - point)[:, None]) + lasso * signs
        move = -_solve_among((signs != 0) | ~is_slope, damped, residual)
        reach = ratio(jnp.abs(now), -signs * move, 1.0)  # the part of the move at which each slope is 0
        part = jnp.minimum(reach.min(0), 1)
        stops = (reach == part) & (part < 1)
        return stops.any(), jnp.where(stops, 0, now + part * move)

    return lax.while_loop(lambda carry: carry[0], onward, (jnp.array(True), point + step))[1] - point


def _fit(has_lasso: bool, design: Array, penalties: Array, f: Array, w: Array) -> tuple[Array, Array, Array]:
    """Fit a penalised logistic regression to frequencies `f` with weights `w`, by proximal Newton steps.

    Returns the coefficients, the predictions, and whether each fit converged. `penalties` are ridge and lasso.
    """
    f = with_exact_ones(f)
    spreads = _standard_deviations(design, w)
    mean = pooled(f, w)
    scale = jnp.sqrt(total(w * f**2))
    ridge = penalties[0] * spreads**2
    lasso = penalties[1] * spreads
    is_intercept = jnp.arange(len(spreads))[:, None] == 0
    is_pure = (mean == 0) | (total(w * (1 - f)) == 0)

    def propose(coefficients: Coefficients) -> tuple[Array, Coefficients]:
        (point,) = coefficients
        index = mix(design, coefficients[0])
        local = likelihood_loss(index, f, w)
        hessian = _hessian(design, local.curvature, ridge)
        gradient = mix(design.T, local.slope) + ridge * point
        if has_lasso:
            rough = _by_coordinates(hessian, gradient, point, lasso, spreads > 0)
            step = _keeping_signs(hessian, gradient, point, lasso, rough)
        else:
            step = -_solve_among((spreads > 0) | is_intercept, hessian, gradient)
        penalty = total(ridge * point**2 / 2 + lasso * jnp.abs(point))
        return local.loss + penalty, (capped(step, mix(design, step), index, w) * ~is_pure,)

    (point,), _, (step,) = descend(propose, (is_intercept * to_index(mean),), scale, _ITERATIONS, stop_early=True)
    fitted = jnp.where(is_pure, jnp.round(mean), sigmoid(mix(design, point)))
    return point, fitted, has_settled(fitted * (1 - fitted) * mix(design, step), w, scale)


def _score(design: Array, penalties: Array, f: Array, w: Array, point: Array) -> Array:
    """The penalised log loss's gradient `[terms, batch]` at `point`. At the fit it is 0 for non-zero coefficients."""
    spreads = _standard_deviations(design, w)
    penalty = penalties[0] * spreads**2 * point + penalties[1] * spreads * jnp.sign(point)
    return mix(design.T, w * (jax.nn.sigmoid(mix(design, point)) - f)) + penalty


_fit_with_derivative = jax.custom_jvp(_fit, nondiff_argnums=(0,))


@_fit_with_derivative.defjvp
@broadcasting
def _implicit_derivative(has_lasso: bool, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """The JVP of the penalised fit, by implicit differentiation. Slopes that the lasso sets to 0 stay at 0."""
    design, penalties, _, w = primals
    point, fitted, converged = _fit_with_derivative(has_lasso, *primals)
    _, d_score = jax.jvp(partial(_score, point=point), primals, tangents)
    spread = fitted * (1 - fitted)
    spreads = _standard_deviations(design, w)
    active = ((spreads > 0) & ((point != 0) | (not has_lasso))).at[0].set(True)
    d_point = -_solve_among(active, _hessian(design, w * spread, penalties[0] * spreads**2), d_score)
    d_fitted = spread * (mix(design, d_point) + mix(tangents[0], point))
    return (point, fitted, converged), (d_point, d_fitted, np.zeros(converged.shape, jax.dtypes.float0))


def fit_penalised(
    has_lasso: bool, design: Array, penalties: Array, frequencies: Array, weights: Array
) -> tuple[Array, Array]:
    """Fit a ridge or lasso logistic regression. Returns predictions `[cells, batch]`, and whether each converged.

    `design[cells, terms]` is an intercept and covariates in [-1, 1], and `penalties` are the strengths of ridge and
    lasso. The predictions are differentiable in every array argument.
    """
    return _fit_with_derivative(has_lasso, design, penalties, frequencies, weights / total(weights))[1:]
