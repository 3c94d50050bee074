"""Run a predictor that JAX cannot trace: each distinct sample once, on all the cores."""

import threading
import time
from functools import cached_property

import numpy as np

from predthresh_jax._devices.progress import Progress
from predthresh_jax._devices.threads import cores
from predthresh_jax._errors import TooLargeError
from predthresh_jax._problem.predictors.base import Model

_PARALLEL_SECONDS = 5.0  # of fits, which are worth starting processes for
_BATCH_SECONDS = 0.25  # that a process gets at a time
_MEMORY = 1 << 24  # numbers of the fits that are kept
_UNITS = (("days", 86_400), ("hours", 3600), ("minutes", 60), ("seconds", 1))


def _duration(seconds: float) -> str:
    unit, length = next((each for each in _UNITS if seconds >= 2 * each[1]), _UNITS[-1])
    return f"{seconds / length:,.0f} {unit}"


class HostFits:
    def __init__(self, model: Model, weights: np.ndarray, is_limit: bool, progress: bool | None) -> None:
        self.model, self.weights, self.is_limit, self.progress = model, weights, is_limit, progress
        self._known: dict[bytes, tuple[np.ndarray, bool]] = {}
        self._spent, self._lock = 0.0, threading.Lock()

    @cached_property
    def _seconds_a_fit(self) -> float:
        """The quicker of two trials, since the first may import."""
        sizes = self.weights[:, None] if self.is_limit else np.ceil(self.weights)[:, None]
        frequencies, times = self.nearest_sample(np.linspace(0.3, 0.7, len(sizes))[:, None])[0], []
        for _ in range(2):
            start = time.perf_counter()
            self.model.fit(frequencies, sizes)
            times.append(time.perf_counter() - start)
        return min(times)

    def nearest_sample(self, risks: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The frequencies and sizes `[cells, samples]` of whole people that are nearest to these risks."""
        if self.is_limit:
            return risks, None
        sizes = np.broadcast_to(np.ceil(self.weights)[:, None], risks.shape)
        return np.round(risks * sizes) / sizes.clip(1), sizes

    def expect(self, fits: float) -> None:
        """Refuse so many fits if they would take too long."""
        if fits > 2 and (seconds := fits * self._seconds_a_fit / cores()) > (self.model.host_seconds or 0):
            raise TooLargeError(
                f"This needs about {fits:,.0f} fits of the model, which would take about {_duration(seconds)} on "
                f"{cores()} cores. Use smaller cells, fewer draws or a quicker model, or raise Estimator's max_seconds "
                f"from {self.model.host_seconds:g}."
            )

    def _fit_new(self, samples: np.ndarray) -> list[tuple[np.ndarray, bool]]:
        from joblib import Parallel, delayed  # comes with scikit-learn

        self.expect(len(samples))
        each, found = self._seconds_a_fit if len(samples) > 2 else 0.0, list[tuple[np.ndarray, bool]]()
        self._spent += each * len(samples)
        parts = np.array_split(samples, min(int(each * len(samples) / _BATCH_SECONDS) + cores(), len(samples)))
        run = Parallel(cores() if self._spent > _PARALLEL_SECONDS else 1, return_as="generator")
        with Progress(len(samples), "fits", self.progress) as bar:
            for predictions, converged in run(delayed(self.model.fit)(*np.split(part.T, 2)) for part in parts):
                found += zip(predictions.T, converged, strict=True)
                bar.advance(len(converged))
        return found

    def __call__(self, frequencies: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Predictions `[cells, samples]`, and whether each fit converged."""
        weights = np.broadcast_to(self.weights[:, None] if weights is None else weights, frequencies.shape)
        samples = np.vstack([frequencies, weights]).T.astype(float)
        keys = [sample.tobytes() for sample in samples]
        with self._lock:
            if len(self._known) * samples.shape[1] > _MEMORY:
                self._known.clear()
            if new := {key: number for number, key in enumerate(keys) if key not in self._known}:
                self._known.update(zip(new, self._fit_new(samples[list(new.values())]), strict=True))
            predictions, converged = zip(*(self._known[key] for key in keys), strict=True)
        return np.array(predictions).T, np.array(converged)
