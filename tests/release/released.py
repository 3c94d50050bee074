"""The calls behind the files that each release wrote. They use public names alone, so they run on any later one."""

import dataclasses
from pathlib import Path

import numpy as np

import predthresh_jax as pt

FOLDER = Path(__file__).parent
RELEASES = ["773f2bd", "4a44304", "159b399", "ac6ce8b"]

COVARIATES, WELFARE, CHUNK = [0, 1, 3], [0.3, 0.5, 0.5], 100
LIMIT = pt.Problem(COVARIATES, WELFARE, states=pt.States(9))
SAMPLED = dataclasses.replace(LIMIT, sample=pt.Stratified([3, 2, 4]))
RISING = dataclasses.replace(SAMPLED, states=pt.States(13, increasing=True, max_step=0.5))
TWO_COVARIATES = pt.Problem([[0, 0], [0, 1], [1, 0], [1, 1]], 0.4, states=pt.States(5))
OWN_STATES = np.random.default_rng(0).integers(0, 11, (500, 3)) / 10
TABLE = "ward,died,patients\na,30,120\nb,10,160\n"
ANALYSIS = {"outcome": "died", "trials": "patients", "by": "ward", "welfare": 0.8}


def shrunk(frequencies, weights, covariates):
    return 0.5 * frequencies + 0.5 * (weights @ frequencies) / weights.sum()


def tilted(slope, frequencies, weights, covariates):
    return frequencies + slope * covariates


def _call(function, problem, predictor, *arguments, **keywords):
    return lambda **more: function(problem, predictor, *arguments, **{"chunk_size": CHUNK, **keywords}, **more)


def _worst(predictor, problem=SAMPLED, **changes):
    return _call(pt.max_regret, dataclasses.replace(problem, **changes), predictor)


_FIRST_LONG_RUNS = {
    "minimax": _call(pt.minimax_thresholds, RISING, pt.Linear(), [0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8]),
    "search": _call(pt.search_thresholds, SAMPLED, pt.Marginal(), restarts=2, steps=10),
    "simulated": _call(pt.max_regret, SAMPLED, pt.Linear(), method="monte_carlo", draws=512, seed=3),
    "default_chunks": _call(
        pt.max_regret, pt.Problem(range(5), 0.5, states=pt.States(15)), pt.Linear(), chunk_size=None
    ),
    "float32": _call(pt.max_regret, LIMIT, pt.Linear(), dtype="float32"),
    "cell": _worst(pt.Cell(), sample=pt.Stratified(40)),
    "logit": _worst(pt.Logit(), LIMIT),
    "likelihood": _worst(pt.Logit("likelihood"), TWO_COVARIATES),
    "classifier": _worst(pt.Classifier()),
    "kernel": _worst(pt.Kernel(np.eye(3) + 0.25), sample=pt.RandomSample(4)),
    "coarsened": _worst(pt.Coarsened([0, 0, 1]), states=OWN_STATES),
    "through": _worst(pt.ThroughCells([0, 2]), states=pt.States(15, mean=0.4)),
    "shifted": _worst(pt.closed_forms.shifted_predictor(SAMPLED, 0.5), welfare=pt.Payoffs(2, 0, 1, [1, 2, 3])),
    "function": _worst(shrunk, welfare=pt.UnknownWelfare(0.3, 0.7, 3, responses=2)),
    "parametric": _worst(pt.Parametric(tilted, 0.125)),
}

LINKED = pt.Problem([0, 1, 2], [0.6, 0.5, 0.5], states=pt.States(increasing=True), sample=pt.Stratified([8, 5, 12]))
EVENTS = [[0, 0, 0], [3, 2, 6], [4, 1, 5], [1, 4, 7], [6, 0, 3], [2, 3, 4], [8, 5, 12]]  # for the rules of 4a44304

# Calls that take a checkpoint, by the release that began them.
LONG_RUNS = {
    "773f2bd": _FIRST_LONG_RUNS,
    "4a44304": {
        "cut_rule": _worst(pt.Rule.load(FOLDER / "4a44304" / "rule_deterministic.npz"), LINKED),
        "isotonic": _worst(pt.Isotonic()),
        "tree": _worst(pt.Tree(1), TWO_COVARIATES),
        "lasso": _worst(pt.Logit("likelihood", ridge=0.01, lasso=0.02)),
        "near_logit": _worst(pt.Linear(), states=pt.States(13, near_logit=0.5)),
        "sparse": _worst(pt.Linear(), TWO_COVARIATES, states=pt.States(21, sparse=1)),
    },
    "159b399": {"empirical_welfare": _worst(pt.EmpiricalWelfare(), RISING, welfare=0.5)},
}

# The options of `predthresh analyze people.csv`. `predthresh apply` then reads newcomers.csv.
COMMON = ["--outcome", "ill", "--welfare", "0.7"]
_QUICK = ["--predictors", "marginal"]
ANALYSES = {
    "4a44304": {
        "score": ["--score", "risk", "--predictors", "cell,marginal"],
        "bins": ["--by", "age", "--bin", "age=45,60", "--by", "sex", "--keep", "site!=c", "--predictors", "cell"],
        "optimal": ["--by", "grade", "--order", "grade=low,mid,high", "--increasing", "--predictors", "optimal"],
    },
    "159b399": {
        "cut": ["--score", "risk", *_QUICK],
        "falling": ["--score", "points", "--decreasing", "points", *_QUICK],
        "capacity": ["--score", "risk", "--capacity", "0.15", *_QUICK],
        "fit": ["--fit", "age,sex,grade", *_QUICK],
        "score_in_cells": ["--score", "risk", "--by", "sex", *_QUICK],
        "many_cells": ["--by", "age", "--increasing", "--predictors", "isotonic", "--time-limit", "20"],
    },
}

# The options of `predthresh cut people.csv --outcome ill`.
_BY_RISK = ["--score", "risk", "--welfare", "0.7"]
CUTS = {
    "ac6ce8b": {
        "plain": [*_BY_RISK, "--threshold", "0.3", "--names", "watch,treat", "--keep", "site!=c"],
        "falling": ["--score", "points", "--decreasing", "--welfare", "0.7"],
        "capacity": [*_BY_RISK, "--capacity", "0.15"],
        "kinds": ["--score", "risk", "--welfare", "u", "--threshold", "0.3"],
        "amounts": ["--score", "risk", "--payoffs", "0", "-amount", "-30", "-30", "--capacity", "0.2"],
        "fit": ["--fit", "age,sex,grade", "--own-level", "grade", "--welfare", "u"],
        "cases_and_controls": [*_BY_RISK, "--prevalence", "0.2", "--id", "who"],
        "censored": [*_BY_RISK, "--time", "years", "--horizon", "5", "--weights", "w"],
        "risk_above_1": ["--fit", "marker", "--weights", "w", "--welfare", "0.7"],  # which that release's apply refused
    },
}


def cuts_to_pickle():
    """Those in ac6ce8b/pickled.pkl, each beside its `to_dict`."""
    import pandas as pd
    from sklearn.linear_model import LogisticRegression

    people = pd.read_csv(FOLDER / "ac6ce8b" / "people.csv")[:150]
    options = {
        "plain": {"score": "risk", "welfare": 0.7, "threshold": 0.3},
        "censored": {"score": "risk", "welfare": "u", "time": "years", "horizon": 5},
        "fit": {"fit": ["age", "sex"], "welfare": "u", "weights": "w", "capacity": 0.2},
    }
    things = {name: pt.cut_score(people, outcome="ill", warn=False, **each) for name, each in options.items()}
    repr(things["plain"])  # which keeps its findings in the pickle
    classifier = pt.ThresholdClassifier(LogisticRegression(), 0.7)
    things["classifier"] = classifier.fit(people[["age"]].to_numpy(), people["ill"], sample_weight=people["w"])
    things["analysis"] = pt.analyze(people, outcome="ill", fit=["age", "sex"], welfare=0.7, predictors="marginal")
    things["problem"] = dataclasses.replace(LINKED)
    things["regret"] = pt.regret_bounds(things["problem"], pt.Linear())
    return things


def things_to_pickle():
    """Those in 159b399/pickled.pkl, each beside its `repr`. A rule that has been used holds its fitted model."""
    import pandas as pd
    from sklearn.linear_model import LogisticRegression

    people = pd.read_csv(FOLDER / "159b399" / "people.csv")[:200]
    things = {
        "problem": dataclasses.replace(TWO_COVARIATES, states=pt.States(5, sparse=1)),
        "predictors": [pt.Kernel(np.eye(2)), pt.Logit(), pt.Classifier(), pt.Tree(1), pt.ThroughCells([0, 1])],
        "regret": pt.regret_bounds(LINKED, pt.Linear()),
        "optimal": pt.optimal_rule(dataclasses.replace(LINKED, sample=pt.Stratified(2)), over="set"),
        "cells": pt.analyze(people, outcome="ill", by="sex", keep="age>20", welfare=0.7, predictors="cell"),
        "fit": pt.analyze(people, outcome="ill", fit=["age", "sex"], welfare=0.7, predictors="marginal"),
        "classifier": pt.ThresholdClassifier(LogisticRegression(), 0.7).fit(people[["age"]].to_numpy(), people["ill"]),
    }
    assert things["cells"].rule.value > 0  # which keeps its findings in the pickle
    for name in ("bayes_on_groups", "empirical_welfare_on_a_grid", "isotonic"):
        things[name] = pt.Rule.load(FOLDER / "159b399" / f"rule_{name}.npz")
        things[name](things[name].sizes[0])
    return things
