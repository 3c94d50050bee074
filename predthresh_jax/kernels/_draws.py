"""Simulated samples, and means over them whose gradients by the risks are unbiased."""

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

# From frequencies [cells, states, draws] and sizes of that shape or [cells, 1, 1] to values [..., states, draws].
Outcome = Callable[[Array, Array], Array]

_MOST_INVERTED = 12  # counts, in a rough draw
_FEW_EVENTS = 10  # a risk that gives one person fewer events than this in all the draws has too noisy a score


def likely_most(expected: np.ndarray) -> np.ndarray:
    """A binomial count with this mean is larger with a probability below 1e-15."""
    return np.ceil(expected + 8.5 * np.sqrt(expected) + 20).astype(int)


def parts_of(most: np.ndarray, is_fixed: bool) -> tuple[np.ndarray, int]:
    """The trials `[parts, cells]` of the binomials whose sum is a cell's count, and the width of their window.

    Fixed sizes are one part. Random ones are powers of two, of which a draw uses the binary digits of its size.
    """
    powers = 2 ** np.arange(int(most.max()).bit_length())
    parts = np.array([most] if is_fixed else np.outer(powers, np.ones(len(most))), np.int32)
    return parts, window_width(int(parts.max()))


def draw_counts(width: int, parts: AnyArray, risks: Array, uniforms: Array, sizes: Array | None) -> tuple[Array, Array]:
    """Events `[cells, states, draws]` and their trials, from `uniforms[parts, cells, states or 1, draws]`.

    `sizes[cells, states or 1, draws]` are whole numbers, or None if the sizes are fixed.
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
    """Binomial counts for a risk in every draw: exact while few are expected, and otherwise normal and rounded."""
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
    """Cell sizes `[cells, draws]`. The cells are halved again and again, so each level is one batch of binomials."""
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
    """1, as a factor on a derivative whose own derivative by these arrays would be wrong."""
    return jnp.ones((), arrays[0].dtype)


@_one_unless_differentiated.defjvp
def _refuse(primals: tuple, tangents: tuple) -> NoReturn:
    raise InputError(
        "Simulated regret has only first derivatives by the states, and by the shares of a random sample. For a second "
        "derivative that involves them, leave out the key, so that every sample is listed."
    )


@jax.custom_jvp
def _with_score(mean: Array, score_term: Array, risks: Array, log_chance: Array) -> Array:
    """`mean`, with the derivative of `score_term` added. Where no derivative is taken, that is never computed."""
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
    """A term whose derivative by the risks of the `rare` cells is that of the mean of `values`.

    That derivative is n times the mean effect of one person's event, even at a risk of 0 or 1. Each draw
    measures it in one of these cells, by changing the outcome of one person.
    """
    events, trials = counts
    which, person = jax.random.uniform(key, (2, *events.shape[1:]), events.dtype)
    number = rare.sum(0, dtype=events.dtype)[:, None]
    chosen = rare[..., None] & (rare.cumsum(0)[..., None] == jnp.floor(which * number) + 1) & (trials > 0)
    change = chosen * jnp.where(person * trials < events, -1, 1).astype(events.dtype)
    effect = lax.stop_gradient(outcome((events + change) / jnp.maximum(trials, 1), trials) - values)
    return effect * number * (change * trials * risks[..., None]).sum(0)


def simulated_mean(outcome: Outcome, risks: Array, counts: tuple[Array, Array], log_chance: Array, key: Array) -> Array:
    """The mean `[..., states]` of `outcome` over the draws `counts`, which came from `risks[cells, states]`.

    Its derivative by the risks is the covariance with the binomial score. Cells whose counts hardly vary are
    differentiated by a second fit instead. `log_chance[draws]` is that of random cell sizes. A second derivative that
    involves either is refused.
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
