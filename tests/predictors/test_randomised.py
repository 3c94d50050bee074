"""Rules that randomise, against plain NumPy."""

import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import binom
from sklearn.linear_model import LinearRegression

import predthresh_jax as pt

pytestmark = pytest.mark.filterwarnings("ignore::predthresh_jax.AccuracyWarning")

X, SIZES = np.array([0.0, 1, 3]), np.array([3, 5, 2])
WIDTHS, THRESHOLDS = np.array([0.3, 0, 0.8]), np.array([0.35, 0.4, 0.1])
SMALL = pt.Problem(X, [0.7, 0.5, 0.8], [0.2, 0.5, 0.3], pt.States(6), pt.Stratified(SIZES))


def chances(predictions, thresholds, widths):
    return np.where(
        widths, 0.5 + (predictions - thresholds) / np.maximum(widths, 1e-99), predictions > thresholds + 1e-9
    ).clip(0, 1)


def regrets(problem, states, treated):
    gains = states - 1 + problem.welfare
    return (gains * ((gains > 0) - treated)) @ problem.shares


def line(frequencies, x, weights):
    slope, intercept = np.polyfit(x, frequencies.T, 1, w=np.sqrt(weights))
    return intercept[:, None] + slope[:, None] * x


def brute_force(predictor, states, thresholds=THRESHOLDS):
    counts = np.array(list(itertools.product(*map(range, SIZES + 1))))
    predictions = line(counts / SIZES, X, SIZES) if isinstance(predictor, pt.Linear) else counts / SIZES
    treated = binom.pmf(counts, SIZES, states[:, None]).prod(2) @ chances(predictions, thresholds, WIDTHS)
    return regrets(SMALL, states, treated)


GRID = np.array(list(itertools.product(np.linspace(0, 1, 6), repeat=3)))


@pytest.mark.parametrize("predictor", [pt.Cell(), pt.Linear()], ids=repr)
def test_it_is_exact_in_a_state_on_the_grid_and_over_the_set(predictor):
    rule, state = pt.Randomised(predictor, WIDTHS), np.array([0.45, 0.3, 0.1])
    expected = brute_force(predictor, state[None]).item()
    assert pt.regret(SMALL, rule, THRESHOLDS, state).value == pytest.approx(expected)
    simulated = pt.regret(SMALL, rule, THRESHOLDS, state, method="monte_carlo")
    assert abs(simulated.value - expected) < 4 * simulated.std_error
    assert pt.max_regret(SMALL, rule, THRESHOLDS).value == pytest.approx(brute_force(predictor, GRID).max())
    found = pt.regret_bounds(SMALL, rule, THRESHOLDS)
    assert found.status == "proven"
    assert found.value == pytest.approx(brute_force(predictor, found.state[None]).item())
    assert brute_force(predictor, np.random.default_rng(0).beta(0.5, 0.5, (5000, 3))).max() <= found.upper


@pytest.mark.parametrize("sample", [None, SMALL.sample], ids=repr)
def test_the_best_thresholds_are_those_of_brute_force(sample):
    def worst(thresholds):
        if sample:
            return brute_force(pt.Linear(), GRID, np.array(thresholds)).max()
        return regrets(SMALL, GRID, chances(line(GRID, X, SMALL.shares), np.array(thresholds), WIDTHS)).max()

    candidates = [-np.inf, 0.2, 0.45, np.inf]
    found = pt.minimax_thresholds(replace(SMALL, sample=sample), pt.Randomised(pt.Linear(), WIDTHS), candidates)
    assert found.value == pytest.approx(min(map(worst, itertools.product(candidates, repeat=3))))


def test_large_cells_are_exact_too():
    problem = pt.Problem([0, 1], 0.8, states=pt.States(41), sample=pt.Stratified([20_000, 300]))
    risks, widths = np.linspace(0, 1, 41), np.array([0.1, 0.5])
    expected = 0
    for size, width in zip([20_000, 300], widths, strict=True):
        counts = np.arange(size + 1)
        treated = binom.pmf(counts, size, risks[:, None]) @ chances(counts / size, 0.15, width)
        expected += ((risks - 0.2) * ((risks > 0.2) - treated)).max() / 2
    found = pt.max_regret(problem, pt.Randomised(pt.Cell(), widths), 0.15)
    assert (found.value, found.status) == (pytest.approx(expected), "exact on the grid")


def test_with_missing_outcomes_it_reaches_manskis_bound():
    problem = pt.Problem([0], 0.8, missing=0.3)
    seen, unseen = np.meshgrid(np.linspace(0, 1, 1401), [0, 1])
    risks = (0.7 * seen + 0.3 * unseen).reshape(-1, 1)
    expected = regrets(problem, risks, chances(seen.reshape(-1, 1), 1 / 14, 3 / 7)).max()
    found = pt.regret_bounds(problem, pt.Randomised(pt.Cell(), 3 / 7), 1 / 14)
    assert found.status == "proven"
    assert found.value == pytest.approx(expected, abs=1e-4) == pytest.approx(0.075, abs=2e-4)
    assert pt.regret_bounds(problem, pt.Cell(), 1 / 14).value == pytest.approx(0.15, abs=1e-4)


RISING = pt.Problem([0, 1, 2, 3], 0.5, states=pt.States(41, increasing=True))


def worst_for_a_line(thresholds, widths):
    states = np.array(list(itertools.combinations_with_replacement(np.linspace(0, 1, 41), 4)))
    return regrets(RISING, states, chances(line(states, np.arange(4), np.ones(4)), thresholds, widths)).max()


def test_it_helps_a_wrong_model():
    found = pt.max_regret(RISING, pt.Randomised(pt.Linear(), 0.3))
    assert found.value == pytest.approx(worst_for_a_line(0.5, 0.3)) == pytest.approx(0.0425, abs=1e-4)
    assert "P(B) rises from 0 to 1 as the estimated risk goes from 0.35 to 0.65" in repr(found)


@pytest.mark.slow
def test_widths_are_tuned_with_the_thresholds():
    found = pt.search_jointly(RISING, pt.Randomised(pt.Linear(), 0.1))
    assert found.value == pytest.approx(worst_for_a_line(found.thresholds, found.predictor.width))
    assert found.value <= 0.0416
    assert pt.search_thresholds(RISING, pt.Linear()).value > 0.06


@pytest.mark.slow
@pytest.mark.parametrize(("welfare", "most"), [(0.8, 0.08), (0.9, 0.07)])
def test_the_optimal_rule_randomises_where_outcomes_are_missing(welfare, most, tmp_path):
    problem = pt.Problem([0], welfare, sample=pt.Stratified(10_000), missing=0.3)
    best = pt.optimal_rule(problem, over="set", by="value", time_limit=30)
    best.rule.save(tmp_path / "rule.npz")
    rule = pt.Rule.load(tmp_path / "rule.npz")
    seen, counts = np.linspace(0, 1, 501), np.arange(10_001)[:, None]
    treated = binom.pmf(counts.T, 10_000, seen[:, None]) @ rule(counts)
    expected = max(regrets(problem, 0.7 * seen[:, None] + unseen, treated).max() for unseen in (0, 0.3))
    assert best.lower <= best.value == pytest.approx(expected, abs=1e-4)
    assert expected <= best.upper <= most
    assert pt.regret_bounds(problem, rule).value == pytest.approx(expected, abs=1e-4)
    assert "B with probability" in rule.explain([100])[0]
    assert best.deterministic.is_deterministic
    assert not rule.is_deterministic


@pytest.mark.slow
def test_a_search_by_simulation_finds_the_exact_worst_case():
    rule = pt.Randomised(pt.Linear(), WIDTHS)
    found = pt.regret_bounds(SMALL, rule, THRESHOLDS, method="monte_carlo", time_limit=5)
    assert brute_force(pt.Linear(), found.state[None]) >= 0.98 * pt.regret_bounds(SMALL, rule, THRESHOLDS).value


@pytest.mark.slow
def test_the_kernels_randomise_and_have_a_gradient_in_the_width():
    task, state = pt.as_kernels(SMALL), jnp.array([0.45, 0.3, 0.1])
    predict = pt.as_function(SMALL, pt.Randomised(pt.Linear(), WIDTHS))
    expected = brute_force(pt.Linear(), np.array(state)[None]).item()
    assert task.smooth_regret(predict, THRESHOLDS, state, None) == pytest.approx(expected, abs=1e-6)
    assert task.smooth_regret(predict, THRESHOLDS, state, 1e-5) == pytest.approx(expected, abs=1e-5)

    def at(width):
        return task.smooth_regret(predict, THRESHOLDS, state, width=width)

    assert float(jax.grad(at)(0.5)) == pytest.approx(float(at(0.51) - at(0.49)) / 0.02, rel=0.02)


@pytest.mark.slow
def test_it_takes_a_model_on_the_host_and_a_checkpoint_knows_its_widths(tmp_path):
    on_host = pt.Randomised(pt.Estimator(LinearRegression()), WIDTHS)
    found = pt.max_regret(SMALL, on_host, THRESHOLDS)
    assert found.value == pytest.approx(brute_force(pt.Linear(), GRID).max())
    assert pt.plots.worst_state(SMALL, found).lines

    path = tmp_path / "run.npz"
    pt.max_regret(SMALL, pt.Randomised(pt.Linear(), WIDTHS), checkpoint=path)
    with pytest.raises(pt.InputError, match="checkpoint|another|different"):
        pt.max_regret(SMALL, pt.Randomised(pt.Linear(), WIDTHS / 2), checkpoint=path)


@pytest.mark.slow
def test_problems_that_differ_in_welfare_share_no_fit_that_reads_it():
    problems = [
        pt.Problem(X, each, states=pt.States(6, increasing=True), sample=pt.Stratified(3)) for each in (0.3, 0.8)
    ]
    inner = pt.EmpiricalWelfare()
    for rule in (pt.Randomised(inner, 0.5), pt.closed_forms.shifted_predictor(problems[1], 0.2, inner)):
        together = pt.compare(problems, rule, ways="default")["value"].iloc[-1]
        assert together == pytest.approx(pt.max_regret(problems[1], rule).value)


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        (lambda: pt.Randomised(pt.Cell(), -0.1), "width is -0.1"),
        (lambda: pt.Randomised(pt.Cell(), [0.1, 0.2]), "width"),
        (lambda: pt.Randomised(pt.Randomised(pt.Cell(), 0.1), 0.1), "randomises already"),
    ],
)
def test_bad_values_name_their_cause(rule, cause):
    with pytest.raises(pt.InputError, match=cause):
        pt.max_regret(SMALL, rule())
