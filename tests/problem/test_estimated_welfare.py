"""Equation 30 with an estimator of welfare, against plain NumPy."""

import itertools

import numpy as np
import pytest
from scipy.stats import binom

import predthresh_jax as pt

pytestmark = pytest.mark.filterwarnings("ignore::predthresh_jax.AccuracyWarning")

GRID = pt.States(101)
RISKS, WELFARES = np.linspace(0, 1, 101)[:, None], np.linspace(0.2, 0.8, 61)


def one_cell(people, responses, estimator, threshold):
    treated = 0
    for events, yes in itertools.product(range(people + 1), range(responses + 1)):
        if events / people + estimator(yes / responses) > threshold + 1e-9:
            treated = treated + binom.pmf(events, people, RISKS) * binom.pmf(yes, responses, WELFARES)
    gains = RISKS - 1 + WELFARES
    return (gains * ((gains > 0) - treated)).max()


@pytest.mark.parametrize(("pull", "least"), [(0, 0.0495), (0.1, 0.0473)])
def test_pulling_the_mean_toward_a_half_loses_less(pull, least):
    def estimator(mean):
        return mean + pull * (0.5 - mean)

    welfare = pt.UnknownWelfare(0.2, 0.8, points=61, responses=10, estimator=estimator)
    found = pt.search_thresholds(
        pt.Problem([0], welfare, states=GRID, sample=pt.Stratified(10)), pt.Cell(), common=True
    )
    assert found.value == pytest.approx(one_cell(10, 10, estimator, found.thresholds[0]))
    assert found.value == pytest.approx(least, abs=1e-4)


def test_each_cell_has_its_own_responses():
    def estimator(mean):
        return 0.3 if mean < 0.3 else mean  # it takes no array

    welfare = pt.UnknownWelfare(0.2, 0.8, points=61, responses=[2, 7], estimator=estimator)
    found = pt.max_regret(pt.Problem([0, 1], welfare, states=GRID, sample=pt.Stratified([4, 6])), pt.Cell(), [0.9, 1.1])
    assert 2 * found.by_cell == pytest.approx([one_cell(4, 2, estimator, 0.9), one_cell(6, 7, estimator, 1.1)])


def test_a_problem_keeps_the_estimates_that_it_was_made_with():
    pull = [0.5]
    welfare = pt.UnknownWelfare(0.2, 0.8, 61, 3, lambda mean: mean + pull[0] * (0.5 - mean))
    problem = pt.Problem([0], welfare, states=GRID, sample=pt.Stratified(4))
    pull[0] = 1
    state = pt.max_regret(problem, pt.Cell())
    assert state.value == pytest.approx(one_cell(4, 3, lambda mean: 0.25 + mean / 2, 1))
    assert pt.regret(problem, pt.Cell(), state=state.state, welfare=state.welfare).value == pytest.approx(state.value)


def test_without_responses_the_estimator_gets_the_welfare_itself():
    problem = pt.Problem([0], pt.UnknownWelfare(0.2, 0.8, estimator=lambda mean: 0.5))
    assert pt.regret_bounds(problem, pt.Cell(), time_limit=2).value == pytest.approx(0.3, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"estimator": 0.5}, "must be a function"),
        ({"estimator": lambda mean: 100 * mean}, "What estimator returns"),
        ({"responses": [1, 2, 3]}, "responses"),
    ],
)
def test_bad_values_name_their_cause(options, cause):
    with pytest.raises(pt.InputError, match=cause):
        pt.Problem([0, 1], pt.UnknownWelfare(**{"responses": 5} | options))
