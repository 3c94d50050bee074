"""The options of `analyze`, grouped into records, and the checks and choices that need no data."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, fields
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from predthresh_jax._app.analysis.counting.cells import Counting
from predthresh_jax._app.analysis.counting.score import Cutting
from predthresh_jax._app.data.levels import MOST_CELLS, MOST_LINKED_CELLS
from predthresh_jax._app.data.reading import Reading
from predthresh_jax._app.data.words import as_list, checked_names, fold
from predthresh_jax._app.scores.cuts import checked_capacity
from predthresh_jax._app.scores.welfare import is_by_cell, one_break_even
from predthresh_jax._common import checks
from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.settings import Settings
from predthresh_jax._errors import InputError
from predthresh_jax._problem.welfare import Payoffs
from predthresh_jax._states.states import States
from predthresh_jax._types import Numbers

Record = TypeVar("Record", bound=Any)

_FOR_A_CUT = ("--lower", "--upper", "--increasing", "--decreasing")  # the assumptions that a cut of a score can use


@dataclass(frozen=True, kw_only=True)
class Assumed:
    """The user's assumptions about welfare, the population and the risks.

    A field that `States` also has is passed on to it. If any optional field is given, other than those in
    `_FOR_A_CUT`, a score is binned into cells instead of being cut at one threshold.
    """

    welfare: Numbers | Payoffs
    shares: Numbers | None = None
    shift: Numbers = 0.0
    any_missing: bool = False
    lower: Numbers = 0.0
    upper: Numbers = 1.0
    increasing: bool = False
    decreasing: str | Sequence[str] = ()
    max_step: float | None = None
    near_logit: float | None = None

    def __post_init__(self) -> None:
        checks.assign(self, any_missing=checks.flag("any_missing", self.any_missing))
        checks.in_range("shift", self.shift)

    @cached_property
    def states(self) -> States:
        """The assumptions on the risks, as `States`. `decreasing` is left out: its covariates change sign instead."""
        return _record_of(States, {name: value for name, value in vars(self).items() if name != "decreasing"})

    @property
    def given(self) -> list[str]:
        """The flags of the optional fields that differ from their defaults."""
        optional = [field for field in fields(self) if field.default is not MISSING]
        changed = [field.name for field in optional if _differs(getattr(self, field.name), field.default)]
        return ["--" + name.replace("_", "-") for name in changed]

    @property
    def links_cells(self) -> bool:
        is_ordered = self.states.increasing or bool(as_list(self.decreasing))
        return is_ordered or self.max_step is not None or self.near_logit is not None


@dataclass(frozen=True, kw_only=True)
class Request:
    """All the options of one call to `analyze`. Each is a field here, or of `reading`, `assumed` or `settings`."""

    reading: Reading
    assumed: Assumed
    settings: Settings

    outcome: str
    by: str | Sequence[str]
    score: str | None
    fit: str | Sequence[str]
    capacity: float | None
    predictors: str | Sequence[str] | None
    time_limit: float | None
    reproducible: bool
    names: tuple[str, str] | None
    warn: bool

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Request":
        """Build a request from the arguments of `analyze`, each of which goes to the field of the same name."""
        records = {
            "reading": _record_of(Reading, arguments),
            "assumed": _record_of(Assumed, arguments),
            "settings": _record_of(Settings, arguments),
        }
        return _record_of(cls, {**arguments, **records})

    def __post_init__(self) -> None:
        checks.assign(self, warn=checks.flag("warn", self.warn), names=checked_names(self.names))
        checks.flag("reproducible", self.reproducible)
        if self.time_limit is not None:
            checks.positive("--time-limit", self.time_limit)

    @property
    def budget(self) -> Budget:
        if self.time_limit is None:
            return Budget().made_reproducible(self.reproducible)
        return Budget.of_limit(self.time_limit, self.reproducible, "--time-limit")

    @property
    def fits(self) -> bool:
        """Whether a score is to be fitted to the data."""
        return bool(as_list(self.fit))

    @cached_property
    def break_even(self) -> float | None:
        """The break-even risk, at which a score needs a bin edge. None if there is no score, or welfare is by cell."""
        score = self.score
        welfare = self.assumed.welfare
        bins = self.reading.bins
        if not self.fits and score is None:
            return None
        if self.fits or score is None or not is_by_cell(welfare):
            return one_break_even(welfare)
        if fold(score) not in map(fold, bins if isinstance(bins, Mapping) else ()):
            example = shlex.quote(f"{score}=0.1,0.25")
            raise InputError(
                "The welfare is a list, with one value a cell, but the score has no cells yet. Give its edges, as in "
                f"--bin {example} (in Python, bins=), or make the welfare the same for everyone: one number."
            )
        return None

    @cached_property
    def options_for_cells(self) -> list[str]:
        """The flags that were given and that a cut of a score cannot use, so that the score must be binned instead."""
        assumed = self.assumed
        states = assumed.states
        break_even = self.break_even
        lower, upper = np.asarray(states.lower), np.asarray(states.upper)
        given = {
            "--by": as_list(self.by),
            "--bin": self.reading.bins and self.score is not None,
            **{flag: True for flag in assumed.given if flag not in _FOR_A_CUT},
            "--lower by cell": lower.ndim > 0,
            "--upper by cell": upper.ndim > 0,
            "--lower at break-even or above": break_even is not None and lower.ndim == 0 and lower >= break_even,
            "--upper at break-even or below": break_even is not None and upper.ndim == 0 and upper <= break_even,
        }
        return [option for option, is_given in given.items() if is_given]

    def _cutting(self) -> Cutting | None:
        """How to choose the score's cut. None if there is no score, or if other options require binning it."""
        score = self.score
        for_cells = self.options_for_cells
        decreasing = as_list(self.assumed.decreasing)
        share = checked_capacity("--capacity", self.capacity)
        if self.fits and (score is not None or for_cells or decreasing):
            other = "--score" if score is not None else [*for_cells, "--decreasing"][0]
            remedy = "Leave one of them out."
            if score is None:
                remedy = "To keep that option, name a few of the columns in --by in place of --fit."
            raise InputError(
                f"--fit does not go with {other}. It makes one score from its columns, and cuts that. {remedy}"
            )
        if self.fits:
            return Cutting(True, share)
        if score is not None and not for_cells:
            if fold(score) in map(fold, decreasing):
                return Cutting(False, share)
            return Cutting(True if self.assumed.states.increasing else None, share)
        if self.capacity is not None:
            reason = "needs --score or --fit" if score is None else f"does not go with {for_cells[0]}"
            raise InputError(f"--capacity {reason}. It limits the cut of a score, and cells have no cut.")
        return None

    @cached_property
    def counting(self) -> Counting:
        return Counting(
            outcome=self.outcome,
            by=self.by,
            score=self.score,
            fit=self.fit,
            cutting=self._cutting(),
            break_even=self.break_even,
            any_missing=self.assumed.any_missing,
            seed=self.settings.seed,
            most_cells=MOST_LINKED_CELLS if self.assumed.links_cells else MOST_CELLS,
        )


def _differs(value: object, default: object) -> bool:
    if default is None:
        return value is not None
    if default == ():
        return bool(as_list(value))
    return bool(np.any(np.asarray(value) != default))


def _record_of(kind: type[Record], values: Mapping[str, Any]) -> Record:
    """Build the dataclass `kind` from those `values` that it has fields for."""
    return kind(**{field.name: values[field.name] for field in fields(kind) if field.name in values})
