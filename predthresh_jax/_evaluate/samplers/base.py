"""What the solvers ask of a sampler."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import ClassVar, NamedTuple

import numpy as np

from predthresh_jax._devices.runtime import fetch
from predthresh_jax._evaluate.chunks import Chances, Grid, Group
from predthresh_jax._evaluate.fitting import Fitter
from predthresh_jax._evaluate.listing import Listing
from predthresh_jax._problem.spec import Spec

_MEMORY = 1 << 27  # bytes of results that a sampler keeps between sweeps


class Draws(NamedTuple):
    """How a simulation evaluates states. Other samplers need no draws."""

    number: int
    stream: int  # draws from different streams are independent
    common: bool = True  # whether all states share their random numbers


class Drawn(NamedTuple):
    """Simulated samples. Each array is `[cells, states, draws]`."""

    frequencies: np.ndarray
    sizes: np.ndarray
    predictions: np.ndarray
    unconverged: int


class Sampler(ABC):
    """Averages a predictor's decisions over samples.

    `cuts[cells, cuts]` are thresholds on the prediction itself, after any estimate of welfare.
    """

    method: ClassVar[str] = "exact"  # as results name it
    simulates: ClassVar[bool] = False  # whether values have standard errors, so that a maximum needs care

    def __init__(self, spec: Spec, fitter: Fitter) -> None:
        self.spec, self.fitter, self.runtime = spec, fitter, fitter.runtime
        self._kept: dict[Hashable, Chances] = {}
        self._lock = threading.Lock()

    @abstractmethod
    def treat(self, states: np.ndarray, cuts: np.ndarray, draws: Draws | None = None) -> np.ndarray:
        """q `[cells, cuts, states]` for `states[cells, states]`."""

    @abstractmethod
    def work(self, grid: Grid) -> float:
        """The time of a sweep, in linear fits."""

    def treat_afresh(self, state: np.ndarray, cuts: np.ndarray) -> tuple[np.ndarray, int]:
        """For a reported value: q `[cells, cuts, 1]` or each fresh draw's decisions, and the unconverged fits."""
        return self.treat(state[:, None], cuts), self.unconverged

    def samples(self, states: np.ndarray, draws: Draws) -> Drawn:
        """The draws themselves, for a sampler that simulates."""
        raise NotImplementedError

    def on_grid(self, grid: Grid, cuts: np.ndarray) -> Callable[[Group], Chances]:
        """Prepare one sweep. A sampler overrides this if the grid's structure saves it work."""
        return lambda group: Chances(np.stack([self.treat(chunk, cuts) for chunk in fetch(group.states)]))

    def most_prefixes(self, split: int) -> int | None:
        """If `on_grid` reads chunks as products, the most prefixes of `split` cells that memory allows."""
        return None

    @property
    def draw_cost(self) -> float:
        """The time of one draw, or without draws of one state, in linear fits."""
        return 4.0 * self.fitter.model.cost

    @property
    def precision(self) -> np.dtype:
        """Of `treat`."""
        return self.runtime.dtype

    @property
    def unconverged(self) -> int:
        """Among the fits that do not depend on the state."""
        return 0

    @property
    def skipped_cells(self) -> np.ndarray:
        """`[cells]`: those with no share whose q is not computed."""
        return np.zeros(self.spec.cells, bool)

    @property
    def listed(self) -> tuple[Listing, np.ndarray] | None:
        """Every possible sample and its predictions `[cells, samples]`, if the sampler has them."""
        return None

    def _remembering(
        self, grid: Grid, key: Hashable, compute: Callable[[Group], Chances]
    ) -> Callable[[Group], Chances]:
        """q does not depend on welfare, so a small grid's serves many sweeps. The oldest go first."""

        def recall(group: Group) -> Chances:
            name = (grid, key, group.first)
            chances = self._kept.get(name) or compute(group)
            with self._lock:
                self._kept.pop(name, None)
                self._kept[name] = chances
                if len(self._kept) * chances.values.nbytes > _MEMORY:
                    del self._kept[next(iter(self._kept))]
            return chances

        return recall if grid.is_small else compute
