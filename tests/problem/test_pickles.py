"""A pickled `Problem` holds what the user gave, and nothing that the solvers cached."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import predthresh_jax as pt


@pytest.mark.parametrize("seed", range(8))
def test_a_problem_comes_back_to_the_last_digit(seed):
    cells = pd.DataFrame(list(np.ndindex(4, 3)), columns=["age", "income"])
    shares = np.random.default_rng(seed).dirichlet(np.ones(12))
    states = pt.States(increasing=True, decreasing="income")
    problem = pt.Problem(cells, 0.7, shares, states, pt.Stratified(5), missing=0.1)
    loaded = pickle.loads(pickle.dumps(problem))
    assert repr(loaded) == repr(problem)
    assert loaded.shares.tolist() == problem.shares.tolist() and not loaded.shares.flags.writeable
    assert loaded._spec.shares.tolist() == problem.shares.tolist()
    assert loaded._spec.falling.tolist() == [False, True]


def test_using_a_problem_adds_nothing_to_its_pickle():
    problem = pt.Problem(range(4), 0.5, states=pt.States(increasing=True), sample=pt.Stratified(10))
    before = pickle.dumps(problem)
    value = pt.max_regret(problem, pt.Linear()).value
    assert pickle.dumps(problem) == before and b"Spec" not in before
    assert pt.max_regret(pickle.loads(before), pt.Linear()).value == value


def test_the_finder_of_moved_modules_is_asked_last():
    script = "import sys, predthresh_jax; print(type(sys.meta_path[-1]).__name__)"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "OldNames\n"
