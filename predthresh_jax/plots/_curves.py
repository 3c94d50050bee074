"""Maximum regret against the threshold, and against the sample size."""

import time
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from predthresh_jax._problem import checks
from predthresh_jax._problem.models import checked_predictor
from predthresh_jax._problem.problem import Problem, checked_problem
from predthresh_jax._problem.samples import RandomSample
from predthresh_jax._solvers import sizes as _sizes
from predthresh_jax._solvers.choices import no_data_regret
from predthresh_jax._solvers.comparison import named_predictors
from predthresh_jax._solvers.engine import Engine
from predthresh_jax._solvers.game import Nature
from predthresh_jax._solvers.results import Regret
from predthresh_jax._solvers.settings import Settings
from predthresh_jax.plots._axes import (
    GREY,
    axes_for,
    check_axes,
    legend_below,
    literal,
    percentages,
)

_MARKERS = "osD^vP*X"
_CURVE_SECONDS = 20.0  # for one predictor's bounds over the whole set


def _round_log_ticks(axis: Axis) -> None:
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axis.set_minor_formatter(NullFormatter())


def _curve(ax: Axes, name: object, x: Any, points: Iterable[Any]) -> None:
    """`points` have a `value`, a `std_error` and a `status`."""
    values, errors, statuses = zip(*((p.value, p.std_error, p.status) for p in points), strict=True)
    status = max(statuses, key=len)  # the weakest kind, which is true of the others too
    simulated = status.startswith("simulated")
    label = f"{literal(name)} ({status}{', ± 2 s.e.' * simulated})"
    marker = _MARKERS[len(ax.lines) % len(_MARKERS)]
    (line,) = ax.plot(x, values, marker=marker, markersize=4, fillstyle="none", linewidth=1.4, label=label)
    if simulated:
        ax.errorbar(x, values, 2 * np.asarray(errors), fmt="none", ecolor=line.get_color())


def _finish_curves(ax: Axes, title: str) -> None:
    ax.set(title=title, ylabel="Maximum regret", ylim=(0, 1.06 * ax.dataLim.y1 or 1))
    ax.grid(alpha=0.25)
    legend_below(ax, columns=2)


def _default_thresholds(problem: Problem) -> np.ndarray:
    """Even steps across the allowed risks, or even ratios around an extreme break-even, and break-even."""
    if not problem._welfare_known:
        return np.linspace(0, 2, 21).round(12)
    (lower, upper), best = problem._risk_range, problem._best_thresholds
    low, high = min(lower.min(), best.min() / 2), max(upper.max(), min(2 * best.max(), 1))
    if best.min() < high / 25:
        steps = np.geomspace(best.min() / 10, min(10 * best.max(), high), 21)
    elif 1 - best.max() < (1 - low) / 25:
        steps = 1 - np.geomspace((1 - best.max()) / 10, min(10 * (1 - best.min()), 1 - low), 21)
    else:
        steps = np.linspace(low, high, 21)
    return np.unique(np.append(steps, [best.min(), best.max()]).round(12))


def _along(nature: Nature, cuts: np.ndarray) -> Iterator[Regret]:
    """The worst case of each common threshold. Over the set they share nature's time."""
    end = time.monotonic() + nature.seconds if nature.over == "set" else None
    for done, cut in enumerate(cuts):
        if end is not None:  # the first may take more than an even share, since it compiles
            now = time.monotonic()
            nature.seconds = max(end - now, 0.1) * 3 / (len(cuts) - done + 2)
            nature.deadline = now + nature.seconds
        yield nature.verdict(np.full(nature.engine.problem.cells, cut))


def regret_by_threshold(
    problem: Problem,
    predictors: Any = None,
    thresholds: Any = None,
    *,
    over: str = "grid",
    time_limit: float | None = None,
    method: str = "auto",
    draws: int | None = None,
    seed: int = 0,
    dtype: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Maximum regret against a threshold common to all cells, for each predictor and for using no data.

    Args:
        predictors: One, a list, or a dict from names to predictors. The paper's five by default.
        thresholds: Where to compute it. By default at break-even and 21 points across the allowed risks.
        over: "grid" or "set". Over the set, each predictor's thresholds share `time_limit` seconds (20).
    """
    check_axes(ax)
    best, settings = checked_problem(problem)._best_thresholds, Settings(method, draws, seed, dtype)
    if thresholds is None:
        cuts = _default_thresholds(problem)
    else:
        cuts = np.unique(checks.in_range("thresholds", thresholds, problem._highest_threshold))
    if over == "set":
        time_limit = _CURVE_SECONDS if time_limit is None else checks.positive("time_limit", time_limit)
    natures = {
        name: Nature(Engine(problem, predictor, settings), over, time_limit=time_limit)
        for name, predictor in named_predictors(predictors).items()
    }
    without = no_data_regret(problem, dtype=dtype)
    curves: dict[str, list[Regret]] = {name: [] for name in natures}
    for name, results in curves.items():
        results.extend(_along(natures.pop(name), cuts))  # one predictor's fits are held at a time

    ax = axes_for(ax, 4.8)
    for name, results in curves.items():
        _curve(ax, name, cuts, results)
    ax.axhline(without.value, color=GREY, linestyle="--", label=f"no data ({without.status})")
    if not np.ptp(best) and cuts[0] <= best[0] <= cuts[-1]:
        ax.axvline(best[0], color=GREY, linestyle=":", label="break-even")
    if 0 < 50 * cuts[0] < cuts[-1] and np.median(cuts) < cuts[-1] / 4:
        ax.set_xscale("log")
        _round_log_ticks(ax.xaxis)
    if problem._welfare_known:
        ax.xaxis.set_major_formatter(percentages())
    ax.set_xlabel("Threshold on the estimated risk" + " plus the estimated welfare" * (not problem._welfare_known))
    _finish_curves(ax, "Maximum regret with one threshold for all cells")
    if ax.get_xscale() == "log" and (least := ax.dataLim.y0) > 0:
        ax.set(ylim=(least / 1.3, 1.3 * ax.dataLim.y1), yscale="log")
        ax.yaxis.set_major_formatter("{x:g}")
        _round_log_ticks(ax.yaxis)
    return ax


def regret_by_sample_size(
    problem: Problem,
    predictor: Any,
    sizes: Any,
    thresholds: Any = None,
    *,
    target: float | None = None,
    label: str | None = None,
    over: str | None = None,
    method: str = "auto",
    draws: int | None = None,
    seed: int = 0,
    dtype: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The values of `predthresh_jax.regret_by_sample_size`, with a line at `target` if one is given.

    Regret is a sawtooth in the size, and only consecutive `sizes` show its teeth. `label` names the curve
    in place of the predictor's name, for several curves on one `ax`.
    """
    check_axes(ax)
    target = None if target is None else checks.positive("target", target)
    table = _sizes.regret_by_sample_size(
        problem, predictor, sizes, thresholds, over=over, method=method, draws=draws, seed=seed, dtype=dtype
    ).sort_values("n")
    ax = axes_for(ax)
    name = checked_predictor(predictor)._name() if label is None else label
    _curve(ax, name, table["n"].to_numpy(), table.itertuples())
    if target is not None:
        ax.axhline(target, color=GREY, linestyle="--", label=f"target {target:g}")
    if table["n"].median() < table["n"].max() / 5:
        ax.set_xscale("log")
        _round_log_ticks(ax.xaxis)
    elif ax.get_xscale() == "linear":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    in_all = isinstance(problem.sample, RandomSample)
    ax.set_xlabel("Observations in all" if in_all else "Observations a cell, on average")
    _finish_curves(ax, "Maximum regret by sample size")
    return ax
