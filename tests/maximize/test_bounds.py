import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from paper import WELFARES, design
from scipy.optimize import OptimizeResult, minimize_scalar
from scipy.stats import binom

import predthresh_jax as pt
from predthresh_jax._problem.problem import spec_of


def one_cell_supremum(n, untreated, best):
    """Of the rule that treats above `untreated` events."""

    def lost(p):
        return -(p - best) * (binom.cdf(untreated, n, p) - (p < best))

    risks = np.linspace(0, 1, 20001)
    top = risks[lost(risks).argmin()]
    return -minimize_scalar(lost, bounds=(max(top - 1e-4, 0), min(top + 1e-4, 1)), method="bounded").fun


def assert_checkable(problem, predictor, result):
    assert pt.regret(problem, predictor, result.thresholds, result.state).value == result.lower
    assert spec_of(problem).region.contains(result.state, 1e-9)
    assert result.lower <= result.upper and not any("refuted" in note for note in result.notes)


@pytest.mark.parametrize(
    ("problem", "predictor", "threshold", "low", "high"),
    [
        (design(), pt.Linear(), 0.5, 0.375, 0.375),
        (design(increasing=True), pt.Linear(), 0.5, 1 / 12, 1 / 12),
        (design(), pt.Cell(), 0.3, 0.2, 0.2),
        (design(n=10), pt.Cell(), 0.5, 0.038216, 0.038315),
        (design(increasing=True, n=10), pt.Linear(), 0.5, 0.054729, 0.054828),
        (design(WELFARES[3], True, 10), pt.Logit(), None, 0.023058, 0.023158),
        (pt.Problem([0], 0.8), pt.Cell(), 0.0, 0.2, 0.2),
        (pt.Problem([0], 0.8), pt.Cell(), 1.0, 0.8, 0.8),
    ],
)
def test_known_suprema(problem, predictor, threshold, low, high):
    result = pt.regret_bounds(problem, predictor, threshold)
    assert result.proven and result.upper - result.lower <= 1e-4
    assert result.lower <= high + 1e-12 and result.upper >= low
    assert "proven" in str(result)
    assert_checkable(problem, predictor, result)


def test_a_pattern_that_only_ties_produce_does_not_count():
    # Treating just the cells at 0 would lose 0.5, but the marginal treats all or none.
    assert pt.regret_bounds(design(), pt.Marginal()).upper == pytest.approx(0.25, abs=1e-4)
    # Two cells that are always equal cannot straddle one threshold.
    equal = pt.Problem([0, 1], [0.1, 0.9], states=pt.States(max_step=0.0))
    assert pt.regret_bounds(equal, pt.Cell(), 0.5).upper == pytest.approx(0.2, abs=1e-4)


SPACES = [
    {},
    {"increasing": True},
    {"max_step": 0.3},
    {"mean": 0.4},
    {"lower": [0.1, 0, 0.2], "upper": [0.6, 0.9, 1]},
]
PREDICTORS = [
    pt.Cell(),
    pt.Marginal(),
    pt.Linear(),
    pt.Classifier(),
    pt.Coarsened([0, 0, 1]),
    pt.Kernel(np.eye(3) + 0.3),
]


@pytest.mark.parametrize("sample", [None, pt.Stratified([3, 2, 4]), pt.RandomSample(4)], ids=repr)
@pytest.mark.parametrize("space", SPACES, ids=str)
@given(seed=st.integers(0, 10**6))
def test_no_state_is_above_upper(sample, space, seed):
    random = np.random.default_rng(seed)
    predictor = PREDICTORS[seed % len(PREDICTORS)]
    welfare = random.integers(1, 10, 3) / 10 if seed % 4 else pt.Payoffs(1.0, -1.0, random.uniform(0, 0.9, 3), 0.5)
    problem = pt.Problem([0, 1, 2 + seed % 2], welfare, random.dirichlet([3] * 3), pt.States(**space), sample)
    thresholds = random.choice([0, 0.25, 0.5, 0.5, 0.6, 1, np.inf, -np.inf], 3)
    result = pt.regret_bounds(problem, predictor, thresholds, tol=1e-3)
    states = spec_of(problem).region.retract(np.vstack([random.random((100, 3)), random.integers(0, 5, (100, 3)) / 4]))
    assert pt.max_regret(replace(problem, states=states), predictor, thresholds).value <= result.upper
    assert result.proven
    assert_checkable(problem, predictor, result)


@pytest.mark.parametrize("increasing", [False, True])
def test_large_cells_are_proven_one_at_a_time(increasing):
    result = pt.regret_bounds(design(0.8, increasing, 400), pt.Cell(), tol=1e-6)
    assert result.proven
    assert result.lower - 1e-9 <= one_cell_supremum(400, 80, 0.2) <= result.upper


@pytest.mark.slow
@pytest.mark.parametrize("predictor", [pt.Cell(), pt.Marginal(), pt.Linear()], ids=repr)
@given(seed=st.integers(0, 10**6))
def test_a_rare_outcome_is_the_same_problem_on_another_scale(predictor, seed):
    best, thresholds = np.random.default_rng(seed).integers(2, 9, (2, 4)) / 10
    usual, rare = (
        pt.regret_bounds(design(1 - scale * best, upper=scale), predictor, scale * thresholds) for scale in (1, 1e-5)
    )
    assert rare.proven and rare.lower <= 1e-5 * usual.upper and 1e-5 * usual.lower <= rare.upper
    assert rare.lower == pytest.approx(1e-5 * usual.lower, rel=0.01, abs=1e-9)


def test_the_default_tolerance_follows_the_scale_of_regret():
    rare = pt.Problem([0, 1], 1 - 1e-4, states=pt.States(upper=1e-3), sample=pt.Stratified(20000))
    best = pt.minimax_thresholds(rare, pt.Cell(), [1e-5, 6e-5, 11e-5, 16e-5], over="set")
    assert best.thresholds.tolist() == [6e-5, 6e-5]
    large = pt.regret_bounds(design(pt.Payoffs(1e4, 0, 5e3, 5e3)), pt.Linear())
    assert large.proven and large.lower <= 3750 <= large.upper
    assert pt.no_data_regret(design(WELFARES[3], max_step=0.2), dtype="float32").proven


def test_a_refuted_bound_is_not_called_proven(monkeypatch):
    from predthresh_jax._maximize.proofs import program

    monkeypatch.setattr(program, "_SOLVER_SLACK", -0.1)
    with pytest.warns(pt.AccuracyWarning, match="refuted"):
        result = pt.regret_bounds(design(), pt.Linear())
    assert not result.proven and result.upper == 0.5


@pytest.mark.slow
@pytest.mark.parametrize(("status", "message"), [(4, "Solve error"), (2, "Model error")])
@pytest.mark.parametrize("solver", ["linprog", "solve_within"])
@pytest.mark.parametrize("predictor", [pt.Linear(), pt.Classifier()], ids=repr)
def test_a_failed_program_proves_nothing(monkeypatch, predictor, solver, status, message):
    from predthresh_jax._maximize.proofs import program

    truth, solve, calls = pt.regret_bounds(design(0.3), predictor), getattr(program, solver), itertools.count()

    def fail_at_first(*arguments, **keywords):
        failure = OptimizeResult(status=status, message=message, x=None, fun=None, mip_dual_bound=0.0)
        return failure if next(calls) < 12 else solve(*arguments, **keywords)

    monkeypatch.setattr(program, solver, fail_at_first)
    found = pt.regret_bounds(design(0.3), predictor)
    assert found.upper >= truth.lower and not found.notes


def test_float32_proves_a_rare_outcome_or_says_that_it_cannot():
    problem = pt.Problem([0], 0.99999, sample=pt.Stratified(10**7))
    risks = np.linspace(0.5e-5, 2e-5, 3001)
    truth = ((risks - 1e-5) * (binom.cdf(100, 10**7, risks) - (risks < 1e-5))).max()
    found = pt.regret_bounds(problem, pt.Cell(), dtype="float32")
    assert found.proven and found.lower == pytest.approx(truth, rel=0.01) and truth <= found.upper
    with pytest.warns(pt.AccuracyWarning, match="In float32"):
        assert not pt.regret_bounds(design(0.99999, upper=1e-4), pt.Linear(), dtype="float32").proven


@pytest.mark.parametrize(("top", "stake"), [(-np.inf, 0.006), (0.2, 0.024)])
@pytest.mark.slow
def test_an_empty_cell_costs_the_bound_only_its_own_stake(top, stake):
    sample, states = pt.Stratified([900, 60, 60, 0]), pt.States(increasing=True)
    problem = pt.Problem([[0, 0], [0, 1], [1, 0], [1, 1]], 0.8, [0.85, 0.06, 0.06, 0.03], states, sample)
    found = pt.regret_bounds(problem, pt.Cell(), [0.2, 0.2, 0.2, top], 1e-3, method="monte_carlo", draws=2000)
    others = 0.85 * one_cell_supremum(900, 180, 0.2) + 0.12 * one_cell_supremum(60, 12, 0.2)
    assert stake - 1e-9 <= found.lower <= found.upper <= stake + others + 1e-3 and not found.notes


@pytest.mark.slow
def test_unknown_welfare_is_continuous_over_the_set():
    problem = pt.Problem([0, 1], pt.UnknownWelfare(), states=pt.States(21, 0.02, 0.05), sample=pt.Stratified(500))
    found = pt.regret_bounds(problem, pt.Cell())
    risks, counts = np.linspace(0.02, 0.05, 3001)[:, None], np.arange(60)  # the worst cut is on a count
    truth = ((risks - counts / 500) * binom.cdf(counts, 500, risks)).max()
    assert found.lower == pytest.approx(truth, rel=1e-4) and found.lower > 0.008 * binom.cdf(21, 500, 0.05)
    assert found.welfare == pytest.approx([0.958] * 2)
    assert pt.regret(problem, pt.Cell(), None, found.state, welfare=found.welfare).value == pytest.approx(found.lower)
    wide = pt.regret_bounds(replace(problem, states=pt.States(), sample=pt.Stratified(2000)), pt.Cell())
    assert wide.lower == pytest.approx(one_cell_supremum(2000, 1000, 0.5), rel=0.002)


def test_estimated_welfare_is_continuous_over_the_set():
    problem = pt.Problem([0], pt.UnknownWelfare(points=2, responses=10), states=pt.States(1, 0.5, 0.5))
    assert pt.regret_bounds(problem, pt.Cell()).lower == pytest.approx(one_cell_supremum(10, 5, 0.5), rel=1e-6)


def test_a_prediction_just_past_the_tie_counts():
    problem = pt.Problem([0], 0.1, states=pt.States(lower=0.2, upper=0.5 + 5e-10))
    assert pt.regret_bounds(problem, pt.Cell(), 0.5).upper >= pt.max_regret(problem, pt.Cell(), 0.5).value > 0.39


def test_many_cells_in_the_limit():
    problem = pt.Problem(range(24), 0.5)
    result = pt.regret_bounds(problem, pt.Linear())
    assert result.proven
    assert_checkable(problem, pt.Linear(), result)
    corners = np.random.default_rng(0).integers(0, 2, (20000, 24))
    assert pt.max_regret(replace(problem, states=corners), pt.Linear()).value <= result.upper


def test_listed_patterns_agree_with_one_program(monkeypatch):
    from predthresh_jax._maximize.proofs import patterns

    problem = pt.Problem(np.arange(9) ** 2, np.linspace(0.3, 0.8, 9), states=pt.States(increasing=True))
    listed = pt.regret_bounds(problem, pt.Linear())
    monkeypatch.setattr(patterns, "_LISTED_FROM", 99)
    assert listed.proven and pt.regret_bounds(problem, pt.Linear()).upper == pytest.approx(listed.upper, abs=1e-4)


@pytest.mark.slow
def test_search_finds_the_worst_state_of_an_opaque_predictor():
    problem = pt.Problem(range(50), 0.5, sample=pt.Stratified(10))
    result = pt.regret_bounds(problem, lambda frequencies, weights, covariates: frequencies)
    truth = pt.regret(problem, pt.Cell(), None, result.state).value
    assert truth >= 0.98 * one_cell_supremum(10, 5, 0.5)
    assert abs(result.lower - truth) <= 4 * result.std_error
    assert not result.proven and result.status == "simulated lower bound" and "at least" in str(result)


@pytest.mark.slow
def test_search_in_the_limit_beats_the_grid_and_says_it_proves_nothing():
    problem = design(WELFARES[3], increasing=True)

    def own_logit(frequencies, weights, covariates):
        return pt.kernels.logit(frequencies, weights, covariates)

    result = pt.regret_bounds(problem, own_logit, time_limit=10)
    assert result.lower > pt.max_regret(problem, pt.Logit()).value and result.status == "lower bound"
    assert result.lower <= pt.regret_bounds(problem, pt.Logit()).upper
    assert_checkable(problem, pt.Logit(), result)


@pytest.mark.slow
def test_search_is_never_below_the_grid():
    assert pt.regret_bounds(design(), pt.Logit(), 0.4).lower >= pt.max_regret(design(), pt.Logit(), 0.4).value


@pytest.mark.slow
def test_search_nearly_reaches_a_proven_supremum():
    def opaque(frequencies, weights, covariates):
        return pt.kernels.linear(frequencies, weights, covariates)

    assert pt.regret_bounds(design(increasing=True), opaque).lower == pytest.approx(1 / 12, rel=0.01)


def test_unknown_welfare_gets_a_lower_bound():
    problem = pt.Problem([0, 1], pt.UnknownWelfare(0.3, 0.7, 3, 2), states=pt.States(5), sample=pt.Stratified(2))
    result = pt.regret_bounds(problem, pt.Cell())
    assert pt.max_regret(problem, pt.Cell()).value <= result.lower + 1e-9
    assert pt.regret(problem, pt.Cell(), None, result.state, welfare=result.welfare).value == pytest.approx(
        result.lower
    )


@pytest.mark.parametrize(("n", "truth"), [(None, 1 / 12), (10, 0.054729)])
def test_bounds_hold_when_time_runs_out(n, truth):
    problem = design(increasing=True, n=n)
    result = pt.regret_bounds(problem, pt.Linear(), time_limit=1e-6)
    assert result.lower <= truth <= result.upper
    assert_checkable(problem, pt.Linear(), result)


def test_minimax_over_the_set_is_the_best_of_all_vectors():
    problem = pt.Problem([0, 1, 2], [0.3, 0.5, 0.6], states=pt.States(increasing=True), sample=pt.Stratified([3, 2, 4]))
    candidates = [0.3, 0.5, 0.7]
    best = pt.minimax_thresholds(problem, pt.Linear(), candidates, over="set")
    every = [pt.regret_bounds(problem, pt.Linear(), t).lower for t in itertools.product(candidates, repeat=3)]
    assert best.proven and best.value == pytest.approx(min(every), abs=2e-4)


def test_thresholds_cannot_hide_between_points_of_the_whole_set():
    problem = pt.Problem([0, 1], [0.33, 0.58], states=pt.States(5))
    assert (
        pt.regret_bounds(problem, pt.Cell(), [0.5, 0.25]).lower
        > 0.1
        > pt.max_regret(problem, pt.Cell(), [0.5, 0.25]).value
    )
    found = pt.search_thresholds(problem, pt.Cell(), over="set")
    assert found.upper < 1e-4 and found.thresholds == pytest.approx([0.67, 0.42], abs=1e-3)


def test_refusals():
    with pytest.raises(pt.InputError, match="convex set"):
        pt.regret_bounds(pt.Problem([0, 1], 0.5, states=[[0.1, 0.2]]), pt.Cell())
    with pytest.raises(pt.InputError, match="tol is 0"):
        pt.regret_bounds(design(), pt.Cell(), tol=0)
    with pytest.raises(pt.InputError, match="time_limit has no effect"):
        pt.minimax_thresholds(design(), pt.Cell(), time_limit=5)
