"""Exact treatment probabilities, at any sample size, for a rule that compares each cell's count with a cutoff."""

import numpy as np

from predthresh_jax._evaluate.chunks import MOST_NUMBERS, Grid
from predthresh_jax._evaluate.fitting import Fitter
from predthresh_jax._evaluate.samplers.base import Draws, Sampler
from predthresh_jax._predictors.blocks import Block, block_chances
from predthresh_jax._problem.spec import Spec
from predthresh_jax.kernels._dice import treat

_ENTRIES_PER_FIT = 8  # entries of the cutoff tables that take as long as a linear fit
_FITS_PER_CELL = 300  # linear fits that take as long as one cell's binomial tails


class CutTables(Sampler):
    """The exact sampler for a rule that compares each cell's count with a cutoff set by a few other cells' counts."""

    def __init__(self, spec: Spec, blocks: tuple[Block, ...], fitter: Fitter) -> None:
        super().__init__(spec, fitter)
        self.blocks = blocks

    @property
    def precision(self) -> np.dtype:
        return np.dtype(np.float64)

    def treat(self, states: np.ndarray, cuts: np.ndarray, draws: Draws | None = None) -> np.ndarray:
        treated = np.empty(states.shape)
        for block in self.blocks:
            step = max(MOST_NUMBERS // 8 // max(table.size for table in block.needed), 1)
            for start in range(0, states.shape[1], step):
                part = (block.cells, slice(start, start + step))
                treated[part] = block_chances(block, self.spec.fit_weights[block.cells], states[part])
        at_zero, at_one = (1.0 * treat(self.dice, np.full(cuts.shape, each), cuts)[..., None] for each in (0.0, 1.0))
        return at_zero + (at_one - at_zero) * treated[:, None]

    def work(self, grid: Grid) -> float:
        return grid.count * self.state_work(0)

    def state_work(self, draws: int) -> float:
        entries = sum(table.size for block in self.blocks for table in block.needed)
        return entries // _ENTRIES_PER_FIT + self.spec.cells * _FITS_PER_CELL
