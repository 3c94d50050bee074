"""The best rule where cells are thin. Each rule is simulated through its public call, in states of our own."""

import itertools
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.special import expit, logit
from scipy.stats import binom

import predthresh_jax as pt
from predthresh_jax._minimize.priors.bayes import bayes_regret
from predthresh_jax._minimize.priors.bumps import bayes_regret_of, hardest_bumps
from predthresh_jax._minimize.priors.families import family_for
from predthresh_jax._minimize.tournament.plain_rules import plain_rules
from predthresh_jax._predictors.prior import PosteriorMean
from predthresh_jax._problem.problem import spec_of
from predthresh_jax._rules.recipe import Recipe
from predthresh_jax._rules.rules import FittedRule

pytestmark = pytest.mark.filterwarnings("ignore::predthresh_jax.AccuracyWarning")
RANDOM = np.random.default_rng(7)


def grid(*levels):
    return np.array(list(np.ndindex(*levels)))


def uneven(x, welfare, states, people, **more):
    shares = RANDOM.gamma(8, size=len(x))
    sample = pt.Stratified(RANDOM.poisson(people, len(x)) + 1)
    return pt.Problem(x, welfare, shares / shares.sum(), states, sample, **more)


PROBLEMS = {
    "line": uneven(grid(150), 0.7, pt.States(increasing=True), 1),
    "grid": uneven(grid(14, 11), 0.5, pt.States(increasing=True), 2),
    "smooth": uneven(grid(150), 0.8, pt.States(max_step=0.002), 2),
    "sparse": uneven(grid(*[2] * 7), 0.6, pt.States(sparse=2), 3),
    "near logit": uneven(grid(*[2] * 6), 0.7, pt.States(near_logit=0.1), 3),
    "missing": uneven(grid(60), 0.8, pt.States(increasing=True), 4, missing=0.05, shift=0.005),
    "other welfare": uneven(grid(40), np.linspace(0.6, 0.8, 40), pt.States(increasing=True), 4),
}


@cache
def solved(name, by):
    with warnings.catch_warnings(action="ignore"):
        return pt.optimal_rule(PROBLEMS[name], over="set", by=by, time_limit=12, reproducible=True)


def own_state(problem, random):
    """The population's risks, and those that are sampled."""
    x, states, best = problem.covariates, problem.states, np.mean(1 - problem.welfare)
    distance = np.exp(random.uniform(np.log(0.01), np.log(0.2)))
    heights = x @ random.random(x.shape[1])
    heights = (heights - random.choice(heights)) / heights.std() + random.choice([0, 0, 9, -9])
    risks = best + distance * np.tanh(heights * random.choice([1, 100]))
    if states.max_step:
        half = random.integers(10, 150)
        risks = best + states.max_step * (np.abs((x[:, 0] + random.integers(300)) % (2 * half) - half) - half / 2)
    if states.sparse:
        first, second = x.T.astype(int)[random.choice(x.shape[1], 2, replace=False)]
        risks = best + distance * random.choice([-1, 1], 4)[2 * first + second]
    if states.near_logit:
        line = (x - 0.5) @ random.normal(size=x.shape[1]) * distance
        risks = expit(logit(best) + line + states.near_logit * random.choice([-1, 1], len(x)))
    risks = risks.clip(0, 1)
    misleading = np.where(risks > best, risks - problem.missing, risks) / (1 - problem.missing)
    return risks, (misleading - problem.shift * np.sign(risks - best)).clip(0, 1)


def simulated(problem, rule, risks, sampled, draws, random):
    gain = problem.shares * (risks - 1 + problem.welfare)
    regrets = gain.clip(0).sum() - rule(random.binomial(problem.sample.n, sampled, (draws, len(risks)))) @ gain
    return regrets.mean(), regrets.std() / np.sqrt(draws)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "by"), list(itertools.product(PROBLEMS, ["upper", "value"])))
def test_simulating_the_rule_confirms_what_is_said_of_it(name, by):
    problem, best, random = PROBLEMS[name], solved(name, by), np.random.default_rng(0)
    found = [simulated(problem, best.rule, *own_state(problem, random), 256, random) for _ in range(60)]
    worst = max(mean - 4 * error for mean, error in found)
    assert 0 < best.lower <= best.value + 3 * best.value_error and worst <= min(best.upper, 1.05 * best.value)
    sampled = best.state if best.sampled is None else best.sampled
    mean, error = simulated(problem, best.rule, best.state, sampled, 4096, random)
    assert mean == pytest.approx(best.value, abs=4 * np.hypot(error, best.value_error))
    assert by == "upper" or best.value <= 1.7 * best.lower


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "predictor"),
    [("line", pt.Isotonic()), ("sparse", pt.EmpiricalWelfare()), ("near logit", pt.Logit("likelihood"))],
)
def test_it_is_no_worse_than_a_predictor_that_suits_the_states(name, predictor):
    plain, best = pt.regret_bounds(PROBLEMS[name], predictor, time_limit=10), solved(name, "value")
    plain_loses = max(plain.value, pt.regret(PROBLEMS[name], predictor, None, best.state).value)
    assert solved(name, "upper").upper <= plain.upper + 1e-9 and best.value <= 1.03 * plain_loses


@pytest.mark.slow
def test_a_note_says_when_the_other_choice_is_much_better():
    assert "by='value'" in solved("near logit", "upper").notes[-1]
    assert "by='upper'" in solved("near logit", "value").notes[-1]


@pytest.mark.slow
def test_pooling_wins_where_one_cell_is_small():
    problem = pt.Problem([0, 1], [0.8, 0.7], states=pt.States(max_step=0.02), sample=pt.Stratified([500, 20]))
    assert pt.optimal_rule(problem, over="set").upper <= 0.00515


@pytest.mark.slow
def test_the_rule_is_a_predictor_with_the_same_bound():
    problem, best = PROBLEMS["line"], solved("line", "upper")
    assert best.deterministic is best.rule and best.status == "proven" and "worst case found" in str(best)
    assert pt.regret_bounds(problem, best.rule, time_limit=0.5).upper == pytest.approx(best.upper)
    unordered = replace(problem, states=pt.States())
    assert pt.regret_bounds(unordered, best.rule, time_limit=0.5).upper >= 0.3  # its bound needs the order


@pytest.mark.slow
def test_a_thin_line_gets_the_empirical_welfare_rule():
    problem = pt.Problem(range(400), 0.5, states=pt.States(increasing=True), sample=pt.Stratified(1))
    best = pt.optimal_rule(problem, over="set", time_limit=3)
    assert best.lower <= best.value <= 0.008 and best.upper == pytest.approx(0.5 / 20, rel=1e-3)
    assert "greatest estimated welfare, which has 150 of" in best.rule.explain(np.arange(400) // 250)[0]


def recipes():
    smooth = pt.States(increasing=True, max_step=0.05, near_logit=1, upper=0.9)
    sample = pt.Stratified([3, 0, 5, 2, 4, 6, 1, 2])
    yield from plain_rules(spec_of(pt.Problem(grid(2, 4), 0.7, [0.05, 0.2] * 4, smooth, sample)))[0]
    for x, states in ((grid(8), pt.States(increasing=True)), (grid(2, 2, 2), pt.States(sparse=1)), (grid(8), None)):
        spec = spec_of(pt.Problem(x, 0.7, states=states, sample=sample))
        yield Recipe(spec, PosteriorMean(family_for(spec, np.random.default_rng(0))), spec.default_thresholds)


@pytest.mark.slow
def test_every_kind_of_rule_explains_itself_and_survives_a_file(tmp_path):
    kinds, path = set(), tmp_path / "rule.npz"
    for recipe in recipes():
        rule = FittedRule(recipe)
        events = np.random.default_rng(0).binomial(rule.sizes[0], 0.3, (16, 8))
        treated = rule(events)
        rule.save(path)
        loaded = pt.Rule.load(path)
        assert 0 < treated.mean() < 1 and np.array_equal(loaded(events), treated) and repr(loaded) == repr(rule)
        assert [reason[0] for reason in loaded.explain(events[0])] == ["AB"[int(each)] for each in treated[0]]
        assert np.array_equal(events[:3] >= rule.needed(events[:3]), treated[:3])
        kinds.add(type(recipe.predictor).__name__)
    assert len(kinds) == 7


@pytest.mark.parametrize("name", ["thresholds", "sizes", "chances", "places", "predictor"])
def test_a_damaged_rule_is_refused(tmp_path, name):
    spec, path = spec_of(PROBLEMS["line"]), tmp_path / "rule.npz"
    FittedRule(Recipe(spec, PosteriorMean(family_for(spec, RANDOM)), spec.default_thresholds)).save(path)
    stored = dict(np.load(path))
    np.savez(path, **stored | {name: stored[name][:-1] if name != "predictor" else "oracle"})
    with pytest.raises(pt.InputError, match="damaged"):
        pt.Rule.load(path)


DIAMOND = [[0, 0], [0, 3], [1, 2], [2, 1], [3, 0], [3, 3]]
SMALL = {
    "line": pt.Problem(grid(5), 0.7, states=pt.States(increasing=True, upper=0.6), sample=pt.Stratified(2)),
    "grid": pt.Problem(DIAMOND, 0.5, states=pt.States(increasing=True), sample=pt.Stratified(2), missing=0.1),
    "sparse": pt.Problem(grid(2, 3), 0.6, states=pt.States(sparse=1), sample=pt.Stratified([1, 2, 0, 3, 1, 2])),
    "smooth": pt.Problem(grid(6), np.linspace(0.5, 0.6, 6), states=pt.States(max_step=0.2), sample=pt.Stratified(2)),
    "mean": pt.Problem(grid(4), 0.5, states=pt.States(mean=0.45), sample=pt.Stratified(3)),
    "near logit": pt.Problem(grid(6), 0.7, states=pt.States(near_logit=0.3), sample=pt.Stratified(2), shift=0.02),
}


def exact_bayes_regret(problem, risks, sampled, chances):
    sizes = np.broadcast_to(problem.sample.n, problem.cells)
    likelihoods = binom.pmf(grid(*sizes + 1), sizes, sampled[:, None]).prod(-1)
    weighted = chances[:, None] * problem.shares * (risks - 1 + problem.welfare)
    return weighted.clip(0).sum() - (likelihoods.T @ weighted).clip(0).sum()


def assert_allowed(problem, risks, sampled):
    spec = spec_of(problem)
    assert spec.region.contains(risks, 1e-9).all()
    assert spec.space.shape.contains(risks[(risks.min(1) > 1e-6) & (risks.max(1) < 1 - 1e-6)][:100]).all()
    assert (sampled >= (risks - problem.missing) / (1 - problem.missing) - problem.shift - 1e-12).all()
    assert (sampled <= risks / (1 - problem.missing) + problem.shift + 1e-12).all()


@pytest.mark.parametrize("name", SMALL)
def test_a_familys_bayes_regret_against_every_sample(name):
    problem, random = SMALL[name], np.random.default_rng(0)
    family = family_for(spec_of(problem), random)
    chances = random.dirichlet(np.full(family.chances.size, 0.2)).reshape(family.chances.shape)
    found = bayes_regret(spec_of(problem), family._replace(chances=chances), 1e6, 0)
    assert_allowed(problem, found.states.risks, found.states.sampled)
    assert found.value == pytest.approx(
        exact_bayes_regret(problem, found.states.risks, found.states.sampled, found.prior)
    )


@pytest.mark.parametrize("name", ["grid", "smooth", "near logit"])
def test_independent_tiles_against_every_sample(name):
    problem = SMALL[name]
    found = bayes_regret_of(spec_of(problem), hardest_bumps(spec_of(problem)), 0)
    rows = grid(*[len(found.prior)] * (found.parts.max() + 1))
    places = (rows[:, found.parts], np.arange(problem.cells))
    states, merged = np.unique(found.states.rows[np.tile(places[0], 2), np.arange(12)], axis=0, return_inverse=True)
    chances = np.bincount(merged.ravel(), found.prior[rows].prod(1))
    assert found.parts.any()
    assert_allowed(problem, *np.hsplit(states, 2))
    exact = exact_bayes_regret(problem, *np.hsplit(states, 2), chances)
    assert found.value == pytest.approx(exact, abs=4 * found.std_error + 1e-12)


def test_no_rule_can_lose_little_on_a_thousand_smooth_cells():
    """Ten tents of half-width 50, each above or below 1/2. This computes their Bayes regret with no package code."""
    random, tent = np.random.default_rng(0), 0.001 * (49.5 - np.abs(np.arange(100) - 49.5) + 0.5)
    evidence = (2 * (random.random((40_000, 100)) < 0.5 + tent) - 1) @ logit(0.5 + tent)
    plain = tent.mean() * (evidence < 0).mean()
    problem = pt.Problem(range(1000), 0.5, states=pt.States(max_step=0.001), sample=pt.Stratified(1))
    found = bayes_regret_of(spec_of(problem), hardest_bumps(spec_of(problem)), 0)
    assert 0.0068 < plain < 1.03 * found.value and found.value < 1.1 * plain


def test_what_it_cannot_take_is_refused():
    with pytest.raises(pt.InputError, match="by is 'lower'"):
        pt.optimal_rule(SMALL["line"], over="set", by="lower")
    with pytest.raises(pt.InputError, match='Use over="set"'):
        pt.optimal_rule(SMALL["grid"])
