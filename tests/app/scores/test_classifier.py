"""`ThresholdClassifier`, by scikit-learn's own checks and against known risks."""

import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy.special import expit
from sklearn import config_context
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression, SGDClassifier
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    RepeatedStratifiedKFold,
    ShuffleSplit,
    TimeSeriesSplit,
    cross_val_predict,
)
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
    faulty = {}
    if sklearn.__version__.startswith("1.6."):
        reason = "It shuffles the weighted rows, but not the groups from which it makes their folds."
        faulty = {f"check_sample_weight_equivalence_on_{kind}_data": reason for kind in ("dense", "sparse")}
    results = check_estimator(pt.ThresholdClassifier(model, 0.5), expected_failed_checks=faulty)
    assert sum(result["status"] == "passed" for result in results) > 40


def test_weights_undo_a_sample_of_cases_and_controls():
    (x, y, _), (new, _, risks) = people(40_000, 0), people(100_000, 1)
    is_kept = (y == 1) | (np.arange(len(y)) % 10 == 0)
    x, y = x[is_kept], y[is_kept]

    def gain(**weights):
        return (risks - 0.2) @ pt.ThresholdClassifier(LogisticRegression(), 0.8).fit(x, y, **weights).predict(new)

    assert gain(sample_weight=np.where(y, 1, 10)) >= 0.97 * (risks - 0.2).clip(0).sum() > 1.2 * gain()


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


def gain_kept(rule):
    new, _, risks = people(20_000, 99)
    return (risks - 0.2) @ (rule.predict(new) == rule.classes_[rule._event]) / (risks - 0.2).clip(0).sum()


@pytest.mark.parametrize("losses", [["log_loss"], pytest.param(["log_loss", "hinge"], marks=pytest.mark.slow)])
def test_the_cut_and_the_prediction_have_one_scale(losses):
    search = GridSearchCV(SGDClassifier(alpha=0.01, random_state=0), {"loss": losses}, cv=2, scoring="roc_auc")
    assert gain_kept(pt.ThresholdClassifier(search, 0.8).fit(*people(3000, 0)[:2])) > 0.9


def test_a_search_warns_of_accuracy_and_tunes_for_welfare():
    x, y, _ = people(3000, 0)
    rule, depths = pt.ThresholdClassifier(DecisionTreeClassifier(random_state=0), 0.8), [3, 10, None]
    with pytest.warns(pt.AccuracyWarning, match="welfare_scorer"):
        assert rule.fit(x, y).score(x, y) == np.mean(rule.predict(x) == y)
    search = GridSearchCV(rule, {"estimator__max_depth": depths}, scoring=pt.welfare_scorer(0.8), cv=3).fit(x, y)
    assert search.best_params_ == {"estimator__max_depth": 3}


def test_the_scorer_gives_the_welfare_gained():
    x, y, _ = people(500, 0)
    labels, weights = np.where(y, "bad", "good"), np.arange(500.0)
    rule = pt.ThresholdClassifier(LogisticRegression(), 0.8, pos_label="bad").fit(x, labels)
    gains = np.where(y, 4, -1) * (rule.predict(x) == "bad")
    scorer = pickle.loads(pickle.dumps(pt.welfare_scorer(pt.Payoffs(0, 0, -1, 4), "bad")))
    assert scorer(rule, x, labels) == pytest.approx(gains.mean())
    assert scorer(rule, x, labels, sample_weight=weights) == pytest.approx(gains @ weights / weights.sum())
    assert scorer(rule, x[gains == 0][:3], ["good"] * 3) == 0
    with pytest.warns(pt.AccuracyWarning, match="taken to be 'good'"):
        pt.welfare_scorer(0.8)(rule, x, labels)


@pytest.mark.parametrize(("other", "event", "is_plain"), [("bad", "good", False), (1, 2, False), ("no", "yes", True)])
def test_an_event_that_is_guessed_is_named(other, event, is_plain):
    x, y, _ = people(500, 0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pt.ThresholdClassifier(LogisticRegression(), 0.8).fit(x, np.where(y, event, other))
    assert any(f"be {event!r}" in str(each.message) and "pos_label" in str(each.message) for each in caught) != is_plain


@pytest.mark.parametrize(
    ("cv", "tested"),
    [
        (TimeSeriesSplit(4), 2400),
        (ShuffleSplit(1, test_size=0.5, random_state=0), 1500),
        (RepeatedStratifiedKFold(n_splits=3, n_repeats=3, random_state=0), 3000),
        ([(np.arange(1000), np.arange(1000, 3000))], 2000),
    ],
)
def test_any_splitter_works_and_a_row_counts_once(cv, tested):
    rule = pt.ThresholdClassifier(LogisticRegression(), 0.8, cv).fit(*people(3000, 0)[:2])
    assert gain_kept(rule) > 0.9 and rule._cuts.tally.people.sum() == tested


def test_a_regressor_takes_text_labels():
    x, y, _ = people(3000, 0)
    rule = pt.ThresholdClassifier(LinearRegression(), 0.8, pos_label="bad").fit(x, np.where(y, "bad", "good"))
    assert gain_kept(rule) > 0.9


@pytest.mark.parametrize("routes", [True, False])
@pytest.mark.parametrize("cv", [GroupKFold(4), 4])
def test_groups_stay_whole(cv, routes):
    """Each person has ten equal rows of noise, which a tree recognises if they are in other folds."""
    random = np.random.default_rng(0)
    groups = np.repeat(np.arange(200), 10)
    x, y = random.normal(size=(200, 3))[groups], (random.random(200) < 0.3)[groups]
    with config_context(enable_metadata_routing=routes):
        rule = pt.ThresholdClassifier(DecisionTreeClassifier(), 0.7, cv)
        if routes:
            rule = GridSearchCV(rule, {}, cv=GroupKFold(2), scoring=pt.welfare_scorer(0.7))
        rule.fit(x, y, groups=groups)
    assert getattr(rule, "best_estimator_", rule)._cuts.tally.auc < 0.6


def test_metadata_reaches_the_model_that_requests_it():
    x, y, _ = people(500, 0)
    weights = np.where(y, 9.0, 1.0)
    with config_context(enable_metadata_routing=True):
        rule = pt.ThresholdClassifier(LogisticRegression().set_fit_request(sample_weight=True), 0.8)
        rule.fit(x, y, sample_weight=weights)
    assert rule.estimator_.intercept_ == pytest.approx(LogisticRegression().fit(x, y, weights).intercept_)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        HistGradientBoostingClassifier(max_iter=40),
        RandomForestClassifier(50, random_state=0),
        DecisionTreeClassifier(max_depth=3),
    ],
    ids=lambda model: type(model).__name__,
)
def test_new_people_get_the_capacity_or_there_is_a_warning(model):
    new = people(30_000, 99)[0]
    shares = []
    for seed in range(5):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            rule = pt.ThresholdClassifier(model, 0.9, capacity=0.05).fit(*people(3000, seed)[:2])
        shares.append(rule.predict(new).mean())
        assert shares[-1] < 0.062 and (shares[-1] > 0.033 or "never split" in str(caught[0].message))
    if not isinstance(model, DecisionTreeClassifier):
        assert np.mean(shares) == pytest.approx(0.047, abs=0.007)  # a forest's equal scores leave some unused
    assert "(approximate)" in str(rule.regret_) and "proven" not in str(rule.regret_)
