"""Exact finite samples. A sample is only its counts, so each is fitted once and serves every state."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from jax import Array, lax

from predthresh_jax._devices.runtime import compiled_quickly, padded
from predthresh_jax._evaluate.chunks import Chances, Grid, Group
from predthresh_jax._evaluate.fitting import Fitter
from predthresh_jax._evaluate.listing import Listing
from predthresh_jax._evaluate.samplers.base import Draws, Sampler
from predthresh_jax._problem.samples.base import CellSizes
from predthresh_jax._problem.spec import Spec
from predthresh_jax.kernels._binomial import expect
from predthresh_jax.kernels._regret import decide

_TILE, _WIDE_TILE = 32, 1024  # scattered states in one call, and on an accelerator if there are more
_MOST_FOR_WIDE = 1 << 15  # samples, whose probabilities in a wide tile then take at most 256 MiB


@compiled_quickly
def _treat_listed(shared: tuple, states: Array) -> Array:
    (factors_of, predictions), cuts = shared
    factors = factors_of(states)

    def at_cut(cut: Array) -> Array:
        return expect(decide(predictions, cut[:, None]).astype(states.dtype), factors)

    return lax.map(at_cut, cuts.T).swapaxes(0, 1)


class Exact(Sampler):
    def __init__(self, spec: Spec, sizes: CellSizes, fitter: Fitter) -> None:
        super().__init__(spec, fitter)
        self.listing = Listing(sizes, self.runtime)
        fitter.expect(self.listing.count)

    @cached_property
    def _fits(self) -> tuple[np.ndarray, int]:
        """Made when first needed, which is after any refusal."""
        listing = self.listing
        return self.fitter(listing.frequencies, None if listing.cell_sizes.is_fixed else listing.sizes.astype(float))

    @property
    def listed(self) -> tuple[Listing, np.ndarray]:
        return self.listing, self._fits[0]

    @property
    def unconverged(self) -> int:
        return self._fits[1]

    @cached_property
    def _shared(self) -> tuple:
        return self.runtime.share((self.listing.factors(), self._fits[0]))

    def treat(self, states: np.ndarray, cuts: np.ndarray, draws: Draws | None = None) -> np.ndarray:
        step = partial(self.runtime.run, _treat_listed, (), (self._shared, cuts))
        is_wide = not self.runtime.on_cpu and states.shape[1] > _TILE and self.listing.count <= _MOST_FOR_WIDE
        tile = _WIDE_TILE if is_wide else _TILE
        tiles = (padded(states[:, start : start + tile], tile) for start in range(0, states.shape[1], tile))
        return np.concatenate(list(self.runtime.each(step, tiles)), -1)[..., : states.shape[1]].clip(0, 1)

    def on_grid(self, grid: Grid, cuts: np.ndarray) -> Callable[[Group], Chances]:
        predictions = self._fits[0]

        def decisions() -> np.ndarray:
            chosen = decide(predictions[:, None], cuts[..., None].astype(predictions.dtype))
            return chosen.reshape(cuts.size, -1).astype(predictions.dtype)

        return self._remembering(grid, cuts.tobytes(), self.listing.on_grid(grid, decisions))

    def _numbers_for_a_rule(self, grid: Grid) -> int:
        decisions = math.prod(degree + 1 for degree in self.listing.degrees)
        return self.spec.stakes.offsets.size * (grid.size + decisions)

    def most_prefixes(self, split: int) -> int:
        return self.listing.most_prefixes(split, self.spec.stakes.offsets.size)

    def work(self, grid: Grid) -> float:
        offsets, fits = self.spec.stakes.offsets, self.listing.count * self.fitter.model.cost
        return self.listing.work(grid, offsets.size) + grid.count * offsets.shape[1] + fits
