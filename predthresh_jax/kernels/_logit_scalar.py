"""The globally best logit fit on one covariate.

The square loss is not convex, so three kinds of candidate compete: curves found by Newton's method from several starts,
the flat curve, and the step functions that are the limits at infinite slope. A step goes from 0 to 1, or back, and fits
the one *middle* cell exactly. A curve is sigmoid(a + b (x − origin)), with an origin near its steepest part so that
steep curves lose no precision.
"""

from collections.abc import Callable
from functools import partial
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from predthresh_jax.kernels._arrays import Key, epsilon, first_best, ratio, tie_tolerance, total
from predthresh_jax.kernels._linear import mix
from predthresh_jax.kernels._logit_starts import Starts, Tables, pair_starts, scan_starts, step_start
from predthresh_jax.kernels._newton import (
    LOSSES,
    Coefficients,
    descend,
    has_settled,
    loss_noise,
    sigmoid,
    square_loss,
    to_index,
    with_exact_ones,
)

# Each start is tried first with the floored curvature, whose short steps keep it in its own basin, and then with the
# true Hessian, which gets near enough to each minimum to rank them.
_CAUTIOUS_ITERATIONS = 4
_TRIAL_ITERATIONS = 5
_FINAL_ITERATIONS = 22  # iterations at full precision, after the trials
_CONTESTED_ITERATIONS = 12  # the first of those, which the best two curves both get. Only the better one goes on.
_LEAST_EIGENVALUE = 0.02  # floor on the Hessian's eigenvalues, relative to the floored Hessian, which bounds a step
_SAME_RISKS = 0.02  # two curves this close in every cell are converging to the same minimum, or the same step function
_LEAST_SCALE = 1e-15  # floor on the size of the frequencies, so that its inverse square is within the range of float32
_WORST_LOSS = 2  # a penalty above the loss of any curve worth finishing
_ON_THE_BEND = 3e-3  # the least p (1 − p) at which a fitted risk p is clearly neither 0 nor 1


def _propose(
    loss: Callable, full: bool, x: Array, f: Array, w: Array, point: Coefficients
) -> tuple[Array, Coefficients]:
    """The loss of the curve sigmoid(a + b x) at `point` = (a, b), and the Newton step from there.

    `f` and `w` are the frequencies and weights, and the 2 × 2 system is solved in closed form. With each cell's
    curvature floored, every step goes downhill. `full` takes the true Hessian instead, shifted where it is not positive
    definite: that costs twice as much, and converges quadratically.
    """
    local = loss(point[0] + point[1] * x, f, w)
    g0, g1 = total(local.slope), total(local.slope * x)
    h0, h1, h2 = (total(local.floored * power) for power in (1, x, x * x))
    margin = 8 * epsilon(f)
    tiny = jnp.finfo(f.dtype).tiny
    if full:
        t0, t1, t2 = (total(local.curvature * power) for power in (1, x, x * x))
        area = h0 * h2 * (1 + margin) - h1 * h1 + tiny
        half = (t0 * h2 + t2 * h0 - 2 * t1 * h1) / (2 * area)
        least = half - jnp.sqrt(jnp.maximum(half**2 - (t0 * t2 - t1 * t1) / area, 0))
        shift = jnp.maximum(jnp.abs(least), _LEAST_EIGENVALUE) - least
        h0 = t0 + shift * h0
        h1 = t1 + shift * h1
        h2 = t2 + shift * h2
    determinant = h0 * h2 * (1 + margin) - h1 * h1 + tiny
    return local.loss, ((h1 * g1 - h2 * g0) / determinant, (h1 * g0 - h0 * g1) / determinant)


def _best_step(tables: Tables, f: Array, w: Array, scale: Array) -> list[Array]:
    """Find the 0/1 step function of x that fits the frequencies `f` best, with the cell at the jump fitted exactly.

    Returns its square loss, the x of the jump, and its direction (1 rising, −1 falling). Ties go to a rising step, and
    then to the least x. `scale` is the size of the frequencies, which sets the tolerance for ties.
    """
    direction = np.repeat([1, -1], len(f)).astype(f.dtype)[:, None]
    middle = tables.middle
    loss = mix(tables.before, w * f**2) + mix(tables.after, w * (1 - f) ** 2)
    loss = jnp.where(jnp.tile(w, (2, 1)) > 0, loss, jnp.inf)
    # x spans at most 2, so subtracting 4 × direction ranks every rising step before every falling one.
    keys: list[Key] = [(loss, partial(loss_noise, scale=scale)), (middle - 4 * direction, None)]
    return first_best(keys, [loss, middle, direction])


def _step_values(along: Array, f: Array, w: Array) -> Array:
    """The predictions of a step function: 0 before the jump, 1 after it, and the frequency `f` at it.

    `along` is each cell's signed distance from the jump. An empty cell between the last 0 and the first 1 takes the
    value of the nearer, or 1/2 if it is midway.
    """
    value = jnp.where(along == 0, f, along > 0)
    last_zero = total(jnp.where((w > 0) & (value < 1), along, -jnp.inf), jnp.maximum)
    first_one = total(jnp.where((w > 0) & (value > 0), along, jnp.inf), jnp.minimum)
    lean = (along - last_zero) - (first_one - along)
    return jnp.where(
        w > 0, value, jnp.where(jnp.abs(lean) <= max(64 * epsilon(f), tie_tolerance(f.dtype)), 0.5, lean > 0)
    )


def _try_starts(
    loss: Callable, x: Array, f: Array, w: Array, origin: Array, a: Array, b: Array
) -> tuple[Array, Array, Array]:
    """Take a few Newton iterations from each starting curve sigmoid(a + b (x − origin)), and return a, b and the loss.

    All three are `[starts, batch]`. They only choose the curves to finish, so float32 will do, at twice the speed. It
    has more digits near 0 than near 1, so a sample with mostly events is tried with its outcomes reversed.
    """
    sign = jnp.where(total(w * f) > 0.5, -1, 1).astype(f.dtype)
    near_zero = jnp.where(sign < 0, 1 - f, f)
    arrays = x[:, None, None] - origin, near_zero[:, None], w[:, None], sign * a, sign * b
    along, f, w, a, b = (array.astype(jnp.float32) for array in arrays)
    scale = jnp.broadcast_to(jnp.sqrt(total(w * f**2)), a.shape)
    w = w / jnp.maximum(scale[:1], _LEAST_SCALE)  # changes no loss or step, and keeps determinants from underflowing
    (a, b), _, _ = descend(partial(_propose, loss, False, along, f, w), (a, b), scale, _CAUTIOUS_ITERATIONS)
    (a, b), losses, _ = descend(partial(_propose, loss, True, along, f, w), (a, b), scale, _TRIAL_ITERATIONS)
    return sign * a, sign * b, losses.astype(sign.dtype)


def _risks(x: Array, origin: Array, a: Array, b: Array) -> Array:
    """The values `[cells, starts, batch]` of the curves sigmoid(a + b (x − origin)), in float32."""
    return sigmoid((a + b * (x[:, None, None] - origin)).astype(jnp.float32))


def _best_two(x: Array, curves: Starts, losses: Array) -> Starts:
    """Select two logistic curves: the one with the least loss, and the best of those whose risks differ from it."""
    first = first_best([(losses, None)], curves)
    distance = total(jnp.abs(_risks(x, *curves) - _risks(x, *first)), jnp.maximum)
    second = first_best([(losses + _WORST_LOSS * (distance <= _SAME_RISKS), None)], curves)
    origin, a, b = (jnp.stack(both) for both in zip(first, second, strict=True))
    return origin, a, b


def _best_curve(loss: Callable, x: Array, f: Array, w: Array, scale: Array, starts: list[Starts]) -> list[Array]:
    """Fit sigmoid(a + b (x − origin)) to frequencies `f` by Newton's method from several `starts`, and keep the best.

    Returns its origin, a and b, and the next Newton step in a and in b. Ties go to the flattest curve, then to a rising
    one, then to the highest. `scale` is the size of the frequencies, which sets the tolerance for ties.
    """

    def refined(origin: Array, a: Array, b: Array, iterations: int) -> tuple[Coefficients, Array, Coefficients]:
        propose = partial(_propose, loss, True, x[:, None, None] - origin, f[:, None], w[:, None])
        return descend(propose, (a, b), jnp.broadcast_to(scale, a.shape), iterations)

    noise = partial(loss_noise, scale=scale)
    close = epsilon(f) ** 0.25
    origin, a, b = (jnp.concatenate(part) for part in zip(*starts, strict=True))
    a, b, losses = _try_starts(loss, x, f, w, origin, a, b)
    iterations = _FINAL_ITERATIONS
    if len(a) > 1:
        origin, a, b = _best_two(x, (origin, a, b), losses)
        (a, b), losses, _ = refined(origin, a, b, _CONTESTED_ITERATIONS)
        steepness = jnp.abs(b) * jnp.where(b < 0, 1 + 3 * close, 1)  # a falling curve loses a tie with a rising one
        keys: list[Key] = [(losses, noise), (steepness, lambda least: close * least), (b * origin - a, None)]
        origin, a, b = (each[None] for each in first_best(keys, [origin, a, b]))
        iterations -= _CONTESTED_ITERATIONS
    (a, b), _, (da, db) = refined(origin, a, b, iterations)
    return [each[0] for each in (origin, a, b, da, db)]


def fit_scalar(loss: str, x: Array, tables: Tables, frequencies: Array, weights: Array) -> tuple[Array, Array]:
    """Fit a logit on one covariate `x` in [-1, 1], from many starts. Returns predictions and convergence flags."""
    joint = mix(tables.pooling, weights)
    f = with_exact_ones(ratio(mix(tables.pooling, weights * frequencies), joint))
    w = joint / total(weights)
    mean = total(w * f)
    scale = jnp.sqrt(total(w * f**2))
    eps = epsilon(f)
    step_loss, middle, direction = _best_step(tables, f, w, scale)
    along = direction * (x[:, None] - middle)

    starts = [(jnp.zeros_like(mean)[None], to_index(mean)[None], jnp.zeros_like(mean)[None])]
    if loss == "square":
        starts += [
            pair_starts(tables, f, mean),
            scan_starts(tables, f, w),
            step_start(along, f, w, middle, direction),
        ]
    origin, a, b, da, db = _best_curve(LOSSES[loss], x, f, w, scale, starts)
    index = a + b * (x[:, None] - origin)
    curve = sigmoid(index)
    curve_loss = square_loss(index, f, w).loss
    spread = curve * (1 - curve)
    settled = has_settled(spread * (da + db * (x[:, None] - origin)), w, scale)
    centred = x[:, None] - total(w * x[:, None])
    # The flat curve is a stationary point where x and the frequencies are uncorrelated, to within rounding.
    use_flat = jnp.abs(total(w * centred * (f - mean))) <= 8 * eps * total(w * (jnp.abs(centred) + eps) * f)
    if loss == "square":
        # A curve that ties with a step wins as the flatter fit, unless it is only that step approached.
        # It is more than that if its risk is clearly neither 0 nor 1 at two or more distinct values of x.
        on_bend = (spread > _ON_THE_BEND) & (w > 0)
        bends = total(on_bend * total(cast(Array, tables.pooling), jnp.maximum)[:, None]) > 1.5
        noise = loss_noise(curve_loss, scale)
        use_step = step_loss < curve_loss + jnp.where(bends, -noise, noise)
        use_flat &= total(w * (f - mean) ** 2) <= jnp.minimum(step_loss, curve_loss) + noise
    else:
        use_step = step_loss == 0  # the likelihood prefers a step only under separation
    fitted = jnp.where(use_flat, mean, jnp.where(use_step, _step_values(along, f, w), curve))
    return fitted, use_flat | use_step | settled
