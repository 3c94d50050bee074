"""Simulated samples, and Monte Carlo means over them with unbiased gradients with respect to the risks."""

from collections.abc import Callable
from functools import partial
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from predthresh_jax._errors import InputError
from predthresh_jax.kernels._arrays import AnyArray, ratio
from predthresh_jax.kernels._binomial import quantile, window_width

# A function of samples: from frequencies [cells, states, draws], and sizes of that shape or [cells, 1, 1], to values
# [..., states, draws].
Outcome = Callable[[Array, Array], Array]

_MOST_INVERTED = 12  # the largest count that `rough_counts` draws by inverting the distribution function
_FEW_EVENTS = 10  # where p (1 − p) × draws is below this, the score-function gradient is too noisy to use


def likely_most(expected: np.ndarray) -> np.ndarray:
    """An upper limit that a binomial count with mean `expected` exceeds with probability below 1e-15."""
    return np.ceil(expected + 8.5 * np.sqrt(expected) + 20).astype(int)


def parts_of(most: np.ndarray, is_fixed: bool) -> tuple[np.ndarray, int]:
    """Split each cell's count into a sum of binomials, for cell sizes of up to `most[cells]`.

    Returns their trials `[parts, cells]`, and the width of a window of counts that holds any of them. A fixed size is
    one part. For random sizes the parts are powers of two, and a draw adds those in its size's binary expansion.
    """
    powers = 2 ** np.arange(int(most.max()).bit_length())
    parts = np.array([most] if is_fixed else np.outer(powers, np.ones(len(most))), np.int32)
    return parts, window_width(int(parts.max()))


def draw_counts(width: int, parts: AnyArray, risks: Array, uniforms: Array, sizes: Array | None) -> tuple[Array, Array]:
    """Draw each cell's binomial count of events by inversion, from `uniforms[parts, cells, states or 1, draws]`.

    Returns the events `[cells, states, draws]` and their trials. `parts` and `width` come from `parts_of`.
    `sizes[cells, states or 1, draws]` are the random cell sizes, or None if the sizes are fixed.
    """
    shape = (*risks.shape, uniforms.shape[-1])

    def add_part(events: Array, part: tuple) -> tuple[Array, None]:
        trials, uniform = part
        counts = quantile(width, trials[:, None].astype(risks.dtype), risks, jnp.broadcast_to(uniform, shape))
        return events + (counts if sizes is None else counts * ((sizes & trials[:, None, None]) > 0)), None

    events, _ = lax.scan(add_part, jnp.zeros(shape, risks.dtype), (parts, uniforms))
    trials = jnp.asarray(parts)[0, :, None, None] if sizes is None else jnp.broadcast_to(sizes, shape)
    return events, trials.astype(risks.dtype)


def rough_counts(most_trials: int, trials: AnyArray, risks: Array, uniforms: Array) -> Array:
    """Approximate binomial counts from `uniforms`, where each draw may have its own risk.

    While the rarer outcome is expected at most 6 times, its count is drawn by inversion and capped at 12. Otherwise it
    is a rounded normal. `most_trials` is a static upper limit on `trials`.
    """
    if most_trials == 1:
        return (uniforms < risks) * trials
    rare = jnp.minimum(risks, 1 - risks).clip(0)
    chance = (1 - rare) ** trials
    below = chance
    counts = jnp.zeros_like(risks)
    for count in range(min(most_trials, _MOST_INVERTED)):
        counts = counts + (uniforms > below)
        chance = chance * (trials - count) / (count + 1) * rare / (1 - rare)
        below = below + chance
    if most_trials > _MOST_INVERTED:
        normal = trials * rare + jnp.sqrt(trials * rare * (1 - rare)) * jax.scipy.special.ndtri(uniforms.clip(1e-7))
        counts = jnp.where(trials * rare > _MOST_INVERTED / 2, normal.round(), counts)
    counts = counts.clip(0, trials)
    return jnp.where(risks > 0.5, trials - counts, counts)


def multinomial(key: Array, total: int, shares: Array, draws: int) -> Array:
    """Draw multinomial cell sizes `[cells, draws]` by halving the cells recursively, one batch of binomials a level."""
    leaves = 1 << (len(shares) - 1).bit_length()
    padded = jnp.pad(shares, (0, leaves - len(shares)))
    sizes = jnp.full((1, draws), total, shares.dtype)
    for level_key in jax.random.split(key, leaves.bit_length() - 1):
        halves = padded.reshape(len(sizes), 2, -1).sum(-1)
        chances = jnp.broadcast_to(ratio(halves[:, 0], halves.sum(1))[:, None], sizes.shape)
        first = jax.random.binomial(level_key, sizes, chances, dtype=shares.dtype)
        sizes = jnp.stack([first, sizes - first], 1).reshape(-1, draws)
    return sizes[: len(shares)].astype(jnp.int32)


@jax.custom_jvp
def _one_unless_differentiated(*arrays: Array) -> Array:
    """Return 1, but raise if differentiated by `arrays`. It guards a derivative whose own derivative would be wrong."""
    return jnp.ones((), arrays[0].dtype)


@_one_unless_differentiated.defjvp
def _refuse(primals: tuple, tangents: tuple) -> NoReturn:
    raise InputError(
        "Simulated regret has only first derivatives by the states, and by the shares of a random sample. For a second "
        "derivative that involves them, leave out the key, so that every sample is listed."
    )


@jax.custom_jvp
def _with_score(mean: Array, score_term: Array, risks: Array, log_chance: Array) -> Array:
    """Return `mean`, with the derivative of `score_term` added to its own: a score-function gradient estimator.

    Where no derivative is taken, `score_term` is never computed. `risks` and `log_chance` are passed only so that
    second derivatives that involve them can be refused.
    """
    return mean


@partial(_with_score.defjvp, symbolic_zeros=True)
def _add_score(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    mean, _, *of_samples = primals
    d_mean, d_score_term, *_ = tangents
    derivative = jnp.zeros_like(mean)
    if not isinstance(d_mean, SymbolicZero):
        derivative += d_mean * _one_unless_differentiated(*of_samples)
    if not isinstance(d_score_term, SymbolicZero):
        derivative += d_score_term * _one_unless_differentiated(mean, *of_samples)
    return _with_score(*primals), derivative


def _by_one_change(outcome: Outcome, risks: Array, counts: tuple, values: Array, rare: Array, key: Array) -> Array:
    """A surrogate term for the gradient of a Monte Carlo mean by the risks of the cells in the mask `rare`.

    That derivative is n times the mean effect of one person's event, even at a risk of 0 or 1. Each draw flips one
    person's outcome in one such cell, and compares `outcome` there with its old `values`. `counts` holds the events and
    the trials.
    """
    events, trials = counts
    which, person = jax.random.uniform(key, (2, *events.shape[1:]), events.dtype)
    number = rare.sum(0, dtype=events.dtype)[:, None]
    chosen = rare[..., None] & (rare.cumsum(0)[..., None] == jnp.floor(which * number) + 1) & (trials > 0)
    change = chosen * jnp.where(person * trials < events, -1, 1).astype(events.dtype)
    effect = lax.stop_gradient(outcome((events + change) / jnp.maximum(trials, 1), trials) - values)
    return effect * number * (change * trials * risks[..., None]).sum(0)


def simulated_mean(outcome: Outcome, risks: Array, counts: tuple[Array, Array], log_chance: Array, key: Array) -> Array:
    """The Monte Carlo mean `[..., states]` of `outcome` over simulated samples, with an unbiased gradient.

    `counts` holds the events and the trials, drawn at `risks[cells, states]`. The gradient by the risks is the
    score-function estimator with a leave-one-out baseline, or near risks of 0 and 1 the effect of flipping one person's
    outcome. `log_chance[draws]` is the log probability of random cell sizes. A second derivative that involves it or
    the risks is refused.
    """
    events, trials = counts = lax.stop_gradient(counts)
    fixed = lax.stop_gradient(risks)
    draws = events.shape[-1]
    values = outcome(events / jnp.maximum(trials, 1), trials)
    variance = fixed * (1 - fixed)
    rare = variance * draws < _FEW_EVENTS
    score = ratio(events - trials * fixed[..., None], jnp.where(rare, 0, variance)[..., None])
    # Each draw is compared with the mean of the others, which lowers the variance and adds no bias.
    excess = lax.stop_gradient(values - values.mean(-1, keepdims=True)) * (draws / (draws - 1))
    terms = excess * ((score * risks[..., None]).sum(0) + log_chance)
    terms = terms + _by_one_change(outcome, risks, counts, values, rare, key)
    return _with_score(values.mean(-1), terms.mean(-1), risks, log_chance)
