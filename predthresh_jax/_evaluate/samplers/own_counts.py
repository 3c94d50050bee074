"""Cell frequencies with fixed cell sizes. Each cell's q is a binomial tail, at any sample size."""

import math
from collections.abc import Callable

import numpy as np
from jax import Array

from predthresh_jax._evaluate.chunks import MOST_NUMBERS, Chances, Grid, Group, expand, select
from predthresh_jax._evaluate.samplers.base import Draws, Sampler
from predthresh_jax._problem.cuts import at_least, events_to_pass
from predthresh_jax._problem.predictors.base import Model
from predthresh_jax._problem.spec import Spec
from predthresh_jax.kernels._binomial import window_width

_FITS_PER_TAIL = 10  # linear fits that take as long as one binomial tail


def reads_own_counts(spec: Spec, model: Model) -> bool:
    """Whether the decision in each cell with observations depends on its own count alone."""
    return model.own_frequency and spec.sizes is not None and spec.sizes.is_fixed


def cells_stand_apart(spec: Spec, model: Model) -> bool:
    """Whether that holds in every cell with a share."""
    return reads_own_counts(spec, model) and bool(spec.fit_weights[spec.shares > 0].all())


def own_chances(sizes: np.ndarray, cuts: np.ndarray, risks: np.ndarray) -> np.ndarray:
    """P(a cell's own frequency is above a cut), `[cells, cuts, states]`, on the host in float64."""
    sizes = np.maximum(sizes, 1)[:, None]
    return at_least(events_to_pass(cuts, sizes)[..., None], sizes[..., None], risks[:, None])


def _spread_chunk(size: int, trailing: list[Array], local: tuple) -> Array:
    prefixes, places = local
    return select(size, expand(prefixes, trailing), places)


class OwnCounts(Sampler):
    @property
    def precision(self) -> np.dtype:
        return np.dtype(np.float64)

    @property
    def skipped_cells(self) -> np.ndarray:
        return self.spec.fit_weights == 0

    def treat(self, states: np.ndarray, cuts: np.ndarray, draws: Draws | None = None) -> np.ndarray:
        return own_chances(self.spec.fit_weights, cuts, states)

    def on_grid(self, grid: Grid, cuts: np.ndarray) -> Callable[[Group], Chances]:
        sizes, split = self.spec.fit_weights, grid.split
        trailing = [
            own_chances(sizes[cell, None], cuts[cell, None], levels[None])[0]
            for cell, levels in enumerate(grid.levels[split:], split)
        ]

        def spread(group: Group) -> Chances:
            prefixes = np.stack([own_chances(sizes[:split], cuts[:split], chunk) for chunk in group.prefixes])
            return Chances(self.runtime.run(_spread_chunk, (grid.size,), trailing, (prefixes, group.places)))

        return self._remembering(grid, cuts.tobytes(), spread)

    def most_prefixes(self, split: int) -> int:
        """Stored checkpoints count chunks, so this limit is part of their format."""
        width = window_width(4 ** math.ceil(math.log(self.spec.fit_weights.max(), 4)))
        return max(MOST_NUMBERS // (width * self.spec.cells), 1)

    def work(self, grid: Grid) -> float:
        return (grid.count + grid.prefix_count() * grid.split * _FITS_PER_TAIL) * self.spec.stakes.offsets.shape[1]

    def state_work(self, draws: int) -> float:
        return _FITS_PER_TAIL * self.spec.stakes.offsets.size
