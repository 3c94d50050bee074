"""An analysis as one HTML page, with no scripts and nothing to fetch."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from predthresh_jax import plots
from predthresh_jax._app import page
from predthresh_jax._app.analysis import answers, charts, cut_wording, wording
from predthresh_jax._app.analysis.findings import Findings
from predthresh_jax._app.analysis.regions import treated_regions
from predthresh_jax._app.data.levels import MOST_CELLS
from predthresh_jax._app.data.words import plural
from predthresh_jax._app.scores.cuts import Cuts
from predthresh_jax._common.text import number, percent
from predthresh_jax._problem.problem import Problem
from predthresh_jax._results.results import chance_of_error

_NUMBERS = {
    "People",
    "Events",
    "Share",
    "Estimated risk",
    "Threshold",
    "Maximum regret",
    "Net benefit lost",
    "Mean score",
    "Observed",
    "Log odds",
}
_THIN = "A cell with few people has a wide interval, so these bounds can be far above the rule's maximum regret."
_LONGEST_LABEL = 30  # characters: a longer one leaves a plot of that width no room
_END_OF_LATIN = 0x180  # the code point from which a plot's font may lack a character
_MOST_DESCRIBED = 4  # cells that get a sentence on the worst state, so that the list stays short
_LEAST_DESCRIBED = 1e-3  # of the regret: a cell with a smaller part is not worth a sentence


def _table(table: pd.DataFrame, marked: Sequence[bool] | None = None) -> str:
    return page.table(table, _NUMBERS, marked)


def _numbers(findings: Findings) -> list[str] | None:
    """Numbers to stand for the cells, if their labels are too long for a plot or beyond its font."""
    labels = findings.counts.labels
    if all(len(label) <= _LONGEST_LABEL and all(ord(c) < _END_OF_LATIN for c in label) for label in labels):
        return None
    return [str(cell + 1) for cell in range(len(labels))]


def _recommendation(findings: Findings) -> list[str]:
    counts = findings.counts
    cuts = findings.cuts
    how = cut_wording.in_these_data(findings, cuts) if cuts else wording.rule(findings)
    terms = (
        "B is the action that is better for a person who has the event, such as treating or testing further. A is "
        "better for a person who does not, such as watching and waiting."
    )
    if not cuts:
        terms += f" A cell is a group of people who are alike in {' and '.join(counts.by)}."
    return [
        f'<div class="rule">{page.paragraph(wording.decision(findings))}{page.paragraph(how)}</div>',
        page.paragraph(wording.worst_case(findings)),
        *([page.paragraph(cut_wording.provenance(findings))] if counts.score else []),
        page.paragraph(terms),
    ]


def _cells_table(findings: Findings) -> str:
    table = wording.cells_table(findings)
    table = table[["Cell", "Treatment", "Estimated risk", "Threshold", "People", "Events", "Share"]]
    if findings.chosen_set is not None:
        table = table.drop(columns="Threshold")
    if not findings.counts.has_many_cells and (numbers := _numbers(findings)):
        table.insert(0, "No.", numbers)
    return _table(table, findings.cells["treat"].tolist())


def _few_cells(findings: Findings) -> list[str]:
    pairs = zip(findings.counts.labels, answers.reasons(findings), strict=True)
    return [
        _cells_table(findings),
        page.paragraph(" ".join(answers.on_the_choice(findings))),
        page.folded("Why, cell by cell", page.bullets(f"{label} – {reason}." for label, reason in pairs)),
    ]


def _many_cells(findings: Findings) -> list[str]:
    regions = treated_regions(findings.counts, findings.cells["treat"].to_numpy())
    parts = [page.image(*charts.treatment_map(findings))]
    if findings.chosen_set is not None:
        parts.append(page.paragraph("The estimates are the closest fit that keeps the assumed order."))
    if len(regions) > MOST_CELLS:
        parts.append(page.folded(f"Who gets B, in {len(regions):,} groups", _table(regions)))
    elif len(regions) > 1:
        parts.append(_table(regions))
    return [*parts, page.folded(f"All {findings.spec.cells:,} cells", _cells_table(findings))]


def _on_the_cut(findings: Findings, cuts: Cuts) -> dict[str, list[str]]:
    sections = {
        "Where to cut": [
            page.image(*charts.gain_by_cut(findings, cuts)),
            page.paragraph(cut_wording.doubt(findings, cuts)),
        ]
    }
    if findings.counts.score and (formula := findings.counts.score.formula):
        words = "A person's log odds are the sum of the terms that apply. Every category has its own."
        sections["The fitted score"] = [page.paragraph(words), _table(formula.table())]
    sections["The score in cells"] = [page.paragraph(cut_wording.CELLS), _table(answers.calibration_table(findings))]
    return sections


def _on_the_cells(findings: Findings) -> dict[str, list[str]]:
    counts = findings.counts
    sections = {"Who gets which treatment": _many_cells(findings) if counts.has_many_cells else _few_cells(findings)}
    if counts.score and not counts.has_many_cells:
        sections["The existing score"] = [
            page.paragraph(answers.on_the_score(findings)),
            _table(answers.calibration_table(findings)),
        ]
    return sections


def _given_data(findings: Findings) -> list[str]:
    table = _table(answers.intervals_table(findings), findings.given_data.in_doubt.tolist())
    if findings.counts.has_many_cells:
        table = page.paragraph(_THIN) + page.folded("Each cell's interval", table)
    return [page.paragraph(answers.GIVEN_DATA), table, page.paragraph(answers.given_losses(findings))]


def _regret(findings: Findings) -> list[str]:
    parts = [
        "A rule sometimes picks the worse treatment, because a sample misleads it or because its model is "
        "wrong. Regret is the welfare lost that way, for each person and on average over samples of this "
        "size, compared with knowing every cell's true risk. The true risks are unknown, so each rule is "
        "judged where they are worst for it. That is its maximum regret, and lower is better.",
    ]
    if (welfare := findings.common_welfare) is not None:
        parts.append(
            "Net benefit is the measure of decision curve analysis: true positives, less false positives "
            "weighted by the odds of the threshold, for each person. Here one false positive counts as "
            f"{number((1 - welfare) / welfare)} of a true positive, and regret is {welfare:g} times the net "
            "benefit lost."
        )
    return list(map(page.paragraph, parts))


def _comparison(findings: Findings) -> list[str]:
    table = wording.comparison_table(findings)
    used = set(findings.comparison["predictor"])
    verdicts = table.pop("")
    best = wording.best_rows(findings)
    table["Predictor"] += verdicts.map(lambda verdict: f" – {verdict}" if verdict else "")
    predictors = [f"'{name.capitalize()}' uses {words}." for name, words in wording.ESTIMATES.items() if name in used]
    key = [
        f"A predictor estimates each cell's risk. {' '.join(predictors)}",
        "Break-even is the risk at which A and B are equally good.",
    ]
    if not findings.counts.has_many_cells:
        key.append("The best common threshold is one for all cells. Searched thresholds may differ by cell.")
    if findings.cuts:
        key.append("The cut's regret is against the best cut, and the others' against knowing each cell's risk.")
    if not all(result.proven for result in findings.results.values()):
        key.append("A lower bound (≥) means that the true maximum may be higher.")
    if any(result.std_error for result in findings.results.values()):
        key.append("After ± is the standard error of a simulation.")
    return [
        page.bullets(key),
        page.image(*charts.comparison(findings)),
        _table(table[best], findings.comparison["recommended"][best].tolist()),
        *([] if best.all() else [page.folded("Every other threshold tried", _table(table[~best]))]),
    ]


def _errors(findings: Findings, names: Sequence[str]) -> list[str]:
    """A sentence for each of the cells that add most to regret in the worst state."""
    result = findings.rule
    best = findings.spec.default_thresholds
    chances = chance_of_error(findings.spec, result)
    erring = [
        c for c in np.argsort(-result.by_cell, kind="stable") if result.by_cell[c] > _LEAST_DESCRIBED * result.value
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


def _worst_in_short(findings: Findings) -> str:
    result = findings.rule
    shares = findings.spec.shares
    risks = result.state[result.by_cell > _LEAST_DESCRIBED * result.by_cell.max()]
    low, high = (percent(round(risk, 4)) for risk in (risks.min(), risks.max()))
    span = low if low == high else f"{low} to {high}"
    return (
        f"The rule was found to do worst where true risks are {span}. It then gives the worse treatment to "
        f"{shares @ chance_of_error(findings.spec, result):.0%} of the people, on average over samples. "
        "Those risks are a test of the rule, not an estimate from the data."
    )


def _worst_state(findings: Findings, problem: Problem) -> list[str]:
    numbers = _numbers(findings)
    names = [f"Cell {each}" for each in numbers] if numbers else findings.counts.labels
    if findings.rule.value <= 0:
        return [page.paragraph("No risks were found, among those allowed, at which this rule loses anything.")]
    if findings.cuts or findings.counts.has_many_cells:
        return [page.paragraph(_worst_in_short(findings))]
    figure = Figure((page.WIDTH, 1.9 + 0.36 * problem.cells), layout="constrained")
    plots.worst_state(problem, findings.rule, labels=names, dtype=findings.settings.dtype, ax=figure.subplots())
    return [
        page.paragraph(
            "These are the true risks at which the recommended rule was found to do worst. They are a test "
            "of the rule, not an estimate from the data. B is better to the right of break-even, and a "
            "shaded cell may get the wrong treatment."
        ),
        page.image(
            figure,
            "Each cell's true risk in the worst state, beside break-even. The list below describes it.",
        ),
        page.bullets(_errors(findings, names)),
    ]


def _more_data(findings: Findings) -> list[str]:
    words = (
        "Maximum regret if every cell were larger in proportion, using each cell's own frequency and "
        "break-even thresholds. The first row is the present sample. Regret falls in a sawtooth, so a "
        "larger sample can be a little worse than a smaller one."
    )
    return [page.paragraph(words), _table(wording.more_data_table(findings))]


def report_of(findings: Findings, problem: Problem) -> str:
    """`problem` is the public form of `findings.spec`, which the plots take."""
    sections = {
        **(_on_the_cut(findings, findings.cuts) if findings.cuts else _on_the_cells(findings)),
        "Given these data": _given_data(findings),
        "If the welfare is different": [page.paragraph(answers.CURVE), page.image(*charts.decision_curve(findings))],
        "What maximum regret means": _regret(findings),
        "The rules compared": _comparison(findings),
        "The worst case": _worst_state(findings, problem),
        **({"What more data would buy": _more_data(findings)} if findings.larger_samples else {}),
        "Assumptions": [page.bullets(wording.assumptions(findings))],
        "Method": [page.paragraph(wording.method(findings))],
        "Notes": [page.bullets(wording.notes(findings))],
    }
    opening = [page.box("warnings", wording.warnings(findings)), *_recommendation(findings)]
    settings = f"seed {findings.settings.seed}, {findings.precision}"
    footer = page.footer(("jax", "numpy", "scipy"), settings, findings.credit)
    return page.whole(f"Treatment rule: {findings.counts.event}", opening, sections, footer)
