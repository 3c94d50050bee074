"""The findings of `cut` as one page."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from predthresh_jax._app import page
from predthresh_jax._app.cut import wording
from predthresh_jax._app.cut.findings import CutFindings

_BLUE = "#0072b2"
_ORANGE = "#d55e00"
_GREEN = "#009e73"
_GREY = "#566070"
_NUMBERS = {"Share", "Risk", "Band", "Our rule", "The cut in use", "Log odds"}
_MIDDLE = (0.1, 0.9)  # quantiles of the break-evens, where they are too many to draw
_HEADROOM = 1.15  # above the highest point that matters
_DECISION_LINES = {  # each one's label, colour and line
    "all": ("B for all", _GREY, ":"),
    "none": ("A for all", _GREY, "-"),
    "fitted_risk": ("the best cut for each threshold", _GREEN, "--"),
    "in_use": ("the cut in use", _ORANGE, "-."),
    "rule": ("our rule", _BLUE, "-"),
}
_ON_RISK = (
    "The line is the closest fit to the outcomes that keeps the order of the score. B is better above a break-even."
)
_ON_GAIN = "This is what one cut for everyone gains in these data, over giving A to all."
_ON_DECISIONS = (
    "This is net benefit in these data, if everyone's break-even were the threshold. A rule that was chosen on the "
    "same data looks better here than it will be on new people."
)


def _axes(xlabel: str, ylabel: str) -> tuple[Figure, Axes]:
    figure = Figure((page.WIDTH, 3.6), layout="constrained")
    ax = figure.subplots()
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    return figure, ax


def _ends(findings: CutFindings) -> tuple[float, float]:
    """Of the axis of scores, where the cuts for everyone and for no one are drawn."""
    least, greatest = findings.rule.scores_seen
    margin = (greatest - least) / 50 or 1
    return least - margin, greatest + margin


def _risk_chart(findings: CutFindings) -> Figure:
    figure, ax = _axes(page.plain_label(findings.rule.score), "Risk")
    band = findings.risk_curve
    curve = findings.rule.curve
    least, greatest = _ends(findings)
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
    padded = np.pad(limits.to_numpy(), 1, "edge")
    return wider(padded[:-1], padded[1:])


def _gain_chart(findings: CutFindings) -> Figure:
    rule = findings.rule
    curve = findings.gain_curve
    kind = findings.only_kind
    ends = _ends(findings)
    figure, ax = _axes(
        f"B {'from' if rule.rises else 'below'} this {page.plain_label(rule.score)}", "Gain in these data"
    )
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
            ax.plot(curve["threshold"], curve[name], line, color=colour, label=label)
    top = _HEADROOM * max(curve["fitted_risk"].max(), 1e-6)
    ax.set_ylim(-top / 6, top)
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.legend(fontsize="small")
    return figure


def report_of(findings: CutFindings) -> str:
    opening = [
        page.box("warnings", wording.warnings(findings)),
        page.box("rule", [wording.decision(findings), wording.in_these_data(findings)]),
        *(page.table(table, _NUMBERS) for table in wording.rule_table(findings)),
        page.paragraph(wording.doubt(findings)),
    ]
    sections = {
        "Risk at each score": [page.paragraph(_ON_RISK), page.image(_risk_chart(findings), _ON_RISK)],
        "Gain against the cut": [page.paragraph(_ON_GAIN), page.image(_gain_chart(findings), _ON_GAIN)],
    }
    if findings.in_use is not None:
        sections["The cut in use"] = [page.paragraph(wording.on_the_threshold(findings))]
    sections |= {
        "Sensitivity and specificity": [
            page.table(wording.measures_table(findings), _NUMBERS),
            page.paragraph(wording.MEASURES),
        ],
        "The decision curve": [page.paragraph(_ON_DECISIONS), page.image(_decision_chart(findings), _ON_DECISIONS)],
        "What it can lose": [page.paragraph(wording.worst_case(findings))],
    }
    if formula := findings.rule.formula:
        sections["The fitted score"] = [page.table(formula.table(), _NUMBERS)]
    sections["Assumptions"] = [page.bullets(wording.assumptions(findings))]
    sections["The data"] = [page.bullets(wording.notes(findings))]
    footer = page.footer(("numpy", "scipy"), f"seed {findings.seed}", findings.account.credit)
    return page.whole(f"Whom to treat: {findings.account.event}", opening, sections, footer)
