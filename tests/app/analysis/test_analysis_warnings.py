"""Data that do not mean what an analysis assumes."""

import html
import itertools
import json
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from counting import count_cells, problem_of
from scipy.optimize import linprog
from scipy.stats import binom, binomtest

import predthresh_jax as pt
from predthresh_jax._app.analysis import run
from predthresh_jax._app.analysis.choosing import choice, entrants
from predthresh_jax._app.analysis.choosing.missingness import limit_regret, missing_warnings
from predthresh_jax._app.analysis.choosing.refutation import observed_loss, refutations
from predthresh_jax._app.analysis.counting.intervals import joint_intervals
from predthresh_jax._app.cli import main
from predthresh_jax._devices.settings import Settings
from predthresh_jax._problem.problem import spec_of

SQUARE = list(itertools.product([0, 1], [0, 1]))
MARKUP = "<b>\x1b[31m"


def design(events, n, cells=None, **states):
    frame = pd.DataFrame(
        {"x": range(len(events))} if cells is None else dict(zip("xz", np.transpose(cells), strict=True))
    )
    counts = count_cells(frame.assign(y=events, n=n), outcome="y", trials="n", by=list(frame))
    return counts, spec_of(problem_of(counts, welfare=0.8, **states))


def rule(predictor, thresholds, value=0.0):
    cuts = np.array(thresholds, dtype=float)
    return pt.Regret(value, cuts, cuts, cuts, cuts, "exact", "set", predictor)


def test_joint_intervals_are_exact_ones_that_share_the_error():
    events, n = np.array([0, 7, 30, 0]), np.array([12, 40, 30, 0])
    each = [binomtest(k, size).proportion_ci(0.95 ** (1 / 3)) for k, size in zip(events[:3], n[:3], strict=True)]
    assert np.transpose(joint_intervals(events, n)) == pytest.approx(np.array([*each, (0, 1)]), abs=1e-9)


def test_falling_risks_refute_increasing():
    (warning,) = refutations(*design([160, 100, 40, 12], 400, increasing=True, upper=0.9))
    assert "refute --increasing:" in warning and all(f"'x: {cell}'" in warning for cell in range(4))
    assert not refutations(*design([12, 40, 100, 95], 400, increasing=True))


@pytest.mark.parametrize(
    ("events", "n", "cells", "states", "options", "named"),
    [
        ([2, 100], 400, None, {"lower": 0.1}, "--lower:", ["x: 0"]),
        ([200, 180, 160, 140], 400, None, {"increasing": True}, "--increasing:", ["x: 0", "x: 3"]),
        ([40, 0, 200], [400, 0, 400], None, {"max_step": 0.1}, "--max-step:", ["x: 0", "x: 2"]),
        ([200, 0], [400, 0], None, {"increasing": True, "upper": [1, 0.3]}, "--upper and --increasing t", ["x: 0"]),
        (
            [0, 400, 100, 0], [0, 1000, 1000, 0], SQUARE, {"increasing": True, "max_step": 0.2},
            "--increasing and --max-step t", ["x: 0, z: 1", "x: 1, z: 0"],
        ),
    ],
)  # fmt: skip
def test_the_fewest_assumptions_and_their_cells_are_named(events, n, cells, states, options, named):
    counts, problem = design(events, n, cells, **states)
    (warning,) = refutations(counts, problem)
    assert f"refute {options}" in warning and [label for label in counts.labels if repr(label) in warning] == named


def test_refutation_agrees_with_a_linear_program():
    rng, verdicts = np.random.default_rng(0), []
    rises = np.array([[-1, 1, 0, 0], [-1, 0, 1, 0], [0, -1, 0, 1], [0, 0, -1, 1]])
    for _ in range(60):
        n = rng.choice([0, 15, 40], 4) + [5, 0, 0, 0]
        events, step, increasing = rng.binomial(n, rng.uniform(0.1, 0.9, 4)), rng.uniform(0, 0.4), rng.random() < 0.5
        lower, upper = rng.uniform(0, 0.4, 4), rng.uniform(0.5, 1, 4)
        low, high = joint_intervals(events, n)
        rows = np.vstack([rises, -rises, np.eye(4), -np.eye(4)])
        limits = np.concatenate([[step] * 4, [0 if increasing else step] * 4, high, -low])
        verdicts.append(not linprog(np.zeros(4), rows, limits, bounds=np.transpose([lower, upper])).success)
        states = {"lower": lower, "upper": upper, "max_step": step, "increasing": increasing}
        assert bool(refutations(*design(events, n, SQUARE, **states))) == verdicts[-1]
    assert 10 < sum(verdicts) < 50


def test_the_loss_at_the_observed_risks_is_given_only_above_the_maximum():
    counts, problem = design([3], 10, upper=0.01)
    loss = 0.1 * binom.cdf(2, 10, 0.3)
    (warning,) = observed_loss(counts, problem, pt.Cell(), rule(pt.Cell(), [0.2]), Settings())
    assert f"loses {loss:.3g}," in warning
    assert not observed_loss(counts, problem, pt.Cell(), rule(pt.Cell(), [0.2], value=0.05), Settings())


def test_the_loss_from_missing_outcomes_against_brute_force():
    rng = np.random.default_rng(0)
    seen, unseen = np.linspace(0, 1, 1001)[:, None], np.linspace(0, 1, 201)
    for _ in range(40):
        a0, b1 = rng.uniform(0.2, 2, (2, 3))
        lower, shares, missing = rng.choice([0, 0.1, 0.5], 3), rng.dirichlet([1] * 3), rng.choice([0, 0.1, 0.6], 3)
        upper = np.minimum(lower + rng.choice([0.15, 0.4, 1], 3), 1)
        thresholds = rng.choice([-np.inf, 0, 0.13, 0.37, 0.81, 1, np.inf], 3)
        worst = []
        for cell in range(3):
            risk = (1 - missing[cell]) * seen + missing[cell] * unseen
            with_a, with_b = a0[cell] * (1 - risk), b1[cell] * risk
            loss = np.maximum(with_a, with_b) - np.where(seen > thresholds[cell], with_b, with_a)
            worst.append(loss[(risk >= lower[cell]) & (risk <= upper[cell])].max())
        problem = pt.Problem([0, 1, 2], pt.Payoffs(a0, 0, 0, b1), shares, pt.States(lower=lower, upper=upper))
        assert -1e-12 <= limit_regret(spec_of(problem), thresholds, missing) - shares @ worst < 5e-3


def test_what_is_said_of_missing_values():
    table = pd.DataFrame({"x": [0, 0, 0, 1, 1, 1], "y": [0, 1, None] * 2, "n": [50, 20, 30, 80, 20, 0]})

    def said(rule, table=table, **states):
        counts = count_cells(table, outcome="y", by="x", count="n", drop_missing=True)
        return missing_warnings(counts, spec_of(problem_of(counts, welfare=0.8, shares=[0.5, 0.5], **states)), rule)

    even = rule(pt.Cell(), [0.2, 0.2])
    assert "30 of 200 people (15%)" in said(even)[0] and "rule can lose up to 0.12 " in said(even)[0]
    assert "the exact worst case" in said(even)[0] and "an upper bound" in said(even, increasing=True)[0]
    (moved,) = said(rule(pt.Cell(), [0.1, 0.3]))
    assert "up to 0.135 " in moved and "break-even thresholds it is 0.12." in moved
    assert "recommended model" in said(rule(pt.Linear(), [0.2, 0.2]))[0]
    assert "uses no outcomes" in said(rule(None, [np.inf, -np.inf]))[0]
    more = pd.concat([table, pd.DataFrame({"x": [2, None, 1], "y": [None, 1, 1], "n": [4, 9, None]})])
    _, outside, unplaced, uncounted = said(even, more)
    assert "(4 people)" in outside and "'x' is missing for 9 people" in unplaced and "in 1 row" in uncounted


@pytest.fixture(scope="module")
def quick():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(entrants, "_predictors", lambda problem: ({"cell": pt.Cell()}, []))
        patch.setattr(choice, "_MORE_DATA", (1,))
        yield


@pytest.fixture(scope="module")
def refuted(quick):
    table = pd.DataFrame({"ward": ["0", MARKUP], "died": [20, 400], "n": 1000}).astype({"ward": "category"})
    with pytest.warns(pt.AccuracyWarning) as issued:
        analysis = pt.analyze(table, outcome="died", trials="n", by="ward", welfare=0.8, upper=0.15, draws=500)
    return analysis, issued


def test_a_refuted_bound(refuted):
    analysis, issued = refuted
    bound, loss, draws = analysis.warnings
    assert "refute --upper" in bound and "400 events in 1,000" in bound and "'ward: 0'" not in bound
    assert "loses 0.1," in loss and "--draws 500 had no effect" in draws
    assert [(str(each.message), each.filename) for each in issued] == [(text, __file__) for text in analysis.warnings]
    assert "is 0 (proven), but only if the assumptions on the risks hold, which the counts refute." in str(analysis)
    found = json.loads(analysis.to_json())
    assert found["warnings"] == [bound, loss, draws] and found["recommendation"]["assumptions_refuted"]


def test_warnings_come_first_and_stay_text(refuted):
    analysis, _ = refuted
    first, report = f"Warning: {analysis.warnings[0]}", analysis.to_html()
    assert "<b>" in first and str(analysis).startswith(first)
    assert analysis._repr_html_().startswith(f"<p>{html.escape(first)}")
    assert f'</h1>\n<div class="warnings"><p>{html.escape(first)}' in report
    assert "<b>" not in report and "\x1b" not in report + str(analysis)
    assert "censored follow-up" in report


def test_draws_that_were_used_bring_no_warning():
    simulated = replace(rule(pt.Linear(), [0.2]), method="monte_carlo")
    assert not run._unused_draws(Settings(draws=500), [rule(pt.Cell(), [0.2]), simulated])


def test_the_command_prints_a_warning_once(quick, tmp_path, capsys):
    (tmp_path / "wards.csv").write_text("ward,died,n\na,0,10\na,1,4\na,,6\nb,0,13\nb,1,1\nb,,6\n")
    options = ["analyze", str(tmp_path / "wards.csv"), "--outcome=died", "--by=ward", "--count=n", "--welfare=0.8"]
    with warnings.catch_warnings():
        warnings.simplefilter("error", pt.AccuracyWarning)
        assert main([*options, "--drop-missing"]) == 0
    printed = capsys.readouterr()
    first = printed.out.splitlines()[0]
    assert first.startswith("Warning: The outcome is missing") and "missing at random" in first and " 0.24" in first
    assert (printed.out + printed.err).count("Warning") == 1 and "only if the dropped rows are missing" in printed.out
