"""Exact finite samples. A sample is only its counts, so each is fitted once and serves every state."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import cached_property

import numpy as np

from predthresh_jax._devices import clock
from predthresh_jax._evaluate.chunks import Chances, Grid, Group
from predthresh_jax._evaluate.fitting import UNFITTED, Fits, Fitter, count_unconverged
from predthresh_jax._evaluate.listing import Listing
from predthresh_jax._evaluate.samplers.base import Draws, Reported, Sampler
from predthresh_jax._problem.samples.base import CellSizes
from predthresh_jax._problem.spec import Spec
from predthresh_jax.kernels._dice import treat


class Exact(Sampler):
    """The sampler that fits every possible sample once, and weights its decisions by its probability in each state."""

    def __init__(self, spec: Spec, sizes: CellSizes, fitter: Fitter) -> None:
        super().__init__(spec, fitter)
        self.listing = Listing(sizes, self.runtime)
        self.fits_once = self.listing.count
        fitter.expect(self.listing.count)

    @cached_property
    def _fits(self) -> Fits:
        """The fit to every possible sample. It is lazy, so that a call that is refused does no fitting."""
        listing = self.listing
        sizes = None if listing.cell_sizes.is_fixed else listing.sizes.astype(float)
        with clock.stopped() if self.fitter.host else nullcontext():
            return self.fitter.fits(listing.frequencies, sizes)

    @property
    def listed(self) -> tuple[Listing, np.ndarray]:
        return self.listing, self._fits.predictions

    @cached_property
    def unconverged(self) -> int:
        return count_unconverged(self._fits.failures)

    @cached_property
    def _shared(self) -> tuple:
        return self.listing.shared(self._fits.predictions[:, None], self.dice)

    def treat(self, states: np.ndarray, cuts: np.ndarray, draws: Draws | None = None) -> np.ndarray:
        return self.listing.treat(self._shared, states, cuts)

    def report_of(self, state: np.ndarray, treated: np.ndarray) -> Reported:
        found = super().report_of(state, treated)
        is_unfitted = self._fits.failures == UNFITTED
        if not is_unfitted.any():
            return found
        as_predictions = self.listing.shared(is_unfitted.astype(float)[None, None])
        return found._replace(unfitted=self.listing.treat(as_predictions, state[:, None], np.array([[0.5]])).item())

    def on_grid(self, grid: Grid, cuts: np.ndarray) -> Callable[[Group], Chances]:
        predictions = self._fits.predictions

        def decisions() -> np.ndarray:
            chosen = treat(self.dice, predictions[:, None], cuts[..., None].astype(predictions.dtype))
            return chosen.reshape(cuts.size, -1).astype(predictions.dtype)

        return self.listing.on_grid(grid, decisions)

    def numbers_for_a_rule(self, grid: Grid) -> int:
        decisions = math.prod(degree + 1 for degree in self.listing.degrees)
        return self.spec.stakes.offsets.size * (grid.size + decisions)

    def most_prefixes(self, split: int) -> int:
        return self.listing.most_prefixes(split, self.spec.stakes.offsets.size)

    def work(self, grid: Grid) -> float:
        offsets = self.spec.stakes.offsets
        fits = self.listing.count * self.fitter.model.cost
        return self.listing.work(grid, offsets.size) + grid.count * offsets.shape[1] + fits

    def state_work(self, draws: int) -> float:
        return self.listing.state_work(self.spec.stakes.offsets.size)
