"""A problem as the solvers read it: checked, with everything that follows from it under a plain name."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from predthresh_jax._common import checks
from predthresh_jax._errors import InputError
from predthresh_jax._problem.samples.base import CellSizes, Sample
from predthresh_jax._problem.samples.stratified import FixedSizes
from predthresh_jax._problem.welfare import Payoffs, UnknownWelfare, largest_errors, payoffs_of, stakes_of
from predthresh_jax._states.grid import levels_of
from predthresh_jax._states.region import Region, region_of
from predthresh_jax._states.shapes import Convex
from predthresh_jax._states.space import StateSpace, shape_of
from predthresh_jax._states.starts import Scales
from predthresh_jax._states.states import States
from predthresh_jax._types import Numbers
from predthresh_jax.kernels._regret import Stakes
from predthresh_jax.kernels._shapes import Mismatch

if TYPE_CHECKING:
    from pandas import DataFrame

_SAME_RISK = 1e-12  # risks that are this close differ only by rounding
_LIMIT_NOISE = 0.05  # stands for a standard error in the limit, as a fraction of the risk's range
_WIDEST_NOISE = 0.2  # the cap on a small cell's standard error, as a fraction of that range
_LEAST_NOISE = 1e-4  # the floor on a cell's noise, relative to the noisiest, for a cell whose risk is fixed
_LEAST_INFLUENCE = 1e-3  # the floor on influence, relative to the average, for a cell with no share and no data


@dataclass(frozen=True, eq=False)
class Spec:
    """A validated problem as the solvers read it, with the quantities that follow from it as properties.

    `spec_of(problem)` gives one, and `dataclasses.replace` varies it.
    """

    covariates: np.ndarray  # [cells] or [cells, features]
    welfare: np.ndarray | Payoffs | UnknownWelfare
    shares: np.ndarray  # [cells]
    states: States | Region | np.ndarray  # the last is the user's own [states, cells]
    sample: Sample | CellSizes | None  # None is the limit
    missing: np.ndarray | float = 0.0
    shift: np.ndarray | float = 0.0
    frame: "DataFrame | None" = None  # the covariates with their names and types, if the user gave those
    falling: np.ndarray | bool = False  # [features]: whether risk is known to fall along each covariate

    @property
    def cells(self) -> int:
        return len(self.covariates)

    @property
    def columns(self) -> np.ndarray:
        """The covariates as `[cells, features]`."""
        return self.covariates.reshape(self.cells, -1)

    @property
    def oriented(self) -> np.ndarray:
        """The covariates `[cells, features]`, with the sign reversed for those along which risk is known to fall."""
        return np.where(self.falling, -self.columns, self.columns)

    @cached_property
    def covariates_in_words(self) -> tuple[str, ...]:
        """Each cell's covariates as text, or an empty tuple if they would only repeat the cells' numbers."""
        if self.frame is None and np.array_equal(self.covariates, np.arange(self.cells)):
            return ()
        names = [""] * self.columns.shape[1] if self.frame is None else [f"{name} " for name in self.frame.columns]
        rows = self.columns.tolist()
        return tuple(", ".join(f"{name}{value:.10g}" for name, value in zip(names, row, strict=True)) for row in rows)

    # Welfare

    @cached_property
    def stakes(self) -> Stakes:
        return stakes_of(self.welfare, self.shares)

    @property
    def total_stake(self) -> float:
        """The slope in risk of the gain from B, averaged over the population. It sets the scale of regret."""
        return float(self.shares @ self.stakes.slope)

    @property
    def welfare_known(self) -> bool:
        return not isinstance(self.welfare, UnknownWelfare)

    @property
    def responses(self) -> Numbers | None:
        """The number of survey answers from which unknown welfare is estimated, or None if it needs no survey."""
        return self.welfare.responses if isinstance(self.welfare, UnknownWelfare) else None

    @property
    def break_even_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest risk at which A and B may be equally good."""
        risks = (-self.stakes.intercept / self.stakes.slope[:, None]).round(15)
        return risks.min(1), risks.max(1)

    @cached_property
    def one_break_even(self) -> float | None:
        """The break-even risk if it is known and the same in every cell, and otherwise None."""
        least, most = self.break_even_range
        return float(least[0]) if most.max() - least.min() <= _SAME_RISK else None

    @property
    def cell_stakes(self) -> np.ndarray:
        """Each cell's population share times the slope in risk of its gain from B."""
        return self.shares * self.stakes.slope

    # Thresholds

    @property
    def highest_threshold(self) -> float:
        return 1.0 if self.welfare_known else 2.0

    @cached_property
    def default_thresholds(self) -> np.ndarray:
        """The thresholds that are best if risks are known: break-even (equation 4), or τ = 1 for unknown welfare."""
        return checks.frozen(self.break_even_range[0] if self.welfare_known else np.ones(self.cells))

    @property
    def default_candidates(self) -> np.ndarray:
        """The candidate thresholds: the paper's 0.1, …, 0.9, or τ = 0.5, …, 1.5 for unknown welfare."""
        return np.arange(1, 10) / 10 if self.welfare_known else np.arange(5, 16) / 10

    def checked_thresholds(self, thresholds: Numbers | None) -> np.ndarray:
        if thresholds is None:
            return self.default_thresholds
        checked = checks.in_range("thresholds", thresholds, self.highest_threshold, infinite=True)
        return checks.per_cell("thresholds", checked, self.cells)

    # States

    @cached_property
    def region(self) -> Region | None:
        """A convex set that contains all allowed states, and perhaps others. It is None for an array of states."""
        if isinstance(self.states, States):
            return region_of(self.states, self.oriented, self.shares)
        return self.states if isinstance(self.states, Region) else None

    def convex_set(self, call: str = "This call") -> Region:
        """The convex set that contains the states. For an array of states, raise an `InputError` that names `call`."""
        if self.region is None:
            remedy = "max_regret is already exact on it"
            if not self.space.samples_population:
                remedy = "max_regret takes it, with each sampled risk at an end of its interval"
            raise InputError(
                f"{call} needs a convex set, States(...). Your own array of states is finite, and {remedy}."
            )
        return self.region

    @cached_property
    def space(self) -> StateSpace:
        scales = self._scales()
        shape = None
        if isinstance(self.states, States):
            shape = shape_of(self.states, self.convex_set(), self.oriented, float(scales.break_even.mean()))
        elif self.region is not None:
            shape = Convex(self.region)
        missing = checks.per_cell("missing", self.missing, self.cells)
        shift = checks.per_cell("shift", self.shift, self.cells)
        mismatch = Mismatch(missing[:, None], shift[:, None]) if missing.any() or shift.any() else None
        return StateSpace(shape, mismatch, scales)

    def _scales(self) -> Scales:
        """Each cell's break-even risk, sampling noise, influence and standardised covariates, to guide searches."""
        lower, upper = self.risk_range
        break_even = np.mean(self.break_even_range, 0)
        noise = _LIMIT_NOISE * (upper - lower)
        if self.sample is not None:
            noise = np.minimum(self.standard_errors(break_even.clip(1e-6, 1 - 1e-6)), _WIDEST_NOISE * (upper - lower))
        in_fit = self.total_stake * self.fit_weights / (self.fit_weights.sum() or 1)
        spread = self.columns.std(0)
        return Scales(
            break_even=break_even,
            noise=noise.clip(max(_LEAST_NOISE * noise.max(), 1e-12)),
            influence=np.maximum(self.cell_stakes + in_fit, _LEAST_INFLUENCE * self.total_stake / self.cells),
            covariates=(self.oriented - self.oriented.mean(0)) / np.where(spread > 0, spread, 1),
        )

    @cached_property
    def on_grid(self) -> "Spec":
        """The problem to use for a pass over the grid of states, which is usually this one.

        If only some grid points of `region` are allowed, as with `sparse`, it is a copy with an array of states.
        """
        listed = None if self.region is None else self.space.shape.grid(self.levels)
        return self if listed is None else replace(self, states=listed)

    @property
    def increasing(self) -> bool:
        return self.region is not None and self.region.links.increasing

    @property
    def own_states(self) -> np.ndarray:
        """The user's own array of states `[states, cells]`, or an empty array if the states are not given as one."""
        return self.states if isinstance(self.states, np.ndarray) else np.zeros((0, self.cells))

    @cached_property
    def levels(self) -> tuple[np.ndarray, ...]:
        """The risks on each cell's grid, or an empty tuple if the states are not given by `States`."""
        return levels_of(self.states, self.cells) if isinstance(self.states, States) else ()

    @property
    def risk_range(self) -> tuple[np.ndarray, np.ndarray]:
        if self.region is None:
            return self.own_states.min(0), self.own_states.max(0)
        return self.region.lower, self.region.upper

    def most_regret(self, thresholds: np.ndarray) -> float:
        """A crude upper bound on regret: each cell's costliest error, given its bounds on risk, weighted by share.

        An infinite threshold rules out one of the two errors.
        """
        errors = np.array(largest_errors(self.stakes, *self.risk_range))
        return float(self.shares @ (errors * [thresholds > -np.inf, thresholds < np.inf]).max(0).clip(0))

    # The sample

    @cached_property
    def sizes(self) -> CellSizes | None:
        return self.sample._cell_sizes(self.shares) if isinstance(self.sample, Sample) else self.sample

    @property
    def fit_weights(self) -> np.ndarray:
        """Each cell's weight in a fit: its share in the limit, and its (expected) size in a sample."""
        return self.shares if self.sizes is None else self.sizes.expected

    def standard_errors(self, risks: np.ndarray) -> np.ndarray:
        """The standard error of each cell's frequency. The limit and an empty cell count as one observation."""
        return np.sqrt(risks * (1 - risks) / np.maximum(self.fit_weights, 1))

    # Some of the cells

    def part(self, cells: np.ndarray, linked: bool = True) -> "Spec":
        """The subproblem on these cells. It needs known welfare and fixed cell sizes.

        Shares are not rescaled, so that the subproblems' regrets add up. `linked` keeps the restrictions between the
        risks of different cells.
        """
        welfare = payoffs_of(self.stakes.slope[cells], self.stakes.intercept[cells, 0])
        region = self.convex_set().part(cells, linked)
        sizes = FixedSizes(self.fit_weights[cells].astype(int))
        missing, shift = (np.broadcast_to(each, self.cells)[cells] for each in (self.missing, self.shift))
        return Spec(
            self.covariates[cells], welfare, self.shares[cells], region, sizes, missing, shift, None, self.falling
        )

    @property
    def identity(self) -> tuple:
        """Values to hash, which are equal for subproblems in which any function of the counts has the same regret."""
        region = self.convex_set()
        return self.stakes, self.fit_weights, region.lower, region.upper, region.reach, region.mean, self.space.mismatch
