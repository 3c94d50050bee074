"""States near a logit model or sparse, and samples that differ from the population, against brute force."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.special import expit, logit
from scipy.stats import binom

import predthresh_jax as pt

CUBE = np.array(list(np.ndindex(2, 2, 2)), float)


def brute(problem, predictor, risks, sampled=None):
    """Regret at break-even in each of `risks[states, cells]`."""
    sampled, best = risks if sampled is None else sampled, 1 - problem.welfare + 1e-10
    if problem.sample is None:
        treated = pt.predict(problem, predictor, sampled) > best
    else:
        sizes = np.broadcast_to(problem.sample.n, problem.cells)
        events = np.array(list(np.ndindex(*sizes + 1)))
        treated = binom.pmf(events, sizes, sampled[:, None]).prod(-1) @ (
            pt.predict(problem, predictor, events / sizes) > best
        )
    gain = problem.shares * (risks - 1 + problem.welfare)
    return (gain.clip(0) - gain * treated).sum(1)


def distance_from_logit(x, state):
    terms = np.column_stack([np.ones(len(state)), x])
    rows = np.column_stack([np.vstack([terms, -terms]), -np.ones(2 * len(state))])
    return linprog(np.eye(rows.shape[1])[-1], rows, np.append(logit(state), -logit(state)), bounds=(None, None)).fun


@pytest.mark.slow
@pytest.mark.parametrize(
    ("restrictions", "sample"),
    [({}, None), ({"increasing": True, "lower": [0.1, 0.2, 0.5], "upper": [0.45, 0.9, 0.9]}, pt.Stratified(3))],
)
def test_near_logit(restrictions, sample):
    problem = pt.Problem(range(3), 0.6, states=pt.States(near_logit=0.3, **restrictions), sample=sample)
    risks = expit(np.array(list(itertools.product(np.sinh(np.linspace(-3, 3, 61)), repeat=3))))
    risks = risks[np.abs(logit(risks) @ [1, -2, 1]) <= 4 * 0.3]
    if restrictions:
        inside = (risks >= restrictions["lower"]) & (risks <= restrictions["upper"]) & (np.sort(risks) == risks)
        risks = risks[inside.all(1)]
    found, truth = pt.regret_bounds(problem, pt.Linear(), time_limit=20), brute(problem, pt.Linear(), risks).max()
    assert 0.995 * truth <= found.lower <= 1.15 * truth and truth <= found.upper
    assert found.lower == pytest.approx(brute(problem, pt.Linear(), found.state[None])[0])
    assert distance_from_logit(range(3), found.state) <= 0.3 + 1e-6
    assert (found.state >= problem.states.lower).all() and (found.state <= problem.states.upper).all()
    assert not restrictions or (np.diff(found.state) >= 0).all()


def test_the_grid_near_a_logit_model():
    problem = pt.Problem([0, 1, 3], 0.6, states=pt.States(7, near_logit=0.4))
    risks = np.array(list(itertools.product(np.arange(1, 6) / 6, repeat=3)))
    risks = risks[[distance_from_logit([0, 1, 3], state) <= 0.4 for state in risks]]
    with pytest.warns(pt.AccuracyWarning, match="Few points of a grid"):
        assert pt.max_regret(problem, pt.Linear()).value == pytest.approx(brute(problem, pt.Linear(), risks).max())


@pytest.mark.slow
def test_a_correct_model_loses_nothing_and_a_wrong_one_more_and_more():
    problems = [pt.Problem(CUBE, 0.7, states=pt.States(near_logit=delta)) for delta in (0, 0.2, 0.5, 1)]
    found = [pt.regret_bounds(problem, pt.Logit("likelihood"), time_limit=15) for problem in problems]
    assert found[0].value < 1e-9 and (np.diff([each.value for each in found]) > 0).all()
    assert distance_from_logit(CUBE, found[2].state) <= 0.5 + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("increasing", [False, True])
def test_sparse(increasing):
    x, model = np.array([[0, 0], [0, 1], [1, 0], [1, 2], [2, 1]]), pt.Linear()
    problem = pt.Problem(x, 0.6, states=pt.States(21, increasing=increasing, sparse=1), sample=pt.Stratified(2))
    tables = np.array(list(itertools.product(np.linspace(0, 1, 21), repeat=3)))
    risks, (low, high) = np.vstack([tables[:, column] for column in x.T]), np.nonzero((x[:, None] <= x).all(-1))
    truth = brute(problem, model, risks[(risks[:, low] <= risks[:, high]).all(1) | (not increasing)]).max()
    assert pt.max_regret(problem, model).value == pytest.approx(truth)
    found = pt.regret_bounds(problem, model, time_limit=20)
    assert 0.999 * truth <= found.lower <= min(1.02 * truth, found.upper)
    assert any(len(set(zip(column, found.state, strict=True))) == 3 for column in x.T)
    assert not increasing or (found.state[low] <= found.state[high]).all()


@pytest.mark.slow
def test_regret_does_not_fall_as_more_covariates_matter():
    problems = [pt.Problem(CUBE, 0.5, states=pt.States(sparse=k)) for k in range(4)]
    values = [pt.regret_bounds(problem, pt.Linear(), time_limit=15).value for problem in problems]
    assert values[:2] == pytest.approx([0, 0], abs=1e-9) and 0.2 < values[2] <= values[3] + 1e-4


@pytest.mark.parametrize(
    ("gap", "threshold", "value"),
    [({"missing": 0.3}, None, 0.24), ({"missing": 0.3}, 1 / 14, 0.15), ({"shift": 0.05}, None, 0.05)],
)
def test_one_cell_with_a_gap(gap, threshold, value):
    found = pt.regret_bounds(pt.Problem([0], 0.8, **gap), pt.Cell(), threshold)
    assert found.proven and found.lower - 1e-9 <= value <= found.upper and "sampled risk" in str(found)


def test_the_best_threshold_allows_for_missing_outcomes():
    found = pt.search_thresholds(pt.Problem([0], 0.8, missing=0.3), pt.Cell(), over="set")
    assert found.proven and (found.value, *found.thresholds) == pytest.approx((0.15, 1 / 14), abs=3e-4)


@pytest.mark.parametrize("predictor", [pt.Cell(), pytest.param(pt.Marginal(), marks=pytest.mark.slow)], ids=repr)
def test_a_sample_with_a_gap(predictor):
    missing, states = np.array([0.2, 0.1]), pt.States(41, increasing=True)
    problem = pt.Problem([0, 1], [0.4, 0.7], states=states, sample=pt.Stratified([4, 3]), missing=missing, shift=0.05)
    risks = np.array(list(itertools.combinations_with_replacement(np.linspace(0, 1, 41), 2)))
    least, most = ((risks - missing) / (1 - missing) - 0.05).clip(0, 1), (risks / (1 - missing) + 0.05).clip(0, 1)
    places = itertools.product([0, 0.5, 1], repeat=2)
    truth = max(brute(problem, predictor, risks, least + place * (most - least)).max() for place in places)
    assert pt.max_regret(problem, predictor).value == pytest.approx(truth)
    found = pt.regret_bounds(problem, predictor, time_limit=20)
    assert truth - 1e-4 <= found.lower <= 1.01 * truth and truth <= found.upper and found.state[0] <= found.state[1]
    assert found.proven == isinstance(predictor, pt.Cell)
    assert pt.regret(problem, predictor, None, found.state, sampled=found.sampled).value == pytest.approx(found.value)
    assert pt.regret(problem, predictor, None, found.state).value == pytest.approx(found.value, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "change", [{"states": pt.States(5, sparse=1)}, {"states": pt.States(5, near_logit=0.5)}, {"shift": 0.1}]
)
def test_the_other_calls(change):
    problem = replace(pt.Problem([[0, 0], [0, 1], [1, 1]], 0.6, states=pt.States(5), sample=pt.Stratified(2)), **change)
    grid = pt.compare(problem, pt.Linear(), ways=["default", "specific"])["value"]
    whole = pt.compare(problem, pt.Linear(), ways=["default", "common"], over="set", time_limit=8)["value"]
    assert grid[2] <= grid[1] <= whole[1] + 1e-4
    # With no data B loses 0.4. If the middle cell shares a neighbour's risk, A there loses 0.6 or B 0.4, but not both.
    assert whole[0] == pytest.approx((0.6 + 0.4) / 3 if problem.states.sparse else 0.4, abs=1e-3)
    tuned = pt.search_jointly(problem, steps=5)
    assert tuned.value <= pt.max_regret(problem, pt.Cell()).value and pt.plots.worst_state(problem, tuned).has_data()


@pytest.mark.slow
def test_the_plot_shows_where_cell_frequencies_become_safer():
    problem = pt.Problem(CUBE, 0.5, sample=pt.Stratified(50))
    model, cells = (
        line.get_ydata() for line in pt.plots.regret_by_misspecification(problem, deltas=[0, 1], time_limit=8).lines[:2]
    )
    assert model[0] < cells[0] and model[1] > cells[1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pt.Problem([0], 0.5, missing=30), "missing is 30.*write 0.3"),
        (lambda: pt.Problem([0, 1], 0.5, shift=[0.1] * 3), "shift is .* 3 values for 2 cells"),
        (lambda: pt.States(sparse=0.5), "sparse is 0.5"),
        (lambda: pt.States(near_logit=-1), "near_logit is -1"),
        (lambda: pt.Problem(range(3), 0.5, states=pt.States(near_logit=1, mean=0)), "empty"),
        (lambda: pt.Problem(range(3), 0.5, states=pt.States(3, [0.8, 0, 0.8], [1, 0.1, 1], near_logit=0.1)), "empty"),
        (lambda: pt.Problem(range(2), 0.5, states=pt.States(3, [0.8, 0], [1, 0.1], sparse=0)), "empty"),
        (lambda: pt.optimal_rule(pt.Problem([0], 0.5, sample=pt.Stratified(2), shift=0.1)), "missing or shift"),
        (lambda: pt.closed_forms.no_data(pt.Problem([0, 1], 0.5, states=pt.States(sparse=0))), "near_logit or sparse"),
        (lambda: pt.max_regret(pt.Problem(range(9), 0.5, shift=0.1), pt.Cell()), "Drop the grid"),
        (lambda: pt.max_regret(pt.Problem(range(9), 0.5, states=pt.States(near_logit=1)), pt.Cell()), "drop the grid"),
    ],
)
def test_bad_values_are_named(call, message):
    with pytest.raises(pt.InputError, match=message):
        call()


@pytest.mark.slow
def test_a_logit_may_be_steep_between_close_cells_of_a_skewed_covariate():
    x, shares = np.array([0, 1, 2, 3, 5, 10, 30]), [0.4, 0.25, 0.15, 0.1, 0.05, 0.03, 0.02]
    problem = pt.Problem(x, 0.5, shares, pt.States(near_logit=0))
    known = pt.regret(problem, pt.Linear(), None, 1 / (1 + np.exp(8 * (x - 0.5)))).value
    assert pt.regret_bounds(problem, pt.Linear()).value >= 0.97 * known > 0.18


@pytest.mark.slow
def test_increasing_risks_may_have_a_negative_slope_if_cells_are_not_a_full_product():
    risks = np.array([0.2, 0.9, 0.25])
    states = pt.States(lower=risks - 0.02, upper=risks + 0.02, increasing=True, near_logit=0)
    found = pt.regret_bounds(pt.Problem([[0, 0], [1, 2], [2, 1]], 0.5, states=states), pt.Marginal())
    assert found.value == pytest.approx(0.42 / 3, rel=0.01)


def test_sparse_states_have_a_grid_when_the_cells_bounds_differ():
    problem = pt.Problem([[0, 0], [0, 1], [1, 0], [1, 1]], 0.5, states=pt.States(sparse=1, upper=[1, 0.97, 0.93, 0.91]))
    assert pt.max_regret(problem, pt.Marginal()).value == pytest.approx(0.235)


def test_one_state_with_a_gap_is_labelled_and_checked():
    problem = pt.Problem([0], 0.8, shift=0.05)
    found = pt.regret(problem, pt.Cell(), None, 0.22)
    assert found.value == pytest.approx(0.02) and str(found).startswith("Regret in this state")
    with pytest.raises(pt.InputError, match="allow only 0.85 to 0.95"):
        pt.regret(problem, pt.Cell(), None, 0.9, sampled=0)
