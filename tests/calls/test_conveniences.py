"""Falling risks, one threshold for all, and what results print."""

import pickle

import numpy as np
import pandas as pd
import pytest

import predthresh_jax as pt

pytestmark = pytest.mark.filterwarnings("ignore::predthresh_jax.AccuracyWarning")

CELLS = pd.DataFrame({"age": [40, 40, 60, 60], "income": [1, 2, 1, 2]})
WELFARE = [0.5, 0.6, 0.7, 0.9]


@pytest.mark.parametrize("decreasing", ["income", [1]])
def test_falling_risks_are_rising_ones_of_the_negated_covariate(decreasing):
    falling = pt.Problem(CELLS, WELFARE, states=pt.States(6, increasing=True, decreasing=decreasing))
    negated = pt.Problem(CELLS * [1, -1], WELFARE, states=pt.States(6, increasing=True))
    for predictor in (pt.Marginal(), pt.Linear(), pt.Isotonic()):
        found = pt.max_regret(falling, predictor, 0.4)
        assert found.value == pytest.approx(pt.max_regret(negated, predictor, 0.4).value)
        assert found.state[0] >= found.state[1] <= found.state[3] <= found.state[2]
    assert pt.no_data_regret(falling).value == pytest.approx(pt.no_data_regret(negated).value)


@pytest.mark.slow
def test_proofs_and_rules_follow_falling_risks(tmp_path):
    falling = pt.Problem([0, 1, 2, 5], WELFARE, states=pt.States(decreasing=True))
    negated = pt.Problem([0, -1, -2, -5], WELFARE, states=pt.States(increasing=True))
    for call in (pt.no_data_regret, lambda problem: pt.regret_bounds(problem, pt.Logit())):
        assert call(falling).upper == pytest.approx(call(negated).upper, abs=1e-4)
    thin = pt.Problem(range(40), 0.5, states=pt.States(decreasing=True), sample=pt.Stratified(1))
    pt.optimal_rule(thin, over="set", time_limit=5).rule.save(tmp_path / "rule.npz")
    events = 1 * (np.arange(40) < 15)
    assert pt.Rule.load(tmp_path / "rule.npz")(events).tolist() == events.tolist()


@pytest.mark.parametrize(
    ("states", "cause"),
    [
        ({"increasing": True, "decreasing": True}, "both True"),
        ({"decreasing": "income"}, "leaves out some covariates"),
        ({"increasing": True, "decreasing": "wealth"}, "'wealth', but the covariates are"),
    ],
)
def test_a_wrong_direction_names_its_cause(states, cause):
    with pytest.raises(pt.InputError, match=cause):
        pt.Problem(CELLS, 0.5, states=pt.States(**states))


def test_a_common_threshold_is_the_best_of_a_fine_list():
    problem = pt.Problem([0, 1], [0.25, 0.65], [0.7, 0.3], sample=pt.Stratified([9, 14]))
    found = pt.search_thresholds(problem, pt.Marginal(), common=True)
    listed = pt.minimax_thresholds(problem, pt.Marginal(), np.arange(24) / 23, common=True)
    assert np.ptp(found.thresholds) == 0
    assert found.value == pytest.approx(listed.value)


def test_regret_is_at_break_even_by_default_and_names_its_cells():
    problem = pt.Problem(CELLS, WELFARE)
    found = pt.regret(problem, pt.Marginal(), state=[0.2, 0.2, 0.4, 0.4])
    assert found.value == pytest.approx(0.1 / 4)
    assert "age 60, income 1" in repr(found)
    with pytest.raises(pt.InputError, match="state is missing"):
        pt.regret(problem, pt.Marginal(), [0.2, 0.2, 0.4, 0.4])


def test_a_printed_comparison_shows_its_values_in_a_narrow_terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "70")
    table = pt.compare(pt.Problem([0, 1, 2, 3], 0.5), pt.Linear())
    with pd.option_context("display.max_columns", 0):
        assert "0.3375" in repr(table)
        assert "0.3375" not in repr(table.copy())
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(table)), table)
