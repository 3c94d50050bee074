"""A grid that cannot show the worst states says so, in every call that uses it."""

from dataclasses import replace

import pytest
from paper import design

import predthresh_jax as pt

STEPPED = pt.Problem([0, 1], 0.5, states=pt.States(max_step=0.09), sample=pt.Stratified(30))
UNKNOWN = pt.Problem([0, 1], pt.UnknownWelfare(), sample=pt.Stratified(2000))


@pytest.mark.parametrize(("step", "kept", "supremum"), [(0.04, 0, 0.015), (0.09, 0.05, 0.03375), (0.14, 0.1, 0.0525)])
def test_a_step_between_levels_is_rounded_down_aloud(step, kept, supremum):
    with pytest.warns(pt.AccuracyWarning, match=f"rounds max_step={step} down to {kept},"):
        pt.max_regret(design(max_step=step), pt.Linear())
    assert pt.regret_bounds(design(max_step=step), pt.Linear()).upper == pytest.approx(supremum, abs=1e-4)


def test_the_points_that_the_warning_names_silence_it():
    assert "points=101" in pt.max_regret(STEPPED, pt.Cell()).notes[0]
    assert not pt.max_regret(replace(STEPPED, states=pt.States(101, max_step=0.09)), pt.Cell()).notes


@pytest.mark.parametrize(
    "call",
    [
        pt.optimal_rule,
        lambda problem: pt.minimax_thresholds(problem, pt.Cell()),
        lambda problem: pt.search_thresholds(problem, pt.Cell(), steps=5),
        lambda problem: pt.compare(problem, pt.Cell(), ways="default"),
        lambda problem: pt.regret_by_sample_size(problem, pt.Cell(), [30], over="grid"),
        lambda problem: pt.plots.regret_by_threshold(problem, pt.Cell(), [0.5]),
    ],
)
def test_every_call_on_the_grid_warns(call):
    with pytest.warns(pt.AccuracyWarning, match="rounds max_step"):
        call(STEPPED)


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (UNKNOWN, "too coarse for the sample size"),
        (replace(UNKNOWN, states=pt.States(21, 0.02, 0.05), sample=pt.Stratified(500)), "unknown welfare has steps"),
        (replace(UNKNOWN, states=[[0.02, 0.03], [0.05, 0.05]]), "unknown welfare has steps"),
        (replace(UNKNOWN, welfare=pt.UnknownWelfare(responses=1000), sample=None), "too coarse for the sample size"),
        (pt.Problem([0, 1], 0.5, states=pt.States([4, 6], increasing=True)), "do not line up"),
    ],
)
def test_other_coarse_grids(problem, words):
    with pytest.warns(pt.AccuracyWarning, match=words):
        pt.max_regret(problem, pt.Cell())


@pytest.mark.parametrize(
    "problem",
    [design(max_step=0.15, increasing=True), design(max_step=0.9, upper=0.8), design(pt.UnknownWelfare(), n=3)],
)
def test_a_grid_that_fits_says_nothing(problem):
    assert not pt.max_regret(problem, pt.Cell()).notes


def test_unused_draws_are_not_ignored_in_silence():
    with pytest.warns(pt.AccuracyWarning, match="No draws were needed"):
        pt.compare(design(n=2), pt.Cell(), ways="default", draws=100)
