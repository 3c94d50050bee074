"""The safeguarded Newton iteration behind every logit fit."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from predthresh_jax.kernels._arrays import epsilon, total

Coefficients = tuple[Array, ...]

# A cell's least curvature, as a fraction of a bound on its curvature and slope. This limits its own Newton step to 10.
_CURVATURE_FLOOR = 0.1
# A step below machine epsilon to this power ends a fit: in float64 3e-13, far inside the tolerance for ties.
_NEGLIGIBLE_STEP = 0.8
# The most that one step changes the log odds of a cell at even odds: enough to go from 1/2 to within 0.0004 of 0 or 1.
_LONGEST_STEP = 8
_SETTLED = 100  # a fit has converged if the mean square of its next change is within this many roundings


class Local(NamedTuple):
    """A logit's loss, and its first two derivatives by each cell's log odds. For the square loss they are halved."""

    loss: Array  # [batch]
    slope: Array  # [cells, batch]
    curvature: Array  # [cells, batch], may be negative
    floored: Array  # [cells, batch], the curvature, raised where it is small or negative so that steps go downhill


def sigmoid(index: Array) -> Array:
    return 1 / (1 + jnp.exp(-index))


def with_exact_ones(frequencies: Array) -> Array:
    """Round frequencies just below 1 up to 1. A division can leave n / n there, which would hide separation."""
    return jnp.where(frequencies >= 1 - 4 * epsilon(frequencies), 1, frequencies)


def to_index(risk: Array) -> Array:
    """The log odds of `risk`, which is first clipped so that they are finite."""
    risk = jnp.clip(risk, epsilon(risk), 1 - epsilon(risk))
    return jnp.log(risk / (1 - risk))


def start_index(frequencies: Array, mean: Array) -> Array:
    """Log odds to start a fit from: of the frequencies shrunk a tenth of the way to the mean, to avoid 0 and 1."""
    return to_index(0.9 * frequencies + 0.1 * mean)


def has_settled(change: Array, weights: Array, scale: Array) -> Array:
    """Whether one more step's `change[cells, batch]` to the predictions is negligible beside their size, `scale`."""
    return total(weights * change**2) <= _SETTLED * epsilon(change) * scale**2


def capped(step: Array, change: Array, index: Array, weights: Array) -> Array:
    """Shorten a Newton `step` so that the `change` it makes to any observed cell's log odds `index` is bounded.

    With little curvature a step could be of any length. Log odds that are already large may change more.
    """
    reach = total(jnp.where(weights > 0, jnp.abs(change) / (_LONGEST_STEP + jnp.abs(index)), 0), jnp.maximum)
    return step / jnp.maximum(reach, 1)


def _local(losses: Array, weights: Array, factor: Array, residual: Array, curvature: Array, spread: Array) -> Local:
    """Assemble a loss and its derivatives from each cell's terms, and floor the curvature.

    The slope is `factor × residual`, and the curvature `factor × curvature`. `spread` is p (1 − p) at the fitted risk.
    """
    # The weights sum to 1 already. XLA copies a cheap sum into each operation that reads it, but never a
    # division, so dividing has the loss computed only once.
    loss = total(weights * losses) / total(weights)
    floor = _CURVATURE_FLOOR * (spread + jnp.abs(residual))
    floored = jnp.maximum(curvature, floor)  # XLA does not vectorise a `where` here in float32
    return Local(loss, factor * residual, factor * curvature, factor * floored)


def square_loss(index: Array, frequencies: Array, weights: Array) -> Local:
    fitted = sigmoid(index)
    residual = fitted - frequencies
    spread = fitted * (1 - fitted)
    return _local(residual**2, weights, weights * spread, residual, spread + residual * (1 - 2 * fitted), spread)


def likelihood_loss(index: Array, frequencies: Array, weights: Array) -> Local:
    """The weighted log loss of a logit at the log odds `index`, with its derivatives.

    It is computed from the log odds, since log(1 − fitted) has no digits left where a fit is near 1.
    """
    fitted = sigmoid(index)
    residual = fitted - frequencies
    spread = fitted * (1 - fitted)
    losses = jnp.log1p(jnp.exp(-jnp.abs(index))) + index * ((index > 0) - frequencies)
    return _local(losses, weights, weights, residual, spread, spread)


LOSSES = {"square": square_loss, "likelihood": likelihood_loss}


def loss_noise(loss: Array, scale: Array) -> Array:
    """How far rounding can move a loss, for frequencies of about `scale`. Closer losses are equal."""
    eps = epsilon(loss)
    return 4 * eps * (scale * jnp.sqrt(loss) + loss + eps * scale**2)


def descend(
    propose: Callable[[Coefficients], tuple[Array, Coefficients]],
    start: Coefficients,
    scale: Array,
    iterations: int,
    stop_early: bool = False,
) -> tuple[Coefficients, Array, Coefficients]:
    """Minimise a loss by safeguarded Newton steps, and return the coefficients, their loss and the next step.

    It runs for `iterations`. `scale` is the size of the frequencies, which sets how much of a loss is rounding.

    `propose` gives the loss at a point and the step to take from it. A step that raises the loss is
    refused and cut to a quarter, so an iteration evaluates the model once and has no inner loop. With
    `stop_early`, for coefficients `[terms, batch]`, a fit rests once its step is negligible, and the loop ends when
    all do. Either way no fit depends on the others in its batch.
    """

    def iterate(_: int, carry: tuple) -> tuple:
        point, loss, step = carry
        trial = tuple(p + s for p, s in zip(point, step, strict=True))
        trial_loss, trial_step = propose(trial)
        better = trial_loss <= loss + loss_noise(loss, scale)
        return (
            tuple(jnp.where(better, new, old) for new, old in zip(trial, point, strict=True)),
            jnp.where(better, trial_loss, loss),
            tuple(jnp.where(better, new, old / 4) for new, old in zip(trial_step, step, strict=True)),
        )

    still = tuple(jnp.zeros_like(p) for p in start)
    first = (start, jnp.full_like(scale, jnp.inf), still)
    if not stop_early:
        return lax.fori_loop(0, iterations, iterate, first)

    def is_moving(carry: tuple) -> Array:
        _, loss, (step,) = carry
        return jnp.isinf(loss) | (total(jnp.abs(step), jnp.maximum) > epsilon(scale) ** _NEGLIGIBLE_STEP)

    def iterate_those_moving(counted: tuple) -> tuple:
        done, carry = counted
        return done + 1, jax.tree.map(partial(jnp.where, is_moving(carry)), iterate(done, carry), carry)

    return lax.while_loop(lambda c: (c[0] < iterations) & is_moving(c[1]).any(), iterate_those_moving, (0, first))[1]
