"""The limit of large samples (problem 17). The frequencies are the risks, so q is a comparison."""

from collections.abc import Callable, Sequence

import numpy as np

from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.runtime import fetch, padded
from predthresh_jax._evaluate.chunks import Chances, Grid, Group
from predthresh_jax._evaluate.fitting import count_unconverged
from predthresh_jax._evaluate.samplers.base import Draws, Reported, Sampler
from predthresh_jax.kernels._regret import decide


class Limit(Sampler):
    method = "limit"

    def _decisions(self, states: np.ndarray, cuts: np.ndarray) -> tuple[np.ndarray, int]:
        predictions, unconverged = self.fitter(states)
        return decide(predictions[:, None], cuts[..., None].astype(predictions.dtype)).astype(float), unconverged

    def treat(self, states: np.ndarray, cuts: np.ndarray, draws: Draws | None = None) -> np.ndarray:
        return self._decisions(states, cuts)[0]

    def treat_afresh(self, state: np.ndarray, cuts: np.ndarray, gains: np.ndarray, budget: Budget) -> Reported:
        if (treated := self._recall_foreseen(state, cuts)) is not None:
            return Reported(treated, 0)  # the sweep that found the state has counted its fit
        decisions, unconverged = self._decisions(state[:, None], cuts)
        return Reported(decisions[..., 0], unconverged)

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

    def on_grid_for_many(
        self, grid: Grid, cuts: Sequence[np.ndarray]
    ) -> tuple[int, Callable[[Group], Sequence[Chances]]]:
        """The same predictions serve every rule."""
        predictions_of = self.on_grid(grid, cuts[0])
        return len(cuts), lambda group: [predictions_of(group)] * len(cuts)

    def work(self, grid: Grid) -> float:
        return grid.count * (self.fitter.model.cost + self.spec.stakes.offsets.shape[1] - 1)

    def state_work(self, draws: int) -> float:
        return self.fitter.cost + self.spec.stakes.offsets.size / 4
