"""What every sampler offers, and the simplest one: the limit."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from predthresh_jax._problem.problem import Problem
from predthresh_jax._solvers.chunks import Grid, Group
from predthresh_jax._solvers.fitting import Fitter, unconverged
from predthresh_jax._solvers.runtime import padded
from predthresh_jax._solvers.settings import MOST_CHUNK
from predthresh_jax.kernels._regret import decide

_MEMORY = 1 << 27  # bytes of results that a sampler keeps between sweeps


class Evidence(NamedTuple):
    """What a group of states gives the regret kernel: q `[cells, offsets, size]`, or limit predictions."""

    values: Any
    unconverged: int = 0


class Draws(NamedTuple):
    """How a simulation evaluates states. Other samplers need no draws."""

    number: int
    stream: int  # draws from different streams are independent
    common: bool = True  # whether all states share their random numbers


class Sampler:
    """`cuts[cells, cuts]` are thresholds on the prediction itself, after any estimate of welfare."""

    method = "exact"
    uses_products = False  # whether chunks are read as heads × tails
    unconverged = 0  # among the fits that do not depend on the state

    def __init__(self, problem: Problem, fitter: Fitter) -> None:
        self.problem, self.fitter, self.runtime = problem, fitter, fitter.runtime
        self._kept: dict[Hashable, Evidence] = {}
        self._lock = threading.Lock()

    @property
    def precision(self) -> np.dtype:
        """Of `treat`."""
        return self.runtime.dtype

    def treat(self, states: np.ndarray, cuts: np.ndarray, draws: Draws | None = None) -> np.ndarray:
        """q `[cells, cuts, states]` for `states[cells, states]`."""
        raise NotImplementedError

    def on_grid(self, grid: Grid, cuts: np.ndarray) -> Callable[[Group], Evidence]:
        """Prepare one sweep."""
        raise NotImplementedError

    def most_heads(self, split: int) -> int:
        """The memory limit on the heads of a chunk, when they fix `split` cells."""
        return MOST_CHUNK

    def work(self, grid: Grid) -> float:
        """The time of a sweep, in linear fits."""
        raise NotImplementedError

    def _remembering(
        self, grid: Grid, key: Hashable, compute: Callable[[Group], Evidence]
    ) -> Callable[[Group], Evidence]:
        """q does not depend on welfare, so a small grid's serves many sweeps. The oldest go first."""

        def recall(group: Group) -> Evidence:
            name = (grid, key, group.first)
            evidence = self._kept.get(name) or compute(group)
            with self._lock:
                self._kept.pop(name, None)
                self._kept[name] = evidence
                if len(self._kept) * evidence.values.nbytes > _MEMORY:
                    del self._kept[next(iter(self._kept))]
            return evidence

        return recall if grid.is_small else compute


class Limit(Sampler):
    """The frequencies are the risks, so q is a comparison."""

    method = "limit"

    def treat(self, states: np.ndarray, cuts: np.ndarray, draws: Draws | None = None) -> np.ndarray:
        predictions, _ = self.fitter(states)
        return decide(predictions[:, None], cuts[..., None].astype(predictions.dtype)).astype(float)

    def on_grid(self, grid: Grid, cuts: np.ndarray) -> Callable[[Group], Evidence]:
        def fit(group: Group) -> Evidence:
            fits = self.fitter.on_devices(group.states, None, group.lengths)
            return Evidence(fits.predictions, unconverged(fits.failures))

        def fit_once(group: Group) -> Evidence:
            """Through the fitter's own chunks, whose one compiled program serves every small grid."""
            chunks = zip(np.asarray(group.states), group.lengths, strict=True)
            predictions, stalled = zip(*(self.fitter(chunk[:, :length]) for chunk, length in chunks), strict=True)
            return Evidence(self.runtime.place([padded(part, grid.size) for part in predictions]), sum(stalled))

        return self._remembering(grid, None, fit_once if grid.is_small and self.runtime.on_cpu else fit)

    def work(self, grid: Grid) -> float:
        return grid.count * (self.fitter.model.cost + self.problem._stakes.offsets.shape[1] - 1)
