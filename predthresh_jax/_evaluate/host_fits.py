"""Run a predictor that JAX cannot trace, on all the cores, and find out whether it reads more than the counts."""

import threading
import time
from contextlib import nullcontext
from functools import cached_property

import numpy as np

from predthresh_jax._common import checks
from predthresh_jax._devices import clock
from predthresh_jax._devices.progress import Progress
from predthresh_jax._devices.threads import cores
from predthresh_jax._errors import InputError, TooLargeError
from predthresh_jax._evaluate.listing import listed_counts
from predthresh_jax._predictors.base import HostFit, HostModel
from predthresh_jax._problem.samples.base import CellSizes

_PARALLEL_SECONDS = 5.0  # total fitting time beyond which worker processes are worth starting
_BATCH_SECONDS = 0.25  # the fitting time that a process is given at once
_MEMORY = 1 << 24  # the most numbers in the cache of fits
_UNITS = (("days", 86_400), ("hours", 3600), ("minutes", 60), ("seconds", 1))
_TRIALS = 256  # samples that are fitted twice, to see whether the order of people or a seed matters
_LIMIT_TRIALS = 32  # states that are fitted twice for the same purpose, with unlimited data
_LIMIT_LEVELS = 5  # risk levels in those states, which are few so that a model meets ties
_FIRST_TRIALS = 8  # trials that are run first, since most random models already differ among these
_SAME_FIT = 1e-6  # predictions nearer than this differ by rounding
_AVERAGED_ORDERS = 32  # row orders over which a prediction is averaged, if it depends on the order


def _duration(seconds: float) -> str:
    unit, length = next((each for each in _UNITS if seconds >= 2 * each[1]), _UNITS[-1])
    return f"{seconds / length:,.0f} {unit}"


class HostFits:
    """Fits a model that JAX cannot trace to many samples, in parallel processes and with a cache.

    Samples are `[samples, 2, cells]`: frequencies and weights.
    """

    def __init__(self, model: HostModel, weights: np.ndarray, sizes: CellSizes | None, progress: bool | None) -> None:
        self.model = model
        self.weights = weights
        self.sizes = sizes
        self.is_limit = sizes is None
        self.progress = progress
        self.first_error: str | None = None  # the message from the first sample that the model could not fit
        self.has_unused_threshold = False
        self._known: dict[bytes, HostFit] = {}  # the cached fits, all in order 0
        self._spent = 0.0  # the estimated seconds of fitting so far
        self._lock = threading.RLock()

    def samples_of(self, frequencies: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        """Stack frequencies and weights (by default the problem's), `[cells, samples]`, as `[samples, 2, cells]`."""
        weights = np.broadcast_to(self.weights[:, None] if weights is None else weights, frequencies.shape)
        return np.stack([frequencies.T, weights.T], 1).astype(float)

    def nearest_sample(self, risks: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The frequencies and cell sizes of the whole-count samples nearest `risks`. In the limit, `risks, None`."""
        if self.is_limit:
            return risks, None
        sizes = np.broadcast_to(np.ceil(self.weights)[:, None], risks.shape)
        return np.round(risks * sizes) / sizes.clip(1), sizes

    @cached_property
    def _seconds_a_fit(self) -> float:
        """The time of one fit: the quicker of two trials, since the first may import. Raise if both fail."""
        cells = len(self.weights)
        risks = np.column_stack([np.linspace(0.3, 0.7, cells), np.full(cells, 0.5)])
        times = []
        errors = []
        for sample in self.samples_of(*self.nearest_sample(risks)):
            start = time.perf_counter()
            errors.append(self.model.fit(sample[None], [0])[0].error)
            times.append(time.perf_counter() - start)
        if all(errors):
            raise InputError(
                f"model cannot be fitted even to a balanced sample from cells of {checks.show(sample[1])} people. "
                f"{errors[0]}"
            )
        return min(seconds for seconds, error in zip(times, errors, strict=True) if not error)

    def expect(self, fits: float) -> None:
        """Raise TooLargeError if this many fits would take longer than the model's `max_seconds`."""
        seconds = fits * self._seconds_a_fit / cores()
        if fits > 2 and seconds > self.model.max_seconds:
            raise TooLargeError(
                f"This needs about {fits:,.0f} fits of the model, which would take about {_duration(seconds)} on "
                f"{cores()} cores. Use smaller cells, fewer draws or a quicker model, or raise Estimator's max_seconds "
                f"from {self.model.max_seconds:g}."
            )

    def in_orders(self, samples: np.ndarray, orders: np.ndarray) -> list[HostFit]:
        """Fit each sample afresh, with the row order and the seed that its entry in `orders` fixes."""
        from joblib import Parallel, delayed  # comes with scikit-learn

        with self._lock, Progress(len(samples), "fits", self.progress) as bar:
            self.expect(len(samples))
            seconds = self._seconds_a_fit * len(samples)
            # Starting the processes takes seconds, which a time limit leaves out as it does compiling.
            starts_processes = self._spent <= _PARALLEL_SECONDS < self._spent + seconds
            self._spent += seconds
            rounds = int(seconds / _BATCH_SECONDS / cores()) + 1  # each has a batch for every core, so none waits
            batches = min(rounds * cores(), len(samples))
            parts = zip(np.array_split(samples, batches), np.array_split(orders, batches), strict=True)
            run = Parallel(cores() if self._spent > _PARALLEL_SECONDS else 1, return_as="generator")
            fits: list[HostFit] = []
            with clock.stopped() if starts_processes else nullcontext():
                for batch in run(delayed(self.model.fit)(*part) for part in parts):
                    fits += batch
                    bar.advance(len(batch))
            self.first_error = self.first_error or next((fit.error for fit in fits if fit.error), None)
            self.has_unused_threshold |= any(fit.has_unused_threshold for fit in fits)
        return fits

    def once_each(self, samples: np.ndarray) -> list[HostFit]:
        """Fit each sample with the default row order and seed, reusing the cached fit of any sample seen before."""
        keys = [sample.tobytes() for sample in samples]
        with self._lock:
            if len(self._known) * samples[0].size > _MEMORY:
                self._known.clear()
            if new := {key: number for number, key in enumerate(keys) if key not in self._known}:
                fits = self.in_orders(samples[list(new.values())], np.zeros(len(new), int))
                self._known.update(zip(new, fits, strict=True))
            return [self._known[key] for key in keys]

    def _trial_samples(self) -> np.ndarray:
        """Samples for testing whether the model is random: all if they are few, or else some from varied states."""
        cells = len(self.weights)
        random = np.random.default_rng(0)
        if self.sizes is None:
            return self.samples_of(random.choice(np.linspace(0, 1, _LIMIT_LEVELS), (cells, _LIMIT_TRIALS)), None)
        sizes = self.sizes.draw(random, _TRIALS).T
        if self.sizes.is_fixed and self.sizes.count_samples() <= _TRIALS:
            events = random.permutation(listed_counts(sizes[:, 0]), axis=1)
            sizes = sizes[:, :1]
        else:
            middle, spread = random.random((2, _TRIALS))
            events = random.binomial(sizes, middle + spread * (random.random((cells, _TRIALS)) - middle))
        return self.samples_of(events / sizes.clip(1), sizes)

    def differs_by_order(self, samples: np.ndarray) -> bool:
        """Whether any sample's predictions change when its rows are sorted instead of shuffled, under another seed."""
        for part in np.split(np.arange(len(samples)), [_FIRST_TRIALS]):
            if len(part):
                pairs = zip(self.once_each(samples[part]), self.in_orders(samples[part], -1 - part), strict=True)
                if any(not np.allclose(one.risks, other.risks, rtol=0, atol=_SAME_FIT) for one, other in pairs):
                    return True
        return False

    @cached_property
    def is_random(self) -> bool:
        """Whether trial fits depend on anything but the counts, such as the order of rows or a seed."""
        return self.differs_by_order(self._trial_samples())

    def averaged(self, samples: np.ndarray) -> tuple[list[HostFit], int]:
        """Each sample's mean predictions over random row orders and seeds, and the number of fits in each mean."""
        if self.is_limit or not self.differs_by_order(samples[:_TRIALS]):
            return self.once_each(samples), 1
        orders = np.tile(np.arange(_AVERAGED_ORDERS), len(samples))
        fits = self.in_orders(np.repeat(samples, _AVERAGED_ORDERS, 0), orders)
        means = []
        for start in range(0, len(fits), _AVERAGED_ORDERS):
            own = fits[start : start + _AVERAGED_ORDERS]
            means.append(HostFit(np.mean([fit.risks for fit in own], 0), all(fit.converged for fit in own)))
        return means, _AVERAGED_ORDERS
