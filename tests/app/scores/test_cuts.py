"""The best cut of a score, against brute force and against known risks."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.special import expit
from scipy.stats import binom
from sklearn.metrics import roc_auc_score

import predthresh_jax as pt
from predthresh_jax._app.cli import main
from predthresh_jax._app.scores import doubts
from predthresh_jax._app.scores.cuts import Cuts
from predthresh_jax._app.scores.tally import Tally, evidence_of_more

GROUPS = pd.DataFrame({"p": [0.3, 0.6, 0.9], "y": [20, 80, 180], "n": [2000, 2000, 300]})
DCURVES = Path(__file__).parents[4] / "shared" / "data" / "dcurves_binary.csv"
QUICK = {"predictors": "marginal", "warn": False, "draws": 256}


def of_groups(data=GROUPS, **options):
    return pt.analyze(data, **{"outcome": "y", "trials": "n", "score": "p", "welfare": 0.8} | QUICK | options)


def tally_of(scores, events):
    return Tally.of(np.asarray(scores, float), np.ones(len(scores)), 1.0 * np.asarray(events))


@pytest.mark.parametrize("rises", [True, False])
@pytest.mark.parametrize("capacity", [1.0, 0.3])
def test_the_best_cut_against_every_cut(rises, capacity):
    random = np.random.default_rng(0)
    for _ in range(200):
        scores, events = random.normal(size=20).round(1) * 1234.567, random.random(20) < 0.3
        cuts = Cuts(tally_of(scores, events), 0.2, rises, capacity)
        signed = scores if rises else -scores
        sets = [signed >= value for value in [np.inf, *np.unique(signed)[::-1]]]
        gains = [(5 * events - 1) @ each if each.sum() <= round(20 * capacity) else -99 for each in sets]
        assert cuts.treats(scores).tolist() == sets[np.argmax(gains)].tolist()


def test_the_auc_is_scikit_learns():
    random = np.random.default_rng(0)
    scores, events = random.integers(0, 9, 300), random.random(300) < 0.4
    assert tally_of(scores, events).auc == pytest.approx(roc_auc_score(events, scores))


def test_the_evidence_is_a_bayes_factor():
    factor = quad(lambda risk: binom.pmf(9, 20, risk) / binom.pmf(9, 20, 0.2) / 0.8, 0.2, 1)[0]
    assert evidence_of_more(np.array([9.0]), np.array([20.0]), 0.2)[0] == pytest.approx(np.log(factor))


@pytest.mark.parametrize("step", [0.002, 0.05, 0.15])
def test_the_plausible_cuts_hold_the_true_one(step):
    random, scores = np.random.default_rng(1), np.arange(600)
    risks = 0.2 + step * np.sign(scores - 399.5)
    found = [Cuts(tally_of(scores, random.random(600) < risks), 0.2).plausible for _ in range(300)]
    assert np.mean([first <= 200 <= last for first, last in found]) >= 0.95
    assert step < 0.1 or np.median(np.ptp(found, axis=1)) < 150


def test_sound_scores_seldom_bring_a_warning_and_unsound_ones_do():
    random, risks = np.random.default_rng(2), np.linspace(0.01, 0.4, 1000)
    sound = [tally_of(risks, random.random(1000) < risks) for _ in range(200)]
    assert sum(bool(doubts.on_the_order(each, True) + doubts.on_fitting(each)) for each in sound) <= 2
    assert "the other way" in doubts.on_the_order(sound[0], False)[0]
    assert "cannot tell" in doubts.on_the_order(tally_of(risks, np.arange(1000) % 5 == 2), True)[0]
    dip = np.where(np.abs(risks - 0.25) < 0.05, 0.0, 2 * risks)
    assert "more than chance" in doubts.on_the_order(tally_of(risks, random.random(1000) < dip), True)[0]


@pytest.mark.slow
def test_a_badly_scaled_score_is_cut_where_it_gains(tmp_path, capsys):
    found = of_groups(names=["approve", "<b>decline"])
    assert str(found).startswith("Choose B (<b>decline) from a score of 0.9, and otherwise A (approve).")
    assert found.cut["gain"] == pytest.approx(120 / 4300) and found.cut["break_even_is_plausible"] is False
    assert found.cells["treat"].tolist() == [False, False, True] and "must not have been fitted" in str(found)
    assert 0.4 < found.rule.upper * 4300**0.5 < 0.43 and "<b>" not in found.to_html()
    found.save(tmp_path)
    (tmp_path / "new.csv").write_text("p\n0.1\n0.89\n0.9\n?\n")
    assert main(["apply", str(tmp_path / "analysis.json"), str(tmp_path / "new.csv"), "--otherwise", "B"]) == 0
    printed = capsys.readouterr()
    assert printed.out.split() == ["p,treatment", "0.1,A", "0.89,A", "0.9,B", "?,B"] and "1 row fit no" in printed.err


@pytest.mark.slow
def test_the_worst_case_is_that_of_the_rule():
    """With three values the cells are the values, so the state can be simulated as it is."""
    found, random = of_groups(draws=4000), np.random.default_rng(0)
    people, gains = GROUPS["n"].to_numpy(), GROUPS["n"].to_numpy() * (found.rule.state - 0.2) / 4300
    tallies = (Tally(GROUPS["p"].to_numpy(), people, random.binomial(people, found.rule.state)) for _ in range(4000))
    losses = [gains.clip(0).sum() - gains @ Cuts(tally, 0.2).treats(tally.values) for tally in tallies]
    assert np.mean(losses) == pytest.approx(found.rule.value, abs=6 * found.rule.std_error)
    again = pt.regret(found.problem, found.rule.predictor, found.rule.thresholds, found.rule.state)
    assert again.value == pytest.approx(found.rule.value, abs=6 * found.rule.std_error)


@pytest.mark.parametrize("said", [True, False])
def test_points_that_fall_with_risk(said):
    found = of_groups(GROUPS.assign(p=[750, 650, 550]), decreasing=["p"] * said)
    assert "Choose B below a score of 650" in str(found) and bool(found.warnings) != said
    assert found.apply(pd.DataFrame({"p": [300, 649, 650, 900]}))["treatment"].tolist() == [*"BBAA"]
    assert found.rule.state[0] >= found.rule.state[-1] and "score as it is" not in set(found.comparison["predictor"])


@pytest.mark.slow
def test_capacity():
    found = of_groups(welfare=0.98, capacity=0.5)
    assert found.cut["threshold"] == 0.9 and "Without the capacity of 50%, B would be from a score of 0.6" in str(found)
    assert found.rule.value < found.rule.upper < 0.26 * 300**0.5 / 4300
    nobody = of_groups(capacity=0.01)
    assert (
        "for no one" in str(nobody) and nobody.rule.value == 0 and json.loads(nobody.to_json())["cut"]["treated"] == 0
    )
    assert "data:image" in nobody.to_html()


@pytest.mark.slow
def test_a_cell_with_both_sides_is_not_called_settled():
    found = of_groups(bins={"p": [0.5]})
    assert found.cut is None and "'p: 0.5 and over', the people's own scores" in found.warnings[0]
    assert "settled in every" not in str(found) and ">mixed<" in found.to_html()


@pytest.mark.slow
def test_a_forests_own_scores_look_fitted():
    from sklearn.ensemble import RandomForestClassifier

    random = np.random.default_rng(0)
    x, y = random.normal(size=(1000, 3)), random.random(1000) < 0.1
    scores = RandomForestClassifier(30, random_state=0).fit(x, y).predict_proba(x)[:, 1]
    found = pt.analyze(pd.DataFrame({"p": scores, "y": y}), outcome="y", score="p", welfare=0.8, **QUICK)
    assert "looks fitted to these very rows" in found.warnings[0] and "only if the score was not fitted" in str(found)


@pytest.mark.slow
@pytest.mark.skipif(not DCURVES.exists(), reason="needs outside data")
def test_a_published_marker():
    found = pt.analyze(DCURVES, outcome="cancer", score="cancerpredmarker", welfare=0.9, **QUICK)
    assert (found.cut["threshold"], found.cut["treated"]) == (0.15499, 205) and not found.warnings
    assert found.cut["net_benefit"] == pytest.approx(0.09111, abs=5e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"capacity": 10}, "If 10 is a percentage, write 0.1"),
        ({"capacity": 0}, "above 0"),
        ({"capacity": [0.1, 0.2]}, "one number"),
        ({"capacity": 0.1, "bins": {"p": [0.5]}}, "does not go with --bin"),
        ({"capacity": 0.1, "score": None, "by": "p"}, "needs --score or --fit"),
        ({"data": GROUPS.assign(p=0.4)}, "is constant"),
        ({"data": GROUPS.assign(p=["1", "2", "high"])}, "must hold numbers"),
        ({"score": None, "fit": ["p", "Y"]}, "names the outcome"),
        ({"fit": "p"}, "does not go with --score"),
        ({"score": None, "fit": "p", "any_missing": True}, "does not go with --any-missing"),
        ({"score": None, "fit": "p", "data": GROUPS.assign(p=1)}, "Every --fit column is constant"),
        ({"score": None, "fit": "p", "data": GROUPS.assign(y=1)}, "needs 5 people with the event"),
    ],
)
def test_bad_values_name_their_cause(options, message):
    with pytest.raises(pt.InputError, match=message):
        of_groups(**options)


def people(count, seed):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"age": random.uniform(20, 90, count), "income": random.lognormal(10, 0.5, count)})
    frame["site"] = random.choice(["north", "south", "west"], count)
    log_odds = -2.6 + 0.04 * (frame["age"] - 55) - 3e-5 * (frame["income"] - 25_000) + 0.8 * (frame["site"] == "west")
    risks = expit(log_odds.to_numpy())
    return frame.assign(score=expit(0.4 * log_odds + 2), y=random.random(count) < risks), risks


def part_of_possible_gain(treat, risks):
    return (risks - 0.15) @ treat / (risks - 0.15).clip(0).sum()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"score": "score"}, {"fit": ["age", "income", "site"]}], ids=["score", "fit"])
def test_new_people_keep_the_gain(options):
    (data, _), (new, risks) = people(10_000, 0), people(100_000, 1)
    found = pt.analyze(data, outcome="y", welfare=0.85, **options, **QUICK)
    assert part_of_possible_gain(found.apply(new)["treatment"] == "B", risks) >= 0.95
    assert ("approximate" in str(found)) == ("fit" in options)


@pytest.mark.slow
def test_a_fitted_score_is_stored_as_plain_coefficients(tmp_path, capsys):
    data, new = people(3000, 2)[0], people(300, 3)[0]
    data.loc[:200, "income"] = new.loc[:20, "income"] = np.nan
    options = {"fit": ["age", "income", "site"], "own_level": {"income": []}}
    found = pt.analyze(data, outcome="y", welfare=0.85, **options, **QUICK)
    content = json.loads(found.save(tmp_path)[1].read_text())
    age, income, site = content["fit"]["terms"]
    by_site = dict(zip(site["labels"], site["coefficients"], strict=True))
    log_odds = content["fit"]["intercept"] + age["coefficient"] * new["age"] + new["site"].map(by_site)
    log_odds += (income["coefficient"] * new["income"]).fillna(income["if_missing"])
    expected = np.where(expit(log_odds) >= content["cut"]["threshold"], "B", "A")
    assert content["format_version"] == 2 and age["coefficient"] == pytest.approx(0.04, abs=0.012)

    new.loc[5, "site"], expected[5] = "east", "A"
    new.to_csv(tmp_path / "new.csv", index=False)
    command = ["apply", str(tmp_path / "analysis.json"), str(tmp_path / "new.csv")]
    assert main(command) == 2 and "'site' is 'east'" in capsys.readouterr().err
    assert main([*command, "--otherwise", "A"]) == 0
    assert [line[-1] for line in capsys.readouterr().out.splitlines()[1:]] == expected.tolist()


@pytest.mark.slow
def test_the_fit_is_out_of_fold():
    """Eighty columns of noise separate their own rows well."""
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.normal(size=(200, 80))).add_prefix("x")
    found = pt.analyze(data.assign(y=random.random(200) < 0.3), outcome="y", fit=list(data), welfare=0.7, **QUICK)
    assert found.cut["auc"] < 0.6 and "seems not to order" in found.warnings[0]


def test_rows_of_counts_are_fitted_as_their_people():
    found = of_groups(score=None, fit="p", category="p")
    risks = [0.01, 0.04, 0.6]
    fit = json.loads(found.to_json())["fit"]
    assert expit(fit["intercept"] + np.array(fit["terms"][0]["coefficients"])) == pytest.approx(risks, abs=0.01)
    assert found.apply(GROUPS)["treatment"].tolist() == [*"AAB"] and found.cells["n"].sum() == 4300


@pytest.mark.slow
@pytest.mark.parametrize(
    ("people", "events", "capacity", "expected"),
    [
        ([100, 100, 100], [5, 25, 80], None, "ABB"),
        ([1200, 801], [60, 403], 0.25, "AA"),
        ([900, 801, 200], [60, 403, 180], 0.25, "AAB"),
    ],
)
def test_a_fitted_score_treats_those_whom_it_counts(people, events, capacity, expected):
    data = pd.DataFrame({"grade": list("abc")[: len(people)], "n": people, "y": events})
    found = of_groups(data, score=None, fit="grade", capacity=capacity)
    treatments = found.apply(data)["treatment"]
    assert "".join(treatments) == expected and found.cut["treated"] == data.n[treatments == "B"].sum()


@pytest.mark.slow
def test_a_score_just_below_zero_is_not_taken_for_a_rounded_risk():
    data = pd.DataFrame({"p": [-2, -5e-7, 0, 3], "y": [20, 300, 400, 600], "n": 1000})
    assert "".join(of_groups(data).apply(data)["treatment"]) == "ABBB"


def test_the_rule_of_a_score_that_is_found_to_fall_is_its_cut():
    found = of_groups(pd.DataFrame({"p": [0.1, 0.3, 0.5, 0.7], "y": [600, 400, 100, 20], "n": 1000}))
    risks = pt.predict(found.problem, found.rule.predictor, found.cells["events"] / found.cells["n"])
    assert (risks > 0.2).tolist() == found.cells["treat"].tolist() == [True, True, False]


def test_an_id_is_not_fitted_as_categories_unasked():
    data = pd.DataFrame({"id": [f"p{number}" for number in range(200)], "y": np.arange(200) % 2})
    with pytest.raises(pt.InputError, match="200 different texts"):
        pt.analyze(data, outcome="y", fit="id", welfare=0.5)
