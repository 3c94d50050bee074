"""`cut_score` and `predthresh cut` on small tables, whose answers can be worked out by hand."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from sklearn.isotonic import IsotonicRegression

import predthresh_jax as pt
from predthresh_jax._app.cli import main


def cut(data, **options):
    return pt.cut_score(data, **{"outcome": "y", "score": "s", "warn": False} | options)


def rows(columns, *groups):
    """Each group is a number of people, and then their values."""
    return pd.DataFrame([group[1:] for group in groups for _ in range(group[0])], columns=columns.split())


@pytest.fixture(scope="module")
def two_kinds():
    events = {1: 50, 2: 150, 3: 350}
    groups = [(n if y else 1000 - n, s, u, y) for s, n in events.items() for u in (0.9, 0.7) for y in (0, 1)]
    return rows("s u y", *groups)


@pytest.fixture(scope="module")
def claims():
    """A check costs 30, and saves the amount if the claim is false."""
    random = np.random.default_rng(0)
    data = pd.DataFrame({"s": random.uniform(0, 1, 2000).round(3), "amount": random.lognormal(5, 1, 2000).round()})
    return data.assign(y=random.binomial(1, 0.5 * data["s"] ** 2))


CHECKING = [0, "-amount", -30, -30]


def test_each_welfare_gets_its_own_cut(two_kinds):
    found = cut(two_kinds, welfare="u")
    assert found.cuts[["break_even", "threshold"]].to_numpy().tolist() == [[0.1, 2], [0.3, 3]]
    assert found.threshold is None
    assert found.gain == pytest.approx((0.05 + 0.25 + 0.05) / 6)
    assert found.to_dict()["one_for_all"]["gain"] == pytest.approx(0.05)
    assert found.warnings == ()
    new = pd.DataFrame({"s": [2, 2, 2, 1], "u": [0.9, 0.7, 0.86, 0.99]})
    assert found.apply(new)["treatment"].tolist() == ["B", "A", "B", "B"]


def test_the_result_has_its_regret():
    data = pd.DataFrame({"points": [1, 2, 3], "ill": [5, 15, 35], "people": 100})
    found = pt.cut_score(data, outcome="ill", trials="people", score="points", welfare=0.9)
    assert 0 < found.regret.value < found.regret.upper <= 0.5 / np.sqrt(300)
    assert (found.regret.status, found.regret.upper_status) == ("simulated lower bound", "proven")
    assert found.regret._asdict() == found.to_dict()["regret"]


def test_cases_and_controls_are_weighed_to_the_prevalence():
    data = rows("s y", (10, 1, 1), (30, 2, 1), (60, 3, 1), (60, 1, 0), (30, 2, 0), (10, 3, 0))
    found = cut(data, welfare=0.9, prevalence=0.05)
    assert (found.threshold, found.gain) == (3, pytest.approx(0.0175))
    assert found.to_dict()["positive_predictive_value"] == pytest.approx(0.03 / (0.03 + 0.095))
    assert "random sample of different people, with complete follow-up" in " ".join(
        repr(cut(data, welfare=0.9)).split()
    )


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_weights_change_the_risks_and_add_no_people(unit):
    data = rows("s y w", (20, 1, 1, unit), (20, 1, 0, 9 * unit), (20, 2, 1, unit), (20, 2, 0, unit))
    found = cut(data, welfare=0.8, weights="w")
    assert found.threshold == 2
    assert found.risk_curve["risk"].tolist() == pytest.approx([0.1, 0.5])
    assert found.to_dict()["people"] == 80
    assert found.to_dict()["effective_people"] == pytest.approx(240**2 / (60 + 20 * 81))
    assert found.to_dict()["regret"]["upper"] > 0.4 / np.sqrt(80)


def test_those_who_stay_stand_for_those_who_left():
    data = rows("s y t", (20, 1, 1, 1), (60, 1, 0, 2), (20, 1, 0, 5))
    found = cut(data, welfare=0.7, time="t", horizon=5)
    assert found.risk_curve["risk"].tolist() == pytest.approx([0.2])
    assert found.threshold == np.inf


@pytest.mark.parametrize("horizon", [3, 4.5, 8])
def test_the_risk_by_the_horizon_is_kaplan_and_meiers_with_tied_times(horizon):
    random = np.random.default_rng(1)
    data = pd.DataFrame({"s": 1, "t": random.integers(1, 11, 300), "y": random.integers(0, 2, 300)})
    hazards = [((data["t"] == t) & (data["y"] == 1)).sum() / (data["t"] >= t).sum() for t in range(1, int(horizon) + 1)]
    found = cut(data, welfare=0.7, time="t", horizon=horizon)
    assert found.risk_curve["risk"].item() == pytest.approx(1 - np.prod(1 - np.array(hazards)))


def test_repeated_rows_of_a_person_gain_nothing_from_noise():
    random = np.random.default_rng(0)
    noise = [f"x{number}" for number in range(20)]
    people = pd.DataFrame(random.normal(size=(100, 20)), columns=noise).assign(y=[0, 1] * 50, who=range(100))
    data = people.loc[people.index.repeat(10)]
    options = {"score": None, "fit": noise, "welfare": 0.5}
    assert any("--id" in warning for warning in cut(data, **options).warnings)
    found = cut(data, id="who", **options)
    assert found.gain < found.to_dict()["regret"]["upper"]
    assert found.to_dict()["effective_people"] == pytest.approx(100)
    assert any("order the risks" in warning for warning in found.warnings)


def test_copies_of_a_person_change_no_range(claims):
    people = claims.assign(who=range(len(claims)))
    once, often = cut(people, welfare=0.8), cut(pd.concat([people] * 4), welfare=0.8, id="who")
    pd.testing.assert_frame_equal(once.cuts, often.cuts)
    pd.testing.assert_frame_equal(once.risk_curve, often.risk_curve)


@pytest.mark.parametrize("seed", range(12))
def test_one_welfare_gives_the_cut_of_analyze(seed):
    random = np.random.default_rng(seed)
    scores = random.uniform(0, 1, [40, 400][seed % 2]).round(1 + seed % 3)
    falls = seed % 4 == 3
    data = pd.DataFrame({"s": -scores if falls else scores, "y": random.binomial(1, scores)})
    options = {"welfare": [0.5, 0.75, 0.9][seed % 3], "capacity": [None, 0.3, 0.1][seed // 4]}
    theirs = pt.analyze(data, outcome="y", score="s", warn=False, decreasing=["s"] * falls, **options).cut
    found = cut(data, decreasing=falls, **options)
    assert (found.threshold, found.gain) == (theirs["threshold"], pytest.approx(theirs["gain"]))


def test_with_many_stakes_each_person_has_their_own_break_even(claims):
    found = cut(claims, payoffs=CHECKING)
    risks = IsotonicRegression().fit_transform(claims["s"], claims["y"])
    is_checked = found.apply(claims)["treatment"] == "B"
    assert found.cuts.empty
    assert is_checked.tolist() == (risks * claims["amount"] > 30 + 1e-9).tolist()
    assert found.gain == pytest.approx((is_checked * (claims["y"] * claims["amount"] - 30)).mean())
    assert (claims["amount"] < 30).any()
    too_small = pd.DataFrame({"s": [1, None], "amount": [29, 5]})
    assert found.apply(too_small)["treatment"].tolist() == ["A", "A"]


def test_a_capacity_goes_to_those_who_gain_most(claims):
    gains = IsotonicRegression().fit_transform(claims["s"], claims["y"]) * claims["amount"] - 30
    most = -linprog(-gains, A_ub=np.ones((1, len(gains))), b_ub=[200], bounds=(0, 1)).fun
    is_checked = cut(claims, payoffs=CHECKING, capacity=0.1).apply(claims)["treatment"] == "B"
    assert is_checked.sum() <= 200
    assert gains[is_checked].sum() == pytest.approx(most, rel=0.003)


def test_it_warns_when_risk_differs_with_the_stakes(claims):
    is_large = claims["amount"] > 150
    risks = 0.4 * claims["s"] + 0.2 * is_large
    data = claims.assign(y=np.random.default_rng(2).binomial(1, risks))
    (warning,) = cut(data, payoffs=CHECKING).warnings
    assert "risk differs with 'amount'" in warning
    assert "--fit" in warning
    assert cut(claims, payoffs=CHECKING).warnings == ()


def test_a_cut_in_use_is_judged(two_kinds):
    def judged(threshold, welfare):
        return cut(two_kinds, welfare=welfare, threshold=threshold).to_dict()["in_use"]

    found = judged(3, 0.9)
    expected = {
        "gain": 0.25 / 3,
        "sensitivity": 350 / 550,
        "specificity": 1800 / 2450,
        "positive_predictive_value": 0.35,
        "negative_predictive_value": 0.9,
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected)
    assert found["is_ruled_out"]
    assert not judged(1.5, 0.9)["is_ruled_out"]
    assert judged(2, "u")["is_ruled_out"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"welfare": 0.8, "weights": "negative"}, "--weights 'negative' must not be negative"),
        ({"welfare": 80}, "from 0 to 1. If that is a percentage"),
        ({"welfare": "percent"}, "'percent' has '80'"),
        ({"welfare": 0.8, "time": "t", "horizon": 9}, "longest follow-up in 't' is 4"),
        ({"welfare": 0.8, "time": "t"}, "--time and --horizon go together"),
        ({"welfare": 0.8, "prevalence": 0.1, "keep": "y=1"}, "no controls"),
        ({"welfare": 0.8, "prevalence": 5}, "write 0.05"),
        ({"welfare": 0.8, "prevalence": 0.1, "time": "t", "horizon": 2}, "does not go with --time"),
        ({"payoffs": [0, 0, -1, "-t"]}, "B is better for no one"),
        ({"payoffs": [0, "-t", -3.5, -3.5], "weights": "zero_last"}, "B is better for no one"),
        ({"payoffs": [0, 1, 0.5, 0.5]}, "the other way round"),
        ({"welfare": "y"}, "names the outcome"),
        ({"welfare": "age"}, "'age'"),
        ({}, "either --welfare or --payoffs"),
        ({"welfare": 0.8, "wieghts": "t"}, "no argument 'wieghts'"),
        ({"welfare": 0.8, "threshold": "high"}, "--threshold is 'high'"),
    ],
)
def test_bad_values_name_their_cause(options, cause):
    data = pd.DataFrame({"s": [1, 2, 3, 4], "y": [0, 1, 0, 1], "t": [1, 2, 3, 4], "negative": [1, 1, -1, 1]})
    with pytest.raises(pt.InputError, match=cause):
        cut(data.assign(percent=80, zero_last=[1, 1, 1, 0]), **options)


def run(capsys, *arguments):
    status = main([str(argument) for argument in arguments])
    return status, *capsys.readouterr()


@pytest.mark.parametrize("score", [["--score", "s"], ["--fit", "s,amount"]])
def test_the_saved_rule_treats_as_the_result_does(claims, score, tmp_path, capsys):
    path = tmp_path / "claims.csv"
    claims.to_csv(path, index=False)
    status, text, _ = run(capsys, "cut", path, "--outcome", "y", *score, "--payoffs", *CHECKING, "--out", tmp_path)
    assert status == 0
    assert "best single cut" in " ".join(text.split())
    saved = json.loads((tmp_path / "cut.json").read_text())
    assert (saved["format"], saved["format_version"]) == ("predthresh_jax cut", 1)
    applied = run(capsys, "apply", tmp_path / "cut.json", path)[1]
    expected = cut(claims, payoffs=CHECKING, **({"score": None, "fit": ["s", "amount"]} if "--fit" in score else {}))
    assert [line[-1] for line in applied.split()[1:]] == expected.apply(claims)["treatment"].tolist()

    (tmp_path / "cut.json").write_text(json.dumps(saved | {"format_version": 2}))
    status, _, error = run(capsys, "apply", tmp_path / "cut.json", path)
    assert status == 2
    assert "version" in error


def test_the_report_keeps_text_as_text(two_kinds):
    name = "<b>$\\frac$"
    page = cut(two_kinds.rename(columns={"s": name, "u": "<i>"}), score=name, welfare="<i>", threshold=2).to_html()
    assert "<i>" not in page
    assert "&lt;i&gt; 0.9" in page
    assert page.count("<img") == 3


@pytest.mark.slow
def test_the_command_loads_no_jax(claims, tmp_path):
    claims.to_csv(tmp_path / "claims.csv", index=False)
    arguments = ["cut", "claims.csv", "--outcome", "y", "--score", "s", "--welfare", "0.8", "--out", "."]
    program = f"import sys; from predthresh_jax._app.cli import main; main({arguments}); sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True).returncode == 0
    assert (tmp_path / "report.html").exists()


@pytest.mark.slow
def test_analyze_compares_no_rules_on_cells_until_they_are_read(claims, monkeypatch):
    from predthresh_jax._app.analysis.choosing import choice

    calls = []
    look = choice.first_round
    monkeypatch.setattr(choice, "first_round", lambda *given: calls.append(1) or look(*given))
    found = pt.analyze(claims, outcome="y", score="s", welfare=0.8)
    assert "Choose B" in repr(found)
    assert len(found.apply(claims)) == len(claims)
    assert not calls
    assert len(found.comparison) > 1
    assert len(calls) == 1
