"""Exact treatment probabilities for cell frequencies with fixed cell sizes: binomial tails, at any sample size."""

import math
from collections.abc import Callable
from operator import itemgetter

import jax
import numpy as np
from jax import Array

from predthresh_jax._evaluate.chunks import MOST_NUMBERS, Chances, Grid, Group, expand, select
from predthresh_jax._evaluate.samplers.base import Draws, Sampler
from predthresh_jax._predictors.base import Model
from predthresh_jax._predictors.blocks import at_least, events_to_pass
from predthresh_jax._problem.spec import Spec
from predthresh_jax.kernels._binomial import window_width
from predthresh_jax.kernels._dice import Dice

_FITS_PER_TAIL = 10  # linear fits that take as long as one binomial tail
_NARROWEST = 1e-10  # a narrower width of randomisation is within the tie tolerance, and counts as none


def reads_own_counts(spec: Spec, model: Model) -> bool:
    """Whether the decision in each cell with observations depends on its own count alone."""
    return model.own_frequency and spec.sizes is not None and spec.sizes.is_fixed


def cells_stand_apart(spec: Spec, model: Model) -> bool:
    """Whether every cell with a population share has observations, and is decided by its own count alone."""
    return reads_own_counts(spec, model) and bool(spec.fit_weights[spec.shares > 0].all())


def _mean_excess(sizes: np.ndarray, cuts: np.ndarray, risks: np.ndarray) -> np.ndarray:
    """The expectation of max(frequency − cut, 0) for a binomial frequency. The arguments broadcast."""
    needed = np.floor(cuts * sizes) + 1
    return risks * at_least(needed - 1, sizes - 1, risks) - cuts * at_least(needed, sizes, risks)


def own_chances(sizes: np.ndarray, cuts: np.ndarray, risks: np.ndarray, dice: Dice | None = None) -> np.ndarray:
    """The probability of B, `[cells, cuts, states]`, when each cell's own frequency is compared with `cuts`.

    `dice` is any randomisation near the threshold. It runs on the host, in float64.
    """
    sizes = np.maximum(sizes, 1)[:, None, None]
    cuts = np.asarray(cuts if dice is None else dice.centres(cuts))[..., None]
    risks = risks[:, None]
    above = at_least(events_to_pass(cuts, sizes), sizes, risks)
    if dice is None:
        return above
    widths = np.asarray(dice.widths)[:, None, None]
    cuts = np.clip(cuts, -widths, 1 + widths)
    rise = _mean_excess(sizes, cuts - widths / 2, risks) - _mean_excess(sizes, cuts + widths / 2, risks)
    return np.where(widths > _NARROWEST, rise / np.maximum(widths, _NARROWEST), above).clip(0, 1)


def _spread_chunk(size: int, trailing: list[Array], local: tuple) -> Array:
    prefixes, places = local
    return select(size, expand(prefixes, trailing), places)


class OwnCounts(Sampler):
    """The exact sampler for a rule that decides each cell by its own frequency, which needs only binomial tails."""

    @property
    def precision(self) -> np.dtype:
        return np.dtype(np.float64)

    @property
    def skipped_cells(self) -> np.ndarray:
        return self.spec.fit_weights == 0

    def treat(self, states: np.ndarray, cuts: np.ndarray, draws: Draws | None = None) -> np.ndarray:
        return own_chances(self.spec.fit_weights, cuts, states, self.dice)

    def on_grid(self, grid: Grid, cuts: np.ndarray) -> Callable[[Group], Chances]:
        def chances_in(cells: slice, risks: np.ndarray) -> np.ndarray:
            dice = jax.tree.map(itemgetter(cells), self.dice)
            return own_chances(self.spec.fit_weights[cells], cuts[cells], risks, dice)

        split = grid.split
        trailing = [
            chances_in(slice(cell, cell + 1), levels[None])[0] for cell, levels in enumerate(grid.levels[split:], split)
        ]

        def spread(group: Group) -> Chances:
            prefixes = np.stack([chances_in(slice(split), chunk) for chunk in group.prefixes])
            return Chances(grid.runtime.run(_spread_chunk, (grid.size,), trailing, (prefixes, group.places)))

        return spread

    def most_prefixes(self, split: int) -> int:
        """The most combinations of the leading cells' risks in a chunk of the grid.

        Stored checkpoints count chunks, so this limit is part of their format.
        """
        width = window_width(4 ** math.ceil(math.log(self.spec.fit_weights.max(), 4)))
        return max(MOST_NUMBERS // (width * self.spec.cells), 1)

    def work(self, grid: Grid) -> float:
        return (grid.count + grid.prefix_count() * grid.split * _FITS_PER_TAIL) * self.spec.stakes.offsets.shape[1]

    def state_work(self, draws: int) -> float:
        return _FITS_PER_TAIL * self.spec.stakes.offsets.size
