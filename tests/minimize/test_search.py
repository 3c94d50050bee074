import jax
import numpy as np
import optax
import pytest
from paper import WELFARES, design

import predthresh_jax as pt

BEST_ON_A_FINE_GRID = {  # of thresholds 0.02 apart, for each of WELFARES
    pt.Marginal(): [0.04849, 0.05530, 0.04387, 0.04082],
    pt.Linear(): [0.04598, 0.05000, 0.04137, 0.04553],
    pt.Logit(): [0.03361, 0.02805, 0.02249, 0.01685],
}
BEST_OF_THE_PAPER = [0.0267, 0.0215, 0.0133, 0.0140]
SMALL = pt.Problem([0, 1, 3], [0.3, 0.5, 0.6], states=pt.States(9, increasing=True), sample=pt.Stratified([3, 2, 4]))


@pytest.mark.slow
@pytest.mark.parametrize("case", range(4))
@pytest.mark.parametrize("predictor", BEST_ON_A_FINE_GRID, ids=repr)
def test_thresholds_on_the_papers_design(predictor, case):
    problem = design(WELFARES[case], True, 10)
    found = pt.search_thresholds(problem, predictor)
    assert found.value <= 1.02 * BEST_ON_A_FINE_GRID[predictor][case]
    assert found.value == pt.max_regret(problem, predictor, found.thresholds).value


def test_a_useless_optimiser_still_gives_no_worse_than_the_candidates():
    found = pt.search_thresholds(SMALL, pt.Linear(), optimizer=optax.sgd(1e6), restarts=3, steps=7)
    assert found.value <= pt.minimax_thresholds(SMALL, pt.Linear()).value
    assert found.trace.shape[1] == 3 and len(found.trace) % 7 == 0


@pytest.mark.slow
def test_more_cells_than_candidates_can_list():
    problem = pt.Problem(range(10), 0.5, states=pt.States(5, increasing=True))
    with pytest.raises(pt.TooLargeError, match="search_thresholds"):
        pt.minimax_thresholds(problem, pt.Marginal())
    found = pt.search_thresholds(problem, pt.Marginal())
    assert found.value <= pt.max_regret(problem, pt.Marginal(), np.linspace(0.9, 0.1, 10)).value
    assert found.value < pt.minimax_thresholds(problem, pt.Marginal(), common=True).value / 2


@pytest.mark.parametrize("case", range(4))
@pytest.mark.slow
def test_joint_search_beats_the_paper(case):
    problem = design(WELFARES[case], True, 10)
    found = pt.search_jointly(problem)
    assert found.value <= 0.85 * BEST_OF_THE_PAPER[case]
    assert isinstance(found.predictor, pt.Kernel)
    assert found.value == pt.max_regret(problem, found.predictor, found.thresholds).value


def shrunk(params, frequencies, weights, covariates):
    pull = jax.nn.sigmoid(4 * params["pull"])
    return (1 - pull) * frequencies + pull * (weights @ frequencies) / weights.sum()


@pytest.mark.parametrize("method", ["exact", pytest.param("monte_carlo", marks=pytest.mark.slow)])
def test_joint_search_of_a_users_parameters(method):
    start = pt.Parametric(shrunk, {"pull": np.ones(3)})
    draws = {"draws": 2048} if method == "monte_carlo" else {}
    found = pt.search_jointly(SMALL, start, steps=60, method=method, **draws)
    assert found.predictor.params["pull"].max() < 1
    assert pt.max_regret(SMALL, found.predictor, found.thresholds).value < 0.7 * pt.max_regret(SMALL, start).value


@pytest.mark.parametrize("over", ["grid", "set"])
@pytest.mark.slow
def test_joint_search_is_no_worse_than_searched_thresholds(over):
    """A kernel that pools everything, with too few steps to learn better."""
    problem, start = pt.Problem([0, 1], [0.4, 0.7], sample=pt.Stratified([6, 4])), pt.Kernel(np.ones((2, 2)))
    found = pt.search_jointly(problem, start, steps=2, over=over)
    assert isinstance(found.predictor, pt.Kernel) and found.over == over
    assert all(found.value <= pt.search_thresholds(problem, each, over=over).value for each in (start, pt.Cell()))
    judge = pt.regret_bounds if over == "set" else pt.max_regret
    assert judge(problem, found.predictor, found.thresholds).value == pytest.approx(found.value, abs=1e-4)


def test_refusals():
    with pytest.raises(pt.InputError, match="no parameters"):
        pt.search_jointly(SMALL, pt.Logit())
    with pytest.raises(pt.InputError, match="optimizer is 'adam'"):
        pt.search_thresholds(SMALL, pt.Linear(), optimizer="adam")
