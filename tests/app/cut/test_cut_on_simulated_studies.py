"""`cut_score` on seeded studies of a population whose risks are known."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import predthresh_jax as pt

pytestmark = pytest.mark.slow

RISKS = {
    "common": lambda score: expit(5 * score - 4),
    "rare": lambda score: expit(6 * score - 7),
    "nearly flat": lambda score: 0.18 + 0.04 * score,
}


def population(random, people, risks):
    """Its stakes are in proportion to the usual risk."""
    score = random.uniform(0, 1, people)
    usual = 0.05 if risks == "rare" else 0.2
    return pd.DataFrame(
        {
            "s": score,
            "risk": RISKS[risks](score),
            "one": 1 - usual,
            "by_age": 1 - usual * random.choice([0.25, 0.5, 1.5], people),
            "own": 1 - usual * (0.25 + 0.5 * score + random.uniform(0, 0.6, people)),
            "amount": random.lognormal(0, 1, people) / usual,
        }
    )


def gains_from_b(people, stakes):
    return people["risk"] * people["amount"] - 1 if stakes == "amount" else people["risk"] - (1 - people[stakes])


def plain(random, rows, risks):
    people = population(random, rows, risks)
    return people.assign(y=random.binomial(1, people["risk"])), {}


def with_even_chances(random, rows, risks):
    people, _ = plain(random, rows, risks)
    return people.assign(w=random.lognormal(0, 0.7, rows)), {"weights": "w"}


def survey(random, rows, risks):
    """It takes more of those with the event, and of those with high scores."""
    people, _ = plain(random, 10 * rows, risks)
    chance = (1 + 3 * people["y"]) * (1 + people["s"]) / 8
    return people.assign(w=1 / chance)[random.random(len(people)) < chance][:rows], {"weights": "w"}


def cases_and_controls(random, rows, risks):
    people, _ = plain(random, 15 * rows, risks)
    prevalence = RISKS[risks](np.linspace(0, 1, 100_001)).mean()
    return people.groupby("y").head(rows // 2), {"prevalence": prevalence}


def _followed(random, people):
    came = np.where(people["y"], random.uniform(0, 5, len(people)), random.uniform(5, 30, len(people)))
    left = random.exponential(8, len(people))
    return people.assign(y=came <= left, t=np.minimum(came, left)), {"time": "t", "horizon": 5}


def censored(random, rows, risks):
    return _followed(random, plain(random, rows, risks)[0])


def censored_survey(random, rows, risks):
    people, weights = survey(random, rows, risks)
    people, follow_up = _followed(random, people)
    return people, weights | follow_up


def with_deaths(random, rows, risks):
    """Most of those who never have the event die before the horizon, and more often at high scores."""
    people, _ = plain(random, rows, risks)
    dies = ~people["y"].astype(bool) & (random.random(rows) < 0.4 + 0.4 * people["s"])
    people, follow_up = _followed(random, people.assign(y=people["y"] | dies))
    return people.assign(y=people["y"] * (1 + dies) * (people["t"] <= 5)), follow_up | {"competing": 2}


def repeated(random, rows, risks):
    """A person's two or three rows have about one score, and the same luck."""
    who = np.sort(random.integers(0, rows // 2, rows))
    people = population(random, rows, risks).sort_values("s")
    return people.assign(who=who, y=random.random(rows)[who] < people["risk"]), {"id": "who"}


STUDIES = [plain, with_even_chances, survey, cases_and_controls, censored, censored_survey, with_deaths, repeated]


def cut(data, stakes, **options):
    at_stake = {"payoffs": [0, "-amount", -1, -1]} if stakes == "amount" else {"welfare": stakes}
    unused = [name for name in ("risk", "one", "by_age", "own", "amount") if name != stakes]
    return pt.cut_score(data.drop(columns=unused), outcome="y", warn=False, **{"score": "s"} | at_stake | options)


def share_kept(study, stakes, risks, samples, **more):
    random = np.random.default_rng(0)
    new = population(random, 50_000, risks)
    gains = gains_from_b(new, stakes)
    kept = []
    for _ in range(samples):
        data, options = study(random, 10_000, risks)
        kept.append(gains[cut(data, stakes, **options, **more).apply(new)["treatment"] == "B"].sum())
    return np.mean(kept) / gains.clip(0).sum()


@pytest.mark.parametrize("risks", ["common", "rare"])
@pytest.mark.parametrize("stakes", ["one", "by_age", "own", "amount"])
@pytest.mark.parametrize("study", STUDIES)
def test_it_keeps_nearly_all_of_the_possible_gain(study, stakes, risks):
    assert share_kept(study, stakes, risks, 8) >= 0.97


@pytest.mark.parametrize("study", STUDIES)
def test_so_does_a_fitted_score(study):
    assert share_kept(study, "by_age", "common", 2, score=None, fit="s") >= 0.97


@pytest.mark.parametrize(
    ("study", "risks"),
    [*((study, risks) for study in STUDIES for risks in ("common", "rare")), (plain, "nearly flat")],
)
def test_ranges_and_bands_hold_and_the_bound_is_not_exceeded(study, risks):
    random = np.random.default_rng(1)
    scores = np.linspace(0, 1, 10_001)
    gains = RISKS[risks](scores) - (0.05 if risks == "rare" else 0.2)
    best = scores[np.argmax(gains > 0)]
    in_range, in_band, losses = [], [], []
    for _ in range(500):
        data, options = study(random, 1000, risks)
        found = cut(data, "one", decreasing=False, **options)
        (low, high), band = found.cuts.loc[0, ["low", "high"]], found.risk_curve
        in_range.append(low <= best <= high)
        in_band.append(RISKS[risks](band["score"]).between(band["low"], band["high"]).all())
        losses.append(np.mean(gains.clip(0) - gains * (scores >= found.threshold)))
    assert np.mean(in_range) >= 0.93
    assert np.mean(in_band) >= 0.93
    assert np.mean(losses) <= found.to_dict()["regret"]["upper"]


def true_measures(risks, threshold, stakes):
    scores = np.linspace(0, 1, 100_001)
    risk, is_treated = RISKS[risks](scores), scores >= threshold
    usual = 0.05 if risks == "rare" else 0.2
    gains = risk * np.exp(0.5) / usual - 1 if stakes == "amount" else risk - usual
    return {
        "gain": np.mean(gains * is_treated),
        "sensitivity": np.average(is_treated, weights=risk),
        "specificity": np.average(~is_treated, weights=1 - risk),
        "positive_predictive_value": risk[is_treated].mean(),
        "negative_predictive_value": 1 - risk[~is_treated].mean(),
    }


@pytest.mark.parametrize(
    ("risks", "rows", "threshold", "stakes"), [("common", 1000, 0.55, "one"), ("rare", 400, 0.9, "amount")]
)
@pytest.mark.parametrize("study", STUDIES)
def test_the_intervals_of_a_fixed_cut_hold(study, risks, rows, threshold, stakes):
    random = np.random.default_rng(3)
    truth = true_measures(risks, threshold, stakes)
    covered = []
    for _ in range(500):
        data, options = study(random, rows, risks)
        found = cut(data, stakes, decreasing=False, threshold=threshold, **options)
        estimates = found._findings.measures_in_use.estimates  # `to_dict` would simulate the worst case too
        covered.append([estimates[name].low <= value <= estimates[name].high for name, value in truth.items()])
    assert (np.mean(covered, axis=0) >= 0.93).all()


@pytest.mark.parametrize("study", STUDIES)
def test_they_hold_for_each_kind_of_stakes_too(study):
    random = np.random.default_rng(2)
    scores = np.linspace(0, 1, 10_001)
    gains = RISKS["common"](scores) - 0.2 * np.array([[0.25], [0.5], [1.5]])  # [kinds, scores]
    best = scores[np.argmax(gains > 0, axis=1)]
    in_range, in_band, losses = [], [], []
    for _ in range(500):
        data, options = study(random, 1000, "common")
        found = cut(data, "by_age", decreasing=False, **options)
        cuts, band = found.cuts.sort_values("break_even"), found.risk_curve
        in_range.append((cuts["low"] <= best) & (best <= cuts["high"]))
        in_band.append(RISKS["common"](band["score"]).between(band["low"], band["high"]).all())
        losses.append(np.mean(gains.clip(0) - gains * (scores >= cuts[["threshold"]].to_numpy())))
    assert (np.mean(in_range, axis=0) >= 0.93).all()
    assert np.mean(in_band) >= 0.93
    assert np.mean(losses) <= found.to_dict()["regret"]["upper"]
