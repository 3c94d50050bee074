import itertools
from dataclasses import replace

import numpy as np
import pytest
from paper import WELFARES, design
from scipy.optimize import linprog
from scipy.stats import binom, multinomial

import predthresh_jax as pt
from predthresh_jax._common.storage import save_archive

SMALL = pt.Problem([0, 1], [0.4, 0.7], [0.3, 0.7], pt.States(7, increasing=True), pt.Stratified([3, 2]))
STATES = np.array(list(itertools.combinations_with_replacement(np.linspace(0, 1, 7), 2)))


def samples_of(problem, states):
    """(sizes, events) of every sample, and their probabilities [states, samples]."""
    n, is_random = problem.sample.n, isinstance(problem.sample, pt.RandomSample)
    splits = [(k, n - k) for k in range(n + 1)] if is_random else [tuple(n)]
    samples = [(sizes, events) for sizes in splits for events in np.ndindex(*np.add(sizes, 1))]
    chances = [
        binom.pmf(events, sizes, states).prod(1) * (multinomial.pmf(sizes, n, problem.shares) if is_random else 1)
        for sizes, events in samples
    ]
    return samples, np.array(chances).T


def gains(problem, states):
    return problem.shares * (states - 1 + problem.welfare)


@pytest.mark.parametrize("problem", [SMALL, replace(SMALL, sample=pt.RandomSample(3))], ids=["stratified", "random"])
def test_bounds_enclose_the_linear_program_and_can_be_checked(problem):
    samples, chances = samples_of(problem, STATES)
    gain = gains(problem, STATES)
    rows = np.column_stack([-(chances[..., None] * gain[:, None]).reshape(len(STATES), -1), -np.ones(len(STATES))])
    value = linprog(np.eye(rows.shape[1])[-1], rows, -gain.clip(0).sum(1), bounds=(0, 1)).fun
    found = pt.optimal_rule(problem, gap=0.001)
    assert found.lower - 1e-12 <= value <= found.upper + 1e-12 <= 1.0011 * found.lower

    treated = chances @ np.array([found.rule(events, sizes) for sizes, events in samples])
    assert (gain.clip(0) - gain * treated).sum(1).max() == pytest.approx(found.upper, abs=1e-10)
    weighted = found.prior[:, None] * gains(problem, found.states)
    bayes = weighted.clip(0).sum() - (samples_of(problem, found.states)[1].T @ weighted).clip(0).sum()
    assert bayes == pytest.approx(found.lower, abs=1e-10) and found.prior.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("problem", "low", "high"),
    [
        (design(0.5, True, 10), 0.01724, 0.01729),
        (design(WELFARES[3], True, 10), 0.00613, 0.00632),
        (design(0.5, False, 10), 0.026657, 0.026657),  # one cell's value: pooling cannot help (Stoye 2009)
    ],
)
@pytest.mark.slow
def test_the_papers_design(problem, low, high):
    found = pt.optimal_rule(problem)
    assert found.lower <= high and low <= found.upper <= 1.02 * found.lower


def test_compare_shows_the_distance_from_it():
    table = pt.compare(SMALL, [pt.Cell(), pt.Marginal()], optimal=True).set_index("predictor")
    assert (table["above_optimal"] >= 0).all() and table["above_optimal"].idxmin() == "optimal rule"


def test_a_rule_survives_its_file(tmp_path):
    rule = pt.optimal_rule(SMALL).rule
    rule.save(tmp_path / "rule")
    events = np.array(list(np.ndindex(4, 3)))
    assert np.array_equal(pt.Rule.load(tmp_path / "rule")(events), rule.probabilities)
    for bad in ([4, 0], [1], [0.5, 1], [-1, 0]):
        with pytest.raises(pt.InputError, match="events is"):
            rule(bad)


def test_format_version_1_stays_readable(tmp_path):
    table = [[0.0, 0.0], [0.0, 0.5], [0.25, 0.0], [1.0, 1.0]]
    np.savez(tmp_path / "rule.npz", format="predthresh_jax rule", version=1, sizes=[[1, 1]], probabilities=table)
    assert pt.Rule.load(tmp_path / "rule.npz")([1, 0]).tolist() == [0.25, 0.0]


def test_other_files_are_refused(tmp_path):
    path = tmp_path / "rule.npz"
    save_archive(path, "rule", 5, {})
    with pytest.raises(pt.InputError, match="version 5"):
        pt.Rule.load(path)
    np.savez(path, format="predthresh_jax rule", version=1, sizes=np.array([{}], object), probabilities=[0])
    with pytest.raises(pt.InputError, match="damaged"):
        pt.Rule.load(path)
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(pt.InputError, match="damaged"):
        pt.Rule.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sample": None}, "finite sample"),
        ({"welfare": pt.UnknownWelfare()}, "known welfare"),
        ({"sample": pt.Stratified(5000)}, '25,010,001.*over="set"'),
    ],
)
def test_refusals(change, message):
    with pytest.raises(pt.InputError, match=message):
        pt.optimal_rule(replace(SMALL, **change))
