"""Simulated regret, against exact values."""

from dataclasses import replace

import brute
import numpy as np
import pytest
from scipy.stats import binom

import predthresh_jax as pt

BASE = pt.Problem([4, 0, 1], [0.7, 0.35, 0.5], [0.2, 0.5, 0.3], pt.States(6), pt.Stratified([3, 0, 2]))
STATE = [0.45, 0.5, 0.3]


def assert_calibrated(results, exact):
    """Errors in units of the reported standard error look standard normal."""
    scores = np.array([(result.value - exact) / result.std_error for result in results])
    assert {result.method for result in results} == {"monte_carlo"}
    assert np.abs(scores).max() < 4
    assert abs(scores.mean()) < 3.5 / np.sqrt(len(scores))
    assert 0.6 < scores.std() < 1.5


def simulated(problem, predictor, state, **keywords):
    keywords |= {"method": "monte_carlo", "draws": 1000}
    return [pt.regret(problem, predictor, None, state, seed=seed, **keywords) for seed in range(30)]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"sample": pt.RandomSample(5)},
        {"sample": pt.RandomSample(5), "shares": [0.7, 0, 0.3]},
        {"welfare": pt.UnknownWelfare(0.2, 0.8, 3, responses=2)},
    ],
    ids=["stratified", "random", "zero share", "unknown welfare"],
)
def test_within_its_error_of_brute_force(changes):
    problem = replace(BASE, **changes)
    exact = brute.Reference(problem, brute.linear, [STATE]).values(1 if "welfare" in changes else 1 - BASE.welfare)
    assert_calibrated(simulated(problem, pt.Linear(), STATE), exact[0])


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_hundreds_of_observations(dtype):
    sizes, state = np.array([400, 700, 250]), np.array([0.32, 0.64, 0.5 + 1 / 64])
    gain = state + BASE.welfare - 1
    exact = BASE.shares @ (gain * ((gain > 0) - binom.sf([120, 455, 125], sizes, state)))
    assert_calibrated(simulated(replace(BASE, sample=pt.Stratified(sizes)), pt.Cell(), state, dtype=dtype), exact)


def test_auto_simulates_a_large_random_sample():
    problem, state = replace(BASE, sample=pt.RandomSample(300)), np.array([0.2, 0.35, 0.3])
    gain = state + BASE.welfare - 1
    exact = BASE.shares @ (gain * ((gain > 0) - binom.sf(90, 300, BASE.shares @ state)))
    results = [pt.regret(problem, pt.Marginal(), 0.3, state, draws=1000, seed=seed) for seed in range(30)]
    assert_calibrated(results, exact)


@pytest.mark.slow
def test_the_maximum_has_no_upward_bias():
    """With so few draws, the largest of the states' estimates would be several standard errors too high."""
    problem = replace(BASE, welfare=0.5)
    reference = brute.Reference(problem, brute.cell)
    values = reference.values(0.5)
    results = [pt.max_regret(problem, pt.Cell(), method="monte_carlo", draws=256, seed=s) for s in range(20)]
    errors = [result.value - values[reference.position(result.state)] for result in results]
    allowed = 3 * np.mean([result.std_error for result in results]) / np.sqrt(len(results))
    assert abs(np.mean(errors)) < allowed
    assert np.mean([result.value for result in results]) == pytest.approx(values.max(), abs=allowed)


def test_minimax_is_within_its_error():
    reference, candidates = brute.Reference(BASE, brute.linear), [0.2, 0.5, 0.7]
    best = pt.minimax_thresholds(BASE, pt.Linear(), candidates, method="monte_carlo")
    exact, allowed = reference.minimax(candidates), 4 * best.std_error + 1e-12
    assert best.value == pytest.approx(exact, abs=allowed)
    assert reference.values(best.thresholds).max() == pytest.approx(exact, abs=allowed)


@pytest.mark.parametrize("sample", [BASE.sample, pytest.param(pt.RandomSample(5), marks=pytest.mark.slow)])
def test_only_the_seed_changes_the_result(sample):
    def run(**keywords):
        problem = replace(BASE, sample=sample, states=pt.States(4, 0.2, 0.8))
        result = pt.max_regret(problem, pt.Linear(), method="monte_carlo", draws=1000, **keywords)
        return result.value, result.std_error, result.state.tolist()

    first, other = run(seed=1), run(seed=2)
    assert first == run(seed=1) == run(seed=1, chunk_size=1) == run(seed=1, chunk_size=37)
    assert 0 < abs(first[0] - other[0]) < 4 * np.hypot(first[1], other[1])
