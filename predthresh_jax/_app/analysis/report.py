"""An analysis as one HTML page, with no scripts and nothing to fetch."""

import base64
import html
import io
import platform
from collections.abc import Iterable, Sequence
from importlib import metadata

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from predthresh_jax import __version__, plots
from predthresh_jax._app.analysis import answers, charts, cut_wording, wording
from predthresh_jax._app.analysis.findings import Findings
from predthresh_jax._app.analysis.regions import treated_regions
from predthresh_jax._app.data.levels import MOST_CELLS
from predthresh_jax._app.data.words import plural
from predthresh_jax._app.scores.cuts import Cuts
from predthresh_jax._problem.problem import Problem
from predthresh_jax._problem.results import chance_of_error
from predthresh_jax._text import number, percent, printable

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.55 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 50rem;
       margin: 0 auto; padding: 1rem 1rem 3rem; overflow-wrap: break-word; }
h1 { font-size: 1.7rem; line-height: 1.25; }
h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #d5dae1; break-after: avoid; }
.warnings { background: #fdf1e3; border-left: 5px solid #d55e00; padding: .1rem 1rem; margin-bottom: 1rem; }
.rule { background: #e9f3fa; border-left: 5px solid #0072b2; padding: .1rem 1rem; }
.rule p:first-child { font-size: 1.15rem; font-weight: 600; }
.table { overflow-x: auto; /* with a shadow on the right while there is more to scroll to */
         background: linear-gradient(#fff, #fff) right / 1rem 100% no-repeat local,
                     linear-gradient(to left, #0005, #0000) right / .8rem 100% no-repeat scroll; }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums; }
th, td { padding: .3rem .6rem; text-align: left; border-bottom: 1px solid #e3e7ec; }
th { vertical-align: bottom; border-bottom-color: #8a94a1; }
.number { text-align: right; }
.label { overflow-wrap: anywhere; min-width: 11em; }
.marked { background: #0072b216; }
img { display: block; width: 100%; max-width: 36rem; margin: 1rem 0; }
summary { cursor: pointer; margin: .8rem 0; color: #0072b2; }
ul { padding-left: 1.3rem; }
li { margin: .3rem 0; }
footer { margin-top: 2.5rem; color: #566070; font-size: .85rem; }
@media (max-width: 34rem) { table { font-size: .7rem; } th, td { padding: .3rem .2rem; } }
"""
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


def _text(text: str) -> str:
    return html.escape(printable(text))


def _paragraph(text: str) -> str:
    return f"<p>{_text(text)}</p>"


def _bullets(items: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{_text(item)}</li>" for item in items) + "</ul>"


def _table(table: pd.DataFrame, marked: Sequence[bool] | None = None) -> str:
    kinds = ["number" if name in _NUMBERS else "label" if name == "Cell" else "word" for name in table]

    def entries(tag: str, values: Iterable[str]) -> str:
        pairs = zip(kinds, values, strict=True)
        return "".join(f'<{tag} class="{kind}">{_text(value)}</{tag}>' for kind, value in pairs)

    starts = ['<tr class="marked">' if mark else "<tr>" for mark in marked or [False] * len(table)]
    rows = "\n".join(f"{start}{entries('td', row)}</tr>" for start, row in zip(starts, table.to_numpy(), strict=True))
    head = entries("th", table.columns)
    return f'<div class="table"><table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table></div>'


def _image(figure: Figure, description: str) -> str:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=170, metadata={"Software": None})
    data = base64.b64encode(file.getvalue()).decode()
    return f'<img alt="{_text(description)}" src="data:image/png;base64,{data}">'


def _numbers(findings: Findings) -> list[str] | None:
    """Numbers to stand for the cells, if their labels are too long for a plot or beyond its font."""
    labels = findings.counts.labels
    if all(len(label) <= _LONGEST_LABEL and all(ord(c) < _END_OF_LATIN for c in label) for label in labels):
        return None
    return [str(cell + 1) for cell in range(len(labels))]


def _warnings(findings: Findings) -> list[str]:
    paragraphs = "".join(map(_paragraph, wording.warnings(findings)))
    return [f'<div class="warnings">{paragraphs}</div>'] if paragraphs else []


def _folded(summary: str, content: str) -> str:
    return f"<details><summary>{_text(summary)}</summary>{content}</details>"


def _recommendation(findings: Findings) -> list[str]:
    counts, cuts = findings.counts, findings.cuts
    how = cut_wording.in_these_data(findings, cuts) if cuts else wording.rule(findings)
    terms = (
        "B is the action that is better for a person who has the event, such as treating or testing further. A is "
        "better for a person who does not, such as watching and waiting."
    )
    if not cuts:
        terms += f" A cell is a group of people who are alike in {' and '.join(counts.by)}."
    return [
        f'<div class="rule">{_paragraph(wording.decision(findings))}{_paragraph(how)}</div>',
        _paragraph(wording.worst_case(findings)),
        *([_paragraph(cut_wording.provenance(findings))] if counts.score else []),
        _paragraph(terms),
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
        _paragraph(" ".join(answers.on_the_choice(findings))),
        _folded("Why, cell by cell", _bullets(f"{label} – {reason}." for label, reason in pairs)),
    ]


def _many_cells(findings: Findings) -> list[str]:
    regions = treated_regions(findings.counts, findings.cells["treat"].to_numpy())
    parts = [_image(*charts.treatment_map(findings))]
    if findings.chosen_set is not None:
        parts.append(_paragraph("The estimates are the closest fit that keeps the assumed order."))
    if len(regions) > MOST_CELLS:
        parts.append(_folded(f"Who gets B, in {len(regions):,} groups", _table(regions)))
    elif len(regions) > 1:
        parts.append(_table(regions))
    return [*parts, _folded(f"All {findings.spec.cells:,} cells", _cells_table(findings))]


def _on_the_cut(findings: Findings, cuts: Cuts) -> dict[str, list[str]]:
    sections = {
        "Where to cut": [_image(*charts.gain_by_cut(findings, cuts)), _paragraph(cut_wording.doubt(findings, cuts))]
    }
    if findings.counts.score and (formula := findings.counts.score.formula):
        words = "A person's log odds are the sum of the terms that apply. Every category has its own."
        sections["The fitted score"] = [_paragraph(words), _table(cut_wording.coefficients_table(formula))]
    sections["The score in cells"] = [_paragraph(cut_wording.CELLS), _table(answers.calibration_table(findings))]
    return sections


def _on_the_cells(findings: Findings) -> dict[str, list[str]]:
    counts = findings.counts
    sections = {"Who gets which treatment": _many_cells(findings) if counts.has_many_cells else _few_cells(findings)}
    if counts.score and not counts.has_many_cells:
        sections["The existing score"] = [
            _paragraph(answers.on_the_score(findings)),
            _table(answers.calibration_table(findings)),
        ]
    return sections


def _given_data(findings: Findings) -> list[str]:
    table = _table(answers.intervals_table(findings), findings.given_data.in_doubt.tolist())
    if findings.counts.has_many_cells:
        table = _paragraph(_THIN) + _folded("Each cell's interval", table)
    return [_paragraph(answers.GIVEN_DATA), table, _paragraph(answers.given_losses(findings))]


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
    return list(map(_paragraph, parts))


def _comparison(findings: Findings) -> list[str]:
    table, used = wording.comparison_table(findings), set(findings.comparison["predictor"])
    verdicts, best = table.pop(""), wording.best_rows(findings)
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
        _bullets(key),
        _image(*charts.comparison(findings)),
        _table(table[best], findings.comparison["recommended"][best].tolist()),
        *([] if best.all() else [_folded("Every other threshold tried", _table(table[~best]))]),
    ]


def _errors(findings: Findings, names: Sequence[str]) -> list[str]:
    """A sentence for each of the cells that add most to regret in the worst state."""
    result, best = findings.rule, findings.spec.default_thresholds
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
    result, shares = findings.rule, findings.spec.shares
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
        return [_paragraph("No risks were found, among those allowed, at which this rule loses anything.")]
    if findings.cuts or findings.counts.has_many_cells:
        return [_paragraph(_worst_in_short(findings))]
    figure = Figure((charts.WIDTH, 1.9 + 0.36 * problem.cells), layout="constrained")
    plots.worst_state(problem, findings.rule, labels=names, dtype=findings.settings.dtype, ax=figure.subplots())
    return [
        _paragraph(
            "These are the true risks at which the recommended rule was found to do worst. They are a test "
            "of the rule, not an estimate from the data. B is better to the right of break-even, and a "
            "shaded cell may get the wrong treatment."
        ),
        _image(
            figure,
            "Each cell's true risk in the worst state, beside break-even. The list below describes it.",
        ),
        _bullets(_errors(findings, names)),
    ]


def _more_data(findings: Findings) -> list[str]:
    words = (
        "Maximum regret if every cell were larger in proportion, using each cell's own frequency and "
        "break-even thresholds. The first row is the present sample. Regret falls in a sawtooth, so a "
        "larger sample can be a little worse than a smaller one."
    )
    return [_paragraph(words), _table(wording.more_data_table(findings))]


def _footer(findings: Findings) -> str:
    packages = ", ".join(f"{name} {metadata.version(name)}" for name in ("jax", "numpy", "scipy"))
    lines = [
        *([f"Data: {findings.credit}"] if findings.credit else []),
        'Method after Dominitz and Manski, "Regret in Treatment Choice when Welfare Varies with an '
        'Uncertain Event: The Prediction-Threshold Problem".',
        f"Made by predthresh_jax {__version__} with Python {platform.python_version()}, {packages}; "
        f"seed {findings.settings.seed}, {findings.precision}.",
    ]
    return f"<footer>{''.join(map(_paragraph, lines))}</footer>"


def page(findings: Findings, problem: Problem) -> str:
    """`problem` is the public form of `findings.spec`, which the plots take."""
    sections = {
        **(_on_the_cut(findings, findings.cuts) if findings.cuts else _on_the_cells(findings)),
        "Given these data": _given_data(findings),
        "If the welfare is different": [_paragraph(answers.CURVE), _image(*charts.decision_curve(findings))],
        "What maximum regret means": _regret(findings),
        "The rules compared": _comparison(findings),
        "The worst case": _worst_state(findings, problem),
        **({"What more data would buy": _more_data(findings)} if findings.larger_samples else {}),
        "Assumptions": [_bullets(wording.assumptions(findings))],
        "Method": [_paragraph(wording.method(findings))],
        "Notes": [_bullets(wording.notes(findings))],
    }
    title = _text(f"Treatment rule: {findings.counts.event}")
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            f"<title>{title}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>",
            *_warnings(findings),
            *_recommendation(findings),
            *(part for heading, parts in sections.items() for part in [f"<h2>{heading}</h2>", *parts]),
            _footer(findings),
            "</body>\n</html>\n",
        ]
    )
