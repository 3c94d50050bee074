"""Cells with no outcomes, scores that are out of range by rounding, and censored follow-up."""

import io

import numpy as np
import pandas as pd
import pytest
from counting import count_cells, problem_of

import predthresh_jax as pt
from predthresh_jax._problem.problem import spec_of

POINTS = pd.read_csv(io.StringIO("points,bad,n\n750,0,95\n750,1,5\n650,0,90\n650,1,10\n550,,200"))
BINNED = {"outcome": "bad", "by": "points", "bins": {"points": [600, 700]}}
QUICK = {"predictors": "cell", "warn": False}
CENSORED = pd.DataFrame({"x": 1, "y": [1, None, 0], "n": [20, 60, 20]})


def test_a_bin_whose_outcomes_are_all_missing_is_a_cell():
    counts = count_cells(POINTS, **BINNED, count="n", any_missing=True)
    spec = spec_of(problem_of(counts, welfare=0.8, any_missing=True))
    assert counts.n.tolist() == [0, 100, 100]
    assert spec.shares.tolist() == [0.5, 0.25, 0.25]
    assert spec.missing.tolist() == [1, 0, 0]
    assert counts.notes == ("Every outcome is missing in 'points: under 600'.",)


@pytest.mark.parametrize("size", ["count", "trials", "non_events"])
@pytest.mark.parametrize("option", ["drop_missing", "any_missing"])
def test_such_a_bin_is_not_refused(size, option):
    counts = count_cells(POINTS, **BINNED, **{size: "n", option: True})
    assert (counts.n > 0).tolist() == [False, True, True]


@pytest.mark.parametrize("options", [{}, {"category": "points"}, {"order": {"points": [550, 650, 750]}}])
def test_a_level_with_no_outcomes_is_a_cell_if_it_may_have_any_risk(options):
    counts = count_cells(POINTS, outcome="bad", by="points", count="n", any_missing=True, **options)
    assert counts.missing.outcomes.tolist() == [200, 0, 0]
    assert not counts.missing.outside_cells


def test_totals_and_rows_of_no_one_make_no_cell():
    frame = pd.DataFrame({"x": ["a", "b", "c", "Total"], "y": [1, None, None, None], "n": [5, 3, 0, 8]})
    assert count_cells(frame, outcome="y", by="x", count="n", any_missing=True).labels == ("x: a", "x: b")


@pytest.mark.parametrize("options", [{"any_missing": True}, {"drop_missing": True, "bins": {"p": [0.5]}}])
def test_scores_with_no_outcomes_beyond_break_even(options):
    frame = pd.DataFrame({"p": [0.1, 0.1, 0.9], "y": [0, 1, None]})
    counts = count_cells(frame, outcome="y", score="p", **options)
    assert counts.missing.outcomes.tolist() == [0, 1]
    assert counts.score.treat.tolist() == [False, True]


@pytest.mark.parametrize("scores", [[-1e-17, 1 + 2e-16], ["-1e-17", "1.0000000000000002"], np.float32([0, 1.0000001])])
def test_a_score_past_its_range_by_rounding(scores):
    counts = count_cells(pd.DataFrame({"p": scores, "y": [0, 1]}), outcome="y", score="p")
    assert counts.score.tally.values.tolist() == [0, 1]


def test_new_scores_may_be_past_their_range():
    frame = pd.DataFrame({"p": [0.1, 0.9], "y": [1, 9], "n": 10})
    analysis = pt.analyze(frame, outcome="y", score="p", trials="n", welfare=0.5, **QUICK)
    assert analysis.apply(pd.DataFrame({"p": [-1e-17, 1 + 2e-16]}))["treatment"].tolist() == ["A", "B"]
    with pytest.warns(pt.AccuracyWarning, match="far outside"):
        analysis.apply(pd.DataFrame({"p": [30]}))


def test_the_advice_on_censoring_covers_the_true_risk():
    options = {"outcome": "y", "by": "x", "count": "n", "welfare": 0.7, **QUICK}
    advice = "Censoring is not missing at random.*--any-missing"
    with pytest.raises(pt.InputError, match=advice):
        pt.analyze(CENSORED, **options)
    with pytest.warns(pt.AccuracyWarning, match=advice):
        pt.analyze(CENSORED, **options | {"warn": True}, drop_missing=True)
    low, high, in_doubt = pt.analyze(CENSORED, **options, any_missing=True).given_data.iloc[0, 1:]
    assert low < 0.2 < 0.8 < high
    assert in_doubt
