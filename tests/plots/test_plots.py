"""What is plotted equals what the calls return."""

import io
from dataclasses import replace

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import predthresh_jax as pt
from predthresh_jax import plots

PROBLEM = pt.Problem([0, 1], welfare=[0.7, 0.6], states=pt.States(11), sample=pt.Stratified(4))
LIMIT = replace(PROBLEM, sample=None)
AWKWARD = [r"$5 to $\oops", "_hidden"]


@pytest.fixture
def ax():
    return Figure().subplots()


def line(ax, start):
    (found,) = [each for each in ax.lines if each.get_label().startswith(start)]
    return np.asarray(found.get_xdata(), float), np.asarray(found.get_ydata(), float)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_curves_are_the_maximum_regrets(ax):
    predictors = {"cell": pt.Cell(), "marginal": pt.Marginal()}
    assert plots.regret_by_threshold(PROBLEM, predictors, [0.6, 0.2], ax=ax) is ax
    for name, predictor in predictors.items():
        x, y = line(ax, f"{name} (exact on the grid)")
        assert x.tolist() == [0.2, 0.6]
        assert y == pytest.approx([pt.max_regret(PROBLEM, predictor, t).value for t in x])
    assert line(ax, "no data")[1] == pytest.approx(pt.no_data_regret(PROBLEM).value)


def test_curves_over_the_set(ax):
    plots.regret_by_threshold(LIMIT, pt.Cell(), [0.25, 0.55], over="set", ax=ax)
    x, y = line(ax, "cell (proven)")
    assert y == pytest.approx([pt.regret_bounds(LIMIT, pt.Cell(), t).value for t in x], abs=1e-4)


@pytest.mark.slow
def test_simulated_curves_have_error_bars(ax):
    keywords = {"method": "monte_carlo", "draws": 200}
    plots.regret_by_threshold(PROBLEM, pt.Cell(), 0.3, ax=ax, **keywords)
    result = pt.max_regret(PROBLEM, pt.Cell(), 0.3, **keywords)
    (bar,) = ax.collections[0].get_segments()
    assert bar[:, 1] == pytest.approx(result.value + np.array([-2, 2]) * result.std_error)
    assert "simulated on the grid" in legend(ax)[0]


def test_default_thresholds_surround_a_rare_break_even(ax):
    plots.regret_by_threshold(replace(LIMIT, welfare=0.998), pt.Cell(), ax=ax)
    x, _ = line(ax, "cell")
    assert 0.002 in x and (x < 0.002).sum() >= 5 and x.max() == pytest.approx(0.02)
    assert ax.get_xscale() == "log"


def test_worst_state_shows_truth_fit_and_errors(ax):
    result = pt.regret(LIMIT, pt.Marginal(), [0.5, 0.2], [0.1, 0.3])
    plots.worst_state(LIMIT, result, ax=ax)
    marks = {"true": [0.1, 0.3], "model": [0.2, 0.2], "threshold": [0.5, 0.2], "break-even": [0.3, 0.4]}
    for name, expected in marks.items():
        assert line(ax, name)[0] == pytest.approx(expected)
    assert not ax.patches

    ax.clear()
    plots.worst_state(LIMIT, pt.regret(LIMIT, pt.Marginal(), None, [0.0, 1.0]), ax=ax)
    assert [text.get_text() for text in ax.texts] == ["wrong 100%", ""]
    assert len(ax.patches) == 1 and "exact" in ax.get_title()


def test_worst_state_without_data_on_two_covariates():
    problem = replace(LIMIT, covariates=[[0, 1], [1, 5]], welfare=[0.7, 0.2])
    ax = plots.worst_state(problem, pt.no_data_regret(problem))
    pyplot.close(ax.figure)
    assert [text.get_text().split("\n")[0] for text in ax.texts] == ["always B", "always A"]
    assert [text.get_text() for text in ax.get_yticklabels()] == ["x = 0, 1", "x = 1, 5"]
    assert legend(ax) == ["true risk", "break-even"]


def test_worst_state_with_unknown_welfare(ax):
    problem = replace(LIMIT, welfare=pt.UnknownWelfare(0.2, 0.8, 3))
    plots.worst_state(problem, pt.regret(problem, pt.Cell(), 1.1, [0.85, 0.1], welfare=[0.2, 0.8]), ax=ax)
    assert line(ax, "break-even")[0] == pytest.approx([0.8, 0.2])
    assert line(ax, "threshold")[0] == pytest.approx([0.9, 0.3])
    assert [text.get_text() for text in ax.texts] == ["wrong 100%", ""]


def test_surface_is_regret_with_the_first_cell_across(ax):
    plots.regret_surface(PROBLEM, pt.Marginal(), 0.5, cells=(1, 0), points=3, ax=ax)
    risks = [0, 0.5, 1]
    expected = [[pt.regret(PROBLEM, pt.Marginal(), 0.5, [y, x]).value for x in risks] for y in risks]
    assert np.asarray(ax.collections[0].get_array()) == pytest.approx(np.array(expected))
    assert np.ravel(line(ax, "worst")) == pytest.approx(pt.max_regret(PROBLEM, pt.Marginal(), 0.5).state[::-1])


def test_surface_holds_the_other_cells_and_marks_restrictions(ax):
    problem = pt.Problem([0, 1, 2], 0.6, states=pt.States(increasing=True))
    plots.regret_surface(problem, pt.Marginal(), state=[0.1, 0.2, 0.9], points=2, ax=ax)
    assert ax.collections[0].get_array()[0, 0] == pytest.approx(0.5 / 3)
    assert "not allowed" in legend(ax)


def test_sample_sizes(ax):
    plots.regret_by_sample_size(PROBLEM, pt.Cell(), [5, 4], target=0.05, over="grid", ax=ax)
    table = pt.regret_by_sample_size(PROBLEM, pt.Cell(), [4, 5], over="grid")
    assert np.array(line(ax, "cell (exact on the grid)")) == pytest.approx(table[["n", "value"]].to_numpy().T)
    assert line(ax, "target")[1] == pytest.approx(0.05)


def test_labels_stay_text():
    figure = Figure()
    curves, state, surface = figure.subplots(3)
    plots.regret_by_threshold(LIMIT, dict.fromkeys(AWKWARD, pt.Cell()), 0.5, ax=curves)
    plots.worst_state(LIMIT, pt.max_regret(LIMIT, pt.Cell()), labels=AWKWARD, ax=state)
    plots.regret_surface(LIMIT, pt.Cell(), labels=AWKWARD, points=2, ax=surface)
    with pyplot.rc_context({"svg.fonttype": "none"}):
        figure.savefig(file := io.StringIO(), format="svg")
    assert [file.getvalue().count(label) for label in AWKWARD] == [3, 3]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plots.regret_by_threshold(LIMIT, thresholds=[20]), "percentage"),
        (lambda: plots.regret_by_threshold(LIMIT, over="all"), "over"),
        (lambda: plots.regret_by_threshold(LIMIT, time_limit=5), "no effect"),
        (lambda: plots.regret_by_threshold(LIMIT, ax=Figure()), "ax is"),
        (lambda: plots.worst_state(LIMIT, 0.3), "result"),
        (lambda: plots.worst_state(pt.Problem([0], 0.5), pt.no_data_regret(LIMIT)), "another problem"),
        (lambda: plots.worst_state(LIMIT, pt.no_data_regret(LIMIT), labels="ab"), "labels"),
        (lambda: plots.regret_surface(LIMIT, pt.Cell(), cells=(1, 1)), "cells"),
        (lambda: plots.regret_surface(LIMIT, pt.Cell(), cells=(0, 2)), "cells"),
        (lambda: plots.regret_surface(LIMIT, pt.Cell(), state=[0.1] * 3), "state"),
        (lambda: plots.regret_by_sample_size(PROBLEM, pt.Cell(), [4], target=0), "target"),
        (lambda: plots.regret_by_sample_size(PROBLEM, pt.Cell(), [2.5]), "sizes"),
    ],
)
def test_bad_input_is_refused_before_a_figure_opens(call, message):
    before = pyplot.get_fignums()
    with pytest.raises(pt.InputError, match=message):
        call()
    assert pyplot.get_fignums() == before
