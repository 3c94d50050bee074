"""What a message says is true of the problem at hand, and what it advises works."""

import ast
import re
from dataclasses import replace

import pytest

import predthresh_jax as pt

RARE = pt.Problem([0, 1], [0.99, 0.96], states=pt.States(upper=0.06), sample=pt.Stratified(10_000))


def advised_candidates(result):
    return ast.literal_eval(re.search(r"candidates=(\[.*?\])", " ".join(result.notes))[1])


@pytest.mark.parametrize("over", ["grid", pytest.param("set", marks=pytest.mark.slow)])
def test_advised_candidates_reach_every_cells_break_even(over):
    problem = RARE if over == "set" else replace(RARE, sample=None)
    candidates = advised_candidates(pt.minimax_thresholds(problem, pt.Cell(), over=over))
    found = pt.minimax_thresholds(problem, pt.Cell(), candidates, over=over)
    assert found.value <= (0.00028 if over == "set" else 0)
    assert not any("candidates" in note for note in found.notes)


def test_advised_candidates_keep_the_digits_of_a_break_even_near_one():
    problem = pt.Problem([0], 0.0004, states=pt.States(lower=0.999))
    candidates = advised_candidates(pt.minimax_thresholds(problem, pt.Cell()))
    assert pt.minimax_thresholds(problem, pt.Cell(), candidates).value == 0


def test_own_candidates_that_lose_to_break_even_bring_a_warning():
    problem = replace(RARE, sample=None)
    with pytest.warns(pt.AccuracyWarning, match="clearly worse than break-even"):
        found = pt.minimax_thresholds(problem, pt.Cell(), [0.005, 0.01, 0.015])
    assert pt.minimax_thresholds(problem, pt.Cell(), advised_candidates(found)).value == 0 < found.value
    assert not pt.minimax_thresholds(pt.Problem(range(4), 0.5), pt.Marginal(), [0.49, 0.51]).notes


def test_the_limit_has_no_regret_only_where_every_outcome_is_seen():
    with pytest.raises(pt.InputError, match="its regret is 0"):
        pt.optimal_rule(pt.Problem([0], 0.8), over="set")
    for problem in (pt.Problem([0], 0.8, missing=0.3), pt.Problem([0], pt.UnknownWelfare(responses=3))):
        with pytest.raises(pt.InputError) as refusal:
            pt.optimal_rule(problem, over="set")
        assert "regret is 0" not in str(refusal.value)


@pytest.mark.slow
def test_the_advice_for_missing_outcomes_in_the_limit_works():
    problem = pt.Problem([0], 0.8, missing=0.3)
    with pytest.raises(pt.InputError, match=re.escape('search_thresholds(problem, Cell(), over="set")')):
        pt.optimal_rule(problem, over="set")
    assert pt.search_thresholds(problem, pt.Cell(), over="set").value < 0.24


def test_the_way_to_the_set_names_all_that_must_change():
    problem = pt.Problem([0, 1], 0.8, states=[[0.1, 0.3]], sample=pt.RandomSample(4), missing=0.1)
    with pytest.raises(pt.InputError, match=r'over="set", with States\(\.\.\.\).*Stratified'):
        pt.optimal_rule(problem)


def test_costs_are_to_be_negated():
    with pytest.raises(pt.InputError, match="negate all four"):
        pt.Payoffs(0, 10, [1, 2], 3)
    assert pt.Payoffs(0, -10, [-1, -2], -3)
    with pytest.raises(pt.InputError) as refusal:
        pt.Payoffs(0, 10, -1, 3)
    assert "negate" not in str(refusal.value)


def test_compare_advises_its_own_keywords():
    with pytest.raises(pt.TooLargeError, match=r"ways=\['default', 'common', 'searched'\]"):
        pt.compare(pt.Problem(range(9), 0.5), pt.Cell(), ways="specific")


@pytest.mark.parametrize(
    ("welfare", "points", "advice"),
    [
        (0.00001, 21, "Set States(lower=0.99995) if"),
        (0.8, 4, "Set States(points=11), or use"),
        (0.9999999, 21, "Set States(upper=5e-07) if you can bound the risks so, or use"),
    ],
)
def test_advice_on_a_coarse_grid_is_allowed_and_narrows_it(welfare, points, advice):
    (note,) = pt.max_regret(pt.Problem([0], welfare, states=pt.States(points)), pt.Cell()).notes
    assert advice in note
    keyword, value = re.search(r"States\((\w+)=(.*?)\)", note).groups()
    states = replace(pt.States(points), **{keyword: float(value)})
    assert not pt.max_regret(pt.Problem([0], welfare, states=states), pt.Cell()).notes
