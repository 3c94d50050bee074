"""The limit of large samples (problem 17). The frequencies are the risks, so q is a comparison."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.runtime import compiled_quickly, fetch, padded
from predthresh_jax._devices.settings import Settings
from predthresh_jax._evaluate.chunks import Chances, Grid, Group
from predthresh_jax._evaluate.fitting import Fitter, count_unconverged
from predthresh_jax._evaluate.samplers.base import Draws, Reported, Sampler
from predthresh_jax._evaluate.samplers.monte_carlo import MonteCarlo
from predthresh_jax._problem.samples.stratified import FixedSizes
from predthresh_jax._problem.spec import Spec
from predthresh_jax.kernels._dice import treat


@compiled_quickly
def _randomise(rule: tuple, predictions: Array) -> Array:
    dice, cuts = rule
    return treat(dice, predictions[:, None], cuts[..., None])


class Limit(Sampler):
    """The sampler for unlimited data: it fits the model to the true risks, and compares predictions with thresholds."""

    method = "limit"
    fits_on_grid = True

    def _decisions(self, states: np.ndarray, cuts: np.ndarray) -> tuple[np.ndarray, int]:
        predictions, unconverged = self.fitter(states)
        treated = treat(self.dice, predictions[:, None], cuts[..., None].astype(predictions.dtype))
        return treated.astype(float), unconverged

    def treat(self, states: np.ndarray, cuts: np.ndarray, draws: Draws | None = None) -> np.ndarray:
        return self._decisions(states, cuts)[0]

    def treat_afresh(self, state: np.ndarray, cuts: np.ndarray, gains: np.ndarray, budget: Budget) -> Reported:
        if np.isinf(cuts).all():  # fixed treatments need no fit
            return Reported(1.0 * (cuts < 0), 0)
        decisions, unconverged = self._decisions(state[:, None], cuts)
        return Reported(decisions[..., 0], unconverged)

    def for_cuts(self, fitted: Chances, cuts: np.ndarray) -> Chances:
        """Turn predictions into treatment probabilities at `cuts` if the rule randomises, or else return them as is.

        A pass over the grid compares predictions with the cuts itself, but it does not randomise.
        """
        if self.dice is None:
            return fitted
        return fitted._replace(values=self.runtime.run(_randomise, (), (self.dice, cuts), fitted.values))

    def predictions_on(self, grid: Grid) -> Callable[[Group], Chances]:
        """Return a function that gives the predictions in each group of chunks of the grid.

        It replaces `on_grid`, since the same predictions serve every rule.
        """

        def fit(group: Group) -> Chances:
            fits = self.fitter.on_devices(group.states, None, group.lengths)
            return Chances(fits.predictions, count_unconverged(fetch(fits.failures)))

        def fit_once(group: Group) -> Chances:
            """Fit these states in the fitter's own chunks, whose one compiled program serves every small grid."""
            chunks = zip(fetch(group.states), group.lengths, strict=True)
            predictions, stalled = zip(*(self.fitter(chunk[:, :length]) for chunk, length in chunks), strict=True)
            return Chances(self.runtime.place([padded(part, grid.size) for part in predictions]), sum(stalled))

        return fit_once if grid.is_small and self.runtime.on_cpu else fit

    def work(self, grid: Grid) -> float:
        return grid.count * (self.fitter.model.cost + self.spec.stakes.offsets.shape[1] - 1)

    def state_work(self, draws: int) -> float:
        return self.fitter.cost + self.spec.stakes.offsets.size / 4


def _repeat(length: int, size: int, nothing: tuple, risks: Array) -> Array:
    """Repeat each column of `risks[cells, blocks]` `length` times, as noise-free frequencies padded to `size`."""
    return jnp.pad(jnp.repeat(risks, length, 1), ((0, 0), (0, size - risks.shape[1] * length)))


class RandomLimit(MonteCarlo):
    """The sampler for unlimited data and a model with randomness of its own. Only that randomness is simulated.

    Every sample's frequencies are the risks, and its weights are the shares.
    """

    def __init__(self, spec: Spec, fitter: Fitter, settings: Settings) -> None:
        super().__init__(spec, FixedSizes(np.ones(spec.cells, int)), fitter, settings)

    def _drawn_frequencies(self, length: int, size: int, blocks: tuple) -> tuple[Array, None]:
        return self.runtime.run(_repeat, (length, size), (), blocks[0]), None
