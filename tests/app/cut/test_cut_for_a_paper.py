"""The figures, intervals and warnings that an analyst reports from `cut`."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import binomtest

import predthresh_jax as pt
from predthresh_jax._app.page import set_score_axis


def cut(data, **options):
    return pt.cut_score(data, **{"outcome": "y", "score": "s", "welfare": 0.8, "warn": False} | options)


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(0)
    risks = random.beta(1, 4, 2000)
    return pd.DataFrame({"s": risks, "y": random.binomial(1, risks), "cost": random.integers(1, 99, 2000)})


def test_a_plain_sample_gets_clopper_and_pearsons_intervals(data):
    found = cut(data, threshold=0.3).to_dict()["in_use"]
    is_treated, has_event = data["s"] >= 0.3, data["y"] == 1
    groups = {
        "sensitivity": has_event,
        "specificity": ~has_event,
        "positive_predictive_value": is_treated,
        "negative_predictive_value": ~is_treated,
    }
    for name, group in groups.items():
        exact = binomtest((group & (is_treated == has_event)).sum(), group.sum()).proportion_ci()
        assert found["intervals"][name] == pytest.approx(list(exact))
    gains = is_treated * (data["y"] - 0.2)
    margin = 1.96 * gains.sem()
    assert found["intervals"]["gain"] == pytest.approx([gains.mean() - margin, gains.mean() + margin], abs=margin / 15)
    assert found["net_benefit"] == pytest.approx((is_treated * (has_event - ~has_event / 4)).mean())


def test_the_text_has_what_a_paper_needs(data):
    found = cut(data)
    text = repr(found)
    assert (
        f"The score is 's', and break-even is a risk of 20%. Of 2,000 people, {data['y'].sum()} had the event" in text
    )
    low, high = found.to_dict()["intervals"]["net_benefit"]
    assert f"{found.gain / 0.8:.3f} ({low:.3f} to {high:.3f})" in text
    assert "optimistic" in text
    assert "--threshold" in text
    assert [line[2:] for line in text.splitlines() if line.startswith("- ")] == found.to_dict()["assumptions"]
    assert "too wide" not in text


def test_one_break_even_gives_one_cut_whatever_the_stakes(data):
    found = cut(data.assign(loss=5 * data["cost"]), welfare=None, payoffs=[0, "-loss", "-cost", "-cost"])
    plain = cut(data)
    assert found.threshold == plain.threshold
    assert repr(found).splitlines()[0] == repr(plain).splitlines()[0]
    assert found.to_dict()["net_benefit"] == pytest.approx(plain.to_dict()["net_benefit"])


def test_a_bound_or_a_band_that_tells_nothing_says_so(data):
    found = cut(data[:25], welfare=0.7)
    assert "too wide to show that the rule helps" in repr(found)
    assert "too wide to tell anything" in found.to_html()


def test_a_risk_has_its_own_decision_curve(data):
    for point in cut(data).to_dict()["decision_curve"][::20]:
        odds = point["threshold"] / (1 - point["threshold"])
        expected = ((data["s"] > point["threshold"]) * (data["y"] - odds * (1 - data["y"]))).mean()
        assert point["score"] == pytest.approx(expected)
    assert "score" not in cut(data.assign(s=100 * data["s"])).to_dict()["decision_curve"][0]


@pytest.mark.parametrize(("shift", "power", "scale"), [(0, 1, "log"), (-1, 1, "symlog"), (0, 0.01, "linear")])
def test_a_skewed_marker_gets_an_axis_with_room_for_most_people(shift, power, scale):
    scores = np.sort(np.random.default_rng(0).lognormal(1, 1.5, 1000) ** power + shift).clip(0)
    ax = Figure().subplots()
    first, last = set_score_axis(ax, scores, np.ones(1000))
    assert ax.get_xscale() == scale
    assert first < scores[0] < scores[-1] < last


@pytest.mark.parametrize("call", [pt.cut_score, pt.analyze])
def test_dropped_rows_that_differ_bring_both_figures(call):
    def warnings(events):
        rows = {"s": [1, 1, 2, 2, None, None], "y": [0, 1] * 3, "n": [95, 5, 70, 30, 100 - events, events]}
        options = {"outcome": "y", "score": "s", "count": "n", "welfare": 0.8, "drop_missing": True, "warn": False}
        return [each for each in call(pd.DataFrame(rows), **options).warnings if "dropped" in each]

    assert "70.0% had the event, against 17.5%" in warnings(70)[0]
    assert warnings(22) == []


def test_the_band_holds_unless_a_warning_says_that_a_few_weights_dominate():
    random = np.random.default_rng(1)

    def is_warned_and_holds(weights):
        risks = random.uniform(0, 0.6, 600)
        found = cut(pd.DataFrame({"s": risks, "y": random.binomial(1, risks), "w": weights}), weights="w")
        band = found.risk_curve
        return any("dominate" in each for each in found.warnings), band["score"].between(
            band["low"], band["high"]
        ).all()

    is_warned, holds = np.transpose([is_warned_and_holds(1 + random.pareto(1.1, 600)) for _ in range(100)])
    assert (is_warned | holds).mean() >= 0.98
    assert not any(is_warned_and_holds(random.lognormal(0, 0.5, 600))[0] for _ in range(20))


@pytest.mark.parametrize("payoffs", [[0, 100, 20, 20], [100, 20, 20, 0], [0, 20, 20, 100]])
def test_costs_in_the_wrong_form_get_a_remedy(data, payoffs):
    with pytest.raises(pt.InputError, match="Check their order.*negate them.*0 -100 -20 -20"):
        cut(data, welfare=None, payoffs=payoffs)
