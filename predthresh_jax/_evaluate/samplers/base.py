"""What the solvers ask of a sampler."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.runtime import fetch
from predthresh_jax._evaluate.chunks import Chances, Grid, Group
from predthresh_jax._evaluate.fitting import Fitter
from predthresh_jax._evaluate.listing import Listing
from predthresh_jax._problem.spec import Spec

_NAMED_STREAMS = 1 << 20  # those below this are for fixed purposes


class Draws(NamedTuple):
    """How a simulation evaluates states. Other samplers need no draws."""

    number: int
    stream: int  # draws from different streams are independent
    common: bool = True  # whether all states share their random numbers

    @classmethod
    def new(cls, number: int, random: np.random.Generator) -> "Draws":
        """From a stream that nothing else uses."""
        return cls(number, int(random.integers(_NAMED_STREAMS, 1 << 62)))


class Reported(NamedTuple):
    treated: np.ndarray  # q, [cells, cuts]
    unconverged: int
    std_error: float = 0.0  # of regret
    draws: int = 0
    unfitted: float = 0.0  # the chance of a sample that a model on the host cannot fit
    was_cut_short: bool = False  # whether the deadline came before the last draw


class Sampler(ABC):
    """Averages a predictor's decisions over samples.

    `cuts[cells, cuts]` are thresholds on the prediction itself, after any estimate of welfare.
    """

    method: ClassVar[str] = "exact"  # as results name it
    simulates: ClassVar[bool] = False  # whether values have standard errors, so that a maximum needs care
    has_noisy_ranks: ClassVar[bool] = False  # whether `treat` draws samples, so that near states differ by chance
    fits_on_grid: ClassVar[bool] = False  # whether a pass over a grid fits the predictor, which must then be beside it

    comparing_draws = 0  # that `treat` makes by default
    fits_once = 0  # samples that are fitted once, and then serve every state

    def __init__(self, spec: Spec, fitter: Fitter) -> None:
        self.spec = spec
        self.fitter = fitter
        self.runtime = fitter.runtime
        self.dice = fitter.model.dice

    @abstractmethod
    def treat(self, states: np.ndarray, cuts: np.ndarray, draws: Draws | None = None) -> np.ndarray:
        """q `[cells, cuts, states]` for `states[cells, states]`."""

    @abstractmethod
    def work(self, grid: Grid) -> float:
        """The time of a sweep, in linear fits."""

    @abstractmethod
    def state_work(self, draws: int) -> float:
        """The time of `treat` for one state and one rule, in linear fits."""

    def treat_afresh(self, state: np.ndarray, cuts: np.ndarray, gains: np.ndarray, budget: Budget) -> Reported:
        """For a reported value, in which B gains `gains[cells, cuts]`. A simulation may stop when time runs out."""
        return self.report_of(state, self.treat(state[:, None], cuts)[..., 0])

    def report_of(self, state: np.ndarray, treated: np.ndarray) -> Reported:
        """For an exact q `[cells, cuts]`."""
        return Reported(treated, self.unconverged)

    def on_grid(self, grid: Grid, cuts: np.ndarray) -> Callable[[Group], Chances]:
        """Prepare one sweep. A sampler overrides this if the grid's structure saves it work."""
        return lambda group: Chances(np.stack([self.treat(chunk, cuts) for chunk in fetch(group.states)]))

    def numbers_for_a_rule(self, grid: Grid) -> int:
        """That a device holds during a sweep."""
        return self.spec.stakes.offsets.size * grid.size

    def most_prefixes(self, split: int) -> int | None:
        """If `on_grid` reads chunks as products, the most prefixes of `split` cells that memory allows."""
        return None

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
