"""The planner's problem: cells, welfare, states and sample."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from predthresh_jax._errors import InputError, TooLargeError
from predthresh_jax._problem import checks
from predthresh_jax._problem.rounding import merged_levels
from predthresh_jax._problem.samples import RandomSample, Stratified
from predthresh_jax._problem.states import Region, States, region_of
from predthresh_jax._problem.welfare import Payoffs, UnknownWelfare, largest_errors, stakes_of
from predthresh_jax.kernels._regret import Stakes

_MOST_CELLS = 256


@dataclass(frozen=True, eq=False, repr=False)
class Problem(checks.Described):
    """A population in cells, what is at stake in each, what is known of the risks, and the data to come.

    Args:
        covariates: `[cells]` or `[cells, features]`.
        welfare: U_xB, the welfare of B where A gives 1 without the event and 0 with it: one number or one a
            cell. Or `Payoffs`, or `UnknownWelfare`.
        shares: P(x), uniform by default. A share may be 0.
        states: `States`, or your own array `[states, cells]` of risks.
        sample: `Stratified`, `RandomSample`, or None for the limit of large samples.

    Use `dataclasses.replace` to vary one of them.
    """

    covariates: Any
    welfare: Any
    shares: Any = None
    states: Any = field(default_factory=States)
    sample: Stratified | RandomSample | None = None

    def __post_init__(self) -> None:
        covariates = checks.numeric("covariates", self.covariates, max_axes=2)
        if covariates.ndim == 0:
            raise InputError(f"covariates is {checks.show(covariates)}; it must have one value or row a cell.")
        if len(covariates) > _MOST_CELLS:
            raise TooLargeError(
                f"covariates has {len(covariates):,} cells; the limit is {_MOST_CELLS}. Group the covariates."
            )
        checks.assign(self, covariates=checks.frozen(np.apply_along_axis(merged_levels, 0, covariates)))
        checks.assign(self, shares=self._checked_shares(), states=self._checked_states())
        if not isinstance(self.welfare, Payoffs | UnknownWelfare):
            checks.assign(self, welfare=checks.in_range("welfare", self.welfare, strict=True))
        if not isinstance(self.sample, Stratified | RandomSample | None):
            raise InputError(
                f"sample is {checks.show(self.sample)}; it must be Stratified(n), RandomSample(n) or None."
            )
        _ = self._stakes, self._region, self._fit_weights  # each checks its lengths

    def _checked_shares(self) -> np.ndarray:
        if self.shares is None:
            return checks.frozen(np.full(self.cells, 1 / self.cells))
        shares = checks.per_cell("shares", checks.in_range("shares", self.shares), self.cells)
        if abs(shares.sum() - 1) > 1e-6:
            raise InputError(f"shares is {checks.show(shares)}, which sums to {shares.sum():.7g}; it must sum to 1.")
        return checks.frozen(shares / shares.sum())

    def _checked_states(self) -> States | np.ndarray:
        if self.states is None or isinstance(self.states, States):
            return self.states or States()
        states = checks.in_range("states", self.states, max_axes=2)
        if states.ndim != 2 or states.shape[1] != self.cells:
            raise InputError(
                f"states has shape {states.shape}; it must be States(...) or an array [states, {self.cells}]."
            )
        return states

    @property
    def cells(self) -> int:
        return len(self.covariates)

    @cached_property
    def _stakes(self) -> Stakes:
        return stakes_of(self.welfare, self.shares)

    @cached_property
    def _region(self) -> Region | None:
        """None for the user's own array, which is not a convex set."""
        if not isinstance(self.states, States):
            return None
        return region_of(self.states, self.covariates.reshape(self.cells, -1), self.shares)

    @cached_property
    def _fit_weights(self) -> np.ndarray:
        """The shares in the limit, and the (expected) cell sizes in a sample."""
        if isinstance(self.sample, Stratified):
            return checks.per_cell("n", self.sample.n, self.cells).astype(float)
        return self.shares * (1 if self.sample is None else self.sample.n)

    @property
    def _welfare_known(self) -> bool:
        return not isinstance(self.welfare, UnknownWelfare)

    @property
    def _highest_threshold(self) -> float:
        return 1.0 if self._welfare_known else 2.0

    @cached_property
    def _best_thresholds(self) -> np.ndarray:
        """The thresholds that would be best if risks were known: equation 4, or τ = 1."""
        if not self._welfare_known:
            return checks.frozen(np.ones(self.cells))
        return checks.frozen((-self._stakes.intercept[:, 0] / self._stakes.slope).round(15))

    @property
    def _break_even_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest risk at which A and B may be equally good."""
        risks = (-self._stakes.intercept / self._stakes.slope[:, None]).round(15)
        return risks.min(1), risks.max(1)

    @property
    def _risk_range(self) -> tuple[np.ndarray, np.ndarray]:
        return (self.states.min(0), self.states.max(0)) if self._region is None else self._region[:2]

    def _thresholds(self, thresholds: Any) -> np.ndarray:
        if thresholds is None:
            return self._best_thresholds
        checked = checks.in_range("thresholds", thresholds, self._highest_threshold, infinite=True)
        return checks.per_cell("thresholds", checked, self.cells)

    def _most_regret(self, thresholds: np.ndarray) -> float:
        """No rule loses more than the largest gain or loss from B that the bounds on each risk allow."""
        errors = np.array(largest_errors(self._stakes, *self._convex_set("This call")[:2]))
        return float(self.shares @ (errors * [thresholds > -np.inf, thresholds < np.inf]).max(0).clip(0))

    def _convex_set(self, call: str) -> Region:
        if self._region is None:
            raise InputError(
                f"{call} needs a convex set, States(...). Your own array of states is finite, and "
                "max_regret is already exact on it."
            )
        return self._region


def checked_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(f"problem is {checks.show(problem)}; it must be a Problem.")
    return problem
