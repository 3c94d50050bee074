"""The bounds for a regression on one covariate, against dense searches and plain NumPy."""

import itertools

import numpy as np
import pytest
from scipy.optimize import linprog

import predthresh_jax as pt
from predthresh_jax._maximize.bracket import Bracket
from predthresh_jax._maximize.proofs.curves import patterns_of_a_line
from predthresh_jax._maximize.proofs.program import maxima
from predthresh_jax._problem.problem import spec_of

pytestmark = pytest.mark.filterwarnings("ignore::predthresh_jax.AccuracyWarning")


@pytest.mark.parametrize("seed", range(6))
def test_the_patterns_are_those_that_a_line_can_give(seed):
    random = np.random.default_rng(seed)
    x, heights = random.integers(0, 4, (2, 5)) / 3  # with many points on one line
    may_fall = bool(seed % 2)

    def is_possible(pattern):
        signs = np.where(pattern, -1, 1)
        rows = np.column_stack([signs, signs * x, pattern])
        bounds = [(None, None), (None if may_fall else 0, None), (0, 1)]
        answer = linprog([0, 0, -1], rows, signs * heights, bounds=bounds)
        return answer.success and answer.x[2] > 1e-6

    possible = list(filter(is_possible, itertools.product([False, True], repeat=5)))
    assert list(map(tuple, patterns_of_a_line(x, heights, may_fall))) == possible


def test_programs_solved_together_have_the_maxima_that_each_has_alone():
    random = np.random.default_rng(0)
    objectives, rows, limits = random.normal(size=(60, 4)), random.normal(size=(60, 5, 4)), random.normal(size=(60, 5))
    low, high = np.sort(random.uniform(-2, 2, (2, 60, 4)), 0)
    bounds, _ = maxima(objectives, rows, limits, low, high)
    alone = [linprog(-objectives[k], rows[k], limits[k], bounds=np.column_stack([low[k], high[k]])) for k in range(60)]
    is_feasible = np.array([answer.success for answer in alone])
    assert 5 < is_feasible.sum() < 55
    assert bounds[is_feasible] == pytest.approx([-answer.fun for answer in alone if answer.success])
    assert (bounds[~is_feasible] < -10).all()


@pytest.mark.parametrize(
    ("welfare", "threshold", "increasing", "most"),
    [(0.5, 0.5, False, 0.375), (0.5, 0.3, False, 0.3053), (0.2, 0.8, False, 0.2), (0.5, 0.5, True, 0.0575)],
)
def test_the_logit_is_proven_in_the_papers_design(welfare, threshold, increasing, most):
    problem = pt.Problem([0, 1, 2, 3], welfare, states=pt.States(increasing=increasing))
    found = pt.regret_bounds(problem, pt.Logit(), threshold)
    assert found.status == "proven"
    assert found.value == pytest.approx(most, abs=1.5e-4)


def test_no_state_near_a_tie_between_two_fits_exceeds_the_bound():
    problem = pt.Problem([0, 1, 3], 0.95, [0.13, 0.47, 0.4])
    found = pt.regret_bounds(problem, pt.Logit())
    values = [pt.regret(problem, pt.Logit(), state=[1, 0, last]).value for last in np.linspace(0.5512, 0.5514, 101)]
    assert found.status == "proven"
    assert found.value - 1e-5 < max(values) <= found.upper


def uneven_design(seed, sample=None):
    random = np.random.default_rng([29, seed])
    cells = 2 + seed % 5
    x = np.sort(random.integers(0, 12, cells) + np.arange(cells) * (seed % 7 > 0))
    x[-1] += 1
    shares = random.dirichlet(np.ones(cells)) * (np.arange(cells) != (2 if seed % 6 == 3 else -1))
    highest = [1, 1, 0.1][seed % 3]
    break_even = highest * random.uniform(0.1, 0.7, cells if seed % 2 else 1)
    links = [{}, {"increasing": True}, {"max_step": 0.3 * highest}, {"increasing": True, "mean": 0.4 * highest}]
    states = pt.States(upper=highest, **links[seed % 4])
    sample = sample and pt.Stratified(random.integers(300, 3000, cells))
    thresholds = np.broadcast_to(break_even, cells) * random.uniform(0.7, 1.3, cells if seed % 4 < 2 else 1)
    if seed % 9 == 8:
        thresholds[0] = [-np.inf, np.inf][seed % 2]
    welfare = np.broadcast_to(1 - break_even, cells)
    return pt.Problem(x, welfare, shares=shares / shares.sum(), states=states, sample=sample), thresholds


def dense_search(problem, predictor, thresholds, rounds=6):
    """The worst of many random states, and then of many near the worst so far."""
    random, spec = np.random.default_rng(0), spec_of(problem)
    lower, upper = spec.risk_range
    states = random.uniform(1.2 * lower - 0.2 * upper, 1.2 * upper, (20_000, spec.cells))
    states[::2].sort(1)
    most = 0.0
    for number in range(rounds):
        states = spec.region.retract(states.clip(lower, upper))
        gains = states - spec.default_thresholds
        values = (
            gains * ((gains > 0) * 1.0 - (pt.predict(problem, predictor, states) > thresholds + 1e-9))
        ) @ spec.shares
        most = max(most, values.max())
        worst = np.repeat(states[np.argsort(-values)[:50]], 100, 0)
        states = worst + random.normal(0, 0.1 * upper.max() / 3**number, worst.shape)
    return most


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["square", "likelihood"])
@pytest.mark.parametrize("seed", range(15))
def test_no_state_exceeds_the_bound_on_an_uneven_design(seed, loss):
    problem, thresholds = uneven_design(seed)
    found = pt.regret_bounds(problem, pt.Logit(loss), thresholds)
    assert dense_search(problem, pt.Logit(loss), thresholds) <= found.upper
    assert found.status == "proven"


def test_a_false_target_is_not_proven(monkeypatch):
    """The proof is told that the worst state loses half of what it does."""
    monkeypatch.setattr(Bracket, "lower", property(lambda self: 0.03))
    monkeypatch.setattr("predthresh_jax._maximize.proofs.regression._MOST_ROUNDS", 40)
    monkeypatch.setattr("predthresh_jax._maximize.on_set.search", lambda *given: None)
    problem = pt.Problem([0, 1, 2, 3], 0.5, states=pt.States(increasing=True))
    found = pt.regret_bounds(problem, pt.Logit())
    assert 0.0575 < found.upper < 0.06


@pytest.mark.slow
@pytest.mark.parametrize("predictor", [pt.Linear(), pt.Logit("likelihood")], ids=repr)
@pytest.mark.parametrize("welfare", [0.98, 0.5])
def test_a_large_sample_has_a_bound_within_twice_the_worst_case(predictor, welfare):
    problem = pt.Problem(range(5), welfare, states=pt.States(increasing=True), sample=pt.Stratified(10_000))
    found = pt.regret_bounds(problem, predictor, time_limit=5)
    assert found.value < found.upper <= 2 * found.value


@pytest.mark.slow
@pytest.mark.parametrize("predictor", [pt.Linear(), pt.Logit("likelihood")], ids=repr)
@pytest.mark.parametrize("seed", [2, 7, 17])
def test_the_bound_for_a_sample_is_above_what_a_search_finds(seed, predictor):
    problem, thresholds = uneven_design(seed, sample=True)
    found = pt.regret_bounds(problem, predictor, thresholds, time_limit=3)
    assert found.value + 3 * found.std_error < found.upper < spec_of(problem).most_regret(thresholds)
