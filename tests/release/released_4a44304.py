"""The calls behind the files that release 4a44304 wrote. Like `released`, it uses public names alone."""

import contextlib
import dataclasses
import inspect
import io
from importlib import metadata

import predthresh_jax as pt

LINKED = pt.Problem([0, 1, 2], [0.6, 0.5, 0.5], states=pt.States(increasing=True), sample=pt.Stratified([8, 5, 12]))
SMALL = pt.Problem([0, 1, 3], [0.3, 0.5, 0.5], states=pt.States(9), sample=pt.Stratified([3, 2, 4]))
TWO_COVARIATES = pt.Problem([[0, 0], [0, 1], [1, 0], [1, 1]], 0.4, states=pt.States(5))
EVENTS = [[0, 0, 0], [3, 2, 6], [4, 1, 5], [1, 4, 7], [6, 0, 3], [2, 3, 4], [8, 5, 12]]

# The options of `predthresh analyze people.csv`. `predthresh apply` then reads newcomers.csv.
COMMON = ["--outcome", "ill", "--welfare", "0.7"]
ANALYSES = {
    "score": ["--score", "risk", "--predictors", "cell,marginal"],
    "bins": ["--by", "age", "--bin", "age=45,60", "--by", "sex", "--keep", "site!=c", "--predictors", "cell"],
    "optimal": ["--by", "grade", "--order", "grade=low,mid,high", "--increasing", "--predictors", "optimal"],
}


def _worst(problem, predictor, chunk_size=100, **changes):
    problem = dataclasses.replace(problem, **changes)
    return lambda **more: pt.max_regret(problem, predictor, chunk_size=chunk_size, **more)


def long_runs(cut_rule):
    """Calls that take a checkpoint, with the predictors and states that are new in this release."""
    return {
        "cut_rule": _worst(LINKED, cut_rule),
        "isotonic": _worst(SMALL, pt.Isotonic()),
        "tree": _worst(TWO_COVARIATES, pt.Tree(1)),
        "lasso": _worst(SMALL, pt.Logit("likelihood", ridge=0.01, lasso=0.02)),
        "near_logit": _worst(SMALL, pt.Linear(), states=pt.States(13, near_logit=0.5)),
        "sparse": _worst(TWO_COVARIATES, pt.Linear(), states=pt.States(21, sparse=1)),
    }


def printed_by(*arguments):
    """What the command writes to standard output."""
    (entry,) = metadata.entry_points(group="console_scripts", name="predthresh")
    with contextlib.redirect_stdout(io.StringIO()) as text:
        status = inspect.getmodule(entry.load()).main([str(argument) for argument in arguments])
    assert status == 0
    return text.getvalue()
