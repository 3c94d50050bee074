"""Plots of states: a rule's worst state, and its regret as a function of two cells' risks."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from predthresh_jax._calls.reporting import announced, reported
from predthresh_jax._common import checks
from predthresh_jax._devices.runtime import Runtime
from predthresh_jax._devices.settings import Settings
from predthresh_jax._errors import InputError, TooLargeError
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._evaluate.fitting import Fitter
from predthresh_jax._evaluate.samplers.base import Draws
from predthresh_jax._maximize.choose import grid_nature
from predthresh_jax._minimize.game import Choice
from predthresh_jax._predictors.base import name_of
from predthresh_jax._predictors.custom import PredictorLike, checked_predictor
from predthresh_jax._problem.problem import Problem, spec_of
from predthresh_jax._problem.spec import Spec
from predthresh_jax._results.results import Regret, break_even_in, chance_of_error
from predthresh_jax._rules.rules import CutRule
from predthresh_jax._states.state_list import StateList
from predthresh_jax._types import DType, Method, Numbers
from predthresh_jax.plots._axes import BLUE, GREY, ORANGE, RED, axes_for, check_axes, legend_below, literal, percentages

_SURFACE_DRAWS = 1000  # simulated samples at each of thousands of points. A colour shows only two digits.
_MOST_POINTS = 501  # the most points along an axis: about one a pixel
_VISIBLE = 5e-4  # a smaller chance of error is not marked


def _cell_names(spec: Spec, labels: Iterable[object] | None) -> list[str]:
    if labels is None:
        rows = spec.columns
        labels = ["x = " + ", ".join(f"{value:g}" for value in row) for row in rows]
    names = list(labels) if isinstance(labels, Iterable) and not isinstance(labels, str) else []
    if len(names) != spec.cells:
        raise InputError(f"labels is {checks.show(labels)}; it must be a list of {spec.cells}, one a cell.")
    return [literal(name) for name in names]


def worst_state(
    problem: Problem,
    result: Regret,
    *,
    labels: Iterable[object] | None = None,
    dtype: DType = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a result's worst state, with a row for each cell: the true risk, the model's fit to it, and the threshold.

    B is the better treatment to the right of break-even, and is chosen when the estimate falls to the right
    of the threshold. Cells that may get the worse one are shaded, with the chance of that: they make the
    regret of equation 15. With `UnknownWelfare`, both marks are placed by the state's welfare.

    Args:
        problem: The cells, welfare, states and sample.
        result: A `Regret` for the same problem, such as `regret_bounds` or `max_regret` returns.
        labels: The cells' names. By default their covariates.
        dtype: "float64", or "float32", which is the default on TPUs.
        ax: The matplotlib axes to draw on. By default those of a new pyplot figure.

    Returns:
        The axes.

    Examples:
        >>> import predthresh_jax as pt
        >>> from matplotlib.figure import Figure
        >>> problem = pt.Problem([0, 1, 2, 3], welfare=0.5)
        >>> ax = pt.plots.worst_state(problem, pt.max_regret(problem, pt.Linear()), ax=Figure().subplots())
        >>> print(ax.get_title())
        Worst state: regret 0.338
        (exact on the grid)
    """
    check_axes(ax)
    spec = spec_of(problem)
    names = _cell_names(spec, labels)
    if not isinstance(result, Regret):
        raise InputError(f"result is a {type(result).__name__}; it must be a Regret, as from max_regret.")
    if len(result.state) != spec.cells or (result.welfare is None) != spec.welfare_known:
        raise InputError("result is for another problem: its number of cells or its kind of welfare differs.")
    has_thresholds = not isinstance(result.predictor, CutRule)  # a CutRule's predictions are its decisions
    rows = np.arange(spec.cells)
    finite = np.isfinite(result.thresholds) & has_thresholds
    cuts = result.thresholds - (0 if result.welfare is None else result.welfare)
    sampled = result.state if result.sampled is None else result.sampled
    fit = None
    if finite.any():
        fit = Fitter(Runtime(dtype), result.predictor, spec, spec.fit_weights).without_noise(sampled[:, None])[:, 0]

    ax = axes_for(ax, 2.0 + 0.42 * spec.cells)
    ax.plot(result.state, rows, "o", color=BLUE, markersize=6, zorder=4, label="true risk")
    if result.sampled is not None:
        ax.plot(sampled, rows, "x", color=BLUE, markersize=6, zorder=4, label="sampled risk")
    if fit is not None:
        ax.hlines(rows, result.state, fit, color=ORANGE, linewidth=1)
        ax.plot(fit, rows, "D", color=ORANGE, fillstyle="none", markersize=9, zorder=3, label="model's fit")
    ax.plot(break_even_in(spec, result), rows, "|", color="0.75", ms=22, mew=5, zorder=2, label="break-even")
    if finite.any():
        ax.plot(cuts[finite], rows[finite], "|", color="black", ms=16, mew=1.5, zorder=3, label="threshold")
    for row, chance, cut in zip(rows, chance_of_error(spec, result), cuts, strict=True):
        errs = chance >= _VISIBLE
        words = [] if np.isfinite(cut) else ["always B" if cut < 0 else "always A"]
        if errs:
            ax.axhspan(row - 0.46, row + 0.46, color=RED, alpha=0.08, linewidth=0)
            words.append(f"wrong {chance:.0%}" if chance >= 0.01 else "wrong <1%")
        if not spec.shares[row]:
            words.append("share 0")
        ax.annotate(
            "\n".join(words),
            (1, row),
            (5, 0),
            xycoords=("axes fraction", "data"),
            textcoords="offset points",
            verticalalignment="center",
            fontsize="small",
            color=RED if errs else GREY,
        )
    ax.set_yticks(rows, names)
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
    ax.xaxis.set_major_formatter(percentages())
    ax.margins(x=0.08)
    error = f", s.e. {result.std_error:.1g}" if result.std_error else ""
    heading = "Regret" if result.over in ("state", "sampled") else "Worst state: regret"
    ax.set(xlabel="Risk", ylim=(spec.cells - 0.5, -0.5))
    ax.set_title(f"{heading} {result.value:.3g}\n({result.status}{error})", fontsize="medium")
    legend_below(ax, columns=2, marker_scale=0.6)
    return ax


def regret_surface(
    problem: Problem,
    predictor: PredictorLike,
    thresholds: Numbers | None = None,
    cells: Sequence[int] = (0, 1),
    *,
    state: Numbers | None = None,
    points: int = 61,
    labels: Iterable[object] | None = None,
    method: Method = "auto",
    draws: int | None = None,
    seed: int = 0,
    dtype: DType = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot regret (equation 15) as a heat map over the risks of two `cells`, with the other cells held fixed.

    Risks that break the problem's restrictions are hatched.

    Args:
        problem: The cells, welfare, states and sample.
        predictor: Such as `Logit()`, or your own JAX function of (frequencies, weights, covariates).
        thresholds: One for all cells or one for each, and break-even by default. -inf always gives B, and inf never.
        cells: The two cells whose risks are the axes, counted from 0.
        state: Risks `[cells]` at which to hold the other cells. By default the worst state on the grid.
        points: The number of risks along each axis.
        labels: The names of all the cells.
        method: "exact" sums over every possible sample, and "monte_carlo" simulates. "auto" is exact where it can be.
        draws: The number of simulated samples at each point, 1,000 by default.
        seed: The seed of simulations and searches.
        dtype: "float64", or "float32", which is the default on TPUs.
        ax: The matplotlib axes to draw on. By default those of a new pyplot figure.

    Returns:
        The axes.

    Examples:
        >>> import predthresh_jax as pt
        >>> from matplotlib.figure import Figure
        >>> ax = pt.plots.regret_surface(pt.Problem([0, 1], welfare=0.5), pt.Marginal(), ax=Figure().subplots())
        >>> ax.get_title()
        'Regret, marginal predictor (exact)'
    """
    check_axes(ax)
    spec = spec_of(problem)
    if not spec.space.samples_population:
        raise InputError("With missing or shift, regret depends on the sampled risks too, which no surface shows.")
    cuts = spec.checked_thresholds(thresholds)
    names = _cell_names(spec, labels)
    pair = checks.whole("cells", cells, 0)
    if pair.shape != (2,) or pair[0] == pair[1] or pair.max() >= spec.cells:
        raise InputError(
            f"cells is {checks.show(cells)}; it must be two different cells, counted from 0, of the "
            f"problem's {spec.cells}."
        )
    if (points := checks.count("points", points, 2)) > _MOST_POINTS:
        raise TooLargeError(f"points is {points:,}; the limit is {_MOST_POINTS}.")
    lower, upper = spec.risk_range
    if (lower[pair] == upper[pair]).any():
        raise InputError(f"cells is {checks.show(cells)}, but the states fix the risk of one of them.")
    settings = Settings(method=method, draws=draws, seed=seed, dtype=dtype)
    evaluator = Evaluator.build(spec, checked_predictor(predictor), settings)
    if state is None:
        held = announced(reported(Choice(grid_nature(evaluator), cuts), users_own=True), settings).state
    else:
        held = checks.per_cell("state", checks.in_range("state", state), spec.cells)
    x, y = (np.linspace(lower[cell], upper[cell], points) for cell in pair)
    states = np.tile(held, (points, points, 1))
    states[..., pair[0]], states[..., pair[1]] = np.meshgrid(x, y)
    flat = states.reshape(-1, spec.cells)
    status = "exact"
    if evaluator.simulates:
        count = draws or _SURFACE_DRAWS
        values = evaluator.values(StateList.of(flat), cuts, Draws(count, stream=0))
        status = f"simulated, {count:,} draws"
    else:
        values = evaluator.values(StateList.of(flat), cuts)

    ax = axes_for(ax, 5.6)
    mesh = ax.pcolormesh(x, y, values.reshape(points, points), vmax=values.max() or 1, cmap="YlOrBr", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="Regret")
    if (region := spec.region) is not None:
        outside = ~replace(region, mean=None).contains(states)
        outside |= ~spec.space.shape.contains(flat).reshape(outside.shape)
        if outside.any():
            ax.contourf(x, y, outside, [0.5, 1.5], colors=[(1, 1, 1, 0.5)], hatches=["//"])
            ax.fill([], [], fill=False, hatch="///", label="not allowed")
        if region.mean is not None:
            ax.contour(x, y, states @ region.shares, [region.mean], colors=BLUE)
            ax.plot([], [], color=BLUE, label="risks with the known mean")
    if spec.welfare_known:
        ax.axvline(spec.default_thresholds[pair[0]], color=GREY, linestyle=":", label="break-even")
        ax.axhline(spec.default_thresholds[pair[1]], color=GREY, linestyle=":")
    label = "worst state on the grid" if state is None else "given state"
    ax.plot(*held[pair], "*", color=BLUE, markeredgecolor="white", markersize=15, clip_on=False, label=label)
    for axis, cell in zip((ax.xaxis, ax.yaxis), pair, strict=True):
        axis.set_major_formatter(percentages())
        axis.set_label_text("Risk in the cell " + names[cell].replace("\n", " "))
    ax.set(
        xlim=x[[0, -1]],
        ylim=y[[0, -1]],
        title=f"Regret, {literal(name_of(evaluator.predictor))} predictor ({status})",
    )
    legend_below(ax, columns=3)
    return ax
