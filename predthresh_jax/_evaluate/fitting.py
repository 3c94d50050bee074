"""Run a predictor on any number of samples with one compiled program.

A random model takes an *order* for each sample: a whole number that seeds what the model draws. For a model on the
host, it also fixes the order in which the sample's people arrive.
"""

import copy
import math
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from predthresh_jax._common.placement import Work
from predthresh_jax._devices.runtime import Runtime, compiled_quickly, fetch, narrowed, padded
from predthresh_jax._devices.settings import Settings
from predthresh_jax._errors import InputError
from predthresh_jax._evaluate.host_fits import HostFits
from predthresh_jax._predictors.base import HostFit, Predictor, model_of, run
from predthresh_jax._problem.spec import Spec
from predthresh_jax._types import PyTree
from predthresh_jax.kernels._arrays import total
from predthresh_jax.kernels._best_set import samples_in_a_cut
from predthresh_jax.kernels._seeds import seeds_of

# The codes in `Fits.failures`.
_STALLED = 1  # a fit that did not converge
UNFITTED = 2  # a sample that a model on the host could not fit
_UNDEFINED = 3  # a prediction of NaN

_CHEAP = 4  # linear fits: a model that costs no more counts as cheap
_BATCH = 256  # samples fitted at once on a CPU, whose working arrays then stay in its cache
_BATCH_NUMBERS = 1 << 16  # the most cells × samples in a CPU's batch, which is thus narrower with many cells
_BATCH_WORK = 3e6  # linear fits in a CPU's batch: a costly model's is narrower, so its search gets more generations
_COSTLY_BATCH = 64  # the narrowest batch that cost alone leads to, which is a tenth slower than the widest
_LEAST_BATCH = 16  # the narrowest batch that many cells lead to: two of the CPU's vector registers
_LARGE_TABLES = 1 << 18  # numbers in a model: reading more for each narrow batch costs more than the cache saves
_CPU_NUMBERS = 1 << 20  # the most cells × samples in a chunk on a CPU
_ACCELERATOR_BATCH = 1 << 14  # one width for a few samples and for many, so that one program serves a predictor
_ACCELERATOR_BATCH_WORK = 1e8  # linear fits in such a batch: a costly model's is narrower, to fit less padding
_WORTH_TWO_THREADS = 1e5  # linear fits: a call with more work is split between at least two threads
_HOST_BATCH = 32  # fits on the host that are worth sending to its cores together
_WORTH_A_LAUNCH = 2048  # samples that are worth a launch, even if most of a batch is then padding
_AVERAGED_SEEDS = 256  # seeds over which a random model's predictions are averaged
_MOST_AVERAGED = 1 << 23  # the most predictions held at once during that averaging
_FEW_BATCHES = 4  # an accelerator fits a chunk of more batches, which only a large grid has, as a single batch


class Fits(NamedTuple):
    """The predictions from fitting a model to many samples, and a failure code for each fit."""

    predictions: Any  # [cells, samples], on the devices or on the host
    failures: Any  # [samples]: one of the codes above, or else 0


def _fit(batch: int, shared: tuple, local: tuple) -> Fits:
    """Fit the model to the first `count` samples of a chunk, `batch` samples at a time.

    `shared` is the fit function and the default weights. `local` is the frequencies, any weights, `count` and any
    seeds. The count is traced, so a short call costs little.
    """
    fit, fixed_weights = shared
    frequencies, weights, count, seeds = local

    def fit_batch(number: Array, done: tuple) -> tuple:
        start = number * batch
        w = fixed_weights if weights is None else lax.dynamic_slice_in_dim(weights, start, batch, 1)
        own_seeds = None if seeds is None else lax.dynamic_slice_in_dim(seeds, start, batch, 1)
        result = run(fit, lax.dynamic_slice_in_dim(frequencies, start, batch, 1), w, own_seeds)
        return tuple(lax.dynamic_update_slice_in_dim(*pair, start, -1) for pair in zip(done, result, strict=True))

    size = frequencies.shape[1]
    if batch == size:
        predictions, converged = run(fit, frequencies, fixed_weights if weights is None else weights, seeds)
    else:
        predictions, converged = lax.fori_loop(0, -(-count // batch), fit_batch, (frequencies, jnp.ones(size, bool)))
    failures = jnp.where(jnp.isnan(total(jnp.abs(predictions))), _UNDEFINED, ~converged * _STALLED)
    return Fits(predictions, jnp.where(jnp.arange(size) < count, failures, 0).astype(jnp.int8))


@compiled_quickly
def _fit_cheaply(batch: int, shared: tuple, local: tuple) -> Fits:
    return _fit(batch, shared, local)


def from_host(fits: list[HostFit], dtype: np.dtype) -> Fits:
    failures = [UNFITTED if fit.error else 0 if fit.converged else _STALLED for fit in fits]
    return Fits(np.array([fit.risks for fit in fits], dtype).T, np.array(failures, np.int8))


def count_unconverged(failures: np.ndarray) -> int:
    """Count the unconverged fits among these failure codes. Raise if one predicted NaN, which would silently give A."""
    if failures.max(initial=0) == _UNDEFINED:
        raise InputError(
            "The predictor returned NaN. It must give a number for every sample, including those with no "
            "events, only events, or a cell of weight 0."
        )
    return int(np.count_nonzero(failures == _STALLED))


class Fitter:
    """Fits one predictor to any number of samples, in compiled batches on the devices or else on the host."""

    def __init__(
        self, runtime: Runtime, predictor: Predictor, spec: Spec, weights: np.ndarray, settings: Settings | None = None
    ) -> None:
        with runtime.scope():
            model = model_of(predictor, spec)
        self.model = model
        self.weights = weights
        self.runtime = runtime.beside_the_host() if model.needs_host else runtime
        # With few fits, compiling takes longer than they do.
        has_few_fits = settings is not None and settings.effort.comparing_draws is not None
        self._program = _fit if self.is_costly and not has_few_fits else _fit_cheaply
        progress = settings.progress if settings else None
        self.host = model.host and HostFits(model.host, weights, spec.sizes, progress)

    def placed(self, work: Work) -> "Fitter":
        """A copy of this fitter on the devices where `work` is quickest, or itself if it is there already."""
        runtime = self.runtime.placed(work)
        if runtime is self.runtime:
            return self
        moved = copy.copy(self)
        moved.runtime = runtime
        vars(moved).pop("_shared", None)
        return moved

    @cached_property
    def _shared(self) -> tuple:
        return self.runtime.share((self.model.fit, self.weights[:, None]))

    @property
    def size(self) -> int:
        """The number of samples in a chunk. It is at least one block of Monte Carlo draws, and batches divide it."""
        size = min(self.runtime.chunk_size(len(self.weights)), max(self.runtime.most_at_once, _BATCH))
        if self.runtime.on_cpu:
            return min(size, max(_CPU_NUMBERS >> (len(self.weights) - 1).bit_length(), _BATCH))
        return size

    def _fits_within(self, work: float) -> int:
        """The largest number of fits, a power of two and at least 1, that cost no more than `work` linear fits."""
        return 1 << max(int(work / self.cost).bit_length() - 1, 0)

    def _widest_batch(self, size: int, samples: int) -> int:
        """How many samples to fit at once, if memory allows, in a chunk of `size` that holds `samples` real ones."""
        cells = len(self.weights)
        if self.model.calls_back:  # the callback would have to fit the padding too
            at_once = 1 if self.model.snapshot else samples_in_a_cut(cells)
            return at_once if samples >= at_once else 1
        if not self.runtime.on_cpu:
            batch = size if size > _FEW_BATCHES * _ACCELERATOR_BATCH else _ACCELERATOR_BATCH
            return min(batch, max(self._fits_within(_ACCELERATOR_BATCH_WORK), _BATCH))
        if not self.is_costly and cells <= _BATCH:
            return size
        if self._numbers_in_model > _LARGE_TABLES:
            return _BATCH
        in_cache = int(np.clip(_BATCH_NUMBERS >> (cells - 1).bit_length(), _LEAST_BATCH, _BATCH))
        return min(in_cache, max(self._fits_within(_BATCH_WORK), _COSTLY_BATCH))

    @property
    def least_batch(self) -> int:
        """The fewest samples to fit in one call that keep the device, or two CPU cores, busy."""
        if self.model.needs_host:
            return _HOST_BATCH
        batch = min(self._widest_batch(self.size, self.size), self.size)
        return 2 * min(batch, _BATCH) if self.runtime.on_cpu else min(batch, _WORTH_A_LAUNCH)

    @cached_property
    def _numbers_in_model(self) -> int:
        return sum(np.size(leaf) for leaf in jax.tree.leaves(self.model.fit))

    @property
    def is_random(self) -> bool:
        """Whether a fit depends on the order of the sample's rows or on a seed. Finding out may take trial fits."""
        return self.model.takes_seeds or (self.host is not None and self.host.is_random)

    def expect(self, fits: float) -> None:
        """Raise TooLargeError if the model runs on the host and this many fits of it would take too long."""
        if self.host:
            self.host.expect(fits)

    @property
    def cost(self) -> float:
        """The time of one fit, in linear fits, including what a user's function and many cells add."""
        return max(self.model.likely_cost, len(self.weights) / 8)

    @property
    def understatement(self) -> float:
        """How many times longer a fit may take than the model's own cost says, as for a user's large function."""
        return self.cost / self.model.cost

    @property
    def is_costly(self) -> bool:
        """Whether a fit costs enough to be worth small batches, threads or a lookup table."""
        return self.model.cost > _CHEAP

    def _group_on_host(self, frequencies: np.ndarray, weights: PyTree, count: np.ndarray, orders: PyTree) -> Fits:
        predictions = np.zeros(frequencies.shape)
        failures = np.zeros(frequencies[:, 0].shape, np.int8)
        for device, filled in enumerate(count):
            if filled:
                sizes = None if weights is None else weights[device, :, :filled]
                own_orders = None if orders is None else orders[device, :filled]
                fits = self.fits(frequencies[device, :, :filled], sizes, own_orders)
                predictions[device, :, :filled], failures[device, :filled] = fits
        return Fits(self.runtime.place(list(predictions)), self.runtime.place(list(failures)))

    def on_devices(self, frequencies: PyTree, weights: PyTree, count: np.ndarray, orders: PyTree = None) -> Fits:
        """Fit one chunk of samples `[cells, size]` on each device, of which the first `count[device]` are real.

        A random model also takes `orders`: for each sample, an integer that fixes its seed and the order of its rows.
        """
        size = frequencies.shape[-1]
        if self.host:
            return self._group_on_host(fetch(frequencies), fetch(weights), count, orders)

        seeds = seeds_of(orders) if self.model.takes_seeds else None

        def in_batches_of(batch: int) -> Fits:
            return self.runtime.run_if_room(self._program, (batch,), self._shared, (frequencies, weights, count, seeds))

        return narrowed(min(self._widest_batch(size, int(count.max())), size, self.runtime.most_at_once), in_batches_of)

    def without_noise(self, risks: np.ndarray) -> np.ndarray:
        """The predictions from noise-free samples, whose frequencies equal `risks[cells, states]`.

        A model on the host needs whole people, so it gets the nearest sample that has whole counts.
        """
        frequencies, weights = self.host.nearest_sample(risks) if self.host else (risks, None)
        return self.fits(frequencies, weights).predictions

    def averaged(self, frequencies: np.ndarray) -> tuple[Fits, int]:
        """Each sample's mean predictions over a model's own randomness, and the number of fits behind each mean."""
        if self.host:
            means, orders = self.host.averaged(self.host.samples_of(frequencies, None))
            return from_host(means, self.runtime.dtype), orders
        if not self.model.takes_seeds:
            return self.fits(frequencies, None), 1
        parts = []
        for some in np.array_split(frequencies, math.ceil(frequencies.size * _AVERAGED_SEEDS / _MOST_AVERAGED), 1):
            seeds = np.tile(np.arange(_AVERAGED_SEEDS), some.shape[1])
            fits = self.fits(np.repeat(some, _AVERAGED_SEEDS, 1), None, seeds)
            parts.append(fits.predictions.reshape(*some.shape, _AVERAGED_SEEDS).mean(-1))
        return Fits(np.hstack(parts), np.zeros(frequencies.shape[1], np.int8)), _AVERAGED_SEEDS

    def __call__(self, frequencies: np.ndarray, weights: np.ndarray | None = None) -> tuple[np.ndarray, int]:
        """Fit each sample, and return the predictions `[cells, samples]` and the number of unconverged fits."""
        fits = self.fits(frequencies, weights)
        return fits.predictions, count_unconverged(fits.failures)

    def fits(self, frequencies: np.ndarray, weights: np.ndarray | None, orders: np.ndarray | None = None) -> Fits:
        """Fit each sample of `frequencies[cells, samples]`, and return NumPy predictions and failure codes.

        `orders` fixes each sample's seed and row order for a random model. By default it is 0 for every sample.
        """
        if self.host:
            samples = self.host.samples_of(frequencies, weights)
            found = self.host.once_each(samples) if orders is None else self.host.in_orders(samples, orders)
            return from_host(found, self.runtime.dtype)
        length = frequencies.shape[1]
        threads = self.is_costly
        size = step = self.size
        if threads and self.runtime.on_cpu and length < 4 * size:
            step = size // 4  # work for every thread
            if self.cost * length > _WORTH_TWO_THREADS:
                step = min(step, math.ceil(length / self.least_batch) * self.least_batch // 2)
        orders = np.zeros(length, int) if orders is None else orders
        parts = [slice(start, min(start + step, length)) for start in range(0, length, step)]
        chunks = (
            (
                padded(frequencies[:, part], size),
                None if weights is None else padded(weights[:, part], size),
                np.int32(part.stop - part.start),
                padded(orders[part], size) if self.model.takes_seeds else None,
            )
            for part in parts
        )
        predictions = np.empty(frequencies.shape, self.runtime.dtype)
        failures = np.empty(length, np.int8)
        fitted = self.runtime.each(lambda group: self.on_devices(*group), chunks, threads)
        for part, fits in zip(parts, fitted, strict=True):
            count_unconverged(fits.failures)  # which refuses NaN
            predictions[:, part] = fits.predictions[:, : part.stop - part.start]
            failures[part] = fits.failures[: part.stop - part.start]
        return Fits(predictions, failures)
