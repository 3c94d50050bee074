"""The numbers that `cut` found, as a plain value from which all its sentences and files are made."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from predthresh_jax._app.cut.cohort import Cohort
from predthresh_jax._app.cut.deciding import best_threshold, by_cut, cuts_of
from predthresh_jax._app.cut.regret import Loss, loss_of
from predthresh_jax._app.cut.rule import ScoreRule
from predthresh_jax._app.cut.stakes import Lines
from predthresh_jax._app.scores.curve import band_of
from predthresh_jax._app.scores.cuts import Cuts
from predthresh_jax._app.scores.sampling import Sampling

_CURVE_POINTS = 400  # cuts, by equal numbers of people
_DECISION_POINTS = 99  # thresholds of a decision curve
_REACH = 3  # times the overall risk or the usual break-even, to which that curve goes


class Performance(NamedTuple):
    """Of a rule in the data, as shares of the population. One of no one is NaN."""

    treated: float
    gain: float  # for each person, over A for all
    std_error: float  # of the gain, if the rule was not chosen on these data
    sensitivity: float
    specificity: float
    positive_predictive_value: float
    negative_predictive_value: float


class KindOfStakes(NamedTuple):
    """People with the same stakes."""

    label: str  # their values in the columns of the stakes
    share: float
    line: Lines
    threshold: float
    cuts: Cuts | None  # for its range. None if their treatment is fixed, or if they share a capacity with others.


class Account(NamedTuple):
    """Of the table."""

    event: str
    rows_read: int
    dropped: Mapping[str, int]
    people: int  # whose outcome is known
    censored: int
    has_dropped_missing: bool
    notes: tuple[str, ...]
    credit: str | None


def _share(part: float, whole: float) -> float:
    return part / whole if whole else np.nan


@dataclass(frozen=True, eq=False, kw_only=True)
class CutFindings:
    cohort: Cohort
    rule: ScoreRule
    is_rough: bool  # if no proof covers the sample or the score
    sampling: Sampling
    capacity: float
    in_use: float | None  # a threshold to judge
    stake_values: Mapping[str, np.ndarray]  # by row, of each column of the stakes
    account: Account
    warnings: tuple[str, ...]
    names: tuple[str, str] | None
    seed: int

    def name_of(self, treatment: str) -> str:
        """For "A" or "B"."""
        return f"{treatment} ({self.names[treatment == 'B']})" if self.names else treatment

    @cached_property
    def loss(self) -> Loss:
        return loss_of(self.cohort, self.rule.rises, self.capacity, self.sampling, self.is_rough, self.seed)

    def performance(self, treats: np.ndarray) -> Performance:
        cohort = self.cohort
        gains = cohort.gains * treats
        gain = float(cohort.shares @ gains)
        variance = (cohort.shares * cohort.hefts) @ (gains - gain) ** 2 / cohort.weights.sum()
        spared, missed, wasted, caught = np.bincount(2 * treats + cohort.has_event, cohort.shares, 4).tolist()
        return Performance(
            treated=wasted + caught,
            gain=gain,
            std_error=float(np.sqrt(variance)),
            sensitivity=_share(caught, caught + missed),
            specificity=_share(spared, spared + wasted),
            positive_predictive_value=_share(caught, caught + wasted),
            negative_predictive_value=_share(spared, spared + missed),
        )

    def treated_at(self, threshold: float) -> np.ndarray:
        return (self.cohort.scores >= threshold) == self.rule.rises

    @cached_property
    def treated(self) -> np.ndarray:
        return self.rule.treats(self.cohort.scores, self.cohort.lines)

    @cached_property
    def ours(self) -> Performance:
        return self.performance(self.treated)

    def _kind(self, mask: np.ndarray) -> KindOfStakes:
        cohort = self.cohort
        first = int(mask.argmax())
        line = cohort.lines.take(first)
        label = "everyone"
        if cohort.rows is not None:
            label = ", ".join(f"{name} {values[cohort.rows[first]]:.6g}" for name, values in self.stake_values.items())
        cuts = cuts_of(cohort, self.rule.rises, float(line.break_evens), self.capacity)
        threshold = cuts.edge(int(self.rule.treats(cohort.tally.values, line).sum()))
        has_range = line.depends_on_risk and (self.capacity == 1 or cohort.is_alike)
        return KindOfStakes(label, float(cohort.shares @ mask), line, threshold, cuts if has_range else None)

    @cached_property
    def kinds(self) -> list[KindOfStakes]:
        """It is empty if there are too many for a table."""
        return list(map(self._kind, self.cohort.kinds or ()))

    @property
    def only_kind(self) -> KindOfStakes | None:
        return self.kinds[0] if self.cohort.is_alike else None

    @cached_property
    def one_for_all(self) -> float:
        """The best single threshold in the data."""
        return best_threshold(self.cohort, self.rule.rises, self.capacity)

    @cached_property
    def break_evens(self) -> np.ndarray:
        """Of the people whose treatment depends on their risk."""
        lines = self.cohort.lines
        return np.atleast_1d(lines.break_evens)[np.atleast_1d(lines.depends_on_risk)]

    @cached_property
    def is_ruled_out(self) -> bool | None:
        """Whether the threshold in use is not the best for all, at 95%. None where a shared capacity leaves that open.

        It is the best for all only if it is neither too narrow for the lowest break-even nor too wide for the highest.
        """
        if self.in_use is None or (self.capacity < 1 and not self.cohort.is_alike):
            return None
        ends = np.unique([self.break_evens.min(), self.break_evens.max()])
        cuts = [cuts_of(self.cohort, self.rule.rises, end, self.capacity) for end in ends]
        lowest, highest = cuts[0], cuts[-1]
        for_least, for_greatest = (highest, lowest) if self.rule.rises else (lowest, highest)
        return not for_least.plausible_scores[0] <= self.in_use <= for_greatest.plausible_scores[1]

    @cached_property
    def risk_curve(self) -> pd.DataFrame:
        scores, low, high = band_of(self.cohort.tally, self.rule.rises)
        return pd.DataFrame({"score": scores, "risk": self.rule.curve.at(scores), "low": low, "high": high})

    @cached_property
    def gain_curve(self) -> pd.DataFrame:
        """Of one cut for all."""
        cohort = self.cohort
        rises = self.rule.rises
        shares = by_cut(cohort, rises, cohort.shares)
        best = int(((cohort.tally.values >= self.one_for_all) == rises).sum())
        even = np.searchsorted(shares, np.linspace(0, shares[-1], _CURVE_POINTS))
        shown = np.unique([*even, best])
        cuts = cuts_of(cohort, rises)
        gains = by_cut(cohort, rises, cohort.shares * cohort.gains)
        return pd.DataFrame({"cut": list(map(cuts.edge, shown)), "share_treated": shares[shown], "gain": gains[shown]})

    @cached_property
    def decision_curve(self) -> pd.DataFrame:
        """Net benefit in the data, if everyone's break-even were the `threshold`."""
        cohort = self.cohort
        curve = self.rule.curve
        overall = cohort.shares @ cohort.has_event
        reach = min(_REACH * max(overall, float(np.median(self.break_evens))), 1)
        thresholds = np.linspace(0, reach, _DECISION_POINTS + 2)[1:-1].round(10)

        def net_benefit(events: np.ndarray | float, people: np.ndarray | float) -> np.ndarray:
            return (events - thresholds * people) / (1 - thresholds)

        def of(treats: np.ndarray) -> np.ndarray:
            return net_benefit(cohort.shares @ (treats & cohort.has_event), cohort.shares @ treats)

        steps = np.bincount(np.searchsorted(curve.edges, cohort.scores, "right"), cohort.shares, len(curve.risks))
        is_above = curve.risks > thresholds[:, None]
        table = {
            "threshold": thresholds,
            "all": net_benefit(overall, 1.0),
            "none": 0.0,
            "fitted_risk": net_benefit(is_above @ (steps * curve.risks), is_above @ steps),
        }
        if cohort.is_alike:  # otherwise the rule is not meant for any one threshold
            table["rule"] = of(self.treated)
        if self.in_use is not None:
            table["in_use"] = of(self.treated_at(self.in_use))
        return pd.DataFrame(table)
