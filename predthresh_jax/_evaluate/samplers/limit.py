"""The limit of large samples (problem 17). The frequencies are the risks, so q is a comparison."""

from collections.abc import Callable

import numpy as np

from predthresh_jax._devices.runtime import fetch, padded
from predthresh_jax._evaluate.chunks import Chances, Grid, Group
from predthresh_jax._evaluate.fitting import count_unconverged
from predthresh_jax._evaluate.samplers.base import Draws, Sampler
from predthresh_jax.kernels._regret import decide


class Limit(Sampler):
    method = "limit"

    def _decisions(self, states: np.ndarray, cuts: np.ndarray) -> tuple[np.ndarray, int]:
        predictions, unconverged = self.fitter(states)
        return decide(predictions[:, None], cuts[..., None].astype(predictions.dtype)).astype(float), unconverged

    def treat(self, states: np.ndarray, cuts: np.ndarray, draws: Draws | None = None) -> np.ndarray:
        return self._decisions(states, cuts)[0]

    def treat_afresh(self, state: np.ndarray, cuts: np.ndarray) -> tuple[np.ndarray, int]:
        return self._decisions(state[:, None], cuts)

    def on_grid(self, grid: Grid, cuts: np.ndarray) -> Callable[[Group], Chances]:
        def fit(group: Group) -> Chances:
            fits = self.fitter.on_devices(group.states, None, group.lengths)
            return Chances(fits.predictions, count_unconverged(fetch(fits.failures)))

        def fit_once(group: Group) -> Chances:
            """Through the fitter's own chunks, whose one compiled program serves every small grid."""
            chunks = zip(fetch(group.states), group.lengths, strict=True)
            predictions, stalled = zip(*(self.fitter(chunk[:, :length]) for chunk, length in chunks), strict=True)
            return Chances(self.runtime.place([padded(part, grid.size) for part in predictions]), sum(stalled))

        return self._remembering(grid, None, fit_once if grid.is_small and self.runtime.on_cpu else fit)

    def work(self, grid: Grid) -> float:
        return grid.count * (self.fitter.model.cost + self.spec.stakes.offsets.shape[1] - 1)
