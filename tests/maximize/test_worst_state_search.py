"""The search for bad states, where nothing is proven."""

import json
import tracemalloc
from pathlib import Path

import jax
import numpy as np
import pytest
from paper import design
from scipy.stats import binom

import predthresh_jax as pt
from predthresh_jax._problem.problem import spec_of

KNOWN = Path(__file__).parents[3] / "shared" / "reference" / "bad_states.jsonl"


def combinations(*levels):
    return np.indices(levels).reshape(len(levels), -1).T


def opaque_line(frequencies, weights, covariates):
    return pt.kernels.linear(frequencies, weights, covariates)


@pytest.mark.slow
@pytest.mark.skipif(not KNOWN.exists(), reason="the known states are not beside the checkout")
def test_it_reaches_a_known_state():
    known = json.loads(KNOWN.read_text().splitlines()[0])
    problem = pt.Problem(
        combinations(*known["levels"]), 0.5, states=pt.States(increasing=True), sample=pt.Stratified(10)
    )
    found = pt.regret_bounds(problem, pt.Linear(), time_limit=20)
    assert found.lower >= 0.97 * known["regret"] and spec_of(problem).region.contains(found.state)
    assert 1 <= found.restarts_near_best <= found.restarts and f"of {found.restarts} restarts" in str(found)


@pytest.mark.slow
@pytest.mark.parametrize("states", [pt.States(max_step=0.25), pt.States(mean=0.3, increasing=True)], ids=repr)
def test_it_nearly_reaches_a_proven_supremum_on_an_uneven_design(states):
    random = np.random.default_rng(0)
    problem = pt.Problem(combinations(3, 3), random.uniform(0.5, 0.8, 9), random.dirichlet([3] * 9), states)
    proven, found = pt.regret_bounds(problem, pt.Linear()), pt.regret_bounds(problem, opaque_line, time_limit=20)
    assert proven.proven and not proven.restarts and 0.98 * proven.lower <= found.lower <= proven.upper
    assert spec_of(problem).region.contains(found.state)


@pytest.mark.slow
def test_a_simulated_search_nearly_reaches_a_proven_supremum_and_repeats():
    problem = pt.Problem([0, 1, 3], [0.3, 0.5, 0.6], states=pt.States(increasing=True), sample=pt.RandomSample(12))
    found, again = (pt.regret_bounds(problem, pt.Linear(), method="monte_carlo", time_limit=30) for _ in range(2))
    assert (
        pt.regret(problem, pt.Linear(), None, found.state).value >= 0.98 * pt.regret_bounds(problem, pt.Linear()).lower
    )
    assert found.value == again.value


def test_a_function_without_a_reverse_derivative_is_searched_by_jumps():
    def halve_until_small(frequencies, weights, covariates):
        return jax.lax.while_loop(lambda f: f.sum() > 10, lambda f: f / 2, frequencies)

    assert pt.regret_bounds(design(), halve_until_small, 0.3).lower == pytest.approx(0.2, rel=0.01)


@pytest.mark.parametrize("shape", [(2,) * 12, (4096,)], ids=["cube", "chain"])
def test_thousands_of_linked_cells_need_no_square_table(shape):
    tracemalloc.start()
    problem = pt.Problem(combinations(*shape), 0.5, states=pt.States(increasing=True, max_step=0.2))
    moved = spec_of(problem).region.retract(np.random.default_rng(0).random((2, 4096))).reshape(2, *shape)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    rises = [np.diff(moved, axis=axis) for axis in range(1, moved.ndim)]
    assert all(rise.min() >= 0 and rise.max() <= 0.2 + 1e-12 for rise in rises) and peak < 4096**2 * 4
    with pytest.raises(pt.TooLargeError, match="regret_bounds"):
        pt.max_regret(problem, pt.Linear())


@pytest.mark.slow
def test_predictors_of_many_cells_equal_their_definitions():
    random, covariates = np.random.default_rng(0), combinations(10, 6, 5)
    sizes, frequencies = random.integers(0, 9, 300), random.random(300)
    problem, terms = (
        pt.Problem(covariates, 0.5, sample=pt.Stratified(sizes)),
        np.column_stack([np.ones(300), covariates]),
    )
    pooled, groups = np.average(frequencies, weights=sizes), covariates[:, 0]
    expected = {
        pt.Cell(): np.where(sizes > 0, frequencies, pooled),
        pt.Marginal(): np.full(300, pooled),
        pt.Coarsened(groups): (np.bincount(groups, sizes * frequencies) / np.bincount(groups, sizes))[groups],
        pt.Linear(): terms @ np.linalg.solve(terms.T * sizes @ terms, terms.T * sizes @ frequencies),
    }
    for predictor, values in expected.items():
        np.testing.assert_allclose(pt.predict(problem, predictor, frequencies), values, atol=1e-12)
    curve = 1 / (1 + np.exp(2 - np.arange(300) / 100))
    np.testing.assert_allclose(pt.predict(pt.Problem(range(300), 0.5), pt.Logit(), curve), curve, atol=1e-9)


@pytest.mark.slow
def test_cell_frequencies_are_proven_for_a_thousand_cells():
    risks = np.linspace(0.5, 1, 5001)
    found = pt.regret_bounds(pt.Problem(range(1000), 0.5, sample=pt.Stratified(10)), pt.Cell())
    assert found.proven and found.lower == pytest.approx(((risks - 0.5) * binom.cdf(5, 10, risks)).max(), abs=1e-4)
    limit = pt.regret_bounds(pt.Problem(range(1000), 0.5, states=pt.States(increasing=True)), pt.Cell(), 0.3)
    assert limit.proven and limit.lower <= 0.2 <= limit.upper


def test_without_time_the_value_has_fewer_draws_and_says_so():
    with pytest.warns(pt.AccuracyWarning, match="Time allowed only"):
        found = pt.regret_bounds(design(n=400), pt.Linear(), time_limit=1e-6)
    truth = pt.regret(design(n=400), pt.Linear(), None, found.state, seed=1)
    assert abs(found.value - truth.value) <= 5 * np.hypot(found.std_error, truth.std_error) + 1e-12


def test_too_many_links_or_cells_are_refused():
    with pytest.raises(pt.TooLargeError, match="Merge cells"):
        pt.Problem(np.arange(4096) % 2, 0.5, states=pt.States(increasing=True))
    with pytest.raises(pt.TooLargeError, match="4,096"):
        pt.Problem(range(4097), 0.5)
