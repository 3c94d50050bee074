"""The report's figures. Each needs alternative text for those who cannot see it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from predthresh_jax import plots
from predthresh_jax._app.analysis.choosing.choice import CUT
from predthresh_jax._app.analysis.presenting import wording
from predthresh_jax._app.analysis.presenting.findings import Findings
from predthresh_jax._app.analysis.presenting.regions import along_main_axis, main_axis
from predthresh_jax._app.page import WIDTH, plain_label, set_score_axis
from predthresh_jax._app.scores.cuts import Cuts
from predthresh_jax._common.text import with_error
from predthresh_jax._problem.problem import Problem
from predthresh_jax._results.kinds import Kind

_CURVES = {  # each decision curve's label, colour and line style
    "all": ("B for all", "#566070", ":"),
    "none": ("A for all", "#566070", "-"),
    "cells": ("cell frequencies", "#009e73", "--"),
    "score": ("the score", "#d55e00", "-."),
    "rule": ("the chosen treatments", "#0072b2", "-"),
}
_MOST_TICKS = 6  # on a covariate's axis
_MOST_NAMED_ROWS = 16
_REACH = 3  # the decision curve is drawn up to this multiple of the overall risk or break-even


def comparison(findings: Findings) -> tuple[Figure, str]:
    """A bar chart of each predictor's maximum regret at its best thresholds, and its alternative text."""
    best = findings.comparison[wording.best_rows(findings)]
    best = best[best["predictor"] != CUT[0]]  # a cut's regret has a different benchmark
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
    """A figure and its alternative text: the decision curve, and below it a bound on the net benefit lost."""
    counts = findings.counts
    best = findings.spec.default_thresholds
    overall = max(counts.events.sum(), 1) / counts.n.sum()
    curve = findings.decision_curve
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
    if not np.ptp(best):
        for ax in (top, bottom):
            ax.axvline(best[0], color="#b4bcc6", linewidth=1, zorder=0)
    return figure, "Decision curve: net benefit against the threshold, above the guarantee of cell frequencies."


def gain_by_cut(findings: Findings, cuts: Cuts, curve: pd.DataFrame) -> Figure:
    figure = Figure((WIDTH, 3.6), layout="constrained")
    ax = figure.subplots()
    a, b = map(plain_label, findings.details.names or "AB")
    treats = f"{b} {'from' if cuts.rises else 'below'} this {plain_label(findings.counts.by[0])}"
    ax.set(xlabel=treats, ylabel=f"Gain over {a} for all, in these data")
    ends = set_score_axis(ax, cuts.tally.values, cuts.tally.people)  # treating all or none is drawn at the ends
    places = curve["cut"].clip(*ends)
    ax.axhline(0, color="#566070", linewidth=0.8)
    ax.axvspan(*np.clip(cuts.plausible_scores, *ends), color="#0072b2", alpha=0.12, linewidth=0, label="may be best")
    ax.plot(places, curve["gain"], color="#0072b2", drawstyle="steps-post" if cuts.rises else "steps-pre")
    best = np.clip(cuts.threshold, *ends), findings.spec.total_stake * cuts.gains[cuts.best]
    ax.plot(*best, "o", color="#0072b2", label="recommended")
    if cuts.at_break_even is not None and ends[0] <= cuts.break_even <= ends[1]:
        ax.axvline(cuts.break_even, color="#d55e00", linestyle="-.", linewidth=1, label="break-even")
    if cuts.capacity < 1:
        ax.axvline(np.clip(cuts.edge(cuts.widest), *ends), color="#566070", linestyle=":", label="capacity")
    if (top := curve["gain"].max()) > 0:  # a large loss would flatten the part that matters
        ax.set_ylim(max(curve["gain"].min(), -top) - top / 10, 1.15 * top)
    ax.legend(fontsize="small")
    ax.spines[["top", "right"]].set_visible(False)
    return figure


def treatment_map(findings: Findings) -> Figure:
    """A plot of the estimated risk in each of many cells, with those that get B marked."""
    counts = findings.counts
    cells = findings.cells
    factor = counts.factors[main_axis(counts)]
    break_even = float(findings.spec.default_thresholds.mean())
    labels, risks = along_main_axis(counts, cells["estimate"].to_numpy())
    _, treat = along_main_axis(counts, cells["treat"].to_numpy())
    figure = Figure((WIDTH, 3.4 + 0.12 * min(len(labels), _MOST_NAMED_ROWS)), layout="constrained")
    ax = figure.subplots()
    if len(labels) == 1:
        ax.plot(risks[0], color="#0072b2", drawstyle="steps-mid", label="estimated risk")
        for first, stop in np.flatnonzero(np.diff(treat[0], prepend=False, append=False)).reshape(-1, 2):
            label = None if ax.patches else "gets B"
            ax.axvspan(first - 0.5, stop - 0.5, color="#d55e00", alpha=0.15, linewidth=0, label=label)
        ax.axhline(break_even, color="#566070", linestyle=":", label="break-even")
        ax.yaxis.set_major_formatter(PercentFormatter(1))
        ax.legend(fontsize="small")
    else:
        image = ax.imshow(
            risks, "RdBu_r", CenteredNorm(break_even), aspect="auto", origin="lower", interpolation="none"
        )
        bar = figure.colorbar(
            image, location="top", label="Estimated risk. Dotted cells get B.", format=PercentFormatter(1)
        )
        bar.ax.set_xlim(risks.min(), max(risks.max(), risks.min() + 1e-6))
        treated_rows, treated_levels = np.nonzero(treat)
        ax.scatter(treated_levels, treated_rows, s=min(6, 3000 / treat.size), color="black", linewidths=0)
        rows = np.unique(np.linspace(0, len(labels) - 1, _MOST_NAMED_ROWS).round().astype(int))
        ax.set_yticks(rows, [plain_label(labels[row]) for row in rows], fontsize="small")
    ticks = np.unique(np.linspace(0, len(factor.labels) - 1, _MOST_TICKS).round().astype(int))
    ax.set_xticks(
        ticks, [plain_label(factor.labels[tick]) for tick in ticks], rotation=30, ha="right", fontsize="small"
    )
    ax.set_xlabel(plain_label(factor.name))
    return figure


def worst_state(findings: Findings, problem: Problem, names: Sequence[str]) -> Figure:
    figure = Figure((WIDTH, 1.9 + 0.36 * findings.spec.cells), layout="constrained")
    ax = figure.subplots()
    plots.worst_state(problem, findings.rule, labels=names, dtype=findings.settings.dtype, ax=ax)
    return figure
