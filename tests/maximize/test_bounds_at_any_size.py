"""The bounds for best sets and for averages, against exact regret on small designs."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binom, norm

import predthresh_jax as pt
from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.settings import Settings
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._maximize.bracket import Bracket
from predthresh_jax._maximize.near_break_even import bound_on_a_line
from predthresh_jax._maximize.proofs import _prove_at_any_size
from predthresh_jax._maximize.proofs.averages import _chance_below, _Moments
from predthresh_jax._maximize.proofs.best_set import normal_width
from predthresh_jax._problem.problem import spec_of

INCREASING = pt.States(increasing=True)
SQUARE = [[0, 0], [0, 1], [1, 0], [1, 1]]
SHARES, SIZES = [0.1, 0.4, 0.3, 0.2], pt.Stratified([5, 9, 3, 7])
LINE = pt.Problem(range(4), 0.6, SHARES, INCREASING, SIZES)
SMOOTH = pt.Problem(range(4), [0.6, 0.62, 0.6, 0.55], SHARES, pt.States(max_step=0.03), SIZES)
WINDOW = pt.Kernel(np.maximum(2.5 - np.abs(np.arange(4) - np.arange(4)[:, None]), 0))
CASES = {
    "line": (LINE, pt.EmpiricalWelfare(), None),
    "one cell": (pt.Problem([0], 0.5, states=INCREASING, sample=pt.Stratified(5)), pt.EmpiricalWelfare(), None),
    "empty cell": (replace(LINE, sample=pt.Stratified([9, 0, 9, 9])), pt.EmpiricalWelfare(), None),
    "rare": (replace(LINE, welfare=0.95, states=pt.States(increasing=True, upper=0.2)), pt.EmpiricalWelfare(), None),
    "square": (replace(LINE, covariates=SQUARE), pt.EmpiricalWelfare(), None),
    "sparse": (replace(LINE, covariates=SQUARE, states=pt.States(sparse=1)), pt.EmpiricalWelfare(), None),
    "missing": (replace(LINE, missing=[0.3, 0, 0.2, 0.1], shift=0.02), pt.EmpiricalWelfare(), None),
    "isotonic": (LINE, pt.Isotonic(), None),
    "isotonic elsewhere": (replace(LINE, covariates=SQUARE), pt.Isotonic(), 0.55),
    "marginal": (SMOOTH, pt.Marginal(), None),
    "marginal at a tie": (SMOOTH, pt.Marginal(), 0.375),
    "coarsened": (LINE, pt.Coarsened([0, 0, 1, 1]), None),
    "kernel": (SMOOTH, WINDOW, [0.3, 0.4, -np.inf, 0.5]),
    "kernel with a shift": (replace(SMOOTH, shift=0.04), WINDOW, None),
    "kernel in the limit": (replace(SMOOTH, sample=None), WINDOW, None),
}


def bound_for(problem, predictor, thresholds):
    spec = spec_of(problem)
    bracket = Bracket(Evaluator.build(spec, predictor, Settings()), spec.checked_thresholds(thresholds), 0, Budget())
    _prove_at_any_size(bracket)
    return bracket.upper


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_exact_maximum_is_below_the_bound(name):
    """The grid's values are exact, and the proof for small samples closes in on the whole set's maximum."""
    problem, predictor, thresholds = CASES[name]
    worst = pt.regret_bounds(problem, predictor, thresholds, time_limit=1.5)
    assert worst.method != "monte_carlo" and worst.value <= bound_for(*CASES[name]) <= 8 * worst.value


@pytest.mark.parametrize(
    ("problem", "predictor", "thresholds"),
    [
        (replace(LINE, welfare=[0.2, 0.4, 0.6, 0.8]), pt.Isotonic(), None),
        (replace(LINE, states=pt.States()), pt.Isotonic(), None),
        (replace(LINE, covariates=[0, 1, 1, 2]), pt.Isotonic(), None),
        (LINE, pt.Isotonic(), [0.4, 0.4, 0.5, 0.4]),
        (LINE, pt.EmpiricalWelfare(), 1.0),
        (replace(LINE, sample=pt.RandomSample(9)), pt.EmpiricalWelfare(), None),
    ],
)
def test_nothing_is_claimed_where_the_argument_fails(problem, predictor, thresholds):
    assert bound_for(problem, predictor, thresholds) == np.inf


@pytest.mark.slow
def test_a_state_outside_the_assumptions_gets_no_bound_from_them():
    problem = replace(LINE, sample=pt.Stratified(10**4), shift=0.001)
    found = pt.regret(problem, pt.EmpiricalWelfare(), None, [1, 1, 0, 0], draws=256)
    assert found.value == pytest.approx(0.2) and found.upper >= 0.2 and not any("refuted" in n for n in found.notes)


@pytest.mark.slow
def test_the_bound_allows_for_ties_in_float32():
    x = np.array(list(np.ndindex(32, 32)))
    problem, state = pt.Problem(x, 0.5, states=pt.States(sparse=1)), np.where(x[:, 0] > 0, 0.5 + 3e-5, 0.49)
    lost = pt.regret(problem, pt.EmpiricalWelfare(), None, state, dtype="float32").value
    assert 2e-5 < lost <= pt.regret_bounds(problem, pt.EmpiricalWelfare(), time_limit=1, dtype="float32").upper < 1e-4


def test_the_normal_width_is_the_least_that_is_enough():
    risks, cuts = np.linspace(0.001, 0.5, 200)[:, None], np.linspace(-1, 1, 4001)

    def excess(width):
        normal = width * norm.pdf(cuts / width) - cuts * norm.sf(cuts / width)
        return (risks * (1 - risks - cuts).clip(0) + (1 - risks) * (-risks - cuts).clip(0) - normal).max(1)

    assert (excess(normal_width(risks)) < 1e-12).all() and (excess(0.99 * normal_width(risks)) > 0).all()
    assert (np.diff(normal_width(risks), axis=0) > 0).all()


@pytest.mark.parametrize("is_even", [True, False])
def test_the_tail_bound_against_every_outcome(is_even):
    random, outcomes = np.random.default_rng(0), np.array(list(np.ndindex(*[2] * 12)))
    risks = random.beta(*random.uniform(0.1, 5, (2, 400, 1)), (400, 12))
    steps = np.full((400, 12), 1 / 12) if is_even else random.dirichlet([2] * 12, 400)
    cuts = random.integers(0, 12, 400) / 12 + 1e-10
    chances = np.exp(outcomes @ np.log(risks.clip(1e-300).T) + (1 - outcomes) @ np.log((1 - risks).clip(1e-300).T))
    exact = (chances * (outcomes @ steps.T <= cuts)).sum(0)
    variances = steps**2 * risks * (1 - risks)
    thirds = variances * steps * (risks**2 + (1 - risks) ** 2)
    moments = _Moments((steps * risks).sum(1), variances.sum(1), thirds.sum(1))
    bounds = _chance_below(moments, cuts, steps.max(1), np.full(400, 12.0 * is_even))
    assert (exact <= bounds + 1e-12).all() and np.median(bounds - exact) < 0.15


def test_large_designs_get_useful_bounds():
    line = pt.Problem(range(1000), 0.5, states=INCREASING, sample=pt.Stratified(1))
    for predictor in (pt.EmpiricalWelfare(), pt.Isotonic()):
        assert bound_for(line, predictor, None) == pytest.approx(0.5 / 1000**0.5, rel=1e-3)
    risks = np.linspace(0.5, 0.6, 2001)
    exact = ((risks - 0.5) * binom.cdf(500, 1000, risks)).max()
    assert exact < bound_for(replace(line, states=pt.States(max_step=0)), pt.Marginal(), None) < 1.05 * exact


@pytest.mark.slow
def test_a_simulated_bound_says_so():
    problem = pt.Problem(list(np.ndindex(6, 6)), 0.5, states=INCREASING, sample=pt.Stratified(9))
    found = pt.regret_bounds(problem, pt.EmpiricalWelfare(), time_limit=1.5)
    assert found.upper_is_simulated and "simulation" in str(found) and found.value < found.upper < 4 * found.value


@pytest.mark.slow
@pytest.mark.parametrize("states", [INCREASING, pt.States(max_step=0.01), pt.States(increasing=True, max_step=0.01)])
@pytest.mark.parametrize("cells", [300, 280])
def test_the_reach_of_many_cells_follows_their_links(states, cells):
    region = spec_of(pt.Problem(list(np.ndindex(20, 5, 3))[:cells], 0.5, states=states)).convex_set()
    alone = np.where(np.eye(cells), 0.0, np.inf)
    assert region.reach == pytest.approx(region.envelopes(-alone, alone)[1])


def uneven_design(seed):
    """Small enough that every sample and a fine grid can be listed."""
    random = np.random.default_rng(seed)
    covariates, states = [
        (range(3), pt.States(41, increasing=True)),
        (SQUARE, pt.States(21, increasing=True)),
        (SQUARE, pt.States(41, sparse=1)),
    ][seed % 3]
    sizes = random.integers(8, 40 if len(covariates) == 3 else 18, len(covariates))
    shares = sizes * random.uniform(0.7, 1.4, len(sizes))
    welfare = random.choice([0.995, 0.98, 0.95, 0.9, 0.1, 0.01])
    return pt.Problem(covariates, welfare, shares / shares.sum(), states, pt.Stratified(sizes))


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 12))])
def test_the_bound_near_break_even_is_above_the_exact_maximum(seed, monkeypatch):
    """The bound at the noisiest risks is put out of reach, so that this one alone is tested."""
    from predthresh_jax._maximize.proofs import best_set

    problem = uneven_design(seed)
    monkeypatch.setattr(best_set, "_loss_on_a_line", only_on_a_line)
    monkeypatch.setattr(best_set, "_expected_greatest", lambda *_: 1.0)
    monkeypatch.setattr(best_set, "_WORTH_SIMULATING", np.inf)
    worst = pt.max_regret(problem, pt.EmpiricalWelfare(), method="exact").value
    assert 0 < worst < bound_for(problem, pt.EmpiricalWelfare(), None) < 0.15


def only_on_a_line(spec, weights, slack):
    return bound_on_a_line(
        weights @ (weights / spec.fit_weights), max(weights / spec.fit_weights), spec.one_break_even, slack
    )


@pytest.mark.slow
@pytest.mark.parametrize("break_even", [0.005, 0.02, 0.1, 0.5, 0.9, 0.99])
def test_the_bound_is_above_simulated_regret_at_any_break_even(break_even):
    """In plain NumPy, on 100 increasing cells of 50, for flat risks and steps."""
    random, error = np.random.default_rng(0), (break_even * (1 - break_even) / 5000) ** 0.5
    losses = []
    for place, below, above in itertools.product([0, 30, 50, 100], *[[0.7, 1.3, 2.5, 10]] * 2):
        risks = (break_even + error * np.where(np.arange(100) < place, -below, above)).clip(0, 1)
        estimated = (random.binomial(50, risks, (500, 100)) - 50 * break_even)[:, ::-1].cumsum(1)
        gains = np.append(0, (risks - break_even)[::-1].cumsum() / 100)
        losses.append(gains.max() - gains[np.pad(estimated, ((0, 0), (1, 0))).argmax(1)].mean())
    problem = pt.Problem(range(100), 1 - break_even, states=INCREASING, sample=pt.Stratified(50))
    assert max(losses) < bound_for(problem, pt.EmpiricalWelfare(), None) < 5.5 * max(losses)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("covariates", "states"), [(np.ndindex(6, 6), INCREASING), (np.ndindex(*[2] * 6), pt.States(sparse=2))]
)
def test_ordered_and_sparse_cells_get_a_lower_bound_for_a_rare_outcome(covariates, states):
    rare = pt.Problem(list(covariates), 0.98, states=states, sample=pt.Stratified(100))
    found = pt.regret_bounds(rare, pt.EmpiricalWelfare(), time_limit=3)
    assert found.value < found.upper < 0.7 * bound_for(replace(rare, welfare=0.5), pt.EmpiricalWelfare(), None)


@pytest.mark.slow
def test_the_good_rule_wins_for_a_rare_outcome():
    problem = pt.Problem(range(200), 0.98, states=INCREASING, sample=pt.Stratified(25))
    best = pt.optimal_rule(problem, over="set", time_limit=12, reproducible=True)
    assert best.value < 0.0007 and best.upper < 0.0025
