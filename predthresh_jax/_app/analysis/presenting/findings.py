"""The numbers that an analysis found, as a plain value from which all its sentences and files are made."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from predthresh_jax._app.analysis.choosing.choice import CUT
from predthresh_jax._app.analysis.counting.counts import Counts
from predthresh_jax._app.analysis.presenting.decision_curve import decision_curve
from predthresh_jax._app.analysis.presenting.given_data import GivenData, given_data
from predthresh_jax._devices.settings import DEFAULT_DRAWS, Settings
from predthresh_jax._minimize.tournament.tournament import RuleKey
from predthresh_jax._problem.spec import Spec
from predthresh_jax._results.results import Regret
from predthresh_jax._rules.rules import CutRule
from predthresh_jax.kernels._regret import decide


class Details(NamedTuple):
    """Further facts for an analysis's report, such as the treatments' names and the assumed directions of risk."""

    names: tuple[str, str] | None = None  # the user's names for the treatments A and B
    rising: tuple[str, ...] = ()  # the covariates with which risk does not fall
    falling: tuple[str, ...] = ()  # those with which it does not rise
    quick: tuple[str, ...] = ()  # the predictors that were evaluated only roughly, since they could not win
    worth_in_data: float | None = None  # the multiple of the data that cell frequencies need to match the rule


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings:
    counts: Counts
    spec: Spec
    settings: Settings
    results: Mapping[RuleKey, Regret]  # each rule's worst case
    recommended: RuleKey
    tied: tuple[RuleKey, ...]  # the rules that tie with the best, within numerical error
    estimates: np.ndarray  # [cells]: the recommended predictor's risks, from the counts
    larger_samples: Mapping[int, Regret]  # the cell frequencies' worst case, by the factor on every cell's size
    left_out: tuple[str, ...]  # sentences on predictors not compared, cells not linked, or a score not cut
    credit: str | None  # the attribution of the data
    warnings: tuple[str, ...]
    refuted: bool  # whether the counts refute the assumptions on the risks
    details: Details
    chosen_set: np.ndarray | None  # [cells]: who gets B, if the rule picks a set. The estimates then only illustrate.

    def name_of(self, treatment: str) -> str:
        """The display name of treatment "A" or "B": its letter, and then the user's name for it, if there is one."""
        return f"{treatment} ({self.details.names[treatment == 'B']})" if self.details.names else treatment

    @property
    def rule(self) -> Regret:
        return self.results[self.recommended]

    @property
    def draws(self) -> int:
        """The number of simulated samples behind each simulated value."""
        return self.settings.draws or DEFAULT_DRAWS

    @property
    def precision(self) -> str:
        return np.dtype(self.settings.dtype).name

    @property
    def common_welfare(self) -> float | None:
        """The welfare U_xB of B, if all cells share one, or else None. Only then is regret a loss of net benefit."""
        welfare = self.spec.welfare
        return float(welfare.flat[0]) if isinstance(welfare, np.ndarray) and not np.ptp(welfare) else None

    def summary_of(self, result: Regret) -> dict[str, float | str | None]:
        """A maximum regret as part of a table's row: its value, standard error, bound, status and net benefit lost."""
        welfare = self.common_welfare
        return {
            "value": result.value,
            "std_error": result.std_error,
            "upper": result.upper,
            "status": result.status,
            **({} if welfare is None else {"net_benefit_lost": result.value / welfare}),
        }

    # The tables, which `Analysis` describes

    @cached_property
    def cells(self) -> pd.DataFrame:
        counts = self.counts
        thresholds = self.rule.thresholds
        if isinstance(rule := self.rule.predictor, CutRule):  # show a threshold between the counts for A and for B
            needed = rule.needed(counts.events)
            thresholds = np.select(
                [needed == 0, needed > counts.n], [-np.inf, np.inf], (needed - 0.5) / counts.n.clip(1)
            )
        if (treat := self.chosen_set) is not None:
            agrees = decide(self.estimates, thresholds.astype(self.estimates.dtype)) == treat
            thresholds = np.where(agrees, thresholds, np.where(treat, -np.inf, np.inf))
        return pd.DataFrame(
            {
                "label": counts.labels,
                "n": counts.n,
                "events": counts.events,
                "share": self.spec.shares,
                "threshold": thresholds,
                "estimate": self.estimates,
                "treat": decide(self.estimates, thresholds.astype(self.estimates.dtype)),
            }
        )

    @property
    def comparison(self) -> pd.DataFrame:
        rows = [
            {
                "predictor": key[0],
                "way": key[1],
                **self.summary_of(result),
                "tied_with_best": key in self.tied,
                "recommended": key == self.recommended,
                "thresholds": tuple(result.thresholds.tolist()),
                "state": tuple(result.state.tolist()),
            }
            for key, result in sorted(self.results.items(), key=lambda item: (item[0] != CUT, item[1].value))
        ]
        return pd.DataFrame(rows)

    @property
    def more_data(self) -> pd.DataFrame:
        total = int(self.counts.n.sum())
        rows = [
            {"factor": factor, "n": factor * total, **self.summary_of(result)}
            for factor, result in self.larger_samples.items()
        ]
        return pd.DataFrame(rows)

    @cached_property
    def given_data(self) -> GivenData:
        treat = self.cells["treat"].to_numpy()
        score = self.counts.score
        others = {"all": np.ones(len(treat), bool), "none": np.zeros(len(treat), bool)}
        as_it_is = {} if score is None or score.treat is None else {"score": score.treat}
        return given_data(self.counts, self.spec, {"chosen": treat, **as_it_is, **others})

    @cached_property
    def decision_curve(self) -> pd.DataFrame:
        return decision_curve(self.counts, self.spec, self.cells["treat"].to_numpy())
