from functools import cache

import numpy as np
import pytest
from scipy.stats import binom

import predthresh_jax as pt

PROBLEM = pt.Problem([0, 1], 0.75)
RISKS = np.linspace(0, 1, 4001)


def supremum(n):
    return ((RISKS - 0.25) * (binom.cdf(n // 4, n, RISKS) - (RISKS < 0.25))).max()


def test_the_curve_is_the_binomial_one():
    table = pt.regret_by_sample_size(PROBLEM, pt.Cell(), [3, 4, 50])
    assert table["value"].tolist() == pytest.approx([supremum(n) for n in (3, 4, 50)], abs=1e-4)
    assert (table["status"] == "proven").all()


def test_the_size_is_past_the_last_tooth_that_misses():
    reaches = np.array([supremum(n) <= 0.02 for n in range(1, 120)])
    found = pt.sample_size_for(PROBLEM, pt.Cell(), 0.02)
    assert found.n == np.flatnonzero(~reaches)[-1] + 2
    assert found.first == reaches.argmax() + 1 < found.n
    assert "rises again" in str(found)


def last_miss(problem, target, sizes):
    """By SciPy, for unlinked cells with one U."""
    best, risks = round(1 - float(problem.welfare), 12), np.linspace(0, 1, 2001) ** 2

    @cache
    def worst(n):
        return ((risks - best) * (binom.cdf(np.floor(n * best + 1e-9), n, risks) - (risks < best))).max()

    growth = problem.sample.n / problem.sample.n.mean() * np.ones(problem.cells)
    return max(n for n in sizes if np.mean([worst(max(round(n * rate), 1)) for rate in growth]) > target)


@pytest.mark.parametrize(
    ("welfare", "sizes", "target"),
    [(0.8, [1, 20], 0.01), (0.8, [1, 100], 0.01), (0.998, 1, 0.0003), (0.51, 1, 0.0105), (0.8, [10, 11], 0.008)],
    ids=["unequal", "very unequal", "rare", "drifting", "beating"],
)
@pytest.mark.slow
def test_long_teeth_are_checked_to_their_ends(welfare, sizes, target):
    problem = pt.Problem([0, 1], welfare, sample=pt.Stratified(sizes))
    found = pt.sample_size_for(problem, pt.Cell(), target)
    tried = range(1, 3 * found.n)  # a size counts once its upper bound is within the target
    assert last_miss(problem, target, tried) < found.n <= last_miss(problem, 0.998 * target, tried) + 1
    assert sizes != [1, 20] or found.n == 321


def test_a_wrong_threshold_never_gets_there():
    with pytest.raises(pt.InputError, match="still 0.2"):
        pt.sample_size_for(PROBLEM, pt.Cell(), 0.02, thresholds=0.5, most=1000)


@pytest.mark.parametrize(("shift", "threshold"), [(0.05, 0.5), (0, 0.55)])
def test_a_dip_before_a_bias_takes_over_is_no_answer(shift, threshold):
    problem = pt.Problem([0], 0.5, shift=shift)
    with pytest.raises(pt.InputError, match="still 0.04.* at n = 100,000"):
        pt.sample_size_for(problem, pt.Cell(), 0.045, threshold)
