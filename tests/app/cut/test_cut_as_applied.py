"""What `cut` prints is what `apply` does, for the rows of the data and for new people in their gaps."""

import io
import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import predthresh_jax as pt
from predthresh_jax._app.cli import main

STAKES = [
    {"welfare": 0.7},
    {"welfare": "u"},
    {"payoffs": [0, "-amount", -30, -30]},
    {"payoffs": [0, "-loss", *["-cost"] * 2]},
]
SCORES = [{"score": "x"}, {"score": "points", "decreasing": True}, {"fit": ["x"]}, {"fit": ["x", "site"]}]
SAMPLES = [
    {},
    {"weights": "w"},
    {"prevalence": 0.25},
    {"id": "who"},
    {"outcome": "sometimes", "drop_missing": True, "weights": "w"},
    {"outcome": "end", "time": "t", "horizon": 5, "competing": 2},
    {"outcome": "end", "time": "t", "horizon": 5, "competing": 2, "weights": "w"},
]


def people(random, rows=300):
    """Those with high scores leave sooner, and more often lack an outcome."""
    x = random.normal(size=rows).round(random.choice([0, 2, 9]))
    y = random.binomial(1, expit(2 * x))
    t = random.uniform(0, 10, rows) / (1 + (x > 0))
    cost = random.integers(1, 50, rows)
    columns = {
        "x": x,
        "points": -x,
        "site": random.choice(list("abc"), rows),
        "u": random.choice([0.5, 0.7, 0.9], rows),
        "amount": random.lognormal(4.5, 1, rows).round(),
        "cost": cost,
        "loss": 4 * cost,
        "w": random.integers(1, 10, rows),
        "who": np.arange(rows) // 2,
        "y": y,
        "sometimes": np.where(random.random(rows) < expit(x - 1), np.nan, y),
        "t": t,
        "end": np.where(y, 1, 2) * (random.random(rows) < 0.6),
    }
    return pd.DataFrame(columns)


def applied_by_the_command(found, data, folder, capsys):
    (folder / "cut.json").write_text(found.to_json())
    data.to_csv(folder / "rows.csv", index=False)
    assert main(["apply", str(folder / "cut.json"), str(folder / "rows.csv")]) == 0
    return pd.read_csv(io.StringIO(capsys.readouterr().out))["treatment"] == "B"


@pytest.mark.parametrize("seed", [*range(7), *(pytest.param(n, marks=pytest.mark.slow) for n in range(7, 168))])
def test_the_saved_rule_treats_the_printed_share(seed, tmp_path, capsys):
    random = np.random.default_rng([33, seed])
    data = people(random)
    capacity = random.choice([0.05, 0.2, 0.45, 1])
    options = {"outcome": "y"} | SAMPLES[seed % 7] | SCORES[seed % 4] | STAKES[(seed // 4 + seed // 28) % 4]
    found = pt.cut_score(data, capacity=capacity, warn=False, **options)
    is_treated = applied_by_the_command(found, data, tmp_path, capsys)

    weights = data["w"] if "weights" in options else None
    if "prevalence" in options:
        weights = np.where(data["y"], 0.25 / data["y"].sum(), 0.75 / (1 - data["y"]).sum())
    share = np.average(is_treated, weights=weights)
    assert json.loads((tmp_path / "cut.json").read_text())["treated"] == pytest.approx(share, abs=1e-12)
    assert share <= capacity + 1e-9
    assert not share or f" {share:.1%}" in repr(found)
    if found.threshold is not None and "score" in options:
        assert (
            is_treated.tolist() == ((data[options["score"]] >= found.threshold) != ("decreasing" in options)).tolist()
        )


@pytest.mark.parametrize("seed", range(6))
def test_a_weighted_fit_saves_no_risk_above_1(seed, tmp_path, capsys):
    random = np.random.default_rng(seed)
    x = random.normal(size=500).round(2)
    data = pd.DataFrame({"x": x, "y": random.binomial(1, expit(2 * x)), "w": random.integers(1, 10, 500)})
    found = pt.cut_score(data, outcome="y", fit="x", weights="w", welfare=0.7)
    assert applied_by_the_command(found, data, tmp_path, capsys).any()
    assert max(found.to_dict()["rule"]["curve"]["risks"]) <= 1


@pytest.mark.parametrize("score", [{"score": "x"}, {"fit": "x"}])
def test_the_capacity_of_an_analysis_counts_those_with_no_outcome(score):
    data = people(np.random.default_rng(1))
    found = pt.analyze(data, outcome="sometimes", drop_missing=True, welfare=0.7, capacity=0.3, warn=False, **score)
    assert 0 < found.cut["treated"] == (found.apply(data)["treatment"] == "B").sum() <= 90


GAP = pd.DataFrame(
    {
        "sick": ["no"] * 4 + ["yes"] * 4,
        "age": [8, 8, 16, 16] * 2,
        "y": [0, 1] * 4,
        "n": [900, 100, 930, 70, 60, 140, 75, 125],
    }
)
OLDER = pd.DataFrame({"sick": ["yes", "no"], "age": [17, 7]})


@pytest.mark.parametrize("call", [pt.cut_score, pt.analyze])
def test_in_a_gap_a_fitted_risk_is_cut_at_break_even(call):
    found = call(GAP, outcome="y", count="n", fit=["sick", "age"], welfare=0.7)
    assert found.apply(OLDER)["treatment"].tolist() == ["B", "A"]
    assert "from a fitted risk of 0.3," in repr(found)


def test_each_break_even_has_its_own_place_in_a_gap():
    data = pd.concat([GAP.assign(u=welfare) for welfare in (0.745, 0.5)])
    found = pt.cut_score(data, outcome="y", count="n", fit=["sick", "age"], welfare="u")
    assert found.cuts["threshold"].tolist() == [0.255, 0.5]
    new = pd.DataFrame({"sick": "yes", "age": 30, "u": [0.745, 0.6, 0.45]})  # a fitted risk of about 47%
    assert found.apply(new)["treatment"].tolist() == ["B", "B", "A"]


def test_so_does_a_classifiers_probability():
    rows = GAP.loc[GAP.index.repeat(GAP["n"])]
    rule = pt.ThresholdClassifier(LogisticRegression(), 0.7).fit(np.c_[rows["sick"] == "yes", rows["age"]], rows["y"])
    assert rule.threshold_ == 0.3
    assert rule.predict([[1, 17], [0, 7]]).tolist() == [1, 0]


@pytest.mark.parametrize("call", [pt.cut_score, pt.analyze])
def test_a_wide_gap_in_a_given_score_is_named(call):
    def on_gaps(scores):
        found = call(GAP.assign(s=np.repeat(scores, 2)), outcome="y", count="n", score="s", welfare=0.7, warn=False)
        return [warning for warning in found.warnings if "gap" in warning]

    assert "between 0.1 and 0.62" in on_gaps([0.1, 0.07, 0.7, 0.62])[0]
    assert on_gaps([0.2, 0.1, 0.4, 0.3]) == on_gaps([1, 1, 2, 2]) == []


@pytest.mark.parametrize("seed", range(15))
def test_rounding_of_weights_does_not_move_a_classifiers_cut(seed):
    random = np.random.default_rng(seed)
    x = random.normal(size=(600, 1))
    y = random.binomial(1, expit(2 * x[:, 0]))
    weights = random.uniform(0.5, 1.5, 600)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        rule = pt.ThresholdClassifier(LogisticRegression(), 0.8, capacity=0.3).fit(x, y, sample_weight=weights)
    scores = rule.estimator_.predict_proba(x)[:, 1]
    order = np.argsort(-scores)
    fits = np.zeros(600, bool)
    fits[order] = weights[order].cumsum() <= 0.3 * weights.sum()
    assert rule.threshold_ == pytest.approx(scores[fits].min(), abs=0.02)
    assert not (rule.predict(x) > fits).any()


@pytest.mark.parametrize("has_old_files", [True, False])
def test_a_failed_save_changes_no_file(has_old_files, tmp_path):
    found = pt.cut_score(GAP, outcome="y", count="n", score="age", welfare=0.7, warn=False)
    (tmp_path / "report.html").mkdir()
    if has_old_files:
        (tmp_path / "cut.json").write_text("old")
    with pytest.raises(OSError, match=r"report\.html'$"):
        found.save(tmp_path)
    files = {path.name: path.read_text() for path in tmp_path.iterdir() if path.is_file()}
    assert files == ({"cut.json": "old"} if has_old_files else {})
