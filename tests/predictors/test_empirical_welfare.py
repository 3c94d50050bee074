"""The empirical-welfare rule and large isotonic fits, against lists of all sets, linear programs and exact sums."""

import itertools
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

import predthresh_jax as pt

INCREASING = pt.States(increasing=True)
RANDOM = np.random.default_rng(3)


def grid(*levels):
    return np.array(list(np.ndindex(*levels)))


def order_of(x):
    """The pairs of cells whose first is above its second."""
    return np.argwhere((x[:, None] >= x).all(-1) & (x[:, None] > x).any(-1))


def could_be_best(x, states, best):
    """Every set that is the cells above break-even in some state with two levels, clipped to the bounds."""
    sets = np.array(list(np.ndindex(*[2] * len(x))))
    risks = np.clip(best + 0.01 * (2 * sets - 1), states.lower, states.upper)
    is_allowed = ((risks > best) == sets).all(1)
    if states.increasing:
        higher, lower = order_of(x).T
        is_allowed &= (sets[:, higher] >= sets[:, lower]).all(1)
    if states.sparse is not None:
        choices = itertools.combinations(x.T, states.sparse)
        agree = [(np.array(chosen).T[:, None] == np.array(chosen).T).all(-1) for chosen in choices]
        is_allowed &= np.any([((sets[:, :, None] == sets[:, None]) | ~same).all((1, 2)) for same in agree], 0)
    return sets[is_allowed]


SMALL = {
    "shuffled line": (RANDOM.permutation(9)[:, None], INCREASING),
    "line with twins": (np.array([[0], [1], [1], [2], [2], [2], [3]]), INCREASING),
    "bounded line": (grid(6), pt.States(increasing=True, lower=[0, 0, 0, 0, 0.4, 0.4], upper=[0.1, 1, 1, 1, 1, 1])),
    "grid": (grid(3, 4), INCREASING),
    "grid with holes": (RANDOM.permutation(grid(5, 4))[:11], INCREASING),
    "cube": (grid(2, 2, 3), INCREASING),
    "sparse": (grid(2, 2, 3), pt.States(sparse=2)),
    "sparse and bounded": (grid(2, 2, 3), pt.States(sparse=1, lower=[0] * 11 + [0.4])),
    "sparse and increasing": (RANDOM.permutation(grid(2, 3, 3))[:11], pt.States(sparse=2, increasing=True)),
    "sparse in name only": (grid(2, 3), pt.States(sparse=2)),
}


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
def test_it_treats_the_smallest_of_the_best_sets(name, dtype):
    (x, states), random = SMALL[name], np.random.default_rng(0)
    sizes, parts = random.choice([0, 5, 5, 10], len(x)), random.integers(1, 3, len(x))
    problem = pt.Problem(x, 0.8, parts / parts.sum(), states, pt.Stratified(sizes))
    events = random.binomial(sizes, 0.2, (300, len(x)))
    found = pt.predict(problem, pt.EmpiricalWelfare(), events / sizes.clip(1), dtype=dtype)
    sets = could_be_best(x, states, 0.2)
    gains = parts * (events * 10 // sizes.clip(1) - 2) * (sizes > 0)  # whole numbers, so ties are exact
    for treated, gain in zip(found, gains, strict=True):
        best = sets[sets @ gain == (sets @ gain).max()]
        assert (best == treated).all(1).any() and treated.sum() == best.sum(1).min()


LARGE = {"grid": grid(12, 14), "holes": RANDOM.permutation(grid(15, 15))[:150], "cube": grid(*[2] * 7)}
LARGE["scattered"] = RANDOM.random((140, 2))


@pytest.mark.slow
@pytest.mark.parametrize("name", LARGE)
def test_large_orders_against_a_linear_program(name):
    x, random = LARGE[name], np.random.default_rng(1)
    events = random.binomial(1, 0.5, (6, len(x)))
    problem = pt.Problem(x, 0.5, states=INCREASING, sample=pt.Stratified(1))
    higher, lower = order_of(x).T
    identity = sparse.eye_array(len(x), format="csr")
    for treated, gain in zip(pt.predict(problem, pt.EmpiricalWelfare(), events), events - 0.5, strict=True):
        smallest = linprog(1e-4 - gain, identity[lower] - identity[higher], np.zeros(len(lower)), bounds=(0, 1)).x
        assert treated.tolist() == smallest.round().tolist()


@pytest.mark.slow
@pytest.mark.parametrize("name", LARGE)
def test_a_large_isotonic_fit_is_the_projection(name):
    x, random = LARGE[name], np.random.default_rng(2)
    sizes = random.integers(1, 5, len(x))
    samples = random.binomial(sizes, 0.3 + 0.4 * x.sum(1) / x.sum(1).max(), (2, len(x))) / sizes
    problem = pt.Problem(x, 0.5, sizes / sizes.sum(), INCREASING, pt.Stratified(sizes))
    fits, (higher, lower) = pt.predict(problem, pt.Isotonic(), samples), order_of(x).T
    identity = sparse.eye_array(len(x), format="csr")
    for ours, frequencies in zip(fits, samples, strict=True):
        residuals = sizes * (frequencies - ours)  # they must be orthogonal to the fit, and obtuse to all that rises
        most = -linprog(-residuals, identity[lower] - identity[higher], np.zeros(len(lower)), bounds=(0, 1)).fun
        assert (ours[higher] >= ours[lower] - 1e-12).all()
        assert [most, residuals.sum(), residuals @ ours] == pytest.approx([0, 0, 0], abs=1e-9)
    assert np.array_equal(pt.kernels.decide(fits, 0.5), pt.predict(problem, pt.EmpiricalWelfare(), samples))


@pytest.mark.slow
def test_threads_that_fit_on_the_host_do_not_wait_for_each_other():
    script = """
import numpy as np, predthresh_jax as pt
problem = pt.Problem(list(np.ndindex(*[2] * 12)), 0.5, states=pt.States(increasing=True), sample=pt.Stratified(1))
print(pt.regret(problem, pt.EmpiricalWelfare(), None, 0.9, draws=512).value)
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True, timeout=200)
    assert 0 < float(printed.stdout) < 0.01


def test_an_empty_cell_of_a_large_isotonic_fit_is_midway():
    x, sizes = grid(12, 12), np.ones(144, int)
    sizes[[0, 65]] = 0
    fit = pt.predict(pt.Problem(x, 0.5, sample=pt.Stratified(sizes)), pt.Isotonic(), x.sum(1) / 22)
    assert fit[[0, 65]] == pytest.approx([1 / 22, 10 / 22])


def test_a_random_sample_counts_each_person_once():
    problem = pt.Problem([0, 1], 0.5, states=INCREASING, sample=pt.RandomSample(10))
    frequencies = [0.625, 0.0]  # a gain of 1 in the lower cell, and a loss of 1 in the upper
    assert pt.predict(problem, pt.EmpiricalWelfare(), frequencies, sizes=[8, 2]).tolist() == [0, 0]
    assert pt.predict(problem, pt.EmpiricalWelfare(), [0.75, 0.0], sizes=[8, 2]).tolist() == [1, 1]


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (pt.Problem([0, 1], 0.5), "needs States"),
        (pt.Problem([0, 1], 0.5, states=[[0.1, 0.2]]), "needs States"),
        (pt.Problem([0, 1], [0.5, 0.6], states=INCREASING), "one known break-even"),
        (pt.Problem([0, 1], pt.UnknownWelfare(0.2, 0.8), states=INCREASING), "one known break-even"),
        (pt.Problem(grid(12, 12, 2), 0.5, states=pt.States(sparse=2, increasing=True)), "Lower sparse"),
    ],
)
def test_what_it_cannot_take_is_refused(problem, message):
    with pytest.raises(pt.InputError, match=message):
        pt.predict(problem, pt.EmpiricalWelfare(), np.zeros(problem.cells))
