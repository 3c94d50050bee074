"""What is said of a cut, scored on new people from a known population."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import binom

import predthresh_jax as pt
from predthresh_jax._app.cli import main
from predthresh_jax._app.scores.cuts import Cuts
from predthresh_jax._app.scores.tally import Tally
from predthresh_jax._app.scores.welfare import worst_case_of_cut
from predthresh_jax._devices.settings import Settings

QUICK = {"outcome": "y", "predictors": "marginal", "warn": False, "draws": 256}
SAMPLES = 400


def continuous(risks_at):
    """So many equally likely scores that a sample has few ties."""
    scores = np.arange(200_000) / 200_000
    return scores, np.full(len(scores), 1 / len(scores)), risks_at(scores)


POINTS = (np.arange(5.0), np.array([0.4, 0.3, 0.2, 0.07, 0.03]), np.array([0.01, 0.03, 0.08, 0.35, 0.5]))
POPULATIONS = {  # scores, their shares and their risks; the break-even; and the people in a sample
    "smooth": (continuous(lambda scores: expit(5 * scores - 6)), 0.02, 3000),
    "step": (continuous(lambda scores: 0.8 * (scores >= 0.6)), 0.01, 200),
    "all but flat": (continuous(lambda scores: 0.1 + 0.01 * np.sign(scores - 0.85)), 0.1, 1000),
    "points": (POINTS, 0.1, 1000),
}


@pytest.mark.parametrize("rises", [pytest.param(True, marks=pytest.mark.slow), False], ids=["rising", "falling"])
@pytest.mark.parametrize("capacity", [1.0, 0.2, pytest.param(0.1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", POPULATIONS)
def test_the_range_and_the_bound_hold_for_new_people(name, capacity, rises):
    (scores, shares, risks), break_even, people = POPULATIONS[name]
    share_from = np.append(shares[::-1].cumsum()[::-1], 0)
    gain_from = np.append((shares * (risks - break_even))[::-1].cumsum()[::-1], 0)
    best = np.where(share_from <= capacity + 1e-9, gain_from, -1).argmax()
    seen = scores if rises else -scores
    best_threshold = seen[best] if rises else seen[best - 1]  # B is from the first, or below the second

    def first_treated(threshold):
        return np.searchsorted(scores, threshold) if rises else np.searchsorted(scores, -threshold, "right")

    random, held, shares_held, losses = np.random.default_rng(0), [], [], []
    for _ in range(SAMPLES):
        drawn = np.searchsorted(-share_from, -random.random(people)) - 1
        tally = Tally.of(seen[drawn], np.ones(people), 1.0 * (random.random(people) < risks[drawn]))
        cuts = Cuts(tally, break_even, rises, capacity)
        least, greatest = cuts.plausible_scores
        held.append(least <= best_threshold <= greatest)
        chosen = first_treated(cuts.edge(cuts.best))
        shares_held.append(share_from[chosen] <= cuts.share_of_new_people[1] + 1e-9)
        widest = first_treated(cuts.edge(cuts.widest))
        losses.append(gain_from[max(best, widest)] - gain_from[chosen])  # against the benchmark that is stated
    assert np.mean(held) >= 0.94 and np.mean(shares_held) >= 0.95
    if rises:
        worst = worst_case_of_cut(cuts, tally.groups(1), 1 - break_even, pt.States(), Settings(draws=256))
        assert np.mean(losses) <= worst.upper


def test_the_bound_of_a_cut_needs_no_order():
    """Risks that swing far to both sides of break-even, with every sample of these few people."""
    random, people, break_even = np.random.default_rng(0), np.array([30.0, 25, 40, 20]), 0.02
    counts = np.stack(np.meshgrid(*(np.arange(n + 1) for n in people), indexing="ij"), -1).reshape(-1, 4)
    chosen = np.pad((counts - break_even * people)[:, ::-1].cumsum(1), ((0, 0), (1, 0))).argmax(1)
    cuts = Cuts(Tally(np.arange(4.0), people, 0 * people), break_even)
    upper = worst_case_of_cut(cuts, np.zeros(4, int), 1 - break_even, pt.States(), Settings(draws=256)).upper
    for risks in random.beta(0.4, 8, (25, 4)):
        chances = np.einsum("a,b,c,d", *(binom.pmf(np.arange(n + 1), n, p) for n, p in zip(people, risks, strict=True)))
        gains = np.append(0, (people * (risks - break_even))[::-1].cumsum()) / people.sum()
        assert gains.max() - chances.ravel() @ gains[chosen] < upper < 0.5 / people.sum() ** 0.5


@pytest.mark.slow
def test_a_rare_outcome_gets_a_useful_bound():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"s": random.random(5000)})
    found = pt.analyze(data.assign(y=random.random(5000) < 0.05 * data["s"]), score="s", welfare=0.98, **QUICK)
    assert found.rule.value < found.rule.upper < 0.0025
    assert "for people with the same scores as in these data" in str(found)


def test_a_tied_group_at_the_edge_of_the_capacity_is_priced():
    data = pd.DataFrame({"points": range(5), "n": [2000, 1500, 995, 355, 150], "y": [20, 45, 80, 124, 75]})
    found = pt.analyze(data, score="points", trials="n", welfare=0.9, capacity=0.1, **QUICK)
    text = str(found)
    assert found.cut["threshold"] == 4 and found.cut["gain"] == pytest.approx(0.012)
    assert "Treating 350 of the 355 people with a score of 3 too" in text and "gain 0.0295" in text
    assert "may fit the capacity among new people" in text and "within the capacity in these data" in text
    assert "best of all rules" not in text and "rule out every other" not in text
    assert 2 < found.cut["plausible"][0] <= 3 and found.cut["plausible"][1] == 4
    assert "treat about 2.5% to 3.5% of new people" in text


@pytest.mark.slow
def test_a_fitted_scores_bound_is_never_called_proven():
    data = pd.DataFrame({"x": [0, 1, 2], "y": [20, 80, 180], "n": [2000, 2000, 300]})
    found = pt.analyze(data, fit="x", trials="n", welfare=0.8, **QUICK)
    assert "proven" not in str(found) and "proven" not in str(found.rule) and "(approximate)" in str(found.rule)


TROPONIN = pd.DataFrame({"troponin": [0.01, 0.05, 0.4, 0.9], "y": [10, 20, 90, 40], "n": [500, 300, 150, 50]})


@pytest.mark.parametrize("options", [{}, {"bins": {"troponin": [0.3]}, "predictors": "cell"}], ids=["cut", "cells"])
def test_a_score_beyond_the_data_is_treated_with_a_warning(options, tmp_path, capsys):
    found = pt.analyze(TROPONIN, score="troponin", trials="n", welfare=0.9, **QUICK | options)
    with pytest.warns(pt.AccuracyWarning, match="is 3.2 .* far outside the range of 0.01 to 0.9"):
        applied = found.apply(pd.DataFrame({"troponin": [3.2, 1.1, -0.1]}), otherwise="A")
    assert "".join(applied["treatment"]) == "BBA"

    content = json.loads(found.to_json())
    del content["score"]["range"]  # as release 159b399 stored it
    (tmp_path / "analysis.json").write_text(json.dumps(content))
    (tmp_path / "new.csv").write_text("troponin\n3.2\n")
    assert main(["apply", str(tmp_path / "analysis.json"), str(tmp_path / "new.csv"), "--otherwise", "A"]) == 0
    printed = capsys.readouterr()
    assert printed.out.split()[1] == "3.2,B" and "far outside" in printed.err


@pytest.mark.parametrize("sign", [1, -1])
def test_a_new_number_is_treated_where_the_assumed_order_settles_it(sign):
    data = pd.DataFrame({"age": sign * np.array([40, 50, 60, 70]), "y": [1, 5, 40, 60], "n": 100})
    order = {"increasing": True} if sign > 0 else {"decreasing": "age"}
    options = QUICK | order | {"by": "age", "trials": "n", "predictors": "cell"}
    found, new = pt.analyze(data, welfare=0.8, **options), pd.DataFrame({"age": sign * np.array([30, 45, 60, 65, 90])})
    with pytest.warns(pt.AccuracyWarning, match="by the assumed order"):
        assert "".join(found.apply(new)["treatment"]) == "AABBB"
    with pytest.raises(pt.InputError, match="does not settle"):
        found.apply(pd.DataFrame({"age": [sign * 55]}))
    if sign > 0:
        with pytest.raises(pt.InputError, match="No cell fits"):
            pt.analyze(data, welfare=[0.8, 0.8, 0.7, 0.7], **options).apply(new)
