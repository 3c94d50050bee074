"""The interface that the solvers need from a sampler."""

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

_NAMED_STREAMS = 1 << 20  # stream numbers below this are reserved for fixed purposes


class Draws(NamedTuple):
    """The Monte Carlo draws to make in each state: how many, and from which random number stream.

    Samplers that do not simulate ignore it.
    """

    number: int
    stream: int  # draws from different streams are independent
    common: bool = True  # whether to use common random numbers across states

    @classmethod
    def new(cls, number: int, random: np.random.Generator) -> "Draws":
        """Specify `number` draws from a new random number stream, independent of all others."""
        return cls(number, int(random.integers(_NAMED_STREAMS, 1 << 62)))


class Reported(NamedTuple):
    """The treatment probabilities to report for one state, with their simulation error and any failed fits."""

    treated: np.ndarray  # q, the probability of B, [cells, cuts]
    unconverged: int
    std_error: float = 0.0  # the Monte Carlo standard error of regret
    draws: int = 0
    unfitted: float = 0.0  # the chance of a sample that a model on the host cannot fit
    was_cut_short: bool = False  # whether the deadline came before the last draw


class Sampler(ABC):
    """Computes q, each cell's probability of treatment B, by averaging a predictor's decisions over samples.

    `cuts[cells, cuts]` are thresholds on the prediction itself, after any estimate of welfare.
    """

    method: ClassVar[str] = "exact"  # the method's name in results
    simulates: ClassVar[bool] = False  # whether values have standard errors, so that a maximum needs care
    has_noisy_ranks: ClassVar[bool] = False  # whether `treat` draws samples, so that near states differ by chance
    fits_on_grid: ClassVar[bool] = False  # whether a pass over a grid fits the predictor, which must then be beside it

    comparing_draws = 0  # the number of draws that `treat` makes by default
    fits_once = 0  # the number of samples that are fitted once, and then serve every state

    def __init__(self, spec: Spec, fitter: Fitter) -> None:
        self.spec = spec
        self.fitter = fitter
        self.runtime = fitter.runtime
        self.dice = fitter.model.dice

    @abstractmethod
    def treat(self, states: np.ndarray, cuts: np.ndarray, draws: Draws | None = None) -> np.ndarray:
        """The probability of B, `[cells, cuts, states]`, in `states[cells, states]` at the thresholds `cuts`."""

    @abstractmethod
    def work(self, grid: Grid) -> float:
        """The time of one pass over the grid, in linear fits."""

    @abstractmethod
    def state_work(self, draws: int) -> float:
        """The time of `treat` for one state and one rule, in linear fits."""

    def treat_afresh(self, state: np.ndarray, cuts: np.ndarray, gains: np.ndarray, budget: Budget) -> Reported:
        """The treatment probabilities to report for one state. A simulation uses fresh draws, until time runs out.

        `gains[cells, cuts]` are the welfare gains from B, which give the standard error of regret.
        """
        return self.report_of(state, self.treat(state[:, None], cuts)[..., 0])

    def report_of(self, state: np.ndarray, treated: np.ndarray) -> Reported:
        """Wrap the exact treatment probabilities `treated[cells, cuts]` of one state with counts of failed fits."""
        return Reported(treated, self.unconverged)

    def on_grid(self, grid: Grid, cuts: np.ndarray) -> Callable[[Group], Chances]:
        """Return a function that gives one rule's treatment probabilities in each group of chunks of the grid.

        A sampler overrides this if the grid's structure saves it work.
        """
        return lambda group: Chances(np.stack([self.treat(chunk, cuts) for chunk in fetch(group.states)]))

    def numbers_for_a_rule(self, grid: Grid) -> int:
        """How many numbers a device holds for each rule during a pass over the grid."""
        return self.spec.stakes.offsets.size * grid.size

    def most_prefixes(self, split: int) -> int | None:
        """The most combinations of the first `split` cells' risks that a chunk of the grid has memory for.

        It is None if `on_grid` does not use the chunks' product structure.
        """
        return None

    @property
    def precision(self) -> np.dtype:
        """The floating-point type in which `treat` computes."""
        return self.runtime.dtype

    @property
    def unconverged(self) -> int:
        """The number of unconverged fits among those that are made once for all states."""
        return 0

    @property
    def skipped_cells(self) -> np.ndarray:
        """A mask `[cells]` of the cells with no population share whose treatment probability is not computed."""
        return np.zeros(self.spec.cells, bool)

    @property
    def listed(self) -> tuple[Listing, np.ndarray] | None:
        """Every possible sample and its predictions `[cells, samples]`, if the sampler has them."""
        return None
