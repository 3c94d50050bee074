"""`Analysis`, the result of `analyze`, with its tables, text and files."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from predthresh_jax._app.analysis.applying import treatments_in
from predthresh_jax._app.analysis.counting.counts import Counts
from predthresh_jax._app.analysis.presenting import wording
from predthresh_jax._app.analysis.presenting.by_cells import CellDecision, RegionDecision
from predthresh_jax._app.analysis.presenting.by_score import ScoreDecision
from predthresh_jax._app.analysis.presenting.decision import Decision
from predthresh_jax._app.analysis.presenting.export import as_csv, as_json, cells_with_levels, rule_as_stored
from predthresh_jax._app.analysis.presenting.findings import Details, Findings
from predthresh_jax._app.data.new_rows import applied_to
from predthresh_jax._app.data.words import as_html, as_text
from predthresh_jax._common.storage import write_together
from predthresh_jax._devices.settings import Settings
from predthresh_jax._minimize.tournament.tournament import RuleKey
from predthresh_jax._problem.problem import Problem, spec_of
from predthresh_jax._results.results import Regret
from predthresh_jax._types import StrPath


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """What `analyze` found: the rule that solves problem 16 among those compared, and whom it treats.

    Print it for a summary, read the tables `cells`, `comparison` and `more_data`, or `save` the report.
    Only `analyze` makes one.

    Attributes:
        problem: The problem that the data and the assumptions define, for use in any other call.
        results: The worst case of each rule, keyed by (predictor, way of choosing thresholds). If a score was cut, the
            other rules' results are computed when they are first read.
        recommended: The key of the recommended rule.
        tied: The keys of the rules that tie with the best, within numerical error.
        warnings: Sentences on why the result may not mean what it seems to.

    Examples:
        >>> import pandas as pd
        >>> import predthresh_jax as pt
        >>> data = pd.DataFrame({"smoker": [0, 1], "ill": [1, 4], "people": [6, 6]})
        >>> analysis = pt.analyze(data, outcome="ill", trials="people", by="smoker", welfare=0.5)
        >>> analysis.recommended, round(analysis.rule.value, 3)
        (('cell', 'default'), 0.053)
        >>> analysis.more_data["n"].tolist()
        [12, 24, 48, 120]
    """

    # The order of the fields is part of the released interface. `Findings` says what the private ones hold.
    _counts: Counts
    problem: Problem
    results: Mapping[RuleKey, Regret]
    recommended: RuleKey
    tied: tuple[RuleKey, ...]
    _estimates: np.ndarray
    _more_data: Mapping[int, Regret]
    _settings: Settings
    _notes: tuple[str, ...]
    _credit: str | None
    warnings: tuple[str, ...] = ()
    _refuted: bool = False
    _details: Details = Details()
    _chosen_set: np.ndarray | None = None

    @cached_property
    def _findings(self) -> Findings:
        return Findings(
            counts=self._counts,
            spec=spec_of(self.problem),
            settings=self._settings,
            results=self.results,
            recommended=self.recommended,
            tied=self.tied,
            estimates=self._estimates,
            larger_samples=self._more_data,
            left_out=self._notes,
            credit=self._credit,
            warnings=self.warnings,
            refuted=self._refuted,
            details=self._details,
            chosen_set=self._chosen_set,
        )

    @property
    def _decision(self) -> Decision:
        if self._counts.cuts:
            return ScoreDecision(self._findings, self._counts.cuts)
        return RegionDecision(self._findings) if self._counts.has_many_cells else CellDecision(self._findings)

    @property
    def rule(self) -> Regret:
        """The recommended rule's predictor, thresholds and worst case."""
        return self._findings.rule

    @property
    def cells(self) -> pd.DataFrame:
        """A table of each cell's counts, estimated risk, threshold and treatment. `treat` is True for B."""
        return self._findings.cells.copy()

    @property
    def comparison(self) -> pd.DataFrame:
        """A table of every rule's maximum regret (`value`), the least first, except that a score's cut leads.

        `upper` is a bound on it, which is proven unless the row is the cut of a fitted score.
        """
        return self._findings.comparison

    @property
    def more_data(self) -> pd.DataFrame:
        """A table of the maximum regret that larger samples would give, with every cell `factor` times as large.

        The rule is to compare each cell's own frequency with break-even. The table is empty for over 24 cells.
        """
        return self._findings.more_data

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on the rows used, the predictors left out, and the accuracy of each rule's value."""
        return wording.notes(self._findings)

    @property
    def given_data(self) -> pd.DataFrame:
        """A table of simultaneous 95% confidence intervals (`low`, `high`) for the cells' risks.

        A cell's treatment is still `in_doubt` if break-even lies inside its interval.
        """
        given = self._findings.given_data
        return pd.DataFrame(
            {"label": self._counts.labels, "low": given.low, "high": given.high, "in_doubt": given.in_doubt}
        )

    @property
    def loss_given_data(self) -> dict[str, float]:
        """Upper bounds on the regret of fixed treatments, over the allowed risks in the intervals of `given_data`.

        The keys are "chosen" (the recommended treatments), "score" (an existing score, used as it is), "all" (B for
        everyone) and "none" (A for everyone).
        """
        return dict(self._findings.given_data.losses)

    @property
    def decision_curve(self) -> pd.DataFrame:
        """The decision curve: a table of net benefit in the data at each `threshold`.

        `cells_lose_at_most` is a proven bound on the net benefit that cell frequencies lose at that threshold.
        """
        return self._findings.decision_curve.copy()

    @property
    def cut(self) -> dict[str, object] | None:
        """The recommended cut of a score: its `threshold` and the other keys of the JSON's `cut`. None if no cut."""
        return self._decision.cut()

    @property
    def gain_curve(self) -> pd.DataFrame | None:
        """A table of the `gain` in the data at a few hundred cuts of a score, and whether each `may_be_best`.

        It is None if no score was cut.
        """
        return self._decision.gain_curve()

    def apply(
        self,
        frame: pd.DataFrame,
        *,
        column: str = "treatment",
        decimal: str | None = None,
        otherwise: str | None = None,
    ) -> pd.DataFrame:
        """Give new rows their treatments, with the same bins, categories and coefficients.

        Args:
            frame: The new rows, with a column for each covariate. It needs no outcome.
            column: The name of the new column.
            decimal: "." or ",", for numbers in text that do not show the decimal mark.
            otherwise: "A" or "B", for a row that fits no cell. By default such a row is an error.

        Returns:
            A copy of `frame`, with a column of "A" or "B".
        """
        return applied_to(frame, treatments_in(rule_as_stored(self._decision)), column, decimal, otherwise)

    def to_json(self) -> str:
        """The tables, sentences, settings and versions, as one JSON object."""
        return as_json(self._decision)

    def to_html(self) -> str:
        """The report, as one self-contained HTML page."""
        from predthresh_jax._app.analysis.presenting.report import report_of  # imports matplotlib

        return report_of(self._decision, self.problem)

    def save(self, folder: StrPath) -> list[Path]:
        """Write the report, the JSON and two tables. If one cannot be written, all stay as they were.

        Args:
            folder: Where to put report.html, analysis.json, cells.csv and comparison.csv.

        Returns:
            The paths of those four files.
        """
        contents = {
            "report.html": self.to_html(),
            "analysis.json": self.to_json() + "\n",
            "cells.csv": as_csv(cells_with_levels(self._findings)),
            "comparison.csv": as_csv(self.comparison),
        }
        return write_together(folder, contents)

    def __repr__(self) -> str:
        return as_text(wording.summary(self._decision))

    def _repr_html_(self) -> str:
        return as_html(wording.summary(self._decision))
