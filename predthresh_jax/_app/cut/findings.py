"""The numbers that `cut` found, as a plain value from which all its sentences and files are made."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from predthresh_jax._app.cut.cohort import Cohort
from predthresh_jax._app.cut.deciding import Choice, best_threshold, cuts_of, gains_by_cut, shares_by_cut
from predthresh_jax._app.cut.measures import Measures, Performance, measures_of
from predthresh_jax._app.cut.regret import Loss, loss_of
from predthresh_jax._app.cut.rule import ScoreRule
from predthresh_jax._app.cut.stakes import Lines
from predthresh_jax._app.scores.curve import band_of
from predthresh_jax._app.scores.cuts import Cuts
from predthresh_jax._app.scores.sampling import Sampling

_CURVE_POINTS = 400  # the number of cuts on the gain curve, evenly spaced in the share treated
_DECISION_POINTS = 99  # the number of thresholds on the decision curve
_REACH = 3  # the decision curve ends at this multiple of the overall risk or the median break-even, if larger
_SAME_BREAK_EVEN = 1e-12  # break-evens within this of each other differ only by rounding


class KindOfStakes(NamedTuple):
    """A group of people with the same gains from B at any risk, and the score threshold that they share."""

    label: str  # their values in the columns of the stakes
    share: float
    line: Lines
    threshold: float
    cuts: Cuts | None  # for the confidence range. None if their treatment is fixed, or others share their capacity.


class Account(NamedTuple):
    """A summary of the input table: the rows read and dropped, and the numbers of people and events."""

    event: str
    rows_read: int
    dropped: Mapping[str, int]
    people: int  # the number whose outcome is known
    censored: int
    has_dropped_missing: bool
    notes: tuple[str, ...]
    credit: str | None
    events: int | None = None  # the number by the horizon, if there is one. An earlier release's pickle lacks it.
    competing: int = 0
    rows_with_outcome: int | None = None  # set only if a person may have several rows


@dataclass(frozen=True, eq=False, kw_only=True)
class CutFindings:
    """The rule that `cut_score` chose, with its data and settings. The reported figures are computed on demand."""

    cohort: Cohort
    rule: ScoreRule
    is_rough: bool  # whether the bound is only approximate, because no proof covers the sample or the score
    sampling: Sampling
    capacity: float
    in_use: float | None  # a threshold that the user already has, to be compared with ours
    stake_values: Mapping[str, np.ndarray]  # the values by row of each column that gives a welfare or a payoff
    account: Account
    warnings: tuple[str, ...]
    names: tuple[str, str] | None
    seed: int

    def name_of(self, treatment: str) -> str:
        """The label of treatment "A" or "B", followed by the user's name for it if there is one."""
        return f"{treatment} ({self.names[treatment == 'B']})" if self.names else treatment

    @cached_property
    def loss(self) -> Loss:
        return loss_of(self.cohort, self.rule.rises, self.capacity, self.sampling, self.is_rough, self.seed)

    def by_rule(self, people: Cohort) -> np.ndarray:
        """Whether the chosen rule gives B to each entry of a cohort."""
        return self.rule.treats(people.scores, people.lines)

    def by_cut_at(self, threshold: float) -> Choice:
        return lambda people: (people.scores >= threshold) == self.rule.rises

    def measures_of(self, rule: Choice) -> Measures:
        return measures_of(self.cohort, rule, self.break_even, self.sampling.prevalence is not None)

    @cached_property
    def measures(self) -> Measures:
        return self.measures_of(self.by_rule)

    @property
    def ours(self) -> Performance:
        return self.measures.performance

    @cached_property
    def measures_in_use(self) -> Measures | None:
        return None if self.in_use is None else self.measures_of(self.by_cut_at(self.in_use))

    @cached_property
    def measures_for_all(self) -> Measures:
        """The gain, net benefit and accuracy of the best single threshold for everyone."""
        return self.measures if self.cohort.is_alike else self.measures_of(self.by_cut_at(self.one_for_all))

    @cached_property
    def break_even(self) -> float | None:
        """The break-even risk that everyone shares, or None if they differ. Their stakes may still differ in size."""
        is_common = self.cohort.lines.depends_on_risk.all() and np.ptp(self.break_evens) <= _SAME_BREAK_EVEN
        return round(float(self.break_evens[0]), 14) if is_common else None

    def _kind(self, label: str, share: float, line: Lines) -> KindOfStakes:
        cuts = cuts_of(self.cohort, self.rule.rises, float(line.break_evens), self.capacity)
        has_range = line.depends_on_risk and (self.capacity == 1 or self.cohort.is_alike)
        return KindOfStakes(label, share, line, self.rule.threshold_for(line), cuts if has_range else None)

    def _kind_of_entries(self, mask: np.ndarray) -> KindOfStakes:
        cohort = self.cohort
        first = int(mask.argmax())
        line = cohort.lines.take(first)
        if cohort.rows is None:
            return self._kind("everyone", 1.0, line)
        label = ", ".join(f"{name} {values[cohort.rows[first]]:.6g}" for name, values in self.stake_values.items())
        lines = cohort.everyone.lines
        is_alike = (lines.without_event == line.without_event) & (lines.with_event == line.with_event)
        return self._kind(label, float(cohort.everyone.shares @ is_alike), line)

    @cached_property
    def kinds(self) -> list[KindOfStakes]:
        """The groups of people with the same gains from B at any risk, each with its threshold.

        It is empty if they are too many or B is better for some only at low risks, unless one cut serves everyone.
        """
        if self.cohort.kinds is None and self._has_one_cut:
            return [self._kind("everyone", 1.0, self.cohort.lines.take(0))]
        return list(map(self._kind_of_entries, self.cohort.kinds or ()))

    @property
    def _has_one_cut(self) -> bool:
        """Whether the rule uses the same score threshold for everyone.

        A common break-even is not enough, since a capacity that binds goes first to those with the larger stakes.
        """
        return self.cohort.is_alike or (self.break_even is not None and not self.rule.bar.gain)

    @property
    def common_cut(self) -> KindOfStakes | None:
        """The group whose score threshold applies to everyone, or None if people's thresholds differ."""
        return self.kinds[0] if self._has_one_cut else None

    @cached_property
    def one_for_all(self) -> float:
        """The score threshold that gains most in the data, within the capacity, if everyone must share one."""
        if self.cohort.is_alike:
            return self.kinds[0].threshold
        return best_threshold(self.cohort, self.rule.rises, self.capacity)

    @cached_property
    def break_evens(self) -> np.ndarray:
        """The break-even risks of the people whose better treatment depends on their risk."""
        lines = self.cohort.lines
        return np.atleast_1d(lines.break_evens)[np.atleast_1d(lines.depends_on_risk)]

    @cached_property
    def is_ruled_out(self) -> bool | None:
        """Whether the data reject, at 95% confidence, that the user's existing threshold is the best for everyone.

        It is the best for all only if it is neither too narrow for the lowest break-even nor too wide for the highest.
        The answer is None if there is no such threshold, or if people with different stakes share a capacity.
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

    @property
    def is_band_too_wide(self) -> bool:
        """Whether the confidence band contains the median break-even at every score, and so favours no treatment."""
        usual = np.median(self.break_evens)
        return bool(((self.risk_curve["low"] <= usual) & (usual <= self.risk_curve["high"])).all())

    @cached_property
    def gain_curve(self) -> pd.DataFrame:
        """A table of the gain in the data and the share treated, as a single threshold for everyone varies."""
        cohort = self.cohort
        rises = self.rule.rises
        shares = shares_by_cut(cohort, rises)
        best = int(((cohort.tally.values >= self.one_for_all) == rises).sum())
        even = np.searchsorted(shares, np.linspace(0, shares[-1], _CURVE_POINTS))
        shown = np.unique([*even, best])
        cuts = cuts_of(cohort, rises)
        gains = gains_by_cut(cohort, rises)
        return pd.DataFrame({"cut": list(map(cuts.edge, shown)), "share_treated": shares[shown], "gain": gains[shown]})

    @cached_property
    def decision_curve(self) -> pd.DataFrame:
        """The decision curve: each rule's net benefit in the data, if everyone's break-even were the `threshold`."""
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
        if self.rule.rises and cohort.tally.holds_risks:  # the score's own curve, as decision curve analysis draws it
            cuts = cuts_of(cohort, rises=True)
            above = len(cohort.tally.values) - np.searchsorted(cohort.tally.values, thresholds, "right")
            table["score"] = net_benefit(cuts.events[above] / cuts.people[-1], cuts.people[above] / cuts.people[-1])
        if self.common_cut:  # otherwise the rule is not meant for any one threshold
            table["rule"] = of(self.by_rule(cohort))
        if self.in_use is not None:
            table["in_use"] = of(self.by_cut_at(self.in_use)(cohort))
        return pd.DataFrame(table)
