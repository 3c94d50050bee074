"""`ThresholdClassifier`, by scikit-learn's own checks and against known risks."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier
from sklearn.utils.estimator_checks import check_estimator

import predthresh_jax as pt


def people(count, seed):
    random = np.random.default_rng(seed)
    x = random.normal(size=(count, 3))
    risks = expit(x @ [1.0, -0.7, 0.3] - 2.5)
    return x, random.random(count) < risks, risks


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("model", [LogisticRegression(), pytest.param(LinearSVC(), marks=pytest.mark.slow)], ids=repr)
def test_it_passes_scikit_learns_checks(model):
    results = check_estimator(pt.ThresholdClassifier(model, 0.5))
    assert sum(result["status"] == "passed" for result in results) > 40


@pytest.mark.parametrize(
    "model", [LogisticRegression(class_weight="balanced"), LinearSVC(), LinearRegression()], ids=repr
)
def test_new_people_keep_the_gain(model):
    (x, y, _), (new, _, risks) = people(10_000, 0), people(100_000, 1)
    treat = pt.ThresholdClassifier(model, 0.8).fit(x, y).predict(new)
    assert (risks - 0.2) @ treat >= 0.95 * (risks - 0.2).clip(0).sum()


@pytest.mark.slow
def test_it_agrees_with_the_command():
    x, y, _ = people(500, 2)
    model = LogisticRegression().fit(*people(500, 3)[:2])
    rule = pt.ThresholdClassifier(model, 0.9, cv="prefit", capacity=0.1).fit(x, y)
    scores = model.predict_proba(x)[:, 1]
    options = {"outcome": "y", "score": "s", "welfare": 0.9, "capacity": 0.1, "predictors": "marginal"}
    found = pt.analyze(pd.DataFrame({"s": scores, "y": y}), **options)
    assert rule.threshold_ == found.cut["threshold"] and (scores >= rule.threshold_).mean() <= 0.1
    assert rule.regret_.upper == pytest.approx(found.rule.upper)
    assert rule.regret_.value == pytest.approx(found.rule.value, rel=0.1)
    assert pickle.loads(pickle.dumps(rule)).regret_.value == rule.regret_.value


def test_out_of_fold_scores_decide_how_many_are_treated():
    x, y, _ = people(2000, 2)
    scores = cross_val_predict(LogisticRegression(), x, y, cv=KFold(4), method="predict_proba")[:, 1]
    gains = np.cumsum(y[np.argsort(-scores)] - 0.2)
    assert pt.ThresholdClassifier(LogisticRegression(), 0.8, KFold(4)).fit(x, y).predict(x).sum() == gains.argmax() + 1


def test_in_a_pipeline_and_around_one():
    x, y, _ = people(1000, 3)
    frame, labels = pd.DataFrame({"x": x[:, 0], "site": np.where(x[:, 1] > 0, "a", "b")}), np.where(y, "ill", "fine")
    columns = make_column_transformer((StandardScaler(), ["x"]), (OneHotEncoder(), ["site"]))
    inside = make_pipeline(columns, pt.ThresholdClassifier(LogisticRegression(), 0.8)).fit(frame, labels)
    around = pt.ThresholdClassifier(make_pipeline(columns, LogisticRegression()), 0.8).fit(frame, labels)
    assert set(inside.predict(frame)) == {"ill", "fine"} and around.feature_names_in_.tolist() == ["x", "site"]
    assert (inside.predict(frame) == around.predict(frame)).mean() > 0.99
    assert np.array_equal(around.decision_function(frame) > 0, around.predict(frame) == "ill")


def test_a_fitted_model_is_left_as_it_is():
    from sklearn.tree import DecisionTreeClassifier

    (x, y, _), (held_out, outcomes, _) = people(1000, 4), people(1000, 5)
    model = LogisticRegression().fit(x, y)
    rule = pt.ThresholdClassifier(model, pt.Payoffs(0, 0, -1, 4), cv="prefit").fit(held_out, outcomes)
    assert rule.estimator_ is model and 0.1 < rule.threshold_ < 0.35
    assert pt.ThresholdClassifier(model, 0.8, cv="prefit").fit(held_out, 0 * outcomes).threshold_ == np.inf
    with pytest.warns(pt.AccuracyWarning, match="looks fitted"):
        pt.ThresholdClassifier(DecisionTreeClassifier().fit(x, y), 0.8, cv="prefit").fit(x, y)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"welfare": 80}, "percentage"), ({"capacity": 10}, "write 0.1"), ({"welfare": [0.5, 0.6]}, "one number")],
)
def test_bad_values_name_their_cause(options, message):
    with pytest.raises(pt.InputError, match=message):
        pt.ThresholdClassifier(LogisticRegression(), **{"welfare": 0.8} | options).fit(*people(100, 0)[:2])


@pytest.mark.slow
def test_the_package_loads_without_scikit_learn():
    script = "import sys; sys.modules['sklearn'] = None\nfrom predthresh_jax import *\nThresholdClassifier(None, 0.5)"
    assert "needs scikit-learn" in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr


@pytest.mark.parametrize("model", [LogisticRegression(), LinearSVC()])
def test_the_event_may_be_the_first_class(model):
    x, y = people(2000, 0)[:2]
    plain = pt.ThresholdClassifier(model, 0.8).fit(x, y).predict(x)
    named = pt.ThresholdClassifier(model, 0.8, pos_label="default").fit(x, np.where(y, "default", "repaid"))
    assert np.mean((named.predict(x) == "default") == plain) > 0.99
    assert ((named.decision_function(x) > 0) == (named.predict(x) == "repaid")).all()


def test_folds_do_not_split_people_who_are_alike():
    x = np.repeat([0.0, 1.0, 2.0], [900, 800, 200])[:, None]
    y = np.random.default_rng(0).random(1900) < 0.05 + 0.4 * x[:, 0]
    assert pt.ThresholdClassifier(LogisticRegression(), 0.8, capacity=0.4).fit(x, y).predict(x).sum() == 200


def test_a_frozen_model_is_checked_as_a_prefit_one_is():
    x, y = people(500, 0)[:2]
    with pytest.warns(pt.AccuracyWarning, match="looks fitted"):
        pt.ThresholdClassifier(FrozenEstimator(DecisionTreeClassifier().fit(x, y)), 0.8).fit(x, y)
