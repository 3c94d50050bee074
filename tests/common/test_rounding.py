"""Rounding decides nothing: not that of an input's type, of a covariate's units, or of a computed frequency."""

import warnings
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from paper import WELFARES, design
from scipy.stats import binom

import predthresh_jax as pt
from predthresh_jax._common.rounding import as_meant

CONTAINERS = [
    tuple,
    np.array,
    jnp.array,
    lambda values: np.array(values, np.float32),
    lambda values: [jnp.float32(values[0]), *values[1:]],
    lambda values: np.array([np.float32(value) for value in values], object),
    lambda values: pd.Series(values, dtype="float32"),
    lambda values: pd.Series(values, dtype="Float32"),
]
UNITS = [(1, 0), (0.1, 2000), (365.25, 7e5), (1e-7, 0), (0.001, -1e4), (0.7, 1e8)]
PREDICTORS = [pt.Cell(), pt.Linear(), pt.Logit(), pt.Logit("likelihood"), pt.Classifier(), pt.ThroughCells([0, 3])]


def test_a_float32_welfare_or_threshold_means_its_decimal():
    listed, single = design(WELFARES[3], True, 10), jnp.array(WELFARES[3])
    assert pt.max_regret(listed, pt.Cell()).value == pytest.approx(0.013969, abs=5e-7)
    for problem, thresholds in [(design(single, True, 10), None), (listed, single[::-1]), (listed, 1 - single)]:
        assert pt.max_regret(problem, pt.Cell(), thresholds).value == pt.max_regret(listed, pt.Cell()).value


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        (jnp.linspace(0.1, 0.9, 9), np.arange(1, 10) / 10),
        (1 - jnp.array([0.99, 0.999, 0.9999]), [0.01, 0.001, 0.0001]),
        (jnp.arange(7) / 6, np.arange(7) / 6),
        (jnp.array([1.002e-4, 1.2345678e-8, 0.9999999, 2000.1]), [1.002e-4, 1.2345678e-8, 0.9999999, 2000.1]),
        (jnp.array([0, -jnp.inf, jnp.inf, -0.3, 1e7 + 1]), [0, -np.inf, np.inf, -0.3, 1e7 + 1]),
        (jnp.array([0.1, 0.7], jnp.bfloat16), [0.1, 0.7]),
        (np.float16(0.7), 0.7),
        (pd.DataFrame({"a": np.float32([0.1, 0.7]), "b": [0.3, 2.0]}), [[0.1, 0.3], [0.7, 2]]),
    ],
)
def test_narrow_floats_are_read_as_what_they_stand_for(given, meant):
    assert as_meant(given).tolist() == np.asarray(meant).tolist()


def test_reading_moves_no_number_by_more_than_its_rounding():
    values = np.random.default_rng(0).random(20000).astype(np.float32)
    assert np.abs(as_meant(values) - values).max() <= 2.0**-23


def test_single_numbers_may_be_jax_arrays_too():
    tenth = jnp.float32(0.1)
    states = pt.States(jnp.int32(11), tenth, 7 * tenth, jnp.array(True), 3 * tenth)
    assert repr(states) == repr(pt.States(11, 0.1, 0.7, True, 0.3))
    assert pt.regret_bounds(design(), pt.Cell(), tol=tenth, time_limit=jnp.array(5), seed=jnp.array(1)).proven
    shifted = pt.Parametric(lambda shift, f, w, x: f + shift, tenth)
    assert pt.regret(design(), shifted, 0.5, 0.4).treated.tolist() == [0] * 4


def test_a_function_with_float32_constants_is_warned_of():
    shift = jnp.full(4, 0.1)
    with pytest.warns(pt.AccuracyWarning, match="float32 values"):
        pt.regret(design(), lambda f, w, x: f + shift, 0.5, 0.4)


@settings(max_examples=40)
@given(seed=st.integers(0, 10**6))
@pytest.mark.slow
def test_no_result_depends_on_containers_units_or_earlier_calls(seed):
    random = np.random.default_rng(seed)
    predictor = PREDICTORS[random.integers(len(PREDICTORS))]
    welfare, thresholds, state = (random.integers(1, 10, (3, 4)) / 10).tolist()
    places, shares = [[0, 1, 2, 3], [0, 1, 3, 4]][seed % 2], random.permutation([0.1, 0.2, 0.3, 0.4]).tolist()
    sizes, increasing = [None, [5, 0, 2, 5], [5, 2, 2, 5]][seed % 3], bool(random.integers(2))

    def results(wrap, scale, origin):
        states = pt.States(7, wrap([0.1] * 4), wrap([0.7] * 4), increasing)
        sample = sizes and pt.Stratified(wrap(sizes))
        problem = pt.Problem(origin + scale * np.array(places), wrap(welfare), wrap(shares), states, sample)
        found = [
            pt.max_regret(problem, predictor, wrap(thresholds)),
            pt.max_regret(problem, predictor),
            pt.regret(problem, predictor, wrap(thresholds), wrap(state)),
            pt.minimax_thresholds(problem, predictor, wrap([0.3, 0.7])),
        ]
        return [[result.value, *result.state, *result.thresholds] for result in found]

    expected = results(list, 1, 0)
    pt.max_regret(design(0.3, n=2, points=7), predictor, 0.6)
    other = results(CONTAINERS[random.integers(len(CONTAINERS))], *UNITS[random.integers(len(UNITS))])
    assert_allclose(other, expected, atol=1e-13, rtol=0)
    assert results(list, 1, 0) == expected


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_separation_is_seen_at_every_sample_size(dtype):
    for n in [*range(1, 51), 98, 103]:
        problem = pt.Problem(range(5), 0.5, sample=pt.Stratified([n, n, 0, n, n]))
        assert pt.predict(problem, pt.Logit("likelihood"), [0, 0, 0, 1, 1], dtype=dtype).tolist() == [0, 0, 0.5, 1, 1]
    for n, method in [(8, "exact"), (10, "exact"), (49, "monte_carlo")]:
        problem = replace(problem, sample=pt.Stratified([n, n, 0, n, n]))
        assert pt.regret(problem, pt.Logit("likelihood"), None, [0, 0, 0, 1, 1], method=method, dtype=dtype).value == 0


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["square", "likelihood"])
@pytest.mark.parametrize(("scale", "origin"), UNITS)
def test_an_empty_cell_midway_joins_neither_side(loss, scale, origin):
    problem = pt.Problem(origin + scale * np.arange(4), 0.5, sample=pt.Stratified([6, 0, 6, 6]))
    assert pt.predict(problem, pt.Logit(loss), [0, 0, 1, 1]).tolist() == [0, 0.5, 1, 1]


def test_covariates_that_differ_by_rounding_are_one_level():
    states = pt.States(5, increasing=True)
    typed, computed = (pt.Problem([[x, 0], [0.3, 1]], [0.1, 0.9], states=states) for x in (0.3, 0.1 * 3))
    assert pt.max_regret(computed, pt.Cell(), 0.5).value == pt.max_regret(typed, pt.Cell(), 0.5).value


def test_an_infinite_threshold_outweighs_an_infinite_prediction():
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        assert pt.max_regret(design(n=10), lambda f, w, x: jnp.log(f), -np.inf).value == pytest.approx(0.5)
        assert pt.regret_bounds(design(), lambda f, w, x: jnp.log(f), -np.inf).value == pytest.approx(0.5)
        assert pt.max_regret(design(n=10), lambda f, w, x: -jnp.log(1 - f), np.inf).value == pytest.approx(0.5)
    ends = jnp.array([-jnp.inf, jnp.inf])
    assert pt.kernels.decide(ends, ends).tolist() == pt.kernels.smooth_decide(ends, ends, 0.01).tolist() == [1, 0]


def test_a_kernels_tie_follows_its_less_precise_argument(x64):
    assert not pt.kernels.decide(np.array(0.7), np.float32(0.7))
    assert pt.kernels.smooth_regret(lambda f, w: f, jnp.float32(0.7), jnp.array([0.7]), 0.1, 1.0, None, None) == 0


def test_large_samples_keep_their_probabilities_in_float32():
    risks = jnp.array([[0.0], [0.299], [0.3], [0.31], [0.9], [1.0]])
    decisions = pt.kernels.decide(pt.kernels.sample_frequencies([20_000]), 0.3)
    treated = np.asarray(pt.kernels.treat_probability(decisions, risks, [20_000]))
    assert treated.dtype == np.float32 and treated.min() >= 0 and treated.max() <= 1
    assert_allclose(treated, binom.sf(6000, 20_000, np.asarray(risks, float)), atol=1e-5)
