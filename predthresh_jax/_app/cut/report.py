"""The findings of `cut` as one HTML page, with charts."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from predthresh_jax._app import page
from predthresh_jax._app.cut import wording
from predthresh_jax._app.cut.findings import CutFindings
from predthresh_jax._app.scores.bounds import benchmark

_BLUE = "#0072b2"
_ORANGE = "#d55e00"
_GREEN = "#009e73"
_PURPLE = "#aa4499"
_GREY = "#566070"
_NUMBERS = {"Share", "Risk", "Band", wording.OUR_RULE, wording.IN_USE, "Log odds"}
_MIDDLE = (0.1, 0.9)  # quantiles of the break-evens, where they are too many to draw
_HEADROOM = 1.15  # the top of a chart, as a multiple of the highest point that matters
_DECISION_LINES = {  # the label, colour and line style of each decision curve
    "all": ("{B} for all", _GREY, ":"),
    "none": ("{A} for all", _GREY, "-"),
    "fitted_risk": ("the best cut for each threshold", _GREEN, "--"),
    "score": ("the score, taken as the risk", _PURPLE, "-"),
    "in_use": ("the cut in use", _ORANGE, "-."),
    "rule": ("our rule", _BLUE, "-"),
}
_ON_RISK = (
    "The line is the isotonic regression of the outcomes on the score: the closest fit that keeps the score's order. "
    "Above a break-even, {B} is better."
)
_ON_GAIN = "This is what one cut for everyone gains in these data, over giving {A} to all."
_ON_DECISIONS = (
    "This is net benefit in these data, if everyone's break-even were the threshold. A rule that was chosen on the "
    "same data looks better here than it will be on new people."
)
_ON_MEASURES = (
    "The gain is the welfare gained for each person, over giving {A} to all. Net benefit is the share of people who "
    "are treated and have the event, less the share who are treated without it times the odds at break-even. "
    "Sensitivity, specificity and predictive values describe a rule, and do not choose it. They count errors, and not "
    "what each error costs. A cut that balances them can lose most of the gain."
)


def _named(findings: CutFindings, text: str) -> str:
    """The text with {A} and {B} replaced by the treatments' labels, such as "B (biopsy)"."""
    return text.format(A=findings.name_of("A"), B=findings.name_of("B"))


def _label(findings: CutFindings, text: str) -> str:
    """The text with {A} and {B} replaced by the treatments' bare names, to fit in a chart."""
    a, b = map(page.plain_label, findings.names or "AB")
    return text.format(A=a, B=b)


def _axes(xlabel: str, ylabel: str) -> tuple[Figure, Axes]:
    figure = Figure((page.WIDTH, 3.6), layout="constrained")
    ax = figure.subplots()
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    return figure, ax


def _score_axis(ax: Axes, findings: CutFindings) -> tuple[float, float]:
    """Set up a chart's score axis, and return its ends, where the cuts for everyone and for no one are drawn."""
    tally = findings.cohort.tally
    return page.set_score_axis(ax, tally.values, tally.people)


def _risk_chart(findings: CutFindings) -> Figure:
    figure, ax = _axes(page.plain_label(findings.rule.score), "Risk")
    band = findings.risk_curve
    curve = findings.rule.curve
    least, greatest = _score_axis(ax, findings)
    # Between two of its scores, the band has the wider of their limits.
    steps = [least, *band["score"], greatest]
    low = _between(band["low"], np.minimum)
    high = _between(band["high"], np.maximum)
    ax.stairs(high, steps, baseline=low, fill=True, color=_BLUE, alpha=0.15, linewidth=0, label="95% band")
    ax.stairs(
        curve.risks, [least, *curve.edges, greatest], baseline=None, color=_BLUE, linewidth=1.5, label="fitted risk"
    )
    if findings.kinds:
        for number, break_even in enumerate(np.unique(findings.break_evens)):
            ax.axhline(break_even, color=_ORANGE, linestyle="-.", linewidth=1, label=None if number else "break-even")
    else:
        middle = np.quantile(findings.break_evens, _MIDDLE)
        ax.axhspan(*middle, color=_ORANGE, alpha=0.12, linewidth=0, label="the middle 80% of break-evens")
    highest = max(np.quantile(band["risk"], 0.95), np.quantile(findings.break_evens, _MIDDLE[1]))
    ax.set(xlim=(least, greatest), ylim=(0, min(2 * highest, 1.02)))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.legend(fontsize="small")
    return figure


def _between(limits: pd.Series, wider: np.ufunc) -> np.ndarray:
    """Turn a confidence band's limits at n scores into n + 1 steps, each the `wider` (min or max) of its neighbours."""
    padded = np.pad(limits.to_numpy(), 1, "edge")
    return wider(padded[:-1], padded[1:])


def _gain_chart(findings: CutFindings) -> Figure:
    rule = findings.rule
    curve = findings.gain_curve
    kind = findings.common_cut
    treats = _label(findings, "{B} from" if rule.rises else "{B} below")
    figure, ax = _axes(f"{treats} this {page.plain_label(rule.score)}", _label(findings, "Gain over {A} for all"))
    ends = _score_axis(ax, findings)
    ax.axhline(0, color=_GREY, linewidth=0.8)
    drawstyle = "steps-post" if rule.rises else "steps-pre"
    ax.plot(curve["cut"].clip(*ends), curve["gain"], color=_BLUE, drawstyle=drawstyle, label="one cut for all")
    if kind and kind.cuts:
        ax.axvspan(
            *np.clip(kind.cuts.plausible_scores, *ends), color=_BLUE, alpha=0.12, linewidth=0, label="may be best"
        )
        ax.plot(np.clip(kind.threshold, *ends), findings.ours.gain, "o", color=_BLUE, label="our cut")
    else:
        ax.axhline(findings.ours.gain, color=_GREEN, linestyle="--", label="each person's own")
    if findings.in_use is not None:
        ax.axvline(np.clip(findings.in_use, *ends), color=_ORANGE, linestyle="-.", linewidth=1, label="the cut in use")
    if findings.capacity < 1:
        widest = curve["cut"][curve["share_treated"] <= findings.capacity].iloc[-1]
        ax.axvline(np.clip(widest, *ends), color=_GREY, linestyle=":", label="capacity")
    if (top := max(curve["gain"].max(), findings.ours.gain)) > 0:  # a large loss would flatten the part that matters
        ax.set_ylim(max(curve["gain"].min(), -top) - top / 10, _HEADROOM * top)
    ax.legend(fontsize="small")
    return figure


def _decision_chart(findings: CutFindings) -> Figure:
    figure, ax = _axes("Threshold", "Net benefit in these data")
    curve = findings.decision_curve
    for name, (label, colour, line) in _DECISION_LINES.items():
        if name in curve:
            shown = " " + _label(findings, label)  # a label that starts with "_" would be left out
            ax.plot(curve["threshold"], curve[name], line, color=colour, label=shown)
    top = _HEADROOM * max(curve["fitted_risk"].max(), 1e-6)
    ax.set_ylim(-top / 6, top)
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.legend(fontsize="small")
    return figure


def _chart(findings: CutFindings, figure: Figure, explanation: str) -> list[str]:
    text = _named(findings, explanation)
    return [page.paragraph(text), page.image(figure, text)]


def _benchmark(findings: CutFindings) -> str:
    """Text that says which population the regret figures are for, and which rule they are measured against."""
    people = "people with the same scores as in these data" if findings.sampling.prevalence is None else "new people"
    if findings.cohort.is_alike and (cuts := findings.kinds[0].cuts):
        return benchmark(cuts, people)
    within = ", within the capacity" if findings.capacity < 1 else ""
    return f"The figures are for {people}, against knowing the risk at each score{within}."


def report_of(findings: CutFindings) -> str:
    opening = [
        page.box("warnings", wording.warnings(findings)),
        page.box("rule", [wording.decision(findings), wording.on_the_data(findings)]),
        *(page.table(table, _NUMBERS) for table in wording.rule_table(findings)),
        page.paragraph(wording.on_the_choice(findings)),
    ]
    sections = {}
    if measures := wording.measures(findings):
        parts = [*measures, _named(findings, _ON_MEASURES)]
        sections["What it gains"] = [
            page.paragraph(part) if isinstance(part, str) else page.table(part, _NUMBERS) for part in parts
        ]
    if findings.in_use is not None:
        sections["The cut in use"] = [page.paragraph(wording.on_the_threshold(findings))]
    sections |= {
        "Risk at each score": _chart(findings, _risk_chart(findings), f"{_ON_RISK} {wording.on_the_band(findings)}"),
        "Gain against the cut": _chart(findings, _gain_chart(findings), _ON_GAIN),
        "The decision curve": _chart(findings, _decision_chart(findings), _ON_DECISIONS),
        "What it can lose": [
            page.paragraph(wording.worst_case(findings)),
            page.paragraph(f"That loss is regret, on average over samples. {_benchmark(findings)}"),
        ],
    }
    if formula := findings.rule.formula:
        sections["The fitted score"] = [page.table(formula.table(), _NUMBERS)]
    sections["Assumptions"] = [page.bullets(wording.assumptions(findings))]
    if notes := wording.notes(findings):
        sections["The data"] = [page.bullets(notes)]
    footer = page.footer(("numpy", "scipy"), f"seed {findings.seed}", findings.account.credit)
    return page.whole(f"Whom to treat: {findings.account.event}", opening, sections, footer)
