"""The Bayes regret of a prior for a planner who sees the full counts. No rule's maximum regret is below it."""

import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from predthresh_jax._devices.runtime import Runtime, padded
from predthresh_jax._problem.spec import Spec
from predthresh_jax.kernels._arrays import einsum
from predthresh_jax.kernels._regret import gains

_MOST_LISTED = 1 << 17  # samples. More are simulated.
_TERMS = 1 << 29  # samples × states × cells that a simulation may cost
_DRAWS = (1 << 11, 1 << 19)  # the fewest and the most
_CHUNK_NUMBERS = 1 << 20
_NEGLIGIBLE = 1e-6  # of the prior: states with less are left out, which leaves another valid prior


class Bayes(NamedTuple):
    value: float
    std_error: float
    states: np.ndarray
    prior: np.ndarray


def _posterior_regret(shared: tuple, counts: Array) -> tuple[Array, Array]:
    """For each sample, the Bayes rule's expected regret given it, and the log probability of one ordering of it.

    A log likelihood is linear in the `counts` of events and of the rest, with the coefficients `lines`.
    """
    lines, losses = shared
    logs = einsum("kx,xs->ks", counts, lines)
    top = logs.max(1, keepdims=True)
    weights = jnp.exp(logs - top)
    expected = einsum("ks,sxa->kxa", weights, losses).min(-1).sum(-1)
    return expected / weights.sum(1), top[:, 0] + jnp.log(weights.sum(1))


def bayes_regret(spec: Spec, states: np.ndarray, prior: np.ndarray, seed: int, draws_part: float = 1.0) -> Bayes:
    """Exact if the samples are few. Otherwise its draws have chosen nothing, so it is unbiased."""
    from scipy.special import gammaln, xlog1py, xlogy

    states, prior = states[prior > _NEGLIGIBLE], prior[prior > _NEGLIGIBLE] / prior[prior > _NEGLIGIBLE].sum()
    sizes, runtime = spec.fit_weights.astype(int), Runtime("float64")  # log likelihoods of large cells need the digits
    is_listed = math.prod((sizes + 1).tolist()) <= _MOST_LISTED
    if is_listed:
        events = np.indices(sizes + 1).reshape(spec.cells, -1).T
    else:
        random, draws = np.random.default_rng([seed, 1]), int(np.clip(draws_part * _TERMS / states.size, *_DRAWS))
        events = random.binomial(sizes, states[random.choice(len(prior), draws, p=prior)])
    gain = gains(spec.stakes, states.T).T
    room = 1 << (len(prior) - 1).bit_length()  # few shapes, and so few programs
    event, other = (np.maximum(log, -1e12) for log in (xlogy(1, states), xlog1py(1, -states)))
    lines = padded(np.vstack([event.T, other.T, np.log(prior)]), room)
    lines[-1, len(prior) :] = -1e30
    losses = padded(np.stack([gain.clip(0), (-gain).clip(0)]).transpose(2, 0, 1), room).transpose(2, 0, 1)
    step, size = (
        partial(runtime.run, _posterior_regret, (), runtime.share((lines, losses))),
        max(_CHUNK_NUMBERS // max(room, spec.cells), 1),
    )
    counts = np.hstack([events, sizes - events, np.ones((len(events), 1))]).T
    chunks = (padded(counts[:, start : start + size], size).T for start in range(0, len(events), size))
    regrets, logs = (
        np.concatenate(part)[: len(events)] for part in zip(*runtime.each(step, chunks, threads=True), strict=True)
    )
    if not is_listed:
        return Bayes(float(regrets.mean()), float(regrets.std(ddof=1) / math.sqrt(len(regrets))), states, prior)
    ways = (gammaln(sizes + 1) - gammaln(events + 1) - gammaln(sizes - events + 1)).sum(1)
    return Bayes(float(regrets @ np.exp(logs + ways)), 0.0, states, prior)
