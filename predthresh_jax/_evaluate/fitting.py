"""Run a predictor on any number of samples with one compiled program."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from predthresh_jax._devices.runtime import Runtime, compiled_quickly, fetch, padded
from predthresh_jax._devices.settings import Settings
from predthresh_jax._errors import InputError
from predthresh_jax._evaluate.host_fits import HostFits
from predthresh_jax._problem.predictors.base import Predictor, model_of, run
from predthresh_jax._problem.spec import Spec
from predthresh_jax._types import PyTree
from predthresh_jax.kernels._arrays import total

_STALLED, _UNDEFINED = 1, 2
_CHEAP = 4  # linear fits
_TILE = 256  # samples fitted at once on a CPU, whose working arrays then stay in its cache
_TILE_NUMBERS, _LEAST_TILE = 1 << 16, 16  # with many cells a tile is narrower, down to two vectors of the CPU
_CPU_NUMBERS = 1 << 20  # in a chunk of samples
_ACCELERATOR_TILES = (1 << 9, 1 << 13)  # the largest that the work fills is used, so at most half is padding


class Fits(NamedTuple):
    predictions: Array  # [cells, size]
    failures: Array  # [size]: _STALLED where the fit did not converge, _UNDEFINED where it has a NaN, else 0


def _fit(tile: int, shared: tuple, local: tuple) -> Fits:
    """Fit the first `count` samples a tile at a time. The count is traced, so a short call costs little."""
    (fit, fixed_weights), (frequencies, weights, count) = shared, local

    def fit_tile(number: Array, done: tuple) -> tuple:
        start = number * tile
        w = fixed_weights if weights is None else lax.dynamic_slice_in_dim(weights, start, tile, 1)
        result = run(fit, lax.dynamic_slice_in_dim(frequencies, start, tile, 1), w)
        return tuple(lax.dynamic_update_slice_in_dim(*pair, start, -1) for pair in zip(done, result, strict=True))

    size = frequencies.shape[1]
    if tile == size:
        predictions, converged = run(fit, frequencies, fixed_weights if weights is None else weights)
    else:
        predictions, converged = lax.fori_loop(0, -(-count // tile), fit_tile, (frequencies, jnp.ones(size, bool)))
    failures = jnp.where(jnp.isnan(total(jnp.abs(predictions))), _UNDEFINED, ~converged * _STALLED)
    return Fits(predictions, jnp.where(jnp.arange(size) < count, failures, 0).astype(jnp.int8))


@compiled_quickly
def _fit_cheaply(tile: int, shared: tuple, local: tuple) -> Fits:
    return _fit(tile, shared, local)


def _on_host(fits: HostFits, frequencies: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    predictions, converged = fits(frequencies, weights)
    return predictions, np.where(np.isnan(predictions).any(0), _UNDEFINED, ~converged * _STALLED)


def count_unconverged(failures: np.ndarray) -> int:
    """Read the failures of a group of fits. A NaN would silently choose A, so it is an error."""
    if failures.max() == _UNDEFINED:
        raise InputError(
            "The predictor returned NaN. It must give a number for every sample, including those with no "
            "events, only events, or a cell of weight 0."
        )
    return int(np.count_nonzero(failures))


class Fitter:
    def __init__(
        self, runtime: Runtime, predictor: Predictor, spec: Spec, weights: np.ndarray, settings: Settings | None = None
    ) -> None:
        with runtime.scope():
            model = model_of(predictor, spec)
        self.runtime, self.model, self.weights = runtime, model, weights
        self.size, roomy = runtime.chunk_size(len(weights)), 1 << (len(weights) - 1).bit_length()
        self.size = min(self.size, max(_CPU_NUMBERS // roomy, _TILE)) if runtime.on_cpu else self.size
        self._cpu_tile = int(np.clip(_TILE_NUMBERS // roomy, _LEAST_TILE, _TILE))
        self._program = _fit if self.is_costly and not (settings and settings.effort.has_few_fits) else _fit_cheaply
        self._host = (
            HostFits(model, weights, spec.sample is None, settings.progress if settings else None)
            if model.host_seconds
            else None
        )
        self._shared = None if self._host else runtime.share((model.fit, weights[:, None]))

    def expect(self, fits: float) -> None:
        """Refuse so many fits of a model on the host, if they would take too long."""
        if self._host:
            self._host.expect(fits)

    @property
    def is_costly(self) -> bool:
        """Whether a fit costs enough to be worth tiles, threads or a table."""
        return self.model.cost > _CHEAP

    def on_devices(self, frequencies: PyTree, weights: PyTree, count: np.ndarray) -> Fits:
        """Fit a group of `[cells, size]` chunks."""
        size = frequencies.shape[-1]
        if self._host:
            predictions, failures = np.zeros(frequencies.shape), np.zeros((len(count), size), np.int8)
            for device, (chunk, filled) in enumerate(zip(fetch(frequencies), count, strict=True)):
                sizes = None if weights is None else fetch(weights)[device, :, :filled]
                if filled:
                    predictions[device, :, :filled], failures[device, :filled] = _on_host(
                        self._host, chunk[:, :filled], sizes
                    )
            return Fits(self.runtime.place(list(predictions)), self.runtime.place(list(failures)))
        if self.runtime.on_cpu:
            tile = self._cpu_tile if self.is_costly or len(self.weights) > _TILE else size
        else:
            tile = max(tile for tile in (*_ACCELERATOR_TILES, size) if tile <= max(count.max(), _ACCELERATOR_TILES[0]))
        return self.runtime.run(self._program, (min(tile, size),), self._shared, (frequencies, weights, count))

    def without_noise(self, risks: np.ndarray) -> np.ndarray:
        """The predictions from frequencies at these risks `[cells, states]`, or as near as a model of people allows."""
        return self(*(self._host.nearest_sample(risks) if self._host else (risks, None)))[0]

    def __call__(self, frequencies: np.ndarray, weights: np.ndarray | None = None) -> tuple[np.ndarray, int]:
        """Predictions `[cells, samples]`, and how many fits did not converge."""
        if self._host:
            found, failures = _on_host(self._host, frequencies, weights)
            return found.astype(self.runtime.dtype), count_unconverged(failures)
        length, threads = frequencies.shape[1], self.is_costly
        step = (
            self.size // 4 if threads and self.runtime.on_cpu and length < 4 * self.size else self.size
        )  # work for every thread
        parts = [slice(start, min(start + step, length)) for start in range(0, length, step)]
        chunks = (
            (
                padded(frequencies[:, part], self.size),
                None if weights is None else padded(weights[:, part], self.size),
                np.int32(part.stop - part.start),
            )
            for part in parts
        )
        predictions, stalled = np.empty(frequencies.shape, self.runtime.dtype), 0
        fitted = self.runtime.each(lambda group: self.on_devices(*group), chunks, threads)
        for part, fits in zip(parts, fitted, strict=True):
            predictions[:, part] = fits.predictions[:, : part.stop - part.start]
            stalled += count_unconverged(fits.failures)
        return predictions, stalled
