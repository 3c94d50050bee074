"""The best rule, an existing score, these data, the decision curve, and new rows."""

import csv
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from counting import count_cells

import predthresh_jax as pt
from predthresh_jax._app.analysis.presenting.given_data import given_data
from predthresh_jax._app.cli import main
from predthresh_jax._common.text import with_error
from predthresh_jax._problem.problem import spec_of

COUNTS = pd.DataFrame({"x": [0, 1, 2], "y": [10, 9, 20], "n": [40, 45, 30]})
SCORES = pd.DataFrame({"risk": [0.05, 0.05, 0.15, 0.15, 0.4, 0.4, 0.4, 0.8], "y": [0, 1, 0, 0, 1, 0, 1, 1]})


def analyze(data=COUNTS, **options):
    usual = {"outcome": "y", "trials": "n", "by": "x", "welfare": 0.8, "predictors": "cell", "warn": False}
    return pt.analyze(data, **usual | options)


@pytest.mark.slow
def test_the_optimal_rule_wins_where_cells_are_linked():
    found = analyze(increasing=True, predictors=["cell", "optimal", "marginal"], names=["wait", "<b>operate"])
    rule, text = found.rule.predictor, str(found)
    assert found.recommended == ("optimal rule", "counts") and found.rule.proven
    assert found.rule.value < 0.9 * found.results["cell", "searched"].value
    assert found.cells["treat"].tolist() == rule(COUNTS["y"]).astype(bool).tolist()
    assert pt.regret(found.problem, rule, 0.5, found.rule.state).value == pytest.approx(found.rule.value)
    assert all(words in text for words in ("needed, given the other cells", "times the data", "B (<b>operate)"))
    assert "'x: 0', 'x: 1' break the assumptions" in text and "<b>" not in found.to_html()
    assert found.results["marginal", "searched"].status == "simulated lower bound" and "quick look" in found.to_html()


def test_a_quick_lower_bound_is_one():
    found = analyze(COUNTS.assign(y=1, n=6), predictors=["cell", "linear"])
    for way in ("default", "common", "searched"):
        row = found.results["linear", way]
        assert not row.proven and row.value == pytest.approx(
            pt.regret(found.problem, pt.Linear(), row.thresholds, row.state).value
        )
    assert found.results["linear", "default"].value <= pt.regret_bounds(found.problem, pt.Linear()).upper


@pytest.mark.slow
def test_a_model_that_can_win_is_searched_in_full():
    found = analyze(COUNTS.assign(y=1, n=4), max_step=0.01, predictors=["cell", "marginal"])
    assert found.recommended[0] == "marginal" and found.rule.proven


@pytest.mark.slow
def test_a_search_that_time_cuts_short_is_not_recommended():
    found = analyze(increasing=True, predictors=["cell", "isotonic"], time_limit=0.01)
    assert found.recommended[0] == "cell" and "Time ran out before a full search for isotonic" in found.warnings[0]


@pytest.mark.slow
def test_a_score_and_its_decision_curve():
    found = pt.analyze(SCORES, outcome="y", score="risk", welfare=0.8, predictors="cell")
    content = json.loads(found.to_json())
    curve = {row["threshold"]: row for row in content["decision_curve"]}
    assert list(curve) == [k / 100 for k in range(1, 100)] and 0.2 in content["covariates"][0]["edges"]
    assert (curve[0.2]["score"], curve[0.2]["all"]) == pytest.approx((0.34375, 0.375))
    assert curve[0.4]["score"] == pytest.approx(3 / 8 - 1 / 8 * 0.4 / 0.6)  # a score at the threshold is treated
    assert curve[0.2]["cells_lose_at_most"] == pytest.approx(found.results["cell", "default"].value / 0.8, rel=0.02)
    assert found.results["score as it is", "none"].value == pytest.approx(0.5 * 0.8 + 0.5 * 0.2)
    assert content["score"]["mean"] == pytest.approx([0.05, 0.15, 0.4, 0.8]) and "Mean score" in found.to_html()
    with pytest.warns(pt.AccuracyWarning, match="Check that the units are the same"):
        found.apply(pd.DataFrame({"risk": [15]}))


def test_the_curve_is_finer_for_a_rare_outcome():
    curve = analyze(COUNTS.assign(n=10_000), welfare=0.998).decision_curve
    assert np.isclose(curve["threshold"], 0.0015).any() and curve["threshold"].is_monotonic_increasing


@pytest.mark.parametrize("increasing", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_bound_given_the_data_holds_95_times_in_100(increasing):
    random, held = np.random.default_rng(0), []
    spec = spec_of(pt.Problem(range(3), 0.8, states=pt.States(increasing=increasing), sample=pt.Stratified(60)))
    for _ in range(120):
        risks = np.sort(random.uniform(0.05, 0.35, 3))
        counts = count_cells(COUNTS.assign(y=random.binomial(60, risks), n=60), outcome="y", trials="n", by="x")
        treat = counts.frequencies > 0.2
        loss = np.where(treat, 0.2 - risks, risks - 0.2).clip(0).mean()
        held.append(loss <= given_data(counts, spec, {"chosen": treat}).losses["chosen"])
    assert np.mean(held) >= 0.95


def test_the_bound_given_the_data_against_brute_force():
    found = analyze(increasing=True)
    given, treat = found.given_data, found.cells["treat"].to_numpy()
    risks = np.stack(np.meshgrid(*np.linspace(given["low"], given["high"], 60).T), -1).reshape(-1, 3)
    risks = risks[(np.diff(risks) >= 0).all(1)]
    for name, chosen in {"chosen": treat, "all": True, "none": False}.items():
        worst = (np.where(chosen, 0.2 - risks, risks - 0.2).clip(0) @ found.problem.shares).max()
        assert worst - 1e-9 <= found.loss_given_data[name] <= worst + 2e-3
    assert given["in_doubt"].tolist() == [True, True, False]


@pytest.mark.slow
def test_outcomes_missing_in_any_way_and_shift():
    table = pd.DataFrame({"x": [0, 0, 0, 1, 1], "y": [0, 1, None, 0, 1], "n": [50, 20, 30, 80, 20]})
    found = analyze(table, trials=None, count="n", any_missing=True, shift=0.01)
    assert found.problem.missing.tolist() == [0.3, 0] and found.problem.shares.tolist() == [0.5, 0.5]
    assert not found.warnings and found.rule.proven and found.given_data["high"][0] > 0.55
    assert "may have any risk" in found.to_html()


@pytest.mark.slow
def test_a_model_that_is_nearly_right_wins_and_can_be_refuted():
    table = pd.DataFrame({"x": range(6), "y": [2, 28, 2, 28, 2, 28], "n": 30})
    found = analyze(table, near_logit=0.05, predictors=["cell", "logistic"], draws=4096)
    assert found.recommended[0] == "logit (likelihood)" and "refute --near-logit 0.05" in found.warnings[0]


def links(analysis):
    labels = analysis.cells["label"]
    return {(labels[low], labels[high]) for high, low in spec_of(analysis.problem).convex_set().links.pairs}


@pytest.mark.slow
def test_only_cells_with_an_order_are_linked():
    table = pd.DataFrame({"x": [1, 2, -9, None] * 2, "site": [7] * 4 + [3] * 4, "y": 3, "n": 10})
    options = {"by": ["x", "site"], "own_level": {"x": [-9]}}
    falling = {(f"x: 2, site: {site}", f"x: 1, site: {site}") for site in (3, 7)}
    assert links(analyze(table, decreasing="x", **options)) == falling
    assert links(analyze(table, increasing=True, category="site", **options)) == {pair[::-1] for pair in falling}
    both = analyze(table, increasing=True, decreasing="x", **options)
    assert links(both) == falling | {(f"x: {x}, site: 3", f"x: {x}, site: 7") for x in (1, 2, "not recorded")}
    assert both.cells["n"].tolist() == [10, 10, 10, 10, 20, 20]


def test_merged_values_and_two_columns_of_counts():
    table = pd.DataFrame({"x": [1, 2, 3, 4], "y": [1, 2, 3, 4], "well": [9, 8, 7, 6]})
    counts = count_cells(table, outcome="y", non_events="well", by="x", merge={"x": [3, 2]})
    assert counts.labels == ("x: 1", "x: 3 or 2", "x: 4") and counts.n.tolist() == [10, 20, 10]
    assert counts.events.tolist() == [1, 5, 4]
    with pytest.raises(pt.InputError, match="not next to each other"):
        count_cells(table, outcome="y", non_events="well", by="x", merge={"x": [[1, 3]]})


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    rows = [f"{age},{kind},{int(age > 50)},1" for age in (30, 70) for kind in ("a", "b", "c", "") for _ in range(9)]
    (folder / "data.csv").write_text("\n".join(["age,kind,y,ward", *rows]))
    cells = ["--by=age", "--by=kind", "--bin=age=50", "--merge=kind=a,b", "--own-level=kind", "--keep=ward=1"]
    options = ["--outcome=y", "--welfare=0.5", "--predictors=cell", f"--out={folder}", "--no-cache"]
    assert main(["analyze", str(folder / "data.csv"), *cells, *options]) == 0
    return folder


def applied(capsys, analysis, path, *options):
    capsys.readouterr()
    status, printed = main(["apply", str(analysis), str(path), *options]), capsys.readouterr()
    return list(csv.reader(io.StringIO(printed.out))) if status == 0 else printed.err


def test_apply_keeps_rows_as_typed_and_text_as_text(saved, capsys):
    (path := saved / "new.csv").write_text('id;Age;kind;=note\n007;49,5;B;"=1+1"\n-8;50;;"a, ""b"""\n')
    assert applied(capsys, saved / "analysis.json", path) == [
        ["id", "Age", "kind", "'=note", "treatment"],
        ["007", "49,5", "B", "'=1+1", "A"],
        ["-8", "50", "", 'a, "b"', "B"],
    ]
    assert pd.read_csv(saved / "cells.csv")["kind"].tolist() == ["a or b", "c", "not recorded"] * 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age,kind\n30,a\n30,z\n", "No cell fits line 3: 'kind' is 'z'"),
        ("age,kind\n,a\n", "No cell fits line 2: 'age' is missing"),
        ("age,kind,ward\n30,a,2\n", "line 2: the analysis kept only rows with ward = 1"),
        ("age,kind,treatment\n30,a,x\n", "--column"),
        ("age,sort\n30,a\n", "There is no column 'kind'"),
    ],
)
def test_apply_names_what_it_cannot_do(saved, capsys, text, message):
    (path := saved / "bad.csv").write_text(text)
    assert message in applied(capsys, saved / "analysis.json", path)
    assert "is not an analysis.json" in applied(capsys, path, path)


def test_apply_reads_an_analysis_that_has_only_labels(tmp_path, capsys):
    released = Path(__file__).parents[2] / "release" / "773f2bd" / "analysis.json"
    content = json.loads(released.read_text())
    rows = [[part.split(": ")[1] for part in cell["label"].split(", ")] for cell in content["cells"]]
    pd.DataFrame(rows, columns=content["settings"]["by"]).to_csv(path := tmp_path / "new.csv", index=False)
    assert [row[-1] for row in applied(capsys, released, path)[1:]] == ["AB"[c["treat"]] for c in content["cells"]]
    cells = [
        {"label": f"x: {label}", "treat": label[0] == "4"} for label in ("under 40", "40 to under 50", "50 and over")
    ]
    (old := tmp_path / "old.json").write_text(json.dumps(content | {"cells": cells, "settings": {"by": ["x"]}}))
    path.write_text("x\n39\n40\n50\n")
    assert [row[-1] for row in applied(capsys, old, path)[1:]] == ["A", "B", "A"]


@pytest.mark.parametrize("kind", ["stata", "parquet", "spaces", "copy"])
def test_other_ways_to_save_a_table(kind, tmp_path):
    table = pd.DataFrame({"x": ["low risk", "high", "high"], "z": np.float32([0.7, 0.7, 2]), "y": [0, 1, 1]})
    path = tmp_path / "table"
    if kind == "stata":
        table.astype({"x": "category"}).to_stata(path)
    elif kind == "parquet":
        pytest.importorskip("pyarrow")
        table.to_parquet(path)
    elif kind == "spaces":
        path.write_text('  x   z y\n"low risk" 0.7  0 \n high\t0.7 1\n\nhigh 2 1\n')
    else:
        table[["x", "z", "y", "x"]].to_csv(path, index=False)
    found, clean = (count_cells(each, outcome="y", by=["x", "z"]) for each in (path, table))
    assert found.to_frame().equals(clean.to_frame()) and found.ordered == clean.ordered


def test_values_have_the_digits_that_their_errors_support():
    assert [with_error(0.012345, error) for error in (0, 0.00004, 0.002)] == ["0.0123", "0.01235", "0.012"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"predictors": ["forest"]}, "predictors is 'forest'"),
        ({"time_limit": 0}, "--time-limit is 0"),
        ({"names": ["one"]}, "names is"),
        ({"decreasing": "n"}, "--decreasing names 'n'"),
        ({"decreasing": "x", "category": "x"}, "has no order"),
        ({"by": (), "score": "x", "welfare": [0.5, 0.6]}, "the same for everyone"),
        ({"predictors": "optimal", "shift": 0.1}, "cannot compare with --shift"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(pt.InputError, match=message):
        analyze(**options)
