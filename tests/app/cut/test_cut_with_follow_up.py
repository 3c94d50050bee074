"""`cut` on data in which people leave, or die before they can have the event."""

import io

import numpy as np
import pandas as pd
import pytest

import predthresh_jax as pt
from predthresh_jax._app.cli import main

DEATHS = "s,t,e,n 1,6,0,45 1,1,2,50 1,2,1,5 2,1,2,50 2,2,1,15 2,6,0,35"
NO_TIMES = "s,t,e,n 1,,0,95 1,2,1,5 2,,0,60 2,2,1,30 2,6,1,10"


def table(text):
    return pd.read_csv(io.StringIO(text.replace(" ", "\n")))


def cut(data, **options):
    usual = {"outcome": "e", "score": "s", "time": "t", "horizon": 5, "welfare": 0.8, "warn": False}
    if isinstance(data, str):
        data, usual = table(data), usual | {"count": "n"}
    return pt.cut_score(data, **usual | options)


def warned(found, words):
    return any(words in warning for warning in found.warnings)


def test_those_who_die_first_are_without_the_event():
    found = cut(DEATHS, competing=2)
    assert found.risk_curve["risk"].tolist() == pytest.approx([0.05, 0.15])
    assert found.threshold == np.inf
    judged = cut(DEATHS, competing=2, threshold=2).to_dict()
    assert judged["in_use"]["gain"] == pytest.approx(-0.025)
    assert (judged["events"], judged["competing_events"], judged["censored"]) == (20, 100, 0)
    assert "Of 200 people, 20 had the event (e = 1) by time 5, 100 had a competing event" in repr(found)


def test_a_third_outcome_is_sent_to_competing_and_not_to_keep():
    with pytest.raises(pt.InputError, match="--competing") as refusal:
        cut(DEATHS)
    assert "--keep" not in str(refusal.value)
    assert warned(cut(DEATHS, keep="e!=2"), "--competing")


def test_the_flag_takes_several_words(tmp_path, capsys):
    data = table(DEATHS).assign(e=["well", "Died", "ill", "transplant", "ill", "well"])
    data.to_csv(tmp_path / "data.csv", index=False)
    options = "--outcome e --event ill --score s --time t --horizon 5 --count n --welfare 0.9"
    assert main(["cut", str(tmp_path / "data.csv"), *f"{options} --competing died --competing transplant".split()]) == 0
    assert "Choose B from a score of 2" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"competing": 3}, "--competing names '3', which is not a value"),
        ({"competing": [1, 2]}, "the event itself"),
        ({"competing": 2, "event": 2}, "the event itself|--event is"),
        ({"competing": 1}, "Say which is the event"),
        ({"competing": 2, "time": None, "horizon": None}, "--competing needs --time"),
        ({"competing": 2, "count": None, "trials": "n"}, "--competing does not go with --trials"),
    ],
)
def test_competing_outcomes_that_make_no_sense_are_refused(options, cause):
    with pytest.raises(pt.InputError, match=cause):
        cut(DEATHS, **options)


def aalen_johansen(data, horizon):
    risk, event_free = 0.0, 1.0
    for time in np.unique(data["t"][data["t"] <= horizon]):
        at_risk = data["w"][data["t"] >= time].sum()
        events, deaths = (data["w"][(data["t"] == time) & (data["e"] == code)].sum() for code in (1, 2))
        risk += event_free * events / at_risk
        event_free *= 1 - (events + deaths) / at_risk
    return risk


@pytest.mark.parametrize("horizon", [1, 3, 4.5, 10])
@pytest.mark.parametrize("weights", [None, "w"])
def test_the_risk_is_aalen_and_johansens_with_tied_times(horizon, weights):
    random = np.random.default_rng(1)
    data = pd.DataFrame({"s": 1, "t": random.integers(0, 11, 300), "e": random.integers(0, 3, 300), "w": 1.0})
    if weights:  # as in a case-cohort study, which takes every case and a part of the rest
        data["w"] = np.where(data["e"] == 1, 1, random.uniform(2, 9, 300))
    found = cut(data, horizon=horizon, competing=2, weights=weights)
    assert found.risk_curve["risk"].item() == pytest.approx(aalen_johansen(data, horizon), rel=1e-12)


def test_a_capacity_counts_those_who_left():
    leaving = "s,t,e,n 1,6,0,95 1,2,1,5 2,1,0,80 2,2,1,10 2,6,0,10"
    assert cut(leaving).to_dict()["treated"] == pytest.approx(0.5)
    found = cut(leaving, capacity=0.2)
    assert found.threshold == np.inf
    assert "50.0% would get B" in repr(found)
    assert warned(found, "Leaving before the horizon follows the score")


def followed(random, rows=2000, leaving=lambda score: 8):
    score = random.uniform(0, 1, rows)
    came, left = random.exponential(5 / (0.05 + score)), random.exponential(leaving(score), rows)
    return pd.DataFrame({"s": score, "t": np.minimum(came, left), "e": came <= left})


def test_only_leaving_that_follows_the_score_brings_a_warning():
    random = np.random.default_rng(2)
    assert not any(cut(followed(random)).warnings for _ in range(20))
    assert warned(cut(followed(random, leaving=lambda score: 4 + 8 * score)), "lower values left sooner")


def test_missing_times_are_asked_for_and_not_dropped():
    for drop_missing in (False, True):
        with pytest.raises(pt.InputError, match="last contact") as refusal:
            cut(NO_TIMES, drop_missing=drop_missing)
        assert "--drop-missing" not in str(refusal.value)
    assert cut(NO_TIMES.replace(",,", ",5,")).threshold == 2
    mostly_missing = cut(f"{NO_TIMES} 1,6,0,20", drop_missing=True)
    assert warned(mostly_missing, "last contact")
    assert mostly_missing.to_dict()["regret"]["upper_status"] == "approximate"


@pytest.mark.parametrize("is_shuffled", [False, True])
def test_start_stop_rows_are_refused(is_shuffled):
    random = np.random.default_rng(3)
    people = followed(random, 200, lambda _: 1e9).assign(id=range(200))
    parts = [
        people[people["t"] > start].assign(e=people["t"] <= start + 2, t=people["t"].clip(upper=start + 2))
        for start in (0, 2, 4)
    ]
    data = pd.concat(parts).dropna()
    with pytest.raises(pt.InputError, match="start-stop.*one row a person"):
        cut(data.sample(frac=1, random_state=0) if is_shuffled else data, id="id", event=True)


def test_rows_with_their_own_follow_up_are_not_taken_for_intervals():
    eyes = followed(np.random.default_rng(4), 400).assign(id=np.arange(400) // 2)
    visits = pd.concat([eyes.assign(id=range(400), t=eyes["t"] + earlier) for earlier in (2, 1, 0)])
    assert not warned(cut(eyes, id="id"), "start-stop")
    assert not warned(cut(visits, id="id"), "start-stop")


def test_a_horizon_in_other_units_brings_a_warning():
    data = followed(np.random.default_rng(5))
    found = cut(data.assign(t=365 * data["t"]))
    assert warned(found, "same units")
    assert f"{(data['e'] & (365 * data['t'] <= 5)).sum()} had the event" in repr(found)


def test_dates_as_times_are_refused_with_a_remedy():
    for dates in (["2020-01-03", "2021-05-06"], ["3/1/2020", "6/5/2021"], pd.to_datetime(["2020-01-03", "2021-05-06"])):
        with pytest.raises(pt.InputError, match="look like dates. Replace them with the time that has passed"):
            cut(pd.DataFrame({"s": [1, 2], "e": [0, 1], "t": dates}))
