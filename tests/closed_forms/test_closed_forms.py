"""The closed forms against the engine, exact fractions and brute force."""

import dataclasses
import itertools
import math
from fractions import Fraction

import jax
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx
from scipy.optimize import linprog

import predthresh_jax as pt
from predthresh_jax._devices.settings import Settings
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._problem.problem import spec_of

cf = pt.closed_forms
EPS = 1e-9  # the engine's ties are 1e-10 wide
GRIDS = (5, 33)  # the second contains the first
many = settings(max_examples=100)


def lists(elements, size):
    return st.lists(elements, min_size=size, max_size=size).map(np.array)


# Round numbers make ties common, and the others fall between the points of every grid.
risks = st.one_of(st.integers(0, 10).map(lambda k: k / 10), st.integers(0, 997).map(lambda k: k / 997))
inner = risks.filter(lambda risk: 0 < risk < 1)
cuts = st.one_of(risks, risks, st.sampled_from([-np.inf, np.inf]))


@st.composite
def problems(draw, cells=3, bounded=True):
    sizes = draw(lists(st.sampled_from([3, 1, 2, 5, 8, 13, 0]), cells).filter(np.any))
    welfare = draw(lists(inner, cells))
    if draw(st.booleans()):
        a0, a1, benefit = (draw(lists(inner, cells)) for _ in range(3))
        welfare = pt.Payoffs(a0, -a1, a0 - welfare, 3 * benefit - a1)
    lower, upper = 0, 1
    if bounded and draw(st.booleans()):
        lower, upper = np.sort([draw(lists(risks, cells)) for _ in range(2)], axis=0)
    return pt.Problem(np.arange(cells), welfare, sizes / sizes.sum(), pt.States(GRIDS[0], lower, upper))


@st.composite
def linked_problems(draw):
    """Bounds, order, steps and a mean that one drawn state satisfies."""
    problem, state = draw(problems()), np.sort(draw(lists(risks, 3)))
    states = pt.States(
        lower=state * draw(lists(risks, 3)),
        upper=np.minimum(state + draw(lists(risks, 3)), 1),
        increasing=draw(st.booleans()),
        max_step=draw(st.sampled_from([None, min(np.diff(state).max() + 0.05, 1)])),
        mean=min(problem.shares @ state, 1),
    )
    return dataclasses.replace(problem, states=states)


def with_points(problem, points):
    return dataclasses.replace(problem, states=dataclasses.replace(problem.states, points=points))


def welfare_of(problem, state):
    """The expected welfare of A and of B, from their definition."""
    u = problem.welfare
    a0, a1, b0, b1 = (u.a0, u.a1, u.b0, u.b1) if isinstance(u, pt.Payoffs) else (1, 0, u, u)
    return state * a1 + (1 - state) * a0, state * b1 + (1 - state) * b0


def regret_of(problem, state, treated):
    a, b = welfare_of(problem, state)
    return (np.maximum(a, b) - treated * b - (1 - treated) * a) @ problem.shares


def corners_of(problem):
    ends = (np.broadcast_to(end, problem.cells) for end in (problem.states.lower, problem.states.upper))
    return np.array(list(itertools.product(*zip(*ends, strict=True))))


def stake_of(problem):
    """The most that regret can change for each unit that every risk moves."""
    (a0, b0), (a1, b1) = (welfare_of(problem, np.full(problem.cells, y)) for y in (0, 1))
    return (a0 - b0 + b1 - a1) @ problem.shares


def assert_grids_approach(problem, predictor, thresholds, value):
    found = [pt.max_regret(with_points(problem, points), predictor, thresholds).value for points in GRIDS]
    assert found[0] <= found[1] + EPS
    for points, on_grid in zip(GRIDS, found, strict=True):
        assert value - stake_of(problem) / (points - 1) - EPS <= on_grid <= value + EPS


def assert_state_is_worst(problem, predictor, result):
    there = pt.regret(problem, predictor, result.thresholds, result.state)
    if result.attained:
        assert_allclose(there.by_cell, result.by_cell, atol=EPS)
        return
    assert there.value < result.value - EPS
    nudges = 1e-7 * np.array(list(itertools.product([0, 1], repeat=problem.cells)))
    nearby = np.minimum(result.state + nudges, problem.states.upper)
    values = [pt.regret(problem, predictor, result.thresholds, state).value for state in nearby]
    assert max(values) == approx(result.value, abs=1e-6)


def assert_enclosed(problem, predictor, result):
    bounds = pt.regret_bounds(problem, predictor, result.thresholds, tol=1e-5)
    assert bounds.proven
    assert bounds.lower - EPS <= result.value <= bounds.upper + EPS


# Section 2


@many
@given(lists(st.integers(1, 9), 4), st.integers(0, 12))
def test_known_risks_in_exact_fractions(numbers, twelfths):
    a0, a1, harm, benefit = numbers.tolist()
    b0, b1, risk = a0 - harm, a1 + benefit, Fraction(twelfths, 12)
    a, b = risk * a1 + (1 - risk) * a0, risk * b1 + (1 - risk) * b0
    problem = pt.Problem([0], pt.Payoffs(a0, a1, b0, b1))
    best = cf.best_treatment(problem, float(risk))
    assert cf.best_thresholds(problem) == approx([harm / (harm + benefit)])
    assert (best.treated[0], best.value) == (b > a, approx(float(max(a, b))))


@given(problems(), lists(risks, 3))
def test_engine_regret_is_the_welfare_forgone(problem, state):
    best = cf.best_treatment(problem, state)
    for threshold, welfare in zip((np.inf, -np.inf), welfare_of(problem, state), strict=True):
        forgone = best.value - problem.shares @ welfare
        assert pt.regret(problem, pt.Cell(), threshold, state).value == approx(forgone, abs=EPS)
    assert pt.regret(problem, pt.Cell(), best.thresholds, state).value == approx(0, abs=EPS)


def test_rounding_does_not_decide_a_tie():
    assert not cf.best_treatment(pt.Problem([0], 0.8), 0.2).treated.any()
    assert not cf.no_data(pt.Problem([0], 0.8, states=pt.States(lower=0.1, upper=0.3))).treated.any()
    assert cf.correct_model(pt.Problem([0], 0.5, states=pt.States(upper=0.1 + 0.2)), 0.3).value == 0


@many
@given(problems())
def test_no_data_is_the_best_of_all_treatments(problem):
    result, corners = cf.no_data(problem), corners_of(problem)
    values = [regret_of(problem, corners, np.array(b)).max() for b in itertools.product([0, 1], repeat=3)]
    assert result.exact
    assert result.value == approx(min(values), abs=EPS)
    assert result.value == approx(regret_of(problem, corners, result.treated).max(), abs=EPS)


@given(problems())
def test_no_data_agrees_with_the_engine(problem):
    result, found = cf.no_data(problem), pt.no_data_regret(problem)
    assert_allclose(found.by_cell, result.by_cell, atol=EPS)
    assert_array_equal(found.treated, result.treated)
    assert pt.max_regret(problem, pt.Cell(), found.thresholds).value == approx(result.value, abs=EPS)


@many
@given(problems())
def test_fractional_rule_solves_its_linear_program(problem):
    result, corners = cf.no_data(problem, fractional=True), corners_of(problem)
    a, b = welfare_of(problem, corners)
    rows = np.column_stack([(a - b) * problem.shares, -np.ones(len(corners))])
    best = linprog([0, 0, 0, 1], rows, -regret_of(problem, corners, 0), bounds=[(0, 1)] * 3 + [(0, None)])
    assert result.value == approx(best.fun, abs=1e-7)
    assert result.value == approx(regret_of(problem, corners, result.treated).max(), abs=EPS)


@pytest.mark.parametrize("fractional", [False, True])
def test_a_dominant_treatment_has_no_regret(fractional):
    states = pt.States(lower=[0, 0.2, 0.2, 0.5], upper=[0.2, 0.9, 0.2, 0.9])
    result = cf.no_data(pt.Problem(range(4), 0.8, states=states), fractional)
    assert (result.value, result.treated.tolist()) == (approx(0), [0, 1, 0, 1])


def test_no_data_with_unknown_welfare():
    problem = pt.Problem([0, 1], pt.UnknownWelfare([0.1, 0.6], [0.3, 0.9]))
    assert cf.no_data(problem).by_cell == approx([0.3 / 2, 0.4 / 2])
    assert pt.no_data_regret(problem).value == approx(cf.no_data(problem).value)


def test_no_data_is_an_upper_bound_when_cells_are_linked():
    problem = pt.Problem([0, 1, 2], [0.7, 0.5, 0.3], states=pt.States(GRIDS[0], increasing=True))
    result = cf.no_data(problem)
    assert not result.exact and "at most" in repr(result)
    assert pt.no_data_regret(problem).value <= result.value + EPS
    problem = pt.Problem([0, 1], 0.5, states=[[0, 1], [1, 0]])
    assert (cf.no_data(problem).value, cf.no_data(problem).exact) == (0.5, False)


@many
@given(problems(cells=5, bounded=False), risks)
def test_risk_bounds_from_the_law_of_total_probability(problem, mean):
    bounds = cf.risk_bounds(dataclasses.replace(problem, states=pt.States(mean=mean)))
    for share, lower, upper in zip(problem.shares, bounds.lower, bounds.upper, strict=True):
        expected = (max(0, (mean - 1 + share) / share), min(1, mean / share)) if share else (0, 1)
        assert (lower, upper) == approx(expected, abs=EPS)


@settings(max_examples=40)
@given(linked_problems())
def test_risk_bounds_solve_their_linear_programs(problem):
    states, steps = problem.states, np.diff(np.eye(3), axis=0)
    rise = 1 if states.max_step is None else states.max_step
    fall = 0 if states.increasing else rise
    program = {
        "A_ub": np.vstack([steps, -steps]),
        "b_ub": [rise, rise, fall, fall],
        "A_eq": [problem.shares],
        "b_eq": [states.mean],
        "bounds": np.column_stack([states.lower, states.upper]),
    }
    bounds = cf.risk_bounds(problem)
    assert_allclose(bounds.lower, [linprog(cell, **program).fun for cell in np.eye(3)], atol=1e-7)
    assert_allclose(bounds.upper, [-linprog(-cell, **program).fun for cell in np.eye(3)], atol=1e-7)


# Section 3.1


@many
@given(lists(inner, 3), lists(risks, 3))
def test_equation_19_as_printed(welfare, thresholds):
    result = cf.correct_model(pt.Problem(range(3), welfare), thresholds)
    assert result.value == approx(np.abs(1 - welfare - thresholds).mean(), abs=EPS)
    assert result.attained == (thresholds >= 1 - welfare - EPS).all()


@pytest.mark.slow
@settings(max_examples=40)
@given(problems(), lists(cuts, 3))
@example(pt.Problem(range(3), 0.5, states=pt.States(5, [0.1, 0.2, 0.7], [0.3, 0.2, 0.9])), [0.3, 0.1, 0.7])
def test_engine_approaches_equation_19(problem, thresholds):
    result = cf.correct_model(problem, thresholds)
    assert_grids_approach(problem, pt.Cell(), thresholds, result.value)
    assert_state_is_worst(problem, pt.Cell(), result)
    assert_enclosed(problem, pt.Cell(), result)


@settings(max_examples=40)
@given(problems())
def test_no_common_threshold_beats_the_best(problem):
    best = cf.best_common_threshold(problem)
    others = [cf.correct_model(problem, t).value for t in [-np.inf, *np.linspace(0, 1, 101), np.inf]]
    assert np.ptp(best.thresholds) == 0
    assert best.value <= min(others) + EPS


@given(problems())
def test_engine_approaches_the_best_common_threshold(problem):
    best, fine = cf.best_common_threshold(problem), with_points(problem, GRIDS[1])
    candidates = [best.thresholds[0], 0.123, 0.345, 0.567, 0.789]
    found = pt.minimax_thresholds(fine, pt.Cell(), candidates, common=True).value
    assert best.value - stake_of(problem) * (1 / (GRIDS[1] - 1) + 2e-6) <= found <= best.value + EPS


def test_a_common_threshold_can_be_worse_than_no_data():
    for welfare, worse in ((0.7, False), (0.8, True)):
        problem = pt.Problem([0, 1], [welfare, 1 - welfare])
        best = cf.best_common_threshold(problem)
        assert (best.thresholds[0], best.value) == approx((0.5, welfare - 0.5))
        assert (best.value > cf.no_data(problem).value) == worse


def test_common_threshold_stops_short_of_a_jump():
    problem = pt.Problem([0, 1], [0.9, 0.4], states=pt.States(lower=[0.5, 0]))
    best = cf.best_common_threshold(problem)
    assert 0.5 - 1e-5 < best.thresholds[0] < 0.5
    assert best.value == approx(0.05, abs=1e-5)


@given(problems(), risks)
def test_shifted_predictor_undoes_a_common_threshold(problem, threshold):
    assert pt.max_regret(problem, cf.shifted_predictor(problem, threshold), threshold).value < EPS


def test_shift_works_for_any_predictor_and_sample():
    problem = pt.Problem([0, 1], [0.25, 0.9], states=pt.States(GRIDS[0]), sample=pt.Stratified(10))
    shifted = pt.max_regret(problem, cf.shifted_predictor(problem, 0.3, pt.Marginal()), 0.3)
    assert shifted.value == approx(pt.max_regret(problem, pt.Marginal()).value)


def test_footnote_6():
    error = sum(math.comb(10, k) * Fraction(3, 20) ** k * Fraction(17, 20) ** (10 - k) for k in range(2, 11))
    problem = pt.Problem([0, 1], 0.5, sample=pt.Stratified(10))
    found = pt.regret(problem, pt.Cell(), 0.1, 0.15)
    assert found.treated == approx([float(error)] * 2, abs=1e-12)
    assert found.treated.round(2).tolist() == [0.46, 0.46]
    assert found.value == approx(0.35 * float(error))
    assert pt.regret(dataclasses.replace(problem, sample=None), pt.Cell(), 0.1, 0.15).treated.all()


# Section 3.2


def test_table_1_as_printed():
    tenths, entries = [Fraction(k, 10) for k in range(11)], set()
    for p0, u0, u1 in itertools.product(tenths, tenths[1:-1:2], tenths[1:-1]):
        p1 = 1 - p0
        t = p0 * (1 - u0) + p1 * (1 - u1)
        table = {
            (False, False): max(p0 * u0, p1 * u1),
            (False, True): p0 * max(u0, 1 - u0),
            (True, False): p1 * max(u1, 1 - u1),
            (True, True): max(p0 * (1 - u0), p1 * (1 - u1)),
        }
        entries.add(entry := (p0 > t, p1 > t))
        result = cf.marginal_two_cells(pt.Problem([0, 1], [float(u0), float(u1)], [float(p0), float(p1)]))
        assert result.value == approx(float(table[entry]), abs=1e-12)
        assert result.thresholds == approx([float(t)] * 2)
        assert result.attained and result.state @ [float(p0), float(p1)] == approx(float(t))
    assert len(entries) == 4


ONLY_APPROACHED = pt.Problem([0, 1], pt.Payoffs(1, 0, [-2, 0.3], [1, 0.3]), states=pt.States(GRIDS[0]))


@pytest.mark.slow
@settings(max_examples=40)
@given(problems(cells=2, bounded=False))
@example(ONLY_APPROACHED)
@example(dataclasses.replace(ONLY_APPROACHED, shares=[0.1, 0.9]))
@example(dataclasses.replace(ONLY_APPROACHED, shares=[0, 1]))
def test_engine_approaches_table_1(problem):
    result = cf.marginal_two_cells(problem)
    assert_grids_approach(problem, pt.Marginal(), result.thresholds, result.value)
    assert_state_is_worst(problem, pt.Marginal(), result)
    assert_enclosed(problem, pt.Marginal(), result)


def test_table_1_need_not_be_attained_with_payoffs():
    problem = pt.Problem([0, 1], pt.Payoffs(1, 0, [-2, 0.3], [1, 0.3]))
    result = cf.marginal_two_cells(problem)
    assert (result.value, result.attained) == (approx(4 * 0.5 * 0.3), False)


# Section 3.3


@pytest.mark.parametrize("cells", [[1], [2, 0]])
@given(problem=problems(), thresholds=lists(cuts, 3))
@example(problem=pt.Problem(range(3), 0.5, states=pt.States(GRIDS[0])), thresholds=np.full(3, 0.5))
def test_engine_stays_within_bounds_25(cells, problem, thresholds):
    bounds, model = cf.through_cells(problem, cells), pt.ThroughCells(cells)
    thresholds[cells] = bounds.thresholds[cells]
    assert bounds.lower - EPS <= pt.max_regret(problem, model, thresholds).value <= bounds.upper + EPS
    opposite = np.where(np.isinf(bounds.thresholds), -bounds.thresholds, bounds.thresholds)
    assert pt.max_regret(problem, model, bounds.thresholds).value == approx(bounds.lower, abs=EPS)
    assert pt.max_regret(problem, model, opposite).value == approx(bounds.upper, abs=EPS)


@pytest.mark.parametrize(("welfare", "extreme"), [(0.2, np.inf), (0.5, np.inf), (0.9, -np.inf)])
def test_bounds_26_and_27(welfare, extreme):
    best = cf.best_cells(pt.Problem(range(4), welfare, [0.1, 0.4, 0.2, 0.3]), 2)
    assert best.cells.tolist() == [1, 3]
    assert (best.lower, best.upper) == approx(0.3 * np.sort([welfare, 1 - welfare]))
    assert best.thresholds == approx([extreme, 1 - welfare] * 2)


@settings(max_examples=40)
@given(problems(cells=5), st.integers(1, 5))
def test_best_cells_beat_every_other_choice(problem, k):
    best = cf.best_cells(problem, k)
    others = [cf.through_cells(problem, cells) for cells in itertools.combinations(range(5), k)]
    assert len(best.cells) == k
    assert best.lower == approx(min(other.lower for other in others), abs=EPS)
    assert best.upper <= min(other.upper for other in others if other.lower < best.lower + 1e-13) + EPS


# Assumptions and results

LIMIT_CALLS = {
    "correct_model": (),
    "best_common_threshold": (),
    "marginal_two_cells": (),
    "through_cells": (0,),
    "best_cells": (1,),
}


def test_a_shifted_predictor_that_calls_back_to_python_stays_on_the_host():
    def calling_back(frequencies, weights):
        return jax.pure_callback(np.asarray, frequencies, frequencies, vmap_method="sequential")

    problem = pt.Problem([0, 1], [0.3, 0.6])
    assert Evaluator.build(
        spec_of(problem), cf.shifted_predictor(problem, 0.5, calling_back), Settings()
    ).model.needs_host


KNOWN_WELFARE_CALLS = LIMIT_CALLS | {"best_thresholds": (), "best_treatment": (0,), "shifted_predictor": (0,)}
CALLS = KNOWN_WELFARE_CALLS | {"no_data": (), "risk_bounds": ()}
TWO = pt.Problem([0, 1], [0.3, 0.6])


@pytest.mark.parametrize(
    ("calls", "change", "message"),
    [
        (LIMIT_CALLS, {"sample": pt.Stratified(5)}, "only in the limit"),
        (LIMIT_CALLS, {"states": pt.States(increasing=True)}, "vary freely"),
        (LIMIT_CALLS, {"states": pt.States(max_step=0.1)}, "vary freely"),
        (LIMIT_CALLS, {"states": pt.States(mean=0.1)}, "vary freely"),
        (LIMIT_CALLS, {"states": [[0.1, 0.2]]}, "vary freely"),
        (KNOWN_WELFARE_CALLS, {"welfare": pt.UnknownWelfare()}, "known welfare"),
        ({"marginal_two_cells": ()}, {"states": pt.States(upper=0.9)}, "from 0 to 1"),
        ({"marginal_two_cells": ()}, {"covariates": range(3), "welfare": 0.5, "shares": None}, "two cells"),
    ],
)
def test_broken_assumptions_are_refused(calls, change, message):
    for name, arguments in calls.items():
        with pytest.raises(pt.InputError, match=message):
            getattr(cf, name)(dataclasses.replace(TWO, **change), *arguments)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("best_treatment", ([0.1, 0.2, 0.3],), "3 values for 2 cells"),
        ("best_treatment", (20,), "percentage"),
        ("no_data", ("yes",), "True or False"),
        ("correct_model", (np.nan,), "NaN"),
        ("shifted_predictor", (np.inf,), "finite"),
        ("shifted_predictor", ([0.1, 0.2],), "one number"),
        ("shifted_predictor", (0.5, pt.Cell), r"write Cell\(\)"),
        ("through_cells", (2,), "numbered 0 to 1"),
        ("through_cells", ([0, 0],), "only once"),
        ("best_cells", (0,), "1 or more"),
        ("best_cells", (3,), "at most the number of cells"),
    ],
)
def test_bad_arguments_are_named(name, arguments, message):
    with pytest.raises(pt.InputError, match=message):
        getattr(cf, name)(TWO, *arguments)


@pytest.mark.parametrize("name", cf.__all__)
def test_every_call_takes_a_problem_and_returns_a_frozen_result(name):
    with pytest.raises(pt.InputError, match="must be a Problem"):
        getattr(cf, name)(0.5, *CALLS[name])
    result = getattr(cf, name)(TWO, *CALLS[name])
    assert "array(" not in str(result)
    values = [result] if isinstance(result, np.ndarray) else vars(result).values()
    assert not any(value.flags.writeable for value in values if isinstance(value, np.ndarray))
    if not isinstance(result, np.ndarray):
        with pytest.raises(dataclasses.FrozenInstanceError):
            result.value = 0
