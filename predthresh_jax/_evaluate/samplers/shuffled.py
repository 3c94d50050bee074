"""The sampler for a model whose fit depends on the order of rows or on a seed, where samples can be enumerated."""

from functools import cached_property

import numpy as np

from predthresh_jax._devices import clock
from predthresh_jax._devices.settings import Settings
from predthresh_jax._evaluate.chunks import Grid
from predthresh_jax._evaluate.fitting import Fitter
from predthresh_jax._evaluate.listing import Listing
from predthresh_jax._evaluate.samplers.base import Draws
from predthresh_jax._evaluate.samplers.monte_carlo import MonteCarlo
from predthresh_jax._problem.samples.base import CellSizes
from predthresh_jax._problem.spec import Spec

_SEEDED_WORK = 5e8  # linear fits to spend on all the samples and seeds of a model that takes seeds
_MOST_PREDICTIONS = 1 << 22  # the most predictions that are stored
FEWEST_SEEDS = 32  # seeds for each sample. With fewer, a search would find the samples whose seeds were unlucky.


def affordable_seeds(spec: Spec, sizes: CellSizes, fitter: Fitter) -> int:
    """How many seeds a random model can be fitted with on every possible sample, within limits of time and memory."""
    return int(min(_SEEDED_WORK / fitter.cost, _MOST_PREDICTIONS / spec.cells) / sizes.count_samples())


class Shuffled(MonteCarlo):
    """The sampler that fits every possible sample under a few random row orders or seeds, and averages over them.

    Those fits compare all the states. A reported value comes from fresh samples in fresh orders, as in any simulation.
    """

    has_noisy_ranks = False

    def __init__(self, spec: Spec, sizes: CellSizes, fitter: Fitter, settings: Settings) -> None:
        super().__init__(spec, sizes, fitter, settings)
        self.listing = Listing(sizes, self.runtime)
        self.orders = max(self.draws // self.listing.count, 1)
        if fitter.model.takes_seeds:
            self.orders = min(affordable_seeds(spec, sizes, fitter), max(self.draws, FEWEST_SEEDS))

    @cached_property
    def _shared(self) -> tuple:
        listing = self.listing
        orders = np.repeat(np.arange(self.orders), listing.count)
        if self.fitter.model.takes_seeds:  # a model on the host mixes each sample's counts into its seed
            orders = np.random.default_rng(self.seed).integers(1 << 62, size=len(orders))
        sizes = np.broadcast_to(listing.sizes, listing.events.shape)
        with clock.stopped():
            fits = self.fitter.fits(np.tile(listing.frequencies, self.orders), np.tile(sizes, self.orders), orders)
        return listing.shared(fits.predictions.reshape(self.spec.cells, self.orders, -1), self.dice)

    def treat(self, states: np.ndarray, cuts: np.ndarray, draws: Draws | None = None) -> np.ndarray:
        return self.listing.treat(self._shared, states, cuts)

    def work(self, grid: Grid) -> float:
        fits = self.orders * self.listing.count
        return fits * self.fitter.model.cost + grid.count * self.state_work(0)

    def state_work(self, draws: int) -> float:
        return self.listing.state_work(self.spec.stakes.offsets.size)
