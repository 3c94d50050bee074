"""The cut of a score as its user sees it: tables, text and files."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from predthresh_jax import __version__
from predthresh_jax._app.cut import wording
from predthresh_jax._app.cut.findings import CutFindings, KindOfStakes
from predthresh_jax._app.cut.measures import Measures
from predthresh_jax._app.cut.regret import Loss
from predthresh_jax._app.cut.rule import FORMAT, VERSION
from predthresh_jax._app.data.new_rows import applied_to
from predthresh_jax._app.data.words import as_html, as_text
from predthresh_jax._common.storage import as_json_text, write_together
from predthresh_jax._types import StrPath

_CUT_COLUMNS = ["stakes", "share", "break_even", "threshold", "low", "high"]


def _row(kind: KindOfStakes) -> list[object]:
    break_even = float(kind.line.break_evens) if kind.line.depends_on_risk else float("nan")
    plausible = kind.cuts.plausible_scores if kind.cuts else [float("nan")] * 2
    return [kind.label, kind.share, break_even, kind.threshold, *plausible]


def _described(measures: Measures) -> dict[str, object]:
    intervals = {name: [each.low, each.high] for name, each in measures.estimates.items()}
    net_benefit = measures.estimates["net_benefit"].value
    return {**measures.performance._asdict(), "net_benefit": net_benefit, "intervals": intervals}


@dataclass(frozen=True, eq=False, repr=False)
class ScoreCut:
    """What `cut_score` found: whom to treat, what that gains, and how sure it is.

    Print it for a summary, `apply` it to new rows, or `save` the rule and the report. Only `cut_score` makes one.

    Examples:
        >>> import pandas as pd
        >>> import predthresh_jax as pt
        >>> data = pd.DataFrame({"points": [1, 2, 3], "ill": [5, 15, 35], "people": 100})
        >>> found = pt.cut_score(data, outcome="ill", trials="people", score="points", welfare=0.9)
        >>> found.apply(pd.DataFrame({"points": [1, 2]}))["treatment"].tolist()
        ['A', 'B']
    """

    _findings: CutFindings

    @property
    def threshold(self) -> float | None:
        """The score from which B is given, or below which it is if risk falls. None if people's cuts differ."""
        kind = self._findings.common_cut
        return kind.threshold if kind else None

    @property
    def gain(self) -> float:
        """The welfare gained for each person in these data, over giving A to all."""
        return self._findings.ours.gain

    @property
    def regret(self) -> Loss:
        """The maximum regret for each person of choosing a cut this way, against the best cut, as a named tuple.

        Its `value` is the worst case found, with a `std_error` and a label in `status`. Its `upper` is a bound, which
        `upper_status` calls "proven" or "approximate". Those two are None where there is no bound.
        """
        return self._findings.loss

    @property
    def cuts(self) -> pd.DataFrame:
        """A table of the `threshold` for each group with the same payoffs, and its 95% range from `low` to `high`.

        It is empty for over 12 groups, or if B is better for some only at low risks, unless one cut serves everyone.
        """
        return pd.DataFrame(map(_row, self._findings.kinds), columns=_CUT_COLUMNS)

    @property
    def risk_curve(self) -> pd.DataFrame:
        """The fitted `risk` at some of the scores, and a 95% band from `low` to `high` for them all together."""
        return self._findings.risk_curve.copy()

    @property
    def warnings(self) -> tuple[str, ...]:
        """Sentences on why the result may not mean what it seems to."""
        return self._findings.warnings

    def apply(
        self,
        frame: pd.DataFrame,
        *,
        column: str = "treatment",
        decimal: str | None = None,
        otherwise: str | None = None,
    ) -> pd.DataFrame:
        """Give new rows their treatments.

        Args:
            frame: The new rows, with the score or its covariates, and any columns of payoffs. It needs no outcome.
            column: The name of the new column.
            decimal: "." or ",", for numbers in text that do not show the decimal mark.
            otherwise: "A" or "B", for a row that lacks what the rule needs. By default such a row is an error.

        Returns:
            A copy of `frame`, with a column of "A" or "B".
        """
        return applied_to(frame, self._findings.rule, column, decimal, otherwise)

    def to_json(self) -> str:
        """The rule, and every figure and sentence, as one JSON object."""
        findings = self._findings
        account = self._findings.account
        in_use = None
        if findings.measures_in_use:
            measures = _described(findings.measures_in_use)
            in_use = {"threshold": findings.in_use, **measures, "is_ruled_out": findings.is_ruled_out}
        return as_json_text(
            {
                "format": FORMAT,
                "format_version": VERSION,
                "warnings": findings.warnings,
                "decision": wording.decision(findings),
                "threshold": self.threshold,
                "cuts": self.cuts.to_dict("records"),
                "break_even": findings.break_even,
                **_described(findings.measures),
                "one_for_all": {"threshold": findings.one_for_all, **_described(findings.measures_for_all)},
                "in_use": in_use,
                "regret": self.regret._asdict(),
                "assumptions": wording.assumptions(findings),
                "notes": [wording.on_the_data(findings), *wording.notes(findings)],
                "event": account.event,
                "people": account.people,
                "events": account.events,
                "competing_events": account.competing,
                "censored": account.censored,
                "effective_people": findings.cohort.tally.effective_people,
                "rows": {"read": account.rows_read, "dropped": dict(account.dropped)},
                "settings": {**asdict(findings.sampling), "capacity": findings.capacity, "seed": findings.seed},
                "rule": findings.rule.described(),
                "risk_curve": findings.risk_curve.to_dict("records"),
                "gain_curve": findings.gain_curve.to_dict("records"),
                "decision_curve": findings.decision_curve.to_dict("records"),
                "versions": {"predthresh_jax": __version__},
            }
        )

    def to_dict(self) -> dict[str, Any]:
        """The rule, and every figure and sentence, as a dictionary: `to_json`, parsed."""
        return json.loads(self.to_json())

    def to_html(self) -> str:
        """The report: one self-contained page."""
        from predthresh_jax._app.cut.report import report_of  # imports matplotlib

        return report_of(self._findings)

    def save(self, folder: StrPath) -> list[Path]:
        """Write the rule and the report. If one cannot be written, both stay as they were.

        Args:
            folder: Where to put cut.json and report.html.

        Returns:
            The paths of those two files.
        """
        return write_together(folder, {"cut.json": self.to_json() + "\n", "report.html": self.to_html()})

    def __repr__(self) -> str:
        return as_text(wording.summary(self._findings))

    def _repr_html_(self) -> str:
        return as_html(wording.summary(self._findings))
