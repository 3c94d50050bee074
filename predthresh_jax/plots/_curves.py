"""Plots of maximum regret against the threshold, the model's misspecification, and the sample size."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import accumulate
from typing import Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from predthresh_jax._calls import sample_sizes
from predthresh_jax._calls.agenda import Agenda, Entry, Predictors, Question, named_predictors
from predthresh_jax._calls.best_rule import no_data_regret
from predthresh_jax._calls.reporting import reported, warn_of
from predthresh_jax._common import checks
from predthresh_jax._devices.settings import Settings
from predthresh_jax._errors import InputError
from predthresh_jax._maximize.choose import budget_for
from predthresh_jax._predictors.averages import Cell
from predthresh_jax._predictors.base import name_of
from predthresh_jax._predictors.custom import PredictorLike, checked_predictor
from predthresh_jax._predictors.logit import Logit
from predthresh_jax._problem.problem import Problem, spec_of
from predthresh_jax._problem.samples.random_sample import RandomSample
from predthresh_jax._problem.spec import Spec
from predthresh_jax._results.kinds import Kind, weakest
from predthresh_jax._results.results import Regret
from predthresh_jax._states.states import States
from predthresh_jax._types import DType, Method, Number, Numbers, Over
from predthresh_jax.plots._axes import GREY, axes_for, check_axes, legend_below, literal, percentages

_MARKERS = "osD^vP*X"
_CURVE_SECONDS = 20.0  # each predictor's time over the whole set, so that a plot of five takes under two minutes
_POINTS = 21  # the default number of thresholds on a curve: steps of 5% where any risk is allowed
_EXTREME = 25  # steps are geometric if break-even is within 1/25 of the range from an end, inside the first even step


class _Point(Protocol):
    """One point on a curve of maximum regret: a `Regret`, or a row of a table of them."""

    @property
    def value(self) -> float: ...

    @property
    def std_error(self) -> float: ...

    @property
    def status(self) -> str: ...


def _round_log_ticks(axis: Axis) -> None:
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axis.set_minor_formatter(NullFormatter())


def _curve(ax: Axes, name: object, x: np.ndarray, points: Iterable[_Point]) -> None:
    values, errors, statuses = zip(*((p.value, p.std_error, p.status) for p in points), strict=True)
    kind = weakest(map(Kind, statuses))
    label = f"{literal(name)} ({kind}, ± 2 s.e.)" if kind.is_simulated else f"{literal(name)} ({kind})"
    marker = _MARKERS[len(ax.lines) % len(_MARKERS)]
    (line,) = ax.plot(x, values, marker=marker, markersize=4, fillstyle="none", linewidth=1.4, label=label)
    if kind.is_simulated:
        ax.errorbar(x, values, 2 * np.asarray(errors), fmt="none", ecolor=line.get_color())


def _finish_curves(ax: Axes, title: str) -> None:
    ax.set(title=title, ylabel="Maximum regret", ylim=(0, 1.06 * ax.dataLim.y1 or 1))
    ax.grid(alpha=0.25)
    legend_below(ax, columns=2)


def _default_thresholds(spec: Spec) -> np.ndarray:
    """The thresholds to plot by default: even steps across the allowed risks, and the extreme break-even risks.

    If break-even is close to 0 or 1, the steps are geometric and lie around it. Unknown welfare gets 0 to 2.
    """
    if not spec.welfare_known:
        return np.linspace(0, 2, _POINTS).round(12)
    lower, upper = spec.risk_range
    best = spec.default_thresholds
    low, high = min(lower.min(), best.min() / 2), max(upper.max(), min(2 * best.max(), 1))
    if best.min() < high / _EXTREME:
        steps = np.geomspace(best.min() / 10, min(10 * best.max(), high), _POINTS)
    elif 1 - best.max() < (1 - low) / _EXTREME:
        steps = 1 - np.geomspace((1 - best.max()) / 10, min(10 * (1 - best.min()), 1 - low), _POINTS)
    else:
        steps = np.linspace(low, high, _POINTS)
    return np.unique(np.append(steps, [best.min(), best.max()]).round(12))


def regret_by_threshold(
    problem: Problem,
    predictors: Predictors | None = None,
    thresholds: Numbers | None = None,
    *,
    over: Over = "grid",
    time_limit: float | None = None,
    reproducible: bool = False,
    method: Method = "auto",
    draws: int | None = None,
    seed: int = 0,
    dtype: DType = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot maximum regret against a threshold common to all cells, for each predictor and for using no data.

    Each point is the inner maximum of problem 16, or of 17 in the limit.

    Args:
        problem: The cells, welfare, states and sample.
        predictors: One, a list, or a dict from names to predictors. The paper's five by default.
        thresholds: The thresholds to plot. By default break-even and 21 points across the allowed risks. If
            break-even is below 1/25 of the highest risk, they run from a tenth of it to ten times it, on log axes. With
            unknown welfare they run from 0 to 2.
        over: Take the maximum on the "grid" or on the whole "set".
        time_limit: Over the set, the seconds that each predictor's thresholds share (20).
        reproducible: Count planned work in place of seconds, so that a busy machine gives the same numbers.
        method: "exact" sums over every possible sample, and "monte_carlo" simulates. "auto" is exact where it can be.
        draws: The number of simulated samples behind a reported value, 20,000 by default.
        seed: The seed of simulations and searches.
        dtype: "float64", or "float32", which is the default on TPUs.
        ax: The matplotlib axes to draw on. By default those of a new pyplot figure.

    Returns:
        The axes.

    Examples:
        >>> import predthresh_jax as pt
        >>> from matplotlib.figure import Figure
        >>> problem = pt.Problem([0, 1, 2, 3], welfare=0.5)
        >>> ax = pt.plots.regret_by_threshold(problem, pt.Linear(), [0.1, 0.3, 0.5], ax=Figure().subplots())
        >>> ax.lines[0].get_ydata().round(4).tolist()
        [0.3875, 0.3, 0.3375]
    """
    check_axes(ax)
    spec = spec_of(problem)
    settings = Settings(method=method, draws=draws, seed=seed, dtype=dtype)
    if thresholds is None:
        cuts = _default_thresholds(spec)
    else:
        cuts = np.unique(checks.in_range("thresholds", thresholds, spec.highest_threshold))
    if over == "set" and time_limit is None:
        time_limit = _CURVE_SECONDS
    named = named_predictors(predictors)
    questions = [Question(np.full(spec.cells, cut)) for cut in cuts]
    budget = budget_for(over, time_limit, reproducible)
    contest = Agenda([Entry(spec, predictor, questions, settings, over, budget) for predictor in named.values()])
    without = no_data_regret(problem, reproducible=reproducible, dtype=dtype)
    curves = contest.run(reported)
    warn_of([result for results in curves for result in results], settings)

    ax = axes_for(ax, 4.8)
    best = spec.default_thresholds
    for name, results in zip(named, curves, strict=True):
        _curve(ax, name, cuts, results)
    ax.axhline(without.value, color=GREY, linestyle="--", label=f"no data ({without.status})")
    if not np.ptp(best) and cuts[0] <= best[0] <= cuts[-1]:
        ax.axvline(best[0], color=GREY, linestyle=":", label="break-even")
    if 0 < 50 * cuts[0] < cuts[-1] and np.median(cuts) < cuts[-1] / 4:
        ax.set_xscale("log")
        _round_log_ticks(ax.xaxis)
    if spec.welfare_known:
        ax.xaxis.set_major_formatter(percentages())
    estimate = "the estimated risk" if spec.welfare_known else "the estimated risk plus the estimated welfare"
    ax.set_xlabel(f"Threshold on {estimate}")
    _finish_curves(ax, "Maximum regret with one threshold for all cells")
    if ax.get_xscale() == "log" and (least := ax.dataLim.y0) > 0:
        ax.set(ylim=(least / 1.3, 1.3 * ax.dataLim.y1), yscale="log")
        ax.yaxis.set_major_formatter("{x:g}")
        _round_log_ticks(ax.yaxis)
    return ax


def regret_by_misspecification(
    problem: Problem,
    predictors: Predictors | None = None,
    deltas: Numbers = (0, 0.1, 0.25, 0.5, 1, 2),
    thresholds: Numbers | None = None,
    *,
    time_limit: float = _CURVE_SECONDS,
    reproducible: bool = False,
    draws: int | None = None,
    seed: int = 0,
    dtype: DType = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot maximum regret against δ in `States(near_logit=δ)`: how wrong a model may be before another is safer.

    Each point is the inner maximum of problem 16 over the whole set. The sets are nested, so a point is never below
    the one before it.

    Args:
        problem: The cells, welfare, states and sample. Its own `near_logit` is replaced.
        predictors: One, a list, or a dict from names to predictors. Logistic regression and `Cell()` by default.
        deltas: The values of δ, in log odds.
        thresholds: One for all cells or one for each, and break-even by default. -inf always gives B, and inf never.
        time_limit: The seconds that each point may take.
        reproducible: Count planned work in place of seconds, so that a busy machine gives the same numbers.
        draws: The number of simulated samples behind a reported value, 20,000 by default.
        seed: The seed of simulations and searches.
        dtype: "float64", or "float32", which is the default on TPUs.
        ax: The matplotlib axes to draw on. By default those of a new pyplot figure.

    Returns:
        The axes.

    Examples:
        >>> import predthresh_jax as pt
        >>> from matplotlib.figure import Figure
        >>> problem = pt.Problem([0, 1, 2], welfare=0.5)
        >>> ax = pt.plots.regret_by_misspecification(problem, pt.Cell(), [0, 1], ax=Figure().subplots())
        >>> ax.lines[0].get_ydata().round(4).tolist()
        [0.0, 0.0]
    """
    check_axes(ax)
    spec = spec_of(problem)
    settings = Settings(draws=draws, seed=seed, dtype=dtype)
    if not isinstance(states := spec.states, States):
        raise InputError("states is an array; regret_by_misspecification varies States(near_logit=...).")
    named = named_predictors([Logit("likelihood"), Cell()] if predictors is None else predictors)
    steps = np.unique(checks.numeric("deltas", deltas))
    questions = [Question(spec.checked_thresholds(thresholds))]
    specs = [replace(spec, states=replace(states, near_logit=delta)) for delta in steps]
    budget = budget_for("set", time_limit, reproducible)
    entries = [Entry(each, model, questions, settings, "set", budget) for model in named.values() for each in specs]
    results = [found for (found,) in Agenda(entries).run(reported)]
    warn_of(results, settings)

    ax = axes_for(ax)
    for number, name in enumerate(named):
        own = results[number * len(steps) : (number + 1) * len(steps)]
        rising = list(accumulate(own, _no_lower))
        _curve(ax, name, steps, rising)
    ax.set_xlabel("How far the log odds may be from a logit model, δ")
    _finish_curves(ax, "Maximum regret as the model goes wrong")
    return ax


def _no_lower(before: Regret, after: Regret) -> Regret:
    """Raise the maximum regret `after`, found on a larger set of states, to at least `before`, found on a subset."""
    return after if after.value >= before.value else replace(after, value=before.value, std_error=before.std_error)


def regret_by_sample_size(
    problem: Problem,
    predictor: PredictorLike,
    sizes: Numbers,
    thresholds: Numbers | None = None,
    *,
    target: Number | None = None,
    label: str | None = None,
    over: Over | None = None,
    method: Method = "auto",
    draws: int | None = None,
    seed: int = 0,
    dtype: DType = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot maximum regret against the sample size, with a line at `target` if one is given.

    The values are those of `predthresh_jax.regret_by_sample_size`. Each is the inner maximum of problem 16. Regret
    rises and falls from one size to the next, which only consecutive `sizes` show.

    Args:
        problem: The cells, welfare, states and sample.
        predictor: Such as `Logit()`, or your own JAX function of (frequencies, weights, covariates).
        sizes: Totals for a `RandomSample`. Otherwise mean cell sizes, in the proportions of the problem's sample.
        thresholds: One for all cells or one for each, and break-even by default. -inf always gives B, and inf never.
        target: A maximum regret to mark with a line.
        label: Names the curve in place of the predictor's name, for several curves on one `ax`.
        over: "set", the default for `States`, or "grid".
        method: "exact" sums over every possible sample, and "monte_carlo" simulates. "auto" is exact where it can be.
        draws: The number of simulated samples behind a reported value, 20,000 by default.
        seed: The seed of simulations and searches.
        dtype: "float64", or "float32", which is the default on TPUs.
        ax: The matplotlib axes to draw on. By default those of a new pyplot figure.

    Returns:
        The axes.

    Examples:
        >>> import predthresh_jax as pt
        >>> from matplotlib.figure import Figure
        >>> problem = pt.Problem([0, 1], welfare=0.5)
        >>> ax = pt.plots.regret_by_sample_size(problem, pt.Cell(), [10, 100], target=0.02, ax=Figure().subplots())
        >>> ax.get_legend_handles_labels()[1]
        ['cell (proven)', 'target 0.02']
    """
    check_axes(ax)
    target = None if target is None else checks.positive("target", target)
    table = sample_sizes.regret_by_sample_size(
        problem, predictor, sizes, thresholds, over=over, method=method, draws=draws, seed=seed, dtype=dtype
    ).sort_values("n")
    ax = axes_for(ax)
    name = name_of(checked_predictor(predictor)) if label is None else label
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
