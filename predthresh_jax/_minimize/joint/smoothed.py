"""Smoothed regret as a function of a predictor's parameters and the thresholds, exactly over all samples.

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
from predthresh_jax._predictors.base import run
from predthresh_jax._types import PyTree
from predthresh_jax.kernels._arrays import AnyArray, total
from predthresh_jax.kernels._binomial import expect
from predthresh_jax.kernels._dice import smooth_treat
from predthresh_jax.kernels._regret import Stakes, cell_regrets, smooth_decide

# These count all the arrays that the gradient makes, as if none were fused or freed. XLA needs 10% to 80% of that.
_WHOLE_BYTES = 7 << 30  # up to this, all samples are taken at once, which saves computing them twice
_CHUNK_BYTES = 2 << 30
_USUAL_ROOM = 6 << 30  # the device memory that those two limits assume
_CPU_CHUNK_BYTES = 128 << 20  # a smaller chunk for a CPU, with which a small network runs twice as fast
_PARAMETER_COPIES = 32  # a CPU's chunk is at least this many times the parameters' size, since each rereads them


class Samples(NamedTuple):
    """What the predictor is fitted to: every possible sample, or in the limit the states themselves."""

    frequencies: AnyArray  # [cells, samples]
    weights: AnyArray  # the same, or [cells, 1] if all samples share them
    factors: tuple[Array, Array] | None  # for `expect`, if the samples are listed


class Setting(NamedTuple):
    """The inputs of smoothed regret that stay fixed during a gradient descent."""

    fit: Partial  # from (params, frequencies, weights) to predictions
    stakes: Stakes
    span: float  # the width of the range of thresholds
    risks: AnyArray  # [cells, states]
    samples: Samples
    dice: Partial | None = None  # from the parameters to the model's randomisation, as in `Tuning`


class Tuned(NamedTuple):
    """The variables that gradient descent optimises: the predictor's parameters and the thresholds."""

    params: PyTree
    thresholds: AnyArray  # [cells], as fractions of their span


def _factors(factors_of: Partial, states: Array) -> tuple[Array, Array]:
    return factors_of(states)


def samples_in(evaluator: Evaluator, states: np.ndarray) -> Samples:
    """Every possible sample, with its probability under each of the sampled risks `states[cells, states]`.

    With unlimited data, the samples are those risks themselves.
    """
    sampler = evaluator.sampler
    if sampler.listed is None:
        return Samples(states, evaluator.spec.fit_weights[:, None], factors=None)
    listing, _ = sampler.listed
    factors = sampler.runtime.run_once(_factors, (), listing.factors(), states)
    return Samples(listing.frequencies, listing.sizes.astype(float), factors)


def _treated(setting: Setting, tuned: Tuned, width: Array, samples: Samples) -> Array:
    """The chance of B `[cells, offsets, samples]` from each sample's fit, with the decision smoothed over `width`."""
    fit = Partial(setting.fit, tuned.params)
    predictions, _ = run(fit, jnp.asarray(samples.frequencies), jnp.asarray(samples.weights))
    cuts = setting.span * tuned.thresholds[:, None] - setting.stakes.offsets
    smoothly = smooth_decide if setting.dice is None else partial(smooth_treat, setting.dice(tuned.params))
    return smoothly(predictions[:, None], cuts[..., None], setting.span * width)


def _treated_in_chunks(setting: Setting, tuned: Tuned, width: Array, length: int) -> Array:
    """The smoothed chance of B for every sample, `length` samples at a time, with gradient checkpointing."""
    samples = setting.samples
    count = samples.frequencies.shape[1]
    # The last chunk ends at the last sample, and so may overlap the one before.
    starts = np.arange(0, count, length).clip(max=count - length)

    @partial(jax.checkpoint, prevent_cse=False)
    def in_chunk(start: Array) -> Array:
        part_of = partial(lax.dynamic_slice_in_dim, start_index=start, slice_size=length, axis=1)
        is_common = samples.weights.shape != samples.frequencies.shape
        weights = samples.weights if is_common else part_of(samples.weights)
        return _treated(setting, tuned, width, Samples(part_of(samples.frequencies), weights, None))

    by_chunk = jnp.moveaxis(lax.map(in_chunk, starts), 0, -2)  # [cells, offsets, chunks, samples of a chunk]
    earlier = by_chunk[..., :-1, :].reshape(*by_chunk.shape[:2], -1)
    return jnp.concatenate([earlier[..., : starts[-1]], by_chunk[..., -1, :]], -1)


def _bytes_made(part: object) -> int:
    """The total bytes of the arrays that a jaxpr and those nested in it create. A loop's body counts once."""
    if isinstance(part, list | tuple):
        return sum(map(_bytes_made, part))
    if not isinstance(part, ClosedJaxpr | Jaxpr):
        return 0
    results = [result.aval for step in part.eqns for result in step.outvars]
    own = sum(each.size * each.dtype.itemsize for each in results if isinstance(each, jax.core.ShapedArray))
    return own + _bytes_made([list(step.params.values()) for step in part.eqns])


@dataclass(frozen=True)
class SmoothedRegrets:
    """A differentiable function that gives a smoothed rule's regret in each state, for `Descent.run`."""

    restarts: int  # how many run side by side, and so share the memory
    on_cpu: bool
    room: float = math.inf  # bytes: a device with little memory gets chunks in proportion

    def _chunk_bytes(self, tuned: Tuned) -> int:
        if not self.on_cpu:
            return _CHUNK_BYTES
        parameter_bytes = self.restarts * sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tuned))
        return min(max(_CPU_CHUNK_BYTES, _PARAMETER_COPIES * parameter_bytes), _CHUNK_BYTES)

    def _chunk(self, setting: Setting, tuned: Tuned, width: Array) -> int:
        """How many samples the gradient has memory for at once. It reads only shapes, at trace time."""

        def summed(tuned: Tuned, setting: Setting, width: Array) -> Array:
            return _treated(setting, tuned, width, setting.samples).sum()

        length = setting.samples.frequencies.shape[1]
        gradient = jax.make_jaxpr(jax.grad(summed))(tuned, setting, width)
        whole_bytes = self.restarts * _bytes_made(gradient)
        shrinking = min(self.room / _USUAL_ROOM, 1)
        if whole_bytes <= shrinking * _WHOLE_BYTES:
            return length
        most_samples = shrinking * length * self._chunk_bytes(tuned) / whole_bytes
        while length > max(most_samples, 1):
            length = math.ceil(length / 2)
        return length

    def __call__(self, setting: Setting, tuned: Tuned, width: Array) -> Array:
        samples = setting.samples
        chunk = self._chunk(setting, tuned, width)
        if chunk == samples.frequencies.shape[1]:
            treated = _treated(setting, tuned, width, samples)
        else:
            treated = _treated_in_chunks(setting, tuned, width, chunk)
        if samples.factors is not None:
            treated = expect(treated, samples.factors)
        return total(cell_regrets(setting.stakes, jnp.asarray(setting.risks), treated))
