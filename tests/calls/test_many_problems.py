"""`compare` on a sequence of problems, against each problem on its own."""

from dataclasses import replace

import pandas as pd
import pytest

import predthresh_jax as pt
from predthresh_jax._evaluate.fitting import Fitter

BASE = pt.Problem([0, 1, 3], 0.5, states=pt.States(7, increasing=True))
WELFARES = [0.2, 0.5, [0.3, 0.6, 0.9], pt.Payoffs(2, 0, 1, [1, 2, 3]), 0.2]


def one_by_one(problems, *arguments, **options):
    tables = [pt.compare(problem, *arguments, **options) for problem in problems]
    return pd.concat(tables, keys=range(len(tables)), names=["problem"]).reset_index(0).reset_index(drop=True)


@pytest.mark.parametrize("sample", [None, pt.Stratified([3, 2, 4])], ids=repr)
def test_each_problem_gets_its_own_rows(sample):
    problems = [replace(BASE, welfare=welfare, sample=sample) for welfare in WELFARES]
    problems[1:1] = [replace(problems[0], shares=[0.6, 0.3, 0.1]), replace(problems[0], states=pt.States(7))]
    predictors = [pt.Linear(), pt.Marginal()]
    pd.testing.assert_frame_equal(pt.compare(problems, predictors), one_by_one(problems, predictors))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "predictor", "options"),
    [
        ([{"welfare": 0.2}, {"welfare": 0.7}], pt.EmpiricalWelfare(), {"optimal": True}),
        ([{"welfare": 0.2}, {"welfare": 0.7}], pt.Linear(), {"over": "set"}),
        ([{"welfare": 0.2}, {"welfare": 0.7}], pt.Linear(), {"method": "monte_carlo", "draws": 256}),
        ([{}, {"welfare": pt.UnknownWelfare(0.3, 0.7, 3)}, {"missing": 0.2}, {"shift": 0.1}], pt.Linear(), {}),
        ([{"sample": pt.RandomSample(9)}, {"sample": pt.Stratified(3)}, {"sample": None}], pt.Linear(), {}),
    ],
)
def test_problems_that_cannot_share_do_not(changes, predictor, options):
    problems = [replace(BASE, **{"sample": pt.Stratified(3)} | each) for each in changes]
    options = {"ways": "default"} | options
    pd.testing.assert_frame_equal(
        pt.compare(problems, predictor, **options), one_by_one(problems, predictor, **options)
    )


def test_welfare_values_share_their_fits(monkeypatch):
    fitted, fits = [], Fitter.fits
    monkeypatch.setattr(Fitter, "fits", lambda *given: fitted.append(given[1].shape[1]) or fits(*given))
    problems = (pt.Problem(range(3), welfare / 20) for welfare in range(1, 20))
    assert len(pt.compare(problems, pt.Linear(), ways="default")) == 2 * 19
    assert 21**3 <= sum(fitted) < 1.1 * 21**3


@pytest.mark.parametrize(("given", "message"), [([], "empty sequence"), ([BASE, 3], "must be a Problem")])
def test_a_bad_sequence_is_refused(given, message):
    with pytest.raises(pt.InputError, match=message):
        pt.compare(given)
