"""The calls, against brute force for each kind of sample, welfare and predictor."""

import itertools
from dataclasses import replace

import brute
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import binom

import predthresh_jax as pt

BASE = pt.Problem([4, 0, 1], [0.7, 0.35, 0.5], [0.2, 0.5, 0.3], pt.States(6))
SAMPLES = {"limit": None, "stratified": pt.Stratified([3, 0, 2]), "random": pt.RandomSample(4)}
WELFARES = {
    "numbers": BASE.welfare,
    "payoffs": pt.Payoffs([3, 5, 4], -2, [1, 0, 3], [1, 3, 0]),
    "unknown": pt.UnknownWelfare([0.2, 0.4, 0], 0.8, 3),
    "estimated": pt.UnknownWelfare([0.2, 0.4, 0], 0.8, 3, responses=2),
}
MATRIX = [[2, 1, 0], [0, 1, 0], [1, 3, 1]]
FITS = {
    "cell": (pt.Cell(), brute.cell),
    "marginal": (pt.Marginal(), brute.marginal),
    "linear": (pt.Linear(), brute.linear),
    "classifier": (pt.Classifier(), brute.classifier),
    "kernel": (pt.Kernel(MATRIX), brute.kernel(MATRIX)),
    "coarsened": (pt.Coarsened([0, 1, 1]), brute.coarsened([0, 1, 1])),
    "through": (pt.ThroughCells([0, 1]), brute.through_cells([0, 1])),
}


def assert_calls_agree(problem, name, thresholds, candidates, tolerance=1e-12, **keywords):
    predictor, fit = FITS[name]
    reference = brute.Reference(problem, fit)
    values, worst = reference.values(thresholds), pt.max_regret(problem, predictor, thresholds, **keywords)
    assert worst.value == pytest.approx(values.max(), abs=tolerance)
    parts = [reference.part(i, t)[:, reference.position(worst.state)].max() for i, t in enumerate(thresholds)]
    assert_allclose(worst.by_cell, parts, atol=tolerance)
    assert worst.std_error == 0
    for state, value in zip(reference.states[::53], values[::53], strict=True):
        found = pt.regret(problem, predictor, thresholds, state, **keywords)
        assert found.value == pytest.approx(value, abs=tolerance)
    for common in (False, True):
        best = pt.minimax_thresholds(problem, predictor, candidates, common, **keywords)
        assert best.value == pytest.approx(reference.minimax(candidates, common), abs=tolerance)
        assert best.value == pytest.approx(reference.values(best.thresholds).max(), abs=tolerance)
        assert set(best.thresholds) <= set(candidates)
        assert not common or len(set(best.thresholds)) == 1


@pytest.mark.parametrize("sample", SAMPLES)
@pytest.mark.parametrize("name", FITS)
def test_each_predictor(name, sample):
    assert_calls_agree(replace(BASE, sample=SAMPLES[sample]), name, [0.5, 0.6, 0.2], [0, 0.4, 0.5, 1])


@pytest.mark.parametrize("sample", SAMPLES)
@pytest.mark.parametrize("welfare", ["payoffs", "unknown", "estimated"])
def test_each_welfare(welfare, sample):
    problem = replace(BASE, welfare=WELFARES[welfare], sample=SAMPLES[sample])
    scale = 1 if welfare == "payoffs" else 2
    assert_calls_agree(problem, "linear", scale * np.array([0.5, 0.6, 0.2]), scale * np.array([0.4, 0.5, 0.75]))


@pytest.mark.parametrize("welfare", WELFARES)
def test_default_thresholds_are_best_for_known_risks(welfare):
    result = pt.max_regret(replace(BASE, welfare=WELFARES[welfare]), pt.Cell())
    expected = {"numbers": [0.3, 0.65, 0.5], "payoffs": [2 / 5, 5 / 10, 1 / 3]}.get(welfare, 1)
    assert_allclose(result.thresholds, expected)
    assert (result.value == 0) == (welfare != "estimated")


@pytest.mark.parametrize("sample", ["limit", "random"])
def test_zero_shares_and_infinite_thresholds(sample):
    problem = replace(BASE, shares=[0.6, 0.4, 0], sample=SAMPLES[sample])
    assert_calls_agree(problem, "linear", [-np.inf, 0.5, 0.3], [-np.inf, 0.4, np.inf])
    assert_calls_agree(problem, "cell", [0.5, np.inf, 0.3], [-np.inf, np.inf])


@pytest.mark.parametrize("sample", ["limit", "stratified"])
def test_float32_keeps_the_ties(sample):
    problem = replace(BASE, sample=SAMPLES[sample])
    assert_calls_agree(problem, "linear", [0.4, 0.6, 0.2], [0.2, 0.4, 0.6], 2e-6, dtype="float32")


def test_probability_of_treating_in_a_state_outside_the_space():
    problem = replace(BASE, states=pt.States(3, upper=0.5), sample=SAMPLES["random"])
    state = [0.93, 0, 0.41]
    reference = brute.Reference(problem, brute.linear, [state])
    result = pt.regret(problem, pt.Linear(), 0.5, state)
    assert_allclose(result.treated, [reference.treated(i, 0.5)[0] for i in range(3)], atol=1e-13)
    assert (result.method, result.over) == ("exact", "state")


def test_the_worst_welfare_is_named_and_can_be_given():
    problem = replace(BASE, welfare=WELFARES["estimated"], sample=SAMPLES["stratified"])
    worst = pt.max_regret(problem, pt.Linear())
    for welfare in (worst.welfare, [0.11, 0.95, 0.5]):
        fixed = replace(problem, welfare=pt.UnknownWelfare(welfare, welfare, 1, responses=2))
        expected = brute.Reference(fixed, brute.linear, [worst.state]).values(1)[0]
        assert pt.regret(problem, pt.Linear(), 1, worst.state, welfare=welfare).value == pytest.approx(expected)
        assert (worst.value == pytest.approx(expected)) == (welfare is worst.welfare)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-12), ("float32", 1e-6)])
def test_cell_frequencies_are_exact_in_large_samples(dtype, tolerance):
    sizes, lower, upper = np.array([20_000, 300, 10]), np.array([0.29, 0.6, 0]), np.array([0.31, 0.7, 1])
    problem = replace(BASE, states=pt.States(11, lower, upper), sample=pt.Stratified(sizes))
    risks = np.linspace(lower, upper, 11)
    gain, treated = risks - [0.3, 0.65, 0.5], binom.sf([6000, 195, 5], sizes, risks)
    result = pt.max_regret(problem, pt.Cell(), dtype=dtype)
    assert result.method == "exact"
    assert_allclose(result.by_cell, BASE.shares * (gain * ((gain > 0) - treated)).max(0), atol=tolerance)
    fixed = pt.regret(problem, pt.Cell(), [-np.inf, np.inf, 0], [0, 1, 0], dtype=dtype)
    assert fixed.treated.tolist() == [1, 0, 0]


def test_of_equally_good_thresholds_the_nearest_to_the_default_wins():
    problem, candidates = replace(BASE, states=pt.States(3)), [0.1, 0.3, 0.6, 0.9]
    reference = brute.Reference(problem, brute.marginal)
    least = reference.minimax(candidates)
    vectors = itertools.product(candidates, repeat=3)
    ties = np.array([vector for vector in vectors if reference.values(vector).max() < least + 1e-12])
    chosen = pt.minimax_thresholds(problem, pt.Marginal(), candidates).thresholds
    assert len(ties) > 1
    assert np.abs(chosen + BASE.welfare - 1).sum() == pytest.approx(np.abs(ties + BASE.welfare - 1).sum(1).min())


@pytest.mark.parametrize("welfare", ["numbers", "estimated"])
def test_compare(welfare):
    problem = replace(BASE, welfare=WELFARES[welfare], sample=SAMPLES["stratified"])
    known = welfare == "numbers"
    candidates = np.arange(1, 10) / 10 if known else np.arange(5, 16) / 10
    expected = {("no data", "none"): brute.no_data(problem)}
    for name in ("linear", "classifier"):
        reference = brute.Reference(problem, FITS[name][1])
        expected[name, "default"] = reference.values(1 - BASE.welfare if known else 1).max()
        expected[name, "common"] = reference.minimax(candidates, common=True)
        expected[name, "specific"] = reference.minimax(candidates)
    table = pt.compare(problem, [pt.Linear(), pt.Classifier()])
    assert table.set_index(["predictor", "way"])["value"].to_dict() == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("states", [pt.States(increasing=True), pt.States(max_step=0.3)], ids=repr)
def test_no_data_by_an_integer_program_equals_the_listing(monkeypatch, states):
    from predthresh_jax._minimize import no_data

    problem = pt.Problem([0, 1, 2, 3], [0.6, 0.3, 0.45, 0.7], [0.1, 0.2, 0.3, 0.4], states)
    listed = pt.no_data_regret(problem)
    monkeypatch.setattr(no_data, "_MOST_CELLS_TRIED", 0)
    assert pt.no_data_regret(problem).value == pytest.approx(listed.value, abs=1e-7)


def test_no_data_stops_at_its_time_limit_and_says_so():
    welfare = np.random.default_rng(0).uniform(0.2, 0.8, 40)
    with pytest.warns(pt.AccuracyWarning, match="Time ran out"):
        found = pt.no_data_regret(pt.Problem(range(40), welfare, states=pt.States(increasing=True)), time_limit=1e-6)
    steps = np.arange(40) >= np.arange(41)[:, None]
    gains = steps + welfare - 1
    assert found.value == pytest.approx((gains * ((gains > 0) * 1 - (found.thresholds < 0))).mean(1).max())


def test_no_data_on_many_cells_is_the_same_for_a_rare_outcome():
    best = np.random.default_rng(0).integers(2, 9, 14) / 10
    usual, rare = (
        pt.no_data_regret(pt.Problem(range(14), 1 - scale * best, states=pt.States(upper=scale, increasing=True)))
        for scale in (1, 1e-6)
    )
    assert rare.value == pytest.approx(1e-6 * usual.value, rel=1e-6, abs=0)
