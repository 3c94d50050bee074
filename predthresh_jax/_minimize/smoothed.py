"""Smoothed regret as a function of a predictor's parameters and the thresholds, for the joint search to descend.

Its gradient keeps what the predictor computes on every sample. Where that is too much, the samples are taken a
chunk at a time, and the gradient computes each chunk again.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr
from jax.tree_util import Partial

from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._evaluate.samplers.base import Draws
from predthresh_jax._evaluate.samplers.monte_carlo import MonteCarlo
from predthresh_jax._predictors.base import run
from predthresh_jax._types import PyTree
from predthresh_jax.kernels._arrays import AnyArray, total
from predthresh_jax.kernels._binomial import expect
from predthresh_jax.kernels._dice import smooth_treat
from predthresh_jax.kernels._regret import Stakes, cell_regrets, smooth_decide

_MOST_EXACT_SAMPLES = 1 << 16  # samples; beyond that the gradient uses draws
_DRAWS = 128  # in each state
# Of all the arrays that the gradient makes, as if none were fused or freed. XLA plans a tenth to four fifths of it.
_WHOLE_BYTES = 7 << 30  # up to which the samples are taken at once, which saves computing them twice
_CHUNK_BYTES = 2 << 30
_USUAL_ROOM = 6 << 30  # for which those two are meant
_CPU_CHUNK_BYTES = 128 << 20  # at which a small network runs twice as fast
_PARAMETER_COPIES = 32  # the least that a CPU's chunk comes to, since each chunk goes through all the parameters again


class Samples(NamedTuple):
    """What the predictor is fitted to. A *column* is a state with its draws, or else one listed sample."""

    frequencies: AnyArray  # [cells, columns, draws]
    weights: AnyArray  # the same, or [cells, 1, 1] if all samples share them
    factors: tuple[Array, Array] | None  # for `expect`, if the samples are listed
    seeds: AnyArray | None = None  # [2, columns, draws], for a model that takes them


class Setting(NamedTuple):
    """What stays fixed during a descent."""

    fit: Partial  # from (params, frequencies, weights) to predictions
    stakes: Stakes
    span: float  # of the thresholds
    risks: AnyArray  # [cells, states]
    samples: Samples
    dice: Partial | None = None  # as in `Tuning`


class Tuned(NamedTuple):
    """What a descent moves."""

    params: PyTree
    thresholds: AnyArray  # [cells], as parts of their span


class _ChunkShape(NamedTuple):
    """The shape of one."""

    columns: int
    draws: int


def _factors(factors_of: Partial, states: Array) -> tuple[Array, Array]:
    return factors_of(states)


def samples_in(evaluator: Evaluator, states: np.ndarray, stream: int) -> Samples:
    """For the sampled risks `states[cells, states]`. If they are simulated, they come from this stream."""
    spec = evaluator.spec
    sampler = evaluator.sampler
    common_weights = spec.fit_weights[:, None, None]
    seeds = None
    if evaluator.model.takes_seeds:
        random = np.random.default_rng([evaluator.settings.seed, stream])
        seeds = random.integers(1 << 32, size=(2, states.shape[1], _DRAWS), dtype=np.uint32)
        if spec.sizes is None:
            return Samples(np.repeat(states[..., None], _DRAWS, -1), common_weights, None, seeds)
    if spec.sizes is None:
        return Samples(states[..., None], common_weights, factors=None)
    if spec.sizes.count_samples() <= _MOST_EXACT_SAMPLES and sampler.listed is not None:
        listing, _ = sampler.listed
        factors = sampler.runtime.run_once(_factors, (), listing.factors(), states)
        return Samples(listing.frequencies[..., None], listing.sizes.astype(float)[..., None], factors)
    simulation = MonteCarlo(spec, spec.sizes, sampler.fitter, evaluator.settings)
    drawn = simulation.samples(states, Draws(_DRAWS, stream, common=False))
    return Samples(drawn.frequencies, common_weights if spec.sizes.is_fixed else drawn.sizes, None, seeds)


def _treated(setting: Setting, tuned: Tuned, width: Array, samples: Samples) -> Array:
    """The smoothed decision `[cells, offsets, columns]`, averaged over each column's draws."""
    cells, columns, draws = samples.frequencies.shape
    fit = Partial(setting.fit, tuned.params)
    frequencies = jnp.reshape(samples.frequencies, (cells, -1))
    weights = jnp.reshape(samples.weights, (cells, -1))
    predictions, _ = run(
        fit, frequencies, weights, None if samples.seeds is None else jnp.reshape(samples.seeds, (2, -1))
    )
    cuts = setting.span * tuned.thresholds[:, None] - setting.stakes.offsets
    smoothly = smooth_decide if setting.dice is None else partial(smooth_treat, setting.dice(tuned.params))
    chosen = smoothly(predictions[:, None], cuts[..., None], setting.span * width)
    return chosen.reshape(*cuts.shape, columns, draws).mean(-1)


def _treated_in_chunks(setting: Setting, tuned: Tuned, width: Array, chunk: _ChunkShape) -> Array:
    """As `_treated`. The chunk's draws divide the samples'."""
    samples = setting.samples
    _, columns, draws = samples.frequencies.shape
    # The last chunk ends at the last column, and so may overlap the one before.
    first_columns = np.arange(0, columns, chunk.columns).clip(max=columns - chunk.columns)
    first_draws = jnp.arange(0, draws, chunk.draws)

    @partial(jax.checkpoint, prevent_cse=False)
    def in_chunk(first_column: Array, first_draw: Array) -> Array:
        def part_of(array: AnyArray) -> Array:
            return lax.dynamic_slice(
                array, (jnp.zeros_like(first_draw), first_column, first_draw), (len(array), *chunk)
            )

        is_common = samples.weights.shape != samples.frequencies.shape
        weights = samples.weights if is_common else part_of(samples.weights)
        seeds = None if samples.seeds is None else part_of(samples.seeds)
        return _treated(setting, tuned, width, Samples(part_of(samples.frequencies), weights, None, seeds))

    def in_columns(first_column: Array) -> Array:
        def add_draws(so_far: Array, first_draw: Array) -> tuple[Array, None]:
            return so_far + in_chunk(first_column, first_draw), None

        nothing = jnp.zeros((*setting.stakes.offsets.shape, chunk.columns), width.dtype)
        summed, _ = lax.scan(add_draws, nothing, first_draws)
        return summed / len(first_draws)

    by_chunk = jnp.moveaxis(lax.map(in_columns, first_columns), 0, -2)  # [cells, offsets, chunks, columns of a chunk]
    earlier = by_chunk[..., :-1, :].reshape(*by_chunk.shape[:2], -1)
    return jnp.concatenate([earlier[..., : first_columns[-1]], by_chunk[..., -1, :]], -1)


def _bytes_made(part: object) -> int:
    """By the operations of a trace, and of the traces inside them. A loop's body counts once."""
    if isinstance(part, list | tuple):
        return sum(map(_bytes_made, part))
    if not isinstance(part, ClosedJaxpr | Jaxpr):
        return 0
    results = [result.aval for step in part.eqns for result in step.outvars]
    own = sum(each.size * each.dtype.itemsize for each in results if isinstance(each, jax.core.ShapedArray))
    return own + _bytes_made([list(step.params.values()) for step in part.eqns])


@dataclass(frozen=True)
class SmoothedRegrets:
    """Regret in each state, as `Descent.run` takes it."""

    restarts: int  # that run side by side, and so share the memory
    on_cpu: bool
    room: float = math.inf  # bytes: a device with little memory gets chunks in proportion

    def _chunk_bytes(self, tuned: Tuned) -> int:
        if not self.on_cpu:
            return _CHUNK_BYTES
        parameter_bytes = self.restarts * sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tuned))
        return min(max(_CPU_CHUNK_BYTES, _PARAMETER_COPIES * parameter_bytes), _CHUNK_BYTES)

    def _chunk(self, setting: Setting, tuned: Tuned, width: Array) -> _ChunkShape:
        """All the samples, or a part that fits. It reads shapes alone, while the program is traced."""

        def summed(tuned: Tuned, setting: Setting, width: Array) -> Array:
            return _treated(setting, tuned, width, setting.samples).sum()

        _, columns, draws = setting.samples.frequencies.shape
        gradient = jax.make_jaxpr(jax.grad(summed))(tuned, setting, width)
        whole_bytes = self.restarts * _bytes_made(gradient)
        shrinking = min(self.room / _USUAL_ROOM, 1)
        if whole_bytes <= shrinking * _WHOLE_BYTES:
            return _ChunkShape(columns, draws)
        most_samples = shrinking * columns * draws * self._chunk_bytes(tuned) / whole_bytes
        while columns > 1 and columns * draws > most_samples:
            columns = math.ceil(columns / 2)
        while draws % 2 == 0 and columns * draws > most_samples:
            draws //= 2
        return _ChunkShape(columns, draws)

    def __call__(self, setting: Setting, tuned: Tuned, width: Array) -> Array:
        samples = setting.samples
        chunk = self._chunk(setting, tuned, width)
        if chunk == samples.frequencies.shape[1:]:
            treated = _treated(setting, tuned, width, samples)
        else:
            treated = _treated_in_chunks(setting, tuned, width, chunk)
        if samples.factors is not None:
            treated = expect(treated, samples.factors)
        return total(cell_regrets(setting.stakes, jnp.asarray(setting.risks), treated))
