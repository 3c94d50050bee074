"""The planner's problem as a user gives it: cells, welfare, states and sample."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from predthresh_jax._common import checks
from predthresh_jax._common.rounding import merged_levels
from predthresh_jax._errors import InputError, TooLargeError
from predthresh_jax._problem.samples.base import Sample
from predthresh_jax._problem.spec import Spec
from predthresh_jax._problem.welfare import Payoffs, UnknownWelfare
from predthresh_jax._states.states import States, falling_covariates
from predthresh_jax._types import Numbers

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_CELLS = 4096
_SHARES_ERROR = 1e-6  # how far the shares' sum may be from 1, which allows for shares typed to six digits


@dataclass(frozen=True, eq=False, repr=False)
class Problem(checks.Described):
    """A population in cells, what is at stake in each, what is known of the risks, and the data to come.

    These are the givens of the paper's problem 16. Use `dataclasses.replace` to vary one of them.

    Args:
        covariates: x, as `[cells]` or `[cells, features]`. An `Estimator` gets a DataFrame with its column names.
        welfare: U_xB, the welfare of B where A gives 1 without the event and 0 with it (equation 9): one number
            or one a cell. Or `Payoffs`, or `UnknownWelfare`.
        shares: P(x), uniform by default. A share may be 0.
        states: The state space S: `States`, or your own array `[states, cells]` of risks.
        sample: `Stratified`, `RandomSample`, or None for the limit of large samples (problem 17).
        missing: The fraction of each cell that never shows its outcome, and may have any risk. Samples come from the
            rest. One number or one a cell.
        shift: The most by which the risk that is sampled may differ from the population's, likewise. With either,
            `states` restricts the population's risks, and nature picks the sampled ones too.

    Examples:
        >>> import predthresh_jax as pt
        >>> problem = pt.Problem([0, 1, 2, 3], welfare=0.5, sample=pt.Stratified(10))
        >>> problem.cells, problem.shares.tolist()
        (4, [0.25, 0.25, 0.25, 0.25])
    """

    covariates: Numbers
    welfare: Numbers | Payoffs | UnknownWelfare
    shares: Numbers | None = None
    states: States | Numbers | None = field(default_factory=States)
    sample: Sample | None = None
    missing: Numbers = field(default=0.0, metadata=checks.RARE)
    shift: Numbers = field(default=0.0, metadata=checks.RARE)
    _frame: "DataFrame | None" = field(default=None, kw_only=True)  # so that `replace` keeps the covariates' names

    def __post_init__(self) -> None:
        spec = self._spec
        _ = spec.stakes, spec.region, spec.sizes, spec.space  # each checks its lengths
        checks.assign(self, **{each.name: getattr(spec, each.name.lstrip("_")) for each in fields(self)})

    def __getstate__(self) -> dict[str, object]:
        """Pickle only the fields. The cached `Spec` can be far larger, and its classes may change between releases."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def __setstate__(self, state: dict[str, object]) -> None:
        """Restore the fields, and rebuild the `Spec`. Any cached one in an earlier release's pickle is dropped."""
        checks.assign(self, **{each.name: state[each.name] for each in fields(self) if each.name in state})
        # The stored shares already sum to 1. Dividing them by their sum again could change their last digits.
        checks.assign(self, _spec=replace(self._spec, shares=checks.frozen(self.shares)))
        self.__post_init__()

    @property
    def cells(self) -> int:
        """The number of cells."""
        return self._spec.cells

    @cached_property
    def _spec(self) -> Spec:
        covariates = _checked_covariates(self.covariates)
        shares = checked_shares("shares", self.shares, len(covariates))
        states = _checked_states(self.states, len(covariates))
        if not isinstance(self.sample, Sample | None):
            raise InputError(
                f"sample is {checks.show(self.sample)}; it must be Stratified(n), RandomSample(n) or None."
            )
        welfare = self.welfare
        if not isinstance(welfare, Payoffs | UnknownWelfare):
            welfare = checks.in_range("welfare", welfare, strict=True)
        missing = checks.in_range("missing", self.missing)
        shift = checks.in_range("shift", self.shift)
        frame = self._named(covariates)
        names = [] if frame is None else frame.columns.tolist()
        falling = isinstance(states, States) and falling_covariates(states, covariates[0].size, names)
        return Spec(covariates, welfare, shares, states, self.sample, missing, shift, frame, falling)

    def _named(self, covariates: np.ndarray) -> "DataFrame | None":
        """The covariates as a DataFrame, or None if they have no names.

        A problem made by `replace` keeps the original's names as long as the covariates are unchanged.
        """
        given: Any = self.covariates
        if isinstance(getattr(given, "name", None), str) and hasattr(given, "to_frame"):
            given = given.to_frame()
        if hasattr(given, "columns"):
            import pandas as pd

            frame = given if isinstance(given, pd.DataFrame) else pd.DataFrame(np.asarray(given), None, given.columns)
            return frame.reset_index(drop=True).copy()
        if self._frame is None:
            return None
        is_same = np.array_equal(_checked_covariates(self._frame), covariates.reshape(len(covariates), -1))
        return self._frame if is_same else None


def spec_of(problem: Problem) -> Spec:
    if not isinstance(problem, Problem):
        raise InputError(f"problem is {checks.show(problem)}; it must be a Problem.")
    return problem._spec


def _checked_covariates(given: Numbers) -> np.ndarray:
    covariates = checks.numeric("covariates", given, max_axes=2)
    if covariates.ndim == 0:
        raise InputError(f"covariates is {checks.show(covariates)}; it must have one value or row a cell.")
    if len(covariates) > _MOST_CELLS:
        raise TooLargeError(
            f"covariates has {len(covariates):,} cells; the limit is {_MOST_CELLS:,}. Group the covariates."
        )
    return checks.frozen(np.apply_along_axis(merged_levels, 0, covariates))


def checked_shares(name: str, given: Numbers | None, cells: int) -> np.ndarray:
    if given is None:
        return checks.frozen(np.full(cells, 1 / cells))
    shares = checks.per_cell(name, checks.in_range(name, given), cells)
    if abs(shares.sum() - 1) > _SHARES_ERROR:
        raise InputError(f"{name} is {checks.show(shares)}, which sums to {shares.sum():.7g}; it must sum to 1.")
    return checks.frozen(shares / shares.sum())


def _checked_states(given: States | Numbers | None, cells: int) -> States | np.ndarray:
    if given is None or isinstance(given, States):
        return given or States()
    states = checks.in_range("states", given, max_axes=2)
    if states.ndim != 2 or states.shape[1] != cells:
        raise InputError(f"states has shape {states.shape}; it must be States(...) or an array [states, {cells}].")
    return states
