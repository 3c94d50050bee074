"""Awkward and wrong input, warnings, and what results print."""

import dataclasses
import re
import warnings

import numpy as np
import pytest

import predthresh_jax as pt

TWO = pt.Problem([0, 1], 0.5)
RARE = pt.Problem([0], 1 - 0.0166, sample=pt.Stratified(10))


def test_two_events_in_ten_tie_with_one_minus_point_eight():
    problem = pt.Problem([0], 0.8, sample=pt.Stratified(10))
    assert pt.regret(problem, pt.Cell(), 1 - 0.8, 0.3).value == pytest.approx(0.038278, abs=5e-7)


def test_thresholds_of_zero_and_one_are_accepted():
    problem = pt.Problem([0], 0.8)
    assert pt.max_regret(problem, pt.Cell(), 0).value == pytest.approx(0.15)  # the supremum is 0.2
    assert pt.max_regret(problem, pt.Cell(), 1).value == pytest.approx(0.8)


REFUSALS = [
    (lambda: pt.max_regret(TWO, pt.Cell(), 20), "thresholds is 20.*percentage, write 0.2"),
    (lambda: pt.Problem([0, 1], 80), "welfare is 80.*percentage, write 0.8"),
    (lambda: pt.minimax_thresholds(TWO, pt.Cell(), [10, 20]), r"candidates is \[10.*percentage"),
    (lambda: pt.max_regret(TWO, pt.Cell(), [0.1, 0.2, 0.3]), r"thresholds is \[0.1, 0.2, 0.3\].* 2 cells"),
    (lambda: pt.Problem([0, 1], [0.5] * 3), r"welfare is \[0.5, 0.5, 0.5\].* 2 cells"),
    (lambda: pt.Problem([0, 1], 0.5, sample=pt.Stratified([1, 2, 3])), r"n is \[1, 2, 3\].* 2 cells"),
    (lambda: pt.Problem([0, 1], 0.5, states=pt.States([3, 3, 3])), r"points is \[3, 3, 3\].* 2 cells"),
    (lambda: pt.Problem([0, 1], 0.5, states=[[0.1, 0.2, 0.3]]), r"states has shape \(1, 3\)"),
    (lambda: pt.predict(TWO, pt.Cell(), [0.1]), r"frequencies is \[0.1\].* 2 cells"),
    (lambda: pt.Problem([0, np.nan], 0.5), r"covariates is \[0.0, nan\]"),
    (lambda: pt.Problem([0, 1], np.nan), "welfare is nan"),
    (lambda: pt.max_regret(TWO, pt.Cell(), [0.5, np.nan]), r"thresholds is \[0.5, nan\]"),
    (lambda: pt.Problem(["a", "b"], 0.5), "covariates is .*'a'"),
    (lambda: pt.Problem([], 0.5), "covariates is empty"),
    (lambda: pt.Problem([0, 1], 0.5, [-0.5, 1.5]), r"shares is \[-0.5, 1.5\].*from 0 to 1"),
    (lambda: pt.Problem([0, 1], 0.5, [0.5, 0.6]), "shares is .*sums to 1.1"),
    (lambda: pt.regret(TWO, pt.Cell(), 0.5, [0.5, 1.2]), r"state is \[0.5, 1.2\].*from 0 to 1"),
    (lambda: pt.States(lower=0.6, upper=0.4), "empty: lower, 0.6, exceeds upper, 0.4"),
    (lambda: pt.Problem([0, 1], 0.5, states=pt.States(3, [0.6, 0], [1, 0.4], increasing=True)), "empty"),
    (lambda: pt.Problem([0, 1], 0.5, states=pt.States(upper=0.3, mean=0.5)), "empty: mean is 0.5"),
    (lambda: pt.Problem([0, 1], 0.5, states=np.zeros((0, 2))), "states is empty"),
    (lambda: pt.Stratified(2.5), "n is 2.5.*whole"),
    (lambda: pt.Stratified([0, 0]), r"n is \[0, 0\]"),
    (lambda: pt.RandomSample(0), "n is 0"),
    (lambda: pt.Problem([0, 1], 0.5, sample=10), "sample is 10.*Stratified"),
    (lambda: pt.Payoffs(1, 1, 0, 0.5), r"\(1a\): b1 is 0.5"),
    (lambda: pt.Payoffs(0, 0, 0.5, 0.5), r"\(1b\): a0 is 0"),
    (lambda: pt.UnknownWelfare(0.8, 0.2), "lower is 0.8"),
    (lambda: pt.Logit(loss="hinge"), "loss is 'hinge'.*'likelihood'"),
    (lambda: pt.Kernel([[1, -1], [0, 1]]), "weights is .*negative"),
    (lambda: pt.max_regret(TWO, pt.Coarsened([0, 0, 1])), "groups is .* 2 cells"),
    (lambda: pt.max_regret(TWO, pt.ThroughCells(2)), r"cells is \[2\].*0 to 1"),
    (lambda: pt.max_regret(pt.Problem([1, 1], 0.5), pt.ThroughCells([0, 1])), "cannot pass through"),
    (lambda: pt.max_regret(TWO, pt.Linear), r"write Linear\(\)"),
    (lambda: pt.max_regret(TWO, lambda f, w, x: f.sum()), r"returned shape \(\)"),
    (lambda: pt.max_regret(TWO, lambda f, w, x: f / f.sum()), "returned NaN"),
    (lambda: pt.max_regret(TWO, lambda f, w, x: f if f[0] > 0 else w), "cannot be traced"),
    (lambda: pt.max_regret(TWO, pt.Cell(), method="monte_carlo"), "nothing to draw"),
    (lambda: pt.max_regret(RARE, pt.Cell(), method="exact", draws=50), "draws is 50"),
    (lambda: pt.max_regret(TWO, pt.Cell(), dtype="float16"), "dtype is 'float16'"),
    (lambda: pt.max_regret(TWO, pt.Cell(), chunk_size=0), "chunk_size is 0"),
    (lambda: pt.regret(TWO, pt.Cell(), 0.5, 0.5, welfare=0.3), "welfare is 0.3.*already known"),
]


@pytest.mark.parametrize(("call", "message"), REFUSALS, ids=[message for _, message in REFUSALS])
def test_refusals_name_the_argument_and_its_value(call, message):
    with pytest.raises(pt.InputError, match=message):
        call()


def test_a_set_that_no_grid_point_lies_in_is_refused():
    states = pt.States([2, 2], [0, 0.4], [1, 0.6], max_step=0.1)
    with pytest.raises(pt.InputError, match="grid .* is empty, though the set is not"):
        pt.max_regret(pt.Problem([0, 1], 0.5, states=states), pt.Cell())


@pytest.mark.parametrize(
    ("cells", "states", "size"),
    [(12, pt.States(), f"{21**12:,}"), (30, pt.States(increasing=True), "47,129,212,243,960")],
)
def test_a_huge_grid_is_refused_with_its_size(cells, states, size):
    with pytest.raises(pt.TooLargeError, match=f"{size} states.*points"):
        pt.max_regret(pt.Problem(np.arange(cells), 0.5, states=states), pt.Linear())


def test_other_huge_work_is_refused_with_a_way_out():
    with pytest.raises(pt.TooLargeError, match=f"{1001**4:,} possible samples.*monte_carlo"):
        pt.max_regret(pt.Problem([0, 1, 2, 3], 0.5, sample=pt.Stratified(1000)), pt.Linear(), method="exact")
    with pytest.raises(pt.TooLargeError, match=f"{9**9:,} threshold vectors.*search_thresholds"):
        pt.minimax_thresholds(pt.Problem(np.arange(9), 0.5, states=pt.States(2)), pt.Linear())
    with pytest.raises(pt.TooLargeError, match="16 cells.* has 17"):
        pt.max_regret(pt.Problem(np.c_[np.arange(17), np.arange(17) % 2], 0.5), pt.Classifier())


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (RARE, "too coarse for the threshold 0.0166"),
        (pt.Problem([0], 0.5, sample=pt.Stratified(10_000)), "too coarse for the sample size"),
    ],
)
def test_a_coarse_grid_warns_and_the_advice_cures_it(problem, message):
    with pytest.warns(pt.AccuracyWarning, match=message) as caught:
        coarse = pt.max_regret(problem, pt.Cell())
    assert caught[0].filename == __file__
    assert f"Note: {caught[0].message}" in str(coarse)
    points = int(re.search(r"points=(\d+)", coarse.notes[0])[1])
    advised, fine = (
        pt.max_regret(dataclasses.replace(problem, states=pt.States(n)), pt.Cell()) for n in (points, 4001)
    )
    assert not advised.notes
    assert advised.value == pytest.approx(fine.value, rel=0.1)


def test_default_candidates_warn_of_a_rare_outcome():
    problem = dataclasses.replace(RARE, states=pt.States(upper=0.08))
    with pytest.warns(pt.AccuracyWarning, match=r"candidates.*0\.0166.*Set candidates="):
        pt.minimax_thresholds(problem, pt.Cell())
    assert not pt.minimax_thresholds(problem, pt.Cell(), [0.01, 0.0166, 0.02]).notes


@pytest.mark.parametrize("welfare", [0.5, 0.2, [0.2, 0.4, 0.6, 0.8], [0.1, 0.3, 0.7, 0.9]])
def test_the_papers_design_gives_no_warning(welfare):
    for sample in (None, pt.Stratified(10)):
        problem = pt.Problem([0, 1, 2, 3], welfare, states=pt.States(increasing=True), sample=sample)
        with warnings.catch_warnings(action="error"):
            assert not pt.max_regret(problem, pt.Logit()).notes
            assert not pt.minimax_thresholds(problem, pt.Marginal(), common=True).notes


def test_results_print_the_value_and_the_rule():
    text = str(pt.max_regret(pt.Problem([0, 1, 2], 0.8), pt.Cell(), [0.2, np.inf, -np.inf]))
    assert text.startswith("Maximum regret 0.333333 in the limit (exact on the grid).")
    for rule in ("B if the estimated risk is above 20%", "always A", "always B"):
        assert rule in text
    assert "standard error" in str(pt.regret(RARE, pt.Cell(), 0.2, 0.3, method="monte_carlo"))


def test_results_and_problems_are_frozen():
    covariates = np.array([0.0, 1.0])
    problem = pt.Problem(covariates, 0.5)
    covariates[0] = 9
    assert problem.covariates.tolist() == [0, 1]
    result = pt.max_regret(problem, pt.Marginal())
    assert (type(result.value), type(result.state)) == (float, np.ndarray)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.value = 0
    with pytest.raises(ValueError, match="read-only"):
        result.state[0] = 0
