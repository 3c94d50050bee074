"""The report's figures, each with a description for those who cannot see it."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from predthresh_jax._app.analysis import wording
from predthresh_jax._app.analysis.findings import Findings
from predthresh_jax._problem.kinds import Kind
from predthresh_jax._text import with_error

WIDTH = 5.4  # inches: narrow, so that a plot's text can be read on a phone
_CURVES = {  # each one's label, colour and line
    "all": ("B for all", "#566070", ":"),
    "none": ("A for all", "#566070", "-"),
    "cells": ("cell frequencies", "#009e73", "--"),
    "score": ("the score", "#d55e00", "-."),
    "rule": ("the chosen treatments", "#0072b2", "-"),
}
_REACH = 3  # times the overall risk or break-even, to which the decision curve is drawn


def comparison(findings: Findings) -> tuple[Figure, str]:
    best = findings.comparison[wording.best_rows(findings)]
    figure = Figure((WIDTH, 1.0 + 0.3 * len(best)), layout="constrained")
    ax = figure.subplots()
    colors = np.where(best["recommended"], "#0072b2", "#b4bcc6")
    errors = 2 * best["std_error"].to_numpy()
    bars = ax.barh(best["predictor"], best["value"], color=colors, xerr=errors if errors.any() else None)
    values = [
        ("≥ " if Kind(status).is_searched else "") + with_error(value, error)
        for value, error, status in zip(best["value"], best["std_error"], best["status"], strict=True)
    ]
    ax.bar_label(bars, values, padding=4)
    ax.invert_yaxis()
    ax.set(xlabel="Maximum regret (lower is better)", xlim=(0, 1.35 * best["value"].max() or 1))
    ax.locator_params(axis="x", nbins=4)
    ax.set_title("Each predictor at its best thresholds", fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    listed = "; ".join(f"{name} {value}" for name, value in zip(best["predictor"], values, strict=True))
    return (figure, f"Bar chart of each predictor's maximum regret: {listed}.")


def decision_curve(findings: Findings) -> tuple[Figure, str]:
    counts, best = findings.counts, findings.spec.default_thresholds
    overall, curve = max(counts.events.sum(), 1) / counts.n.sum(), findings.decision_curve
    curve = curve[curve["threshold"] <= min(_REACH * max(overall, best.max()), (1 + best.max()) / 2)]
    figure = Figure((WIDTH, 5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    for name, (label, color, style) in _CURVES.items():
        if name in curve:
            top.plot(curve["threshold"], curve[name], style, color=color, label=label)
    top.set(ylabel="Net benefit in these data", ylim=(-0.15 * overall, 1.05 * overall))
    top.legend(fontsize="small")
    bottom.plot(curve["threshold"], curve["cells_lose_at_most"], "--", color=_CURVES["cells"][1])
    bottom.set(xlabel="Threshold", ylabel="Cell frequencies\nlose at most", ylim=(0, None))
    bottom.xaxis.set_major_formatter(PercentFormatter(1))
    for ax in (top, bottom) * (not np.ptp(best)):
        ax.axvline(best[0], color="#b4bcc6", linewidth=1, zorder=0)
    return figure, "Decision curve: net benefit against the threshold, above the guarantee of cell frequencies."
