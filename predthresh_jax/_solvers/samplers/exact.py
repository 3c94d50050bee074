"""Exact finite samples. A sample is only its counts, so each is fitted once and serves every state."""

import math
from collections.abc import Callable
from functools import cache, cached_property, partial

import numpy as np
from jax import Array, lax

from predthresh_jax._problem.problem import Problem
from predthresh_jax._solvers.chunks import Grid, Group, expand, select
from predthresh_jax._solvers.fitting import Fitter
from predthresh_jax._solvers.runtime import padded
from predthresh_jax._solvers.samplers.base import Draws, Evidence, Sampler
from predthresh_jax._solvers.samplers.listing import Listing, count_samples, degrees_of
from predthresh_jax.kernels._binomial import (
    by_leading_counts,
    expect,
    expect_on_grid,
    window_width,
)
from predthresh_jax.kernels._regret import decide

_TILE = 32  # scattered states in one call
_MOST_NUMBERS = 1 << 22  # in an intermediate array
_FITS_PER_TAIL = 10  # linear fits that take as long as one binomial tail
_PRODUCTS_PER_FIT = 500  # multiplications in a matrix product that take as long as a linear fit


def _treat_listed(shared: tuple, states: Array) -> Array:
    (factors_of, predictions), cuts = shared
    factors = factors_of(states)

    def at_cut(cut: Array) -> Array:
        return expect(decide(predictions, cut[:, None]).astype(states.dtype), factors)

    return lax.map(at_cut, cuts.T).swapaxes(0, 1)


def _treat_chunk(degrees: tuple[int, ...], size: int, shared: tuple, local: tuple) -> Array:
    (decisions, tails), (heads, places) = shared, local
    return select(size, expect_on_grid(degrees, decisions, heads, tails), places).reshape(len(degrees), -1, size)


def _spread_chunk(size: int, tails: list[Array], local: tuple) -> Array:
    heads, places = local
    return select(size, expand(heads, tails), places)


class Exact(Sampler):
    uses_products = True

    def __init__(self, problem: Problem, fitter: Fitter) -> None:
        super().__init__(problem, fitter)
        self.degrees = degrees_of(problem)

    @cached_property
    def listing(self) -> Listing:
        return Listing(self.problem)

    @cached_property
    def predictions(self) -> np.ndarray:
        """`[cells, samples]`, fitted when first needed, which is after any refusal."""
        weights = self.listing.sizes.astype(float) if self.listing.is_random else None
        predictions, self.unconverged = self.fitter(self.listing.frequencies(), weights)
        return predictions

    @cached_property
    def _shared(self) -> tuple:
        return self.runtime.share((self.listing.factors(), self.predictions))

    def decisions(self, cuts: np.ndarray) -> np.ndarray:
        """`[cells × cuts, samples]`."""
        chosen = decide(self.predictions[:, None], cuts[..., None].astype(self.runtime.dtype))
        return chosen.reshape(cuts.size, -1).astype(self.runtime.dtype)

    def treat(self, states: np.ndarray, cuts: np.ndarray, draws: Draws | None = None) -> np.ndarray:
        step = partial(self.runtime.run, _treat_listed, (), (self._shared, cuts))
        tiles = (padded(states[:, start : start + _TILE], _TILE) for start in range(0, states.shape[1], _TILE))
        return np.concatenate(list(self.runtime.each(step, tiles)), -1)[..., : states.shape[1]].clip(0, 1)

    def on_grid(self, grid: Grid, cuts: np.ndarray) -> Callable[[Group], Evidence]:
        _ = self.predictions
        return self._remembering(grid, cuts.tobytes(), self.averaging(grid, lambda: self.decisions(cuts)))

    def averaging(self, grid: Grid, decisions: Callable[[], np.ndarray]) -> Callable[[Group], Evidence]:
        """Prepare a sweep of any rule: `decisions()` are its chances of B, `[cells × offsets, samples]`."""

        @cache
        def shared() -> tuple:
            values = by_leading_counts(self.listing.as_stratified(decisions()), self.degrees, grid.split)
            return self.runtime.share(np.ascontiguousarray(values)), grid.tails

        def average(group: Group) -> Evidence:
            with self._lock:
                arrays = shared()
            return Evidence(
                self.runtime.run(_treat_chunk, (self.degrees, grid.size), arrays, (group.heads, group.places))
            )

        return average

    def most_heads(self, split: int) -> int:
        lengths, rows = [degree + 1 for degree in self.degrees], self.problem._stakes.offsets.size
        split = split if split < len(lengths) else split // 2
        return max(_MOST_NUMBERS // max(math.prod(lengths[:split]), rows * math.prod(lengths[split:])), 1)

    def work(self, grid: Grid) -> float:
        offsets = self.problem._stakes.offsets
        products = grid.head_count() * math.prod(degree + 1 for degree in self.degrees) + grid.count * self.degrees[-1]
        fits = count_samples(self.problem) * self.fitter.model.cost
        return products * offsets.size // _PRODUCTS_PER_FIT + grid.count * offsets.shape[1] + fits


def own_chances(sizes: np.ndarray, cuts: np.ndarray, risks: np.ndarray) -> np.ndarray:
    """P(a cell's own frequency is above a cut), `[cells, cuts, states]`, on the host in float64."""
    from scipy.special import betainc

    sizes = np.maximum(sizes, 1)[:, None]
    near = np.floor(np.clip(cuts, -1, 2) * sizes) - 1
    needed = (near + 1 + sum(~decide((near + step) / sizes, cuts) for step in (1, 2)))[..., None]
    spare = sizes[..., None] - needed
    tail = betainc(needed.clip(1), spare.clip(0) + 1, risks[:, None])
    return np.where(needed <= 0, 1.0, np.where(spare < 0, 0.0, tail))


class OwnCounts(Sampler):
    """`Cell()` when every cell with a share has observations: each cell's q is a binomial tail, at any sample size."""

    uses_products = True

    @property
    def precision(self) -> np.dtype:
        return np.dtype(np.float64)

    def treat(self, states: np.ndarray, cuts: np.ndarray, draws: Draws | None = None) -> np.ndarray:
        return own_chances(self.problem._fit_weights, cuts, states)

    def on_grid(self, grid: Grid, cuts: np.ndarray) -> Callable[[Group], Evidence]:
        sizes, split = self.problem._fit_weights, grid.split
        tails = [
            own_chances(sizes[cell, None], cuts[cell, None], levels[None])[0]
            for cell, levels in enumerate(grid.levels[split:], split)
        ]

        def spread(group: Group) -> Evidence:
            heads = np.stack([own_chances(sizes[:split], cuts[:split], chunk) for chunk in group.heads])
            return Evidence(self.runtime.run(_spread_chunk, (grid.size,), tails, (heads, group.places)))

        return self._remembering(grid, cuts.tobytes(), spread)

    def most_heads(self, split: int) -> int:
        """Stored checkpoints count chunks, so this limit is part of their format."""
        width = window_width(4 ** math.ceil(math.log(self.problem._fit_weights.max(), 4)))
        return max(_MOST_NUMBERS // (width * self.problem.cells), 1)

    def work(self, grid: Grid) -> float:
        return (grid.count + grid.head_count() * grid.split * _FITS_PER_TAIL) * self.problem._stakes.offsets.shape[1]
