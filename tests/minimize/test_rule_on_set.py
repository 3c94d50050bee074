"""The best rule over the whole set. Its guarantees are checked only through the rule's public call."""

import itertools
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.stats import binom

import predthresh_jax as pt
from predthresh_jax._minimize.worth import worth_in_data
from predthresh_jax._problem.problem import spec_of

INCREASING = pt.States(increasing=True)
MASSES = pt.mammography("age")["masses"].to_numpy()
PROBLEMS = {
    "small": pt.Problem([0, 1], [0.4, 0.7], [0.3, 0.7], INCREASING, pt.Stratified([3, 2])),
    "pair": pt.Problem([0, 1], 0.7, [0.6, 0.4], INCREASING, pt.Stratified([60, 45])),
    "unlinked": pt.Problem(range(3), [0.8, 0.5, 0.999], sample=pt.Stratified([100, 7, 10**6])),
    "rare": pt.Problem([0, 1], 0.998, states=INCREASING, sample=pt.Stratified([10**6, 800_000])),
    "empty": pt.Problem(range(3), 0.8, [0.9, 0.07, 0.03], INCREASING, pt.Stratified([300, 40, 0])),
    "four": pt.Problem(range(4), 0.5, states=INCREASING, sample=pt.Stratified(100)),
    "4 x 3": pt.Problem(list(np.ndindex(4, 3)), 0.5, states=INCREASING, sample=pt.Stratified(100)),
    "mammography": pt.Problem(range(5), 0.8, MASSES / MASSES.sum(), INCREASING, pt.Stratified(MASSES)),
}


@cache
def solved(name):
    return pt.optimal_rule(PROBLEMS[name], over="set")


def sizes_of(problem):
    return np.broadcast_to(problem.sample.n, len(problem.shares))


def gains(problem, states):
    return problem.shares * (states - 1 + problem.welfare)


def listed(problem, states):
    """Every sample, and its probabilities [states, samples]."""
    events = np.array(list(np.ndindex(*sizes_of(problem) + 1)))
    return events, binom.pmf(events, sizes_of(problem), states[:, None]).prod(-1)


def own_states(problem, number):
    """Near break-even, with some cells at a bound."""
    random, best, sizes = np.random.default_rng(5), 1 - problem.welfare, sizes_of(problem).clip(1)
    shifts = random.normal(size=(number, 1)) + random.normal(size=(number, len(sizes))) * random.random((number, 1))
    states = np.where(random.random(shifts.shape) < 0.1, shifts > 0, best + shifts * np.sqrt(best * (1 - best) / sizes))
    return np.sort(states.clip(0, 1)) if problem.states.increasing else states.clip(0, 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_simulating_the_rule_confirms_its_guarantee(name):
    problem, best, random = PROBLEMS[name], solved(name), np.random.default_rng(1)
    assert best.proven and best.deterministic_proven and 0 < best.lower <= best.upper <= best.deterministic_upper
    for rule, upper in ((best.rule, best.upper), (best.deterministic, best.deterministic_upper)):
        found = []
        for state in own_states(problem, 120):  # sorted risks rise in both covariates of the 4 x 3 design too
            gain, treated = gains(problem, state), rule(random.binomial(sizes_of(problem), state, (4000, len(state))))
            regrets = (gain.clip(0) - gain * treated).sum(1)
            found.append(regrets.mean() - 4 * regrets.std() / np.sqrt(len(regrets)))
        assert 0.6 * upper < max(found) <= upper


@pytest.mark.slow
def test_the_proof_holds_on_a_fine_grid_and_is_tight():
    problem, best, levels = PROBLEMS["pair"], solved("pair"), np.linspace(0, 1, 801)
    first, second = (binom.pmf(np.arange(n + 1), n, levels[:, None]) for n in (60, 45))
    gain = gains(problem, np.stack(np.meshgrid(levels, levels, indexing="ij"), -1))
    for rule, upper in ((best.rule, best.upper), (best.deterministic, best.deterministic_upper)):
        treated = np.einsum("ai,ijx,bj->abx", first, rule.probabilities.reshape(61, 46, 2), second, optimize=True)
        assert 0.99 * upper < np.triu((gain.clip(0) - gain * treated).sum(-1)).max() <= upper


@pytest.mark.slow
def test_bounds_enclose_a_linear_program():
    problem, best = PROBLEMS["small"], solved("small")
    states = np.array(list(itertools.combinations_with_replacement(np.linspace(0, 1, 101), 2)))
    states = np.vstack([states, best.states])  # with these, the program's value lies between the bounds exactly
    chances, gain = listed(problem, states)[1], gains(problem, states)
    rows = np.column_stack([-(chances[..., None] * gain[:, None]).reshape(len(states), -1), -np.ones(len(states))])
    value = linprog(np.eye(rows.shape[1])[-1], rows, -gain.clip(0).sum(1), bounds=(0, 1)).fun
    assert best.std_error == 0 and best.lower - 1e-9 <= value <= best.upper <= 1.03 * best.lower


@pytest.mark.parametrize("name", ["small", "pair"])
def test_the_lower_bound_is_the_bayes_regret_of_the_full_counts(name):
    problem, best = PROBLEMS[name], solved(name)
    weighted = best.prior[:, None] * gains(problem, best.states)
    bayes = weighted.clip(0).sum() - (listed(problem, best.states)[1].T @ weighted).clip(0).sum()
    assert bayes == pytest.approx(best.lower, rel=1e-8) and (np.diff(best.states) >= -1e-12).all()


@pytest.mark.slow
def test_a_simulated_lower_bound_says_so():
    best = solved("rare")
    assert best.std_error > 0 and "simulated" in str(best) and best.upper <= 1.06 * best.lower


def test_unlinked_cells_have_stoyes_value():
    """Majority rule is best (Stoye 2009), and a tenth observation adds nothing to nine."""
    risks = np.linspace(0.5, 1, 100_001)
    value = (1 / 16 + ((risks - 0.5) * binom.cdf(4, 9, risks)).max()) / 2
    best = pt.optimal_rule(pt.Problem(range(600), 0.5, sample=pt.Stratified([1, 10] * 300)), over="set")
    assert best.lower == pytest.approx(value, rel=1e-6) and value <= best.upper <= 1.01 * value


def test_more_events_never_withdraw_treatment():
    for rule in (solved("pair").rule, solved("pair").deterministic):
        table = rule.probabilities.reshape(61, 46, 2)
        assert (np.diff(table[..., 0], axis=0) >= 0).all() and (np.diff(table[..., 1], axis=1) >= 0).all()
    assert set(np.unique(table)) == {0, 1}


def test_it_explains_itself():
    rule = solved("pair").deterministic
    low, high = rule.needed([3, 36]).astype(int)
    assert rule.explain([3, 36]) == [
        f"A, since 3 events fall short of the {low} needed, given the other cells",
        f"B, since 36 events reach the {high} needed, given the other cells",
    ]
    assert rule([3, high]).tolist()[1] == 1 and rule([3, high - 1]).tolist()[1] == 0


def test_the_deterministic_rule_is_a_predictor():
    problem, best, state = PROBLEMS["pair"], solved("pair"), np.array([0.27, 0.34])
    (events, chances), gain = listed(problem, state[None]), gains(problem, state)
    exact = (gain.clip(0) - gain * (chances @ best.deterministic(events))).sum()
    assert pt.regret(problem, best.deterministic, 0.5, state).value == pytest.approx(exact, abs=1e-12)
    bounds = pt.regret_bounds(problem, best.deterministic)
    assert bounds.proven and 0.99 * best.deterministic_upper < bounds.lower <= best.deterministic_upper
    table = pt.compare(problem, [best.deterministic, pt.Cell()], ways="default", optimal=best, over="set")
    assert table["value"][1] < table["value"][2] and table["status"][3] == "proven"
    assert (table["above_optimal"] >= 0).all()
    with pytest.raises(pt.InputError, match="randomises"):
        pt.regret_bounds(problem, best.rule)
    with pytest.raises(pt.InputError, match="The rule is for"):
        pt.regret_bounds(replace(problem, sample=pt.Stratified(45)), best.deterministic)


def test_it_can_be_plotted():
    problem, best = PROBLEMS["pair"], solved("pair")
    worst = pt.regret_bounds(problem, best.deterministic)
    assert pt.plots.worst_state(problem, worst).has_data()
    assert pt.plots.regret_surface(problem, best.deterministic).has_data()


def test_its_worth_in_data():
    problem, best = PROBLEMS["pair"], solved("pair")
    larger = replace(problem, sample=pt.Stratified(np.round(best.worth_in_data * sizes_of(problem))))
    matched = pt.search_thresholds(larger, pt.Cell(), over="set").value
    assert best.worth_in_data > 1.3 and matched == pytest.approx(best.upper, rel=0.1)


@pytest.mark.slow
def test_it_survives_a_small_file_and_a_damaged_one_is_refused(tmp_path):
    rule, path = solved("rare").deterministic, tmp_path / "rule.npz"
    rule.save(path)
    events = np.random.default_rng(0).binomial([10**6, 800_000], 0.002, (500, 2))
    assert path.stat().st_size < 20_000 and np.array_equal(pt.Rule.load(path)(events), rule(events))
    stored = dict(np.load(path))
    for name in ("needed", "edges", "cells"):
        np.savez(path, **stored | {name: stored[name][:-1]})
        with pytest.raises(pt.InputError, match="damaged"):
            pt.Rule.load(path)


@pytest.mark.parametrize("states", [INCREASING, pt.States(max_step=0.1), pt.States(increasing=True, max_step=0.2)])
def test_a_block_allows_every_state_of_the_whole(states):
    """Or else its guarantee would not hold. Some cells are missing and some share their covariates."""
    random = np.random.default_rng(0)
    region = spec_of(pt.Problem(random.integers(0, 3, (14, 2)), 0.5, states=states)).convex_set()
    risks, blocks = region.retract(random.random((500, 14))), [random.permutation(14)[:4] for _ in range(30)]
    assert all(region.part(cells).contains(risks[:, cells], 1e-9).all() for cells in [*blocks, np.arange(14)])
    assert not all(region.part(cells).contains(random.random((50, 4)), 1e-9).all() for cells in blocks)


def test_a_random_sample_is_refused():
    with pytest.raises(pt.InputError, match="needs the cell sizes"):
        pt.optimal_rule(replace(PROBLEMS["pair"], sample=pt.RandomSample(50)), over="set")


@pytest.mark.slow
def test_real_sizes():
    four = solved("four")
    assert four.upper <= min(0.0059, 1.06 * four.lower)
    for events, treated in (([0, 0, 90, 100], [0, 0, 1, 1]), ([100, 90, 0, 0], [1, 1, 0, 0]), ([0] * 4, [0] * 4)):
        assert four.deterministic(events).tolist() == treated
    assert solved("mammography").upper <= 0.0042
    assert solved("4 x 3").upper <= 0.8 * 0.00851  # Stoye's value for a cell of 100 on its own


def best_cuts_lose(problem, factor, risks):
    """By brute force for two cells, over the allowed pairs of `risks[states, 2]`."""
    sizes, gain = np.round(factor * sizes_of(problem)).astype(int), gains(problem, risks)
    cuts = np.arange(min(sizes.max() + 2, 150))[:, None]
    first, second = (g.clip(0) - g * binom.sf(cuts - 1, n, p) for g, n, p in zip(gain.T, sizes, risks.T, strict=True))
    return min((row + second).max(1).min() for row in first)


LINE = np.linspace(0, 1, 601)[:, None]
PAIRS = np.array(list(itertools.combinations_with_replacement(np.linspace(0, 1, 81), 2)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("welfare", "sizes", "states", "risks", "regret"),
    [
        (0.5, 50, pt.States(mean=0.3), np.hstack([0.6 * LINE, 0.6 - 0.6 * LINE]), 0.004),
        ([0.55, 0.45], 50, pt.States(max_step=0.02), np.vstack([LINE * 0.96 + [0.02, s] for s in (0, 0.04)]), 0.005),
        (0.9999, [30_000, 5000], INCREASING, 8e-4 * PAIRS, 1e-5),
        (0.999, 50, pt.States(), np.vstack([0.03 * PAIRS, 0.03 * PAIRS[:, ::-1]]), 0.0009),
    ],
)
def test_worth_in_data_against_brute_force(welfare, sizes, states, risks, regret):
    problem = pt.Problem([0, 1], welfare, states=states, sample=pt.Stratified(sizes))
    worth = worth_in_data(spec_of(problem), regret)
    assert best_cuts_lose(problem, worth, risks) <= 1.08 * regret
    assert all(best_cuts_lose(problem, part * worth, risks) > 0.97 * regret for part in (0.6, 0.8))


@pytest.mark.slow
def test_a_known_mean_that_settles_every_cell_leaves_nothing_to_lose():
    for cells, mean in ((6, 0.05), (1, 0.4)):
        problem = pt.Problem(range(cells), 0.5, states=pt.States(mean=mean), sample=pt.Stratified(20))
        with warnings.catch_warnings(action="ignore"):
            best = pt.optimal_rule(problem, over="set", time_limit=0.5)
        assert best.upper < 1e-9 and best.worth_in_data is None and not best.deterministic([20] * cells).any()


@pytest.mark.slow
def test_blocks_that_drop_the_mean_say_so_and_do_no_worse_than_no_data():
    problem = pt.Problem(range(6), 0.5, states=pt.States(mean=0.1), sample=pt.Stratified(20))
    with pytest.warns(pt.AccuracyWarning, match="know the mean only as bounds"):
        assert pt.optimal_rule(problem, over="set").upper <= pt.no_data_regret(problem).upper + 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        pt.Problem([0, 1], 0.5, states=pt.States(mean=0.3), sample=pt.Stratified(50)),
        pt.Problem([2, 0, 1], [0.3, 0.5, 0.6], [0.2, 0.5, 0.3], INCREASING, pt.Stratified([3, 40, 11])),
    ],
)
def test_it_nears_the_grids_value_with_a_known_mean_and_with_unequal_welfare(problem):
    best = pt.optimal_rule(problem, over="set")
    on_grid = pt.optimal_rule(replace(problem, states=replace(problem.states, points=51)))
    assert best.proven and on_grid.lower <= best.upper <= 1.15 * on_grid.lower


@pytest.mark.slow
def test_links_that_time_drops_are_mentioned():
    with pytest.warns(pt.AccuracyWarning, match="small blocks"):
        pt.optimal_rule(PROBLEMS["pair"], over="set", time_limit=0.9)


def test_compare_refuses_the_rule_of_another_problem():
    with pytest.raises(pt.InputError, match="optimal was found for other"):
        pt.compare(replace(PROBLEMS["small"], welfare=0.9), pt.Cell(), optimal=solved("small"))


def test_the_identity_kernel_is_proven_like_cell_frequencies():
    found, cells = (pt.regret_bounds(PROBLEMS["unlinked"], each) for each in (pt.Kernel(np.eye(3)), pt.Cell()))
    assert found.proven and found.value == pytest.approx(cells.value)
