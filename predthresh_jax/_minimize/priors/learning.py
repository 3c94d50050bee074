"""Learn a least favourable prior by multiplicative weights: raise it where its own Bayes rule loses most.

A round draws many samples and applies the Bayes rule. Importance sampling, which weights each loss by a state's
likelihood, then estimates the regret in every state at once. This only chooses a prior, so its draws need not be exact.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from predthresh_jax._common.placement import Work
from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.runtime import Runtime, compiled_quickly
from predthresh_jax._minimize.priors.bayes import Scoring
from predthresh_jax._predictors.prior import Prior
from predthresh_jax._problem.spec import Spec
from predthresh_jax.kernels._arrays import AnyArray
from predthresh_jax.kernels._draws import rough_counts
from predthresh_jax.kernels._posterior import by_state, mean_risks, posterior
from predthresh_jax.kernels._regret import gain_from_b

_ROUNDS = 100
_ENOUGH_DRAWS = 4096  # the most samples that a round draws on a CPU, or on each accelerator
_BATCH = 64  # draws that a CPU scores at once, whose arrays then stay in its cache
_CPU_CHUNKS = 2  # pieces into which a CPU's round is split, for its threads
_DRAW_COST = 0.3  # the cost in linear fits of drawing one cell's count
_EXPLORING = 0.15  # the fraction of the draws whose state is uniform, in place of following the prior
_RATES = (1.5, 0.5)  # the first and last learning rates: the change in a log probability at twice the Bayes regret
_LARGEST_EXCESS = 2.0  # a state's excess regret is clipped at this multiple of the Bayes regret
_OWN_PART = 0.6  # shrinks a state's noisy excess regret toward its variant's mean over all partitions
_LEAST_CHANCE = 1e-4  # the floor on a state's probability, as a fraction of the uniform one
_FLOAT32_PEOPLE = 1 << 16  # with more observations, log likelihoods need the digits of float64


class Learned(NamedTuple):
    prior: Prior
    value: float  # its approximate Bayes regret


class _ScoredFamily(NamedTuple):
    scoring: Scoring
    sampled: AnyArray  # the risks that samples come from, as in a `Prior`
    sizes: AnyArray  # [cells, 1]


class _Round(NamedTuple):
    chances: AnyArray  # the prior's probabilities
    drawing: AnyArray  # the proposal distribution, from which states are drawn
    key: AnyArray


def _draw(most_people: int, draws: int, table: _ScoredFamily, drawing: AnyArray, key: Array) -> Array:
    """Simulate event counts `[cells, draws]`, each from a state picked by systematic sampling from `drawing`."""
    first, second = jax.random.split(key)
    evenly = (jnp.arange(draws) + jax.random.uniform(first, (), drawing.dtype)) / draws
    numbers = (jnp.cumsum(drawing.ravel())[:-1, None] <= evenly).sum(0)
    partitions, variants = jnp.divmod(numbers, drawing.shape[1])
    is_drawn = jnp.arange(len(drawing))[:, None, None] == partitions
    risks = table.scoring.family.partitions.spread(is_drawn * jnp.asarray(table.sampled)[partitions, variants].T)
    return rough_counts(most_people, table.sizes, risks, jax.random.uniform(second, risks.shape, risks.dtype))


@compiled_quickly
def _play(most_people: int, draws: int, batches: int, table: _ScoredFamily, now: _Round) -> Array:
    """Importance-sampling sums for the Bayes rule's regret in every state, from `batches` × `draws` samples.

    They are `[2, partitions, variants]`: each state's total importance weight, and its total weighted loss.
    """
    family, stakes, attainable = table.scoring

    def add_batch(sums: Array, key: Array) -> tuple[Array, None]:
        as_drawn, _ = posterior(family, jnp.log(now.drawing), _draw(most_people, draws, table, now.drawing, key))
        chances = as_drawn * (now.chances / now.drawing)[..., None]
        treated = gain_from_b(stakes, mean_risks(family, chances) / chances.sum((0, 1)))[:, 0] > 0
        people = stakes.shares[:, None] * treated
        gained = by_state(family.risks, family.partitions.sums(stakes.slope[:, None] * people))
        losses = attainable[..., None] - gained - (stakes.intercept * people).sum(0)
        return sums + jnp.stack([as_drawn.sum(-1), (as_drawn * losses).sum(-1)]) / now.drawing, None

    keys = jax.random.split(jax.random.wrap_key_data(jnp.asarray(now.key), impl="threefry2x32"), batches)
    return lax.scan(add_batch, jnp.zeros((2, *now.chances.shape), now.chances.dtype), keys)[0]


def _raised(chances: np.ndarray, excess: np.ndarray, rate: float) -> np.ndarray:
    """The prior's `chances` after a multiplicative-weights step. `excess` is each state's regret / Bayes regret − 1."""
    in_variant = (chances * excess).sum(0) / chances.sum(0)
    step = (in_variant + _OWN_PART * (excess - in_variant)).clip(-_LARGEST_EXCESS, _LARGEST_EXCESS)
    chances = chances * np.exp(rate * step)
    chances = np.maximum(chances / chances.sum(), _LEAST_CHANCE / chances.size)
    return chances / chances.sum()


def learned(spec: Spec, start: Prior, budget: Budget, random: np.random.Generator) -> Learned:
    """Learn a least favourable prior on the states of `start`, by averaging iterates of multiplicative weights."""
    runtime = Runtime("float32" if spec.fit_weights.sum() <= _FLOAT32_PEOPLE else "float64").placed(Work(budget.work))
    table = runtime.share(_ScoredFamily(Scoring.of(spec, start), start.sampled, spec.fit_weights[:, None]))
    draws = min(budget.work / _ROUNDS / (start.cost(spec.cells) + _DRAW_COST * spec.cells), _ENOUGH_DRAWS)
    if runtime.on_cpu:
        chunks = _CPU_CHUNKS
        shape = (_BATCH, max(int(draws / _CPU_CHUNKS / _BATCH), 1))
    else:
        chunks = len(runtime.devices)
        shape = (_ENOUGH_DRAWS, 1)
    play = partial(runtime.run, _play, (int(spec.fit_weights.max()), *shape), table)

    chances = start.chances
    mean = start.chances
    value = 0.0
    for done, rate in enumerate(np.geomspace(*_RATES, _ROUNDS)):
        drawing = (1 - _EXPLORING) * chances + _EXPLORING / chances.size
        rounds = [_Round(chances, drawing, key) for key in random.integers(0, 1 << 32, (chunks, 2), np.uint32)]
        weights, losses = np.mean(list(runtime.each(play, rounds, threads=True)), 0, float) / np.prod(shape)
        regret = (chances * losses).sum() / (chances * weights).sum()
        if regret > 0:
            chances = _raised(chances, losses / regret - weights, rate)
        recent = 4 / (done + 4)
        mean = mean + recent * (chances - mean)
        value = value + recent * (regret - value)
        if budget.must_stop():
            break
    return Learned(start._replace(chances=mean), value)
