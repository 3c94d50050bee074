"""Decisions that give each cell a treatment. A few cells are described one by one, and many as ranges of levels."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from predthresh_jax._app import page
from predthresh_jax._app.analysis.presenting import answers, wording
from predthresh_jax._app.analysis.presenting.decision import Decision
from predthresh_jax._app.analysis.presenting.findings import Findings
from predthresh_jax._app.analysis.presenting.regions import treated_regions
from predthresh_jax._app.analysis.presenting.wording import ESTIMATES, html_table
from predthresh_jax._app.data.levels import MOST_CELLS
from predthresh_jax._app.data.words import plural
from predthresh_jax._common.text import number, percent
from predthresh_jax._minimize.tournament.few_cells import NO_DATA, OPTIMAL, SCORE
from predthresh_jax._problem.problem import Problem
from predthresh_jax._results.kinds import SEARCH_MISSES, Kind
from predthresh_jax._results.results import chance_of_error, kind_of
from predthresh_jax._rules.rules import CutRule
from predthresh_jax.kernels._regret import decide

_WHO = "Who gets which treatment"
_THIN = "A cell with few people has a wide interval, so these bounds can be far above the rule's maximum regret."
_LONGEST_LABEL = 30  # in characters: a longer cell label leaves the plot no room
_END_OF_LATIN = 0x180  # the code point from which a plot's font may lack a character
_MOST_DESCRIBED = 4  # the most cells that get their own sentence on the worst state, so that the list stays short
_WORTH_SAYING = 1.1  # report the data that cell frequencies need to match the rule, if at least this multiple
_SLACK = 1e-6  # the amount by which an estimate may break an assumption through rounding


class _DecisionOnCells(Decision):
    """The base class of recommendations that give each cell a treatment, whether the cells are few or many."""

    @cached_property
    def regions(self) -> pd.DataFrame:
        return treated_regions(self.findings.counts, self.findings.cells["treat"].to_numpy())

    def headline(self) -> str:
        cells = self.findings.cells
        a, b = map(self.findings.name_of, "AB")
        treated = cells[cells["treat"]]
        if len(treated) in (0, len(cells)):
            return f"Choose {b if len(treated) else a} for everyone."
        who = self.regions["Gets B"][0] if len(self.regions) == 1 else f"{len(treated):,} of the {len(cells):,} cells"
        share = treated["share"].sum()
        return f"Choose {b} for {who}, and otherwise {a}. That treats {share:.1%} of the population."

    def rule(self) -> str:
        findings = self.findings
        name = findings.recommended[0]
        thresholds = findings.rule.thresholds
        event = findings.counts.event
        a, b = map(findings.name_of, "AB")
        if findings.recommended == SCORE:
            return f"Use the score as it is: choose treatment {b} from break-even up, and otherwise {a}."
        if findings.recommended == OPTIMAL:
            return (
                f"Choose treatment {b} once a cell's events ({event}) reach the number that it needs, "
                f"and otherwise {a}. That number depends on the counts in the cells that the assumptions link to it."
            )
        if findings.recommended == NO_DATA:
            return (
                "Ignore the data, and give each cell the treatment in the table: no rule that was judged in full has a "
                "lower worst case."
            )
        is_common = np.isfinite(thresholds).all() and not np.ptp(thresholds)
        threshold = percent(thresholds[0]) if is_common else "the cell's threshold in the table"
        return (
            f"Estimate each cell's risk of the event ({event}) by {ESTIMATES[name]}. Choose treatment {b} if the "
            f"estimated risk is above {threshold}, and otherwise {a}."
        )

    def reasons(self) -> list[str]:
        findings = self.findings
        rule = findings.rule.predictor
        if isinstance(rule, CutRule):
            return [findings.name_of(reason[0]) + reason[1:] for reason in rule.explain(findings.counts.events)]
        rows = findings.cells[["estimate", "threshold", "treat"]].itertuples(index=False)
        return [self._reason(*row) for row in rows]

    def _reason(self, estimate: float, threshold: float, treat: bool) -> str:
        treatment = self.findings.name_of("B" if treat else "A")
        if np.isinf(threshold):
            return f"{treatment}, whatever the data"
        return f"{treatment}, since {percent(estimate)} is {'above' if treat else 'not above'} {percent(threshold)}"

    def _on_the_thresholds(self) -> list[str]:
        """Sentences on how the thresholds were chosen, for the report's Method section."""
        return []

    def method(self) -> str:
        findings = self.findings
        results = findings.results.values()
        sentences = [
            "The choice uses the cell sizes and not the outcomes. Worst cases are over all allowed risks, not "
            "a grid. 'Proven' values are exact sums with a proven upper bound close above them."
        ]
        if any(kind_of(result) is Kind.LOWER_BOUND for result in results):
            sentences.append("A 'lower bound' is exact in the worst state that a search found.")
        if any(result.method == "monte_carlo" for result in results):
            sentences.append(
                f"A 'simulated lower bound' is the mean of {findings.draws:,} fresh simulated samples in the worst "
                "state that a search found, so the true maximum may be higher. Values within two standard "
                f"errors are ties, and so is a guarantee within {SEARCH_MISSES:.0%} of the least such value."
            )
        if quick := findings.details.quick:
            sentences.append(
                "A quick look at fixed states, with fewer samples, was enough to show that these cannot win: "
                f"{', '.join(quick)}."
            )
        sentences += self._on_the_thresholds()
        sentences.append(
            "The recommended rule's value is proven or from a separate, full search. Other lower bounds may be further "
            "from the truth."
        )
        return " ".join(sentences)

    def below_the_headline(self) -> str:
        return self.rule()

    def terms(self) -> list[str]:
        return [f"A cell is a group of people who are alike in {' and '.join(self.findings.counts.by)}."]

    def _table_of_cells(self) -> pd.DataFrame:
        table = wording.cells_table(self.findings)
        return table[["Cell", "Treatment", "Estimated risk", "Threshold", "People", "Events", "Share"]]

    def _marking_the_treated(self, table: pd.DataFrame) -> str:
        return html_table(table, self.findings.cells["treat"].tolist())


class CellDecision(_DecisionOnCells):
    """A recommendation on a few cells, which are described one by one."""

    def remarks(self) -> list[str]:
        findings = self.findings
        counts = findings.counts
        treat = findings.cells["treat"].to_numpy()
        differs = (decide(counts.frequencies, findings.spec.default_thresholds) != treat) & (counts.n > 0)
        where = f"differs in {answers.labels_of(findings, differs)}" if differs.any() else "gives the same treatments"
        sentences = [f"In these data, comparing each cell's own frequency with break-even {where}."]
        if (worth := findings.details.worth_in_data or 0) >= _WORTH_SAYING:
            goal = ", if the search found its worst case" if findings.rule.method == "monte_carlo" else ""
            sentences.append(
                f"Even with tuned thresholds, cell frequencies would need about {worth:.1f} times the data to match "
                f"the rule{goal}."
            )
        return sentences + _broken_assumptions(findings)

    def _on_the_thresholds(self) -> list[str]:
        return ["Best common and searched thresholds come from a short search, and may not be the very best."]

    def in_short(self) -> list[str | pd.DataFrame]:
        table = wording.cells_table(self.findings)[["Cell", "People", "Events", "Estimated risk"]]
        judged = " ".join([wording.worst_case(self), *self.remarks()])
        return [table.assign(Treatment=self.reasons()), self.rule(), judged, answers.doubts(self.findings)]

    def key_to_the_comparison(self) -> list[str]:
        return [wording.ON_THRESHOLDS]

    def sections(self) -> dict[str, list[str]]:
        findings = self.findings
        table = self._table_of_cells()
        if numbers := _numbers(findings):
            table.insert(0, "No.", numbers)
        pairs = zip(findings.counts.labels, self.reasons(), strict=True)
        why = page.folded("Why, cell by cell", page.bullets(f"{label} – {reason}." for label, reason in pairs))
        sections = {_WHO: [self._marking_the_treated(table), page.paragraph(" ".join(self.remarks())), why]}
        if findings.counts.score:
            calibration = html_table(answers.calibration_table(findings))
            sections["The existing score"] = [page.paragraph(answers.on_the_score(findings)), calibration]
        return sections

    def worst_state(self, problem: Problem) -> list[str]:
        from predthresh_jax._app.analysis.presenting import charts  # imports matplotlib

        findings = self.findings
        numbers = _numbers(findings)
        names = [f"Cell {each}" for each in numbers] if numbers else findings.counts.labels
        return [
            page.paragraph(
                "These are the true risks at which the recommended rule was found to do worst. They are a test "
                "of the rule, not an estimate from the data. B is better to the right of break-even, and a "
                "shaded cell may get the wrong treatment."
            ),
            page.image(
                charts.worst_state(findings, problem, names),
                "Each cell's true risk in the worst state, beside break-even. The list below describes it.",
            ),
            page.bullets(_errors(findings, names)),
        ]


class RegionDecision(_DecisionOnCells):
    """A recommendation on many cells, described by the ranges of a covariate that get B.

    Its rule may pick a set of cells to treat by empirical welfare maximization, in place of estimating risks.
    """

    @property
    def _picks_a_set(self) -> bool:
        return self.findings.chosen_set is not None

    def rule(self) -> str:
        if not self._picks_a_set:
            return super().rule()
        a, b = map(self.findings.name_of, "AB")
        return (
            f"Among the sets of cells that keep the assumed order, give treatment {b} to the one that gains most in "
            f"the data, and {a} to the rest. The event is {self.findings.counts.event}."
        )

    def reasons(self) -> list[str]:
        if not self._picks_a_set:
            return super().reasons()
        return answers.reasons_in_a_set(self.findings, "ordered set of cells that gains most")

    def in_short(self) -> list[str | pd.DataFrame]:
        tables = [self.regions] if 1 < len(self.regions) <= MOST_CELLS else []
        return [*tables, self.rule(), wording.worst_case(self)]

    def sections(self) -> dict[str, list[str]]:
        from predthresh_jax._app.analysis.presenting import charts  # imports matplotlib

        description = f"Estimated risk and treatment in every cell. {self.headline()}"
        parts = [page.image(charts.treatment_map(self.findings), description)]
        cells = self._table_of_cells()
        if self._picks_a_set:
            parts.append(page.paragraph("The estimates are an isotonic regression on the assumed order."))
            cells = cells.drop(columns="Threshold")
        if len(self.regions) > MOST_CELLS:
            parts.append(page.folded(f"Who gets B, in {len(self.regions):,} groups", html_table(self.regions)))
        elif len(self.regions) > 1:
            parts.append(html_table(self.regions))
        parts.append(page.folded(f"All {len(cells):,} cells", self._marking_the_treated(cells)))
        return {_WHO: parts}

    def framed_intervals(self, table: str) -> str:
        return page.paragraph(_THIN) + page.folded("Each cell's interval", table)


def _numbers(findings: Findings) -> list[str] | None:
    """Serial numbers to replace cell labels that are too long for a plot or beyond its font. Otherwise None."""
    labels = findings.counts.labels
    if all(len(label) <= _LONGEST_LABEL and all(ord(c) < _END_OF_LATIN for c in label) for label in labels):
        return None
    return [str(cell + 1) for cell in range(len(labels))]


def _broken_assumptions(findings: Findings) -> list[str]:
    """A sentence that names the cells whose estimated risks violate the assumptions, if any do."""
    region = findings.spec.convex_set()
    estimates = findings.estimates
    seen = findings.counts.n > 0
    broken = (estimates < region.lower - _SLACK) | (estimates > region.upper + _SLACK)
    pairs = (estimates - estimates[:, None] > region.reach + _SLACK) & seen & seen[:, None]
    broken = (broken | pairs.any(0) | pairs.any(1)) & seen
    if not findings.spec.space.shape.contains(estimates[None].clip(_SLACK, 1 - _SLACK))[0]:
        broken = seen
    if not broken.any():
        return []
    cause = "See the warning" if findings.refuted else "Chance can do that, and the maximum regret allows for it"
    return [
        f"The estimates shown for {answers.labels_of(findings, broken)} break the assumptions on the risks. {cause}."
    ]


def _errors(findings: Findings, names: Sequence[str]) -> list[str]:
    """A sentence for each of the cells that add most to regret in the worst state."""
    result = findings.rule
    best = findings.spec.default_thresholds
    chances = chance_of_error(findings.spec, result)
    erring = [
        c
        for c in np.argsort(-result.by_cell, kind="stable")
        if result.by_cell[c] > wording.LEAST_DESCRIBED * result.value
    ]
    sentences = []
    for cell in erring[:_MOST_DESCRIBED]:
        better, worse = "BA" if result.state[cell] > best[cell] else "AB"
        often = f"in {number(100 * chances[cell], 2)}% of samples" if chances[cell] < 1 else "every time"
        sentences.append(
            f"{names[cell]} – at a true risk of {percent(round(result.state[cell], 6))}, {better} is better, "
            f"but the rule picks {worse} {often}."
        )
    if rest := erring[_MOST_DESCRIBED:]:
        part = result.by_cell[rest].sum() / result.value
        sentences.append(f"The remaining {part:.0%} of the regret comes from {plural(len(rest), 'more cell')}.")
    return sentences
