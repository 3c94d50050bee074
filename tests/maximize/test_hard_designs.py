"""Designs whose worst states hide from a plain search, and rules that hide from the search that chose them."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import binom

import predthresh_jax as pt
from predthresh_jax._calls import table_rows
from predthresh_jax._devices import runtime
from predthresh_jax._devices.budget import Budget
from predthresh_jax._maximize import on_set
from predthresh_jax._maximize.search import walk
from predthresh_jax._maximize.search.plan import plan_for
from predthresh_jax._results.kinds import Kind, weakest

HEART = Path(__file__).parents[3] / "shared" / "data" / "heart_counts.csv"


@pytest.mark.slow
def test_the_worst_state_may_lie_at_one_cells_break_even():
    """The small cell is just above its break-even of .2, and the large one says .5 is far away."""
    problem = pt.Problem([0, 1], [0.5, 0.8], states=pt.States(max_step=0.01), sample=pt.Stratified([2000, 5]))
    events = np.arange(6)
    misses = binom.pmf(events, 5, 0.211) @ binom.cdf(401 - events, 2000, 0.201)
    assert 0.5 * 0.011 * misses == pytest.approx(0.00257, abs=1e-5)
    assert pt.regret_bounds(problem, pt.Marginal()).value >= 0.97 * 0.00257


@pytest.mark.slow
def test_a_logit_curve_may_be_steep():
    problem = pt.Problem(range(12), 0.8, states=pt.States(near_logit=0))
    curves = [expit(60 * (np.arange(12) - cell) + level) for cell in range(12) for level in np.linspace(-6, 6, 241)]
    gain = np.array(curves) - 0.2
    truth = (gain.clip(0) - gain * (pt.predict(problem, pt.Linear(), curves) > 0.2 + 1e-10)).mean(1).max()
    assert pt.regret_bounds(problem, pt.Linear()).value >= 0.97 * max(truth, 0.0666)


@pytest.mark.slow
@pytest.mark.skipif(not HEART.exists(), reason="the counts are not beside the checkout")
def test_a_recommended_rule_has_its_own_worst_case():
    by = ["male", "age", "smoker", "bp"]
    analysis = pt.analyze(HEART, outcome="y", trials="n", by=by, increasing=True, welfare=0.9)
    rule = analysis.rule
    again = pt.regret_bounds(analysis.problem, rule.predictor, rule.thresholds, seed=7)
    stated = rule.upper if isinstance(rule.predictor, pt.CutRule) else rule.value
    assert stated + 2 * np.hypot(rule.std_error, again.std_error) >= 0.97 * again.value


@pytest.mark.slow
def test_chosen_thresholds_are_judged_by_a_longer_search_with_other_draws(monkeypatch):
    searches = []

    def recorded(bracket, budget, random):
        searches.append((bracket.thresholds, budget.seconds, random.bit_generator.seed_seq.entropy))
        search(bracket, budget, random)

    search = on_set.search
    monkeypatch.setattr(on_set, "search", recorded)
    problem = pt.Problem([0, 1, 2], 0.6, states=pt.States(near_logit=0.5), sample=pt.Stratified(2))
    found = pt.minimax_thresholds(problem, pt.Linear(), common=True, over="set")
    *rounds, (thresholds, seconds, seed) = searches
    assert thresholds.tolist() == found.thresholds.tolist() and seconds == 60
    assert rounds and all(its_seconds < seconds and its_seed != seed for _, its_seconds, its_seed in rounds)


def test_compare_hands_its_keywords_to_the_optimal_rule(monkeypatch):
    given, find = [], table_rows.best_of_all_rules

    def recorded(spec, over, by, gap, settings, budget):
        given.append((over, by, settings.seed, budget.seconds))
        return find(spec, over, by, gap, settings, budget)

    monkeypatch.setattr(table_rows, "best_of_all_rules", recorded)
    problem = pt.Problem([0], 0.5, sample=pt.Stratified(2))
    pt.compare(problem, pt.Cell(), ways="default", optimal=True, over="set", seed=1, time_limit=5)
    assert given == [("set", "upper", 1, 5)]


@pytest.mark.slow
def test_no_time_limit_still_means_a_search_that_ends():
    problem = pt.Problem([0], 0.8, sample=pt.Stratified(3), shift=0.1)
    unlimited, usual = (pt.regret_bounds(problem, pt.Marginal(), time_limit=each) for each in (np.inf, 60))
    assert unlimited.value == pytest.approx(usual.value, rel=1e-4)


def moves_planned(seconds):
    plan = plan_for(Budget(seconds), runtime.Runtime(None))
    return plan.restarts * plan.depth


def test_work_follows_the_time_limit_and_the_device(request):
    on_cpu = moves_planned(400)
    assert moves_planned(4000) == pytest.approx(10 * on_cpu)
    request.getfixturevalue("as_accelerator")
    assert moves_planned(400) > 3 * on_cpu and moves_planned(4000) > 9 * moves_planned(400)


@pytest.mark.slow
def test_an_accelerators_walks_have_fixed_lengths_and_reach_the_proven_maximum(as_accelerator, monkeypatch):
    programs = {}

    def recorded(program, shared, group):
        if program.jitted.__name__ == walk._small_loop.__name__ and program not in programs:
            programs[program] = program.jitted.trace(shared, group)
        return call(program, shared, group)

    problem = pt.Problem(list(np.ndindex(3, 3)), 0.6, states=pt.States(increasing=True, mean=0.4))
    proven = pt.regret_bounds(problem, pt.Linear())
    call = runtime.Program.__call__
    monkeypatch.setattr(runtime.Program, "__call__", recorded)
    monkeypatch.setattr(on_set, "prove", lambda bracket: None)
    assert proven.proven and pt.regret_bounds(problem, pt.Linear()).value >= 0.99 * proven.value
    assert len(programs) == 2
    for traced in programs.values():
        assert not re.search(r"\b(while|cond)\[", str(traced.jaxpr))
        assert "callback" not in traced.lower(lowering_platforms=("cuda", "tpu")).as_text()


def test_a_budget_is_divided_and_unused_time_passes_on(monkeypatch):
    now = [0.0]
    monkeypatch.setattr("predthresh_jax._devices.clock.now", lambda: now[0])
    parts = Budget(12).start().divide([1, 1, 2])
    assert next(parts) == Budget(3, deadline=3)
    assert next(parts) == Budget(3, deadline=4)
    now[0] = 10
    assert next(parts) == Budget(6, deadline=12)
    assert Budget(12, is_limit=False).start().deadline == np.inf


def test_the_weakest_kind_describes_a_mixture():
    assert str(weakest([Kind.PROVEN, Kind.SIMULATED_LOWER_BOUND, Kind.LOWER_BOUND])) == "simulated lower bound"
    assert weakest([Kind.EXACT_ON_GRID, Kind.SIMULATED_ON_GRID]) is Kind.SIMULATED_ON_GRID
