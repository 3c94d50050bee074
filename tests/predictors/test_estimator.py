"""scikit-learn's models as predictors, against the same models used by hand."""

import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy.stats import binom, hypergeom
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import GradientBoostingClassifier, HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression, Ridge, SGDClassifier
from sklearn.model_selection import FixedThresholdClassifier, GridSearchCV, KFold
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.tree import DecisionTreeClassifier, ExtraTreeClassifier
from threadpoolctl import threadpool_limits

import predthresh_jax as pt

SMALL = pt.Problem([0, 1, 3], [0.3, 0.5, 0.6], states=pt.States(5), sample=pt.Stratified([3, 2, 2]))
NAMED = pd.DataFrame({"age": [40.0, 50, 70], "site": [2, 1, 2]}, index=[7, 8, 9])


class Frequency(RegressorMixin, BaseEstimator):
    """The pooled frequency, passed through some types."""

    def __init__(self, types=()):
        self.types = types

    def fit(self, covariates, outcomes):
        self.frequency_ = np.mean(outcomes)
        return self

    def predict(self, covariates):
        predictions = np.full(len(covariates), self.frequency_)
        for each in self.types:
            predictions = predictions.astype(each)
        return predictions


class FirstPerson(Frequency):
    def fit(self, covariates, outcomes):
        return super().fit(covariates, outcomes[:1])


class Coin(Frequency):
    def fit(self, covariates, outcomes):
        return super().fit(covariates, np.random.random())


class Cautious(ClassifierMixin, BaseEstimator):
    """A classifier with a threshold that scikit-learn does not know of."""

    def fit(self, covariates, outcomes):
        self.risk_ = np.mean(outcomes)
        return self

    def predict_proba(self, covariates):
        return np.tile([1 - self.risk_, self.risk_], (len(covariates), 1))

    def predict(self, covariates):
        return np.full(len(covariates), self.risk_ > 0.9)


# A model sees data as a user's would


def neighbours_regret(risk):
    """In a cell of 12, five neighbours are five random people, of whom three must have the event."""
    return (0.5 - risk) * binom.sf(2, 5, risk)


@pytest.mark.slow
def test_neighbours_are_people_in_their_order_of_arrival():
    problem = pt.Problem([0, 1], 0.5, sample=pt.Stratified(12))
    found = pt.regret_bounds(problem, pt.Estimator(KNeighborsClassifier(5)), draws=2048)
    truth = neighbours_regret(np.linspace(0, 0.5, 501)).max()
    assert truth == pytest.approx(0.0353, abs=1e-4)
    assert found.status == "simulated lower bound" and found.upper > truth
    assert found.value == pytest.approx(truth, abs=3 * found.std_error)
    assert neighbours_regret(np.minimum(found.state, 1 - found.state)).mean() > 0.97 * truth


@pytest.mark.slow
def test_folds_are_not_runs_of_sorted_rows():
    problem = pt.Problem([0, 1, 2], 0.5, sample=pt.Stratified(20))
    with pytest.warns(pt.AccuracyWarning, match="mean of 32 simulated"):
        predictions = pt.predict(problem, pt.Estimator(LassoCV()), [0.3, 0.5, 0.7])
    assert predictions == pytest.approx([0.3, 0.5, 0.7], abs=0.03)


@pytest.mark.parametrize("sample", [pt.Stratified(4), pt.RandomSample(4), pt.Stratified(400)], ids=repr)
@pytest.mark.parametrize(("model", "treated"), [(FirstPerson(), 0.3), (Coin(), 0.5)], ids=["order", "seed"])
@pytest.mark.slow
def test_what_is_not_in_the_counts_is_averaged_over(model, treated, sample):
    problem = pt.Problem([0, 1], 0.5, sample=sample)
    found, again = (pt.regret(problem, pt.Estimator(model), None, 0.3, draws=600) for _ in range(2))
    assert found.status == "simulated" and found.value == again.value
    assert found.value == pytest.approx(0.2 * treated, abs=3.5 * found.std_error)
    with pytest.raises(pt.InputError, match="depends on the order of people or on a seed"):
        pt.regret(problem, pt.Estimator(model), None, 0.3, method="exact")


def test_orders_vary_even_where_the_counts_cannot():
    problem = pt.Problem([0, 1], 0.5, [0.5, 0.5], [[0.0, 1.0]], pt.Stratified([1, 3]))
    found = pt.max_regret(problem, pt.Estimator(FirstPerson()), draws=1000)
    first_has_event = hypergeom.pmf(1, 4, 3, 1)
    assert found.status == "simulated on the grid"
    assert found.treated == pytest.approx(first_has_event, abs=0.05)


def test_an_order_that_matters_only_at_uneven_sizes_is_found():
    neighbours = pt.Estimator(KNeighborsClassifier(2))
    even, uneven = (pt.Problem([0, 1], 0.5, sample=each) for each in (pt.Stratified(2), pt.RandomSample(4)))
    assert pt.regret(even, neighbours, None, 0.3).status == "exact"
    assert pt.regret(uneven, neighbours, None, 0.3, draws=16).status == "simulated"


def test_a_model_of_the_counts_alone_is_proven():
    assert pt.regret_bounds(SMALL, pt.Estimator(DecisionTreeClassifier(max_depth=2))).proven


def test_the_limit_says_when_a_seed_matters():
    problem = pt.Problem([0, 1, 2, 3], 0.5)
    found = pt.regret(problem, pt.Estimator(ExtraTreeClassifier(max_depth=1)), None, [0.1, 0.4, 0.6, 0.9])
    assert any("depends on its seed" in note for note in found.notes)


def by_site():
    return make_pipeline(make_column_transformer((OneHotEncoder(), ["site"])), LinearRegression())


def test_covariates_keep_their_names_when_a_problem_is_varied():
    problem = replace(pt.Problem(NAMED, 0.5), sample=pt.Stratified(10))
    assert pt.predict(problem, pt.Estimator(by_site()), [0.2, 0.5, 0.4]) == pytest.approx([0.3, 0.5, 0.3])
    one_column = replace(problem, covariates=NAMED["site"].iloc[[0, 2, 1]])
    assert pt.predict(one_column, pt.Estimator(by_site()), [0.2, 0.4, 0.5]) == pytest.approx([0.3, 0.3, 0.5])
    with pytest.raises(pt.InputError, match="cannot be fitted even to a balanced sample"):
        pt.predict(replace(problem, covariates=[[1, 1], [2, 1], [3, 2]]), pt.Estimator(by_site()), [0.2, 0.5, 0.4])
    assert "frame" not in repr(problem)


@pytest.mark.slow
def test_the_callers_configuration_reaches_every_fit():
    model = make_pipeline(StandardScaler(), by_site())
    with sklearn.config_context(transform_output="pandas"):
        model.set_params(pipeline__columntransformer__onehotencoder__sparse_output=False)
        problem = pt.Problem(NAMED, 0.5, sample=pt.Stratified(40))
        found = pt.regret(problem, pt.Estimator(model), None, [0.1, 0.9, 0.1], draws=16)
    assert found.treated.tolist() == [0, 1, 0] and not found.notes


VARIED = {
    "neighbours": KNeighborsClassifier(5),
    "neighbours' mean": KNeighborsRegressor(4),
    "lasso, cross-validated": LassoCV(cv=3, alphas=[0.03, 0.3, 3]),
    "grid search": GridSearchCV(Ridge(), {"alpha": [0.1, 1e5]}, cv=2),
    "boosted": GradientBoostingClassifier(n_estimators=3, learning_rate=0.8, subsample=0.5),
    "boosted histograms": HistGradientBoostingClassifier(max_iter=2, learning_rate=0.8, min_samples_leaf=3),
    "calibrated": CalibratedClassifierCV(LinearDiscriminantAnalysis(), cv=2),
    "forest": RandomForestClassifier(3),
    "named pipeline": make_pipeline(make_column_transformer((StandardScaler(), ["age"])), LogisticRegression()),
    "stochastic gradient": make_pipeline(StandardScaler(), SGDClassifier(loss="log_loss", max_iter=3, tol=None)),
    "random split": ExtraTreeClassifier(max_depth=1),
    "naive Bayes": GaussianNB(),
}


def plain_simulation(model, sizes, risks, cut, draws):
    """Each draw's decisions, from people who arrive in random order."""
    random, decisions = np.random.default_rng(1), []
    np.random.seed(1)
    for _ in range(draws):
        cells = random.permutation(np.repeat(np.arange(len(sizes)), sizes))
        outcomes = random.binomial(1, risks[cells])
        predictions = np.full(len(sizes), outcomes.mean())
        if 2 <= outcomes.sum() <= len(cells) - 2:
            fitted = clone(model).fit(NAMED.iloc[cells], outcomes)
            predictions = (
                fitted.predict_proba(NAMED)[:, 1] if hasattr(fitted, "predict_proba") else fitted.predict(NAMED)
            )
        decisions.append(predictions > cut)
    return np.array(decisions)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", VARIED)
def test_varied_models_agree_with_plain_simulation(name):
    sizes, risks, cut, draws = [9, 6, 8], np.array([0.25, 0.6, 0.7]), 0.47, 600
    problem = pt.Problem(NAMED, 1 - cut, sample=pt.Stratified(sizes))
    found = pt.regret(problem, pt.Estimator(VARIED[name]), None, risks, draws=draws)
    with threadpool_limits(1):  # on so few rows, threads only wait for each other
        decisions = plain_simulation(VARIED[name], sizes, risks, cut, draws)
    losses = ((risks - cut).clip(0) - (risks - cut) * decisions).mean(1)
    error = np.hypot(found.std_error, losses.std() / np.sqrt(draws))
    assert found.value == pytest.approx(losses.mean(), abs=3.5 * error)
    assert found.treated == pytest.approx(decisions.mean(0), abs=3.5 * np.sqrt(2 * 0.25 / draws))


# A model's output means what it does to its user


@pytest.mark.parametrize("types", [(np.float32,), (np.float32, np.float64)])
@pytest.mark.parametrize(("people", "welfare"), [(10, 0.7), (9, 2 / 3)])
def test_a_float32_prediction_at_its_threshold_is_a_tie(types, people, welfare):
    problem = pt.Problem([0], welfare, sample=pt.Stratified(people))
    theirs, ours = (pt.regret_bounds(problem, each) for each in (pt.Estimator(Frequency(types)), pt.Cell()))
    assert theirs.proven and theirs.value == pytest.approx(ours.value, abs=1e-6)


def test_a_wrapper_decides_by_its_own_threshold():
    model = FixedThresholdClassifier(LogisticRegression(), threshold=0.9)
    problem = pt.Problem([0, 1], 0.8, sample=pt.Stratified(5))
    assert pt.regret(problem, pt.Estimator(model), None, 0.35).value == pytest.approx(0.15, abs=1e-4)
    assert pt.predict(problem, pt.Estimator(make_pipeline(StandardScaler(), model)), [0.6, 0.8]).tolist() == [0, 0]


def test_an_unknown_threshold_brings_a_note():
    found = pt.regret(pt.Problem([0], 0.8, sample=pt.Stratified(5)), pt.Estimator(Cautious()), None, 0.35)
    assert any("threshold of its own" in note for note in found.notes)


# Ordinary models work


@pytest.mark.parametrize("sample", [None, pt.Stratified(4)])
def test_a_frozen_model_predicts_the_same_from_every_sample(sample):
    fitted = RandomForestClassifier(5, random_state=0).fit(NAMED, ["no", "yes", "yes"])
    problem = pt.Problem(NAMED, 0.5, sample=sample)
    predictions = pt.predict(problem, pt.Estimator(FrozenEstimator(fitted)), [[0, 0, 0], [1, 1, 1], [1, 0.5, 0]])
    assert predictions.tolist() == [fitted.predict_proba(NAMED)[:, 1].tolist()] * 3


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.slow
def test_a_pipeline_has_a_limit(routing):
    problem, risks = pt.Problem([20, 45, 60, 80], 0.5, [0.1, 0.2, 0.3, 0.4]), [0.1, 0.6, 0.3, 0.8]
    with sklearn.config_context(enable_metadata_routing=routing):
        theirs = pt.predict(problem, pt.Estimator(make_pipeline(StandardScaler(), LogisticRegression())), risks)
    assert theirs == pytest.approx(pt.predict(problem, pt.Logit("likelihood"), risks), abs=1e-3)


@pytest.mark.parametrize(
    "model",
    [
        DecisionTreeClassifier(min_samples_leaf=2),
        DecisionTreeClassifier(min_samples_leaf=5000),
        make_pipeline(StandardScaler(), DecisionTreeClassifier(min_samples_split=3)),
        FixedThresholdClassifier(DecisionTreeClassifier(min_samples_leaf=2)),
        KNeighborsClassifier(2),
    ],
)
def test_a_model_that_counts_rows_has_no_limit(model):
    with pytest.raises(pt.InputError, match="weighted rows"):
        pt.predict(pt.Problem([0, 1, 2], 0.5), pt.Estimator(model), [0, 1, 0])


class NeedsTwoEvents(Frequency):
    def fit(self, covariates, outcomes):
        if outcomes.sum() < 2:
            raise IndexError("too few events")
        return super().fit(covariates, outcomes)


@pytest.mark.parametrize("keywords", [{}, {"method": "monte_carlo"}])
def test_a_sample_that_cannot_be_fitted_gets_the_pooled_frequency_and_its_chance(keywords):
    problem = pt.Problem([0, 1], 0.85, sample=pt.Stratified(5))
    theirs, ours = (
        pt.regret(problem, p, None, 0.2, **keywords) for p in (pt.Estimator(NeedsTwoEvents()), pt.Marginal())
    )
    (note,) = theirs.notes
    chance = float(note.split("this state is ")[1].split(". ")[0])
    assert theirs.value == pytest.approx(ours.value) and "too few events" in note
    assert chance == pytest.approx(binom.pmf(1, 10, 0.2), abs=0.01 if keywords else 0.001)


@pytest.mark.slow
def test_a_calibrated_model_goes_on_past_samples_with_few_events():
    problem = pt.Problem([0, 1], 0.5, sample=pt.Stratified(20))
    found = pt.regret(problem, pt.Estimator(CalibratedClassifierCV(LogisticRegression())), None, 0.03, draws=128)
    (note,) = found.notes
    chance = float(note.split("this state is ")[1].split(". ")[0])
    # Versions of scikit-learn need from two to five events.
    assert binom.pmf(1, 40, 0.03) - 0.13 < chance < binom.sf(0, 40, 0.03) + 0.13
    assert found.value == 0


# A call leaves the process as it found it


def test_calls_in_threads_leave_warnings_and_numpys_generator_alone():
    class Slow(Coin):
        def fit(self, covariates, outcomes):
            time.sleep(0.01)
            return super().fit(covariates, outcomes)

    def call(delay):
        """The later call begins during the earlier one's fit, and ends after it."""
        time.sleep(delay)
        return pt.predict(pt.Problem([0], 0.5, sample=pt.Stratified(2)), pt.Estimator(Slow()), [0.5]).item()

    alone = call(0)
    filters, show, state = list(warnings.filters), warnings.showwarning, np.random.get_state()
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(call, [0, 0.005])) == [alone, alone]
    assert warnings.filters == filters and warnings.showwarning is show
    np.testing.assert_equal(np.random.get_state(), state)


def test_another_threads_warning_is_not_lost_during_a_fit():
    class Interrupted(Frequency):
        def fit(self, covariates, outcomes):
            warnings.warn("the model's", stacklevel=1)
            other = threading.Thread(target=warnings.warn, args=["the user's"])
            other.start()
            other.join()
            return super().fit(covariates, outcomes)

    with pytest.warns(UserWarning) as caught:
        pt.predict(pt.Problem([0], 0.5, sample=pt.Stratified(2)), pt.Estimator(Interrupted()), [0.5])
    assert {str(each.message) for each in caught} == {"the user's"}


# With the rest of the package


@pytest.mark.parametrize(
    ("sample", "keywords"),
    [(SMALL.sample, {}), (None, {}), (pt.RandomSample(3), {}), (pt.RandomSample(4), {"method": "monte_carlo"})],
)
@pytest.mark.slow
def test_an_estimator_equals_our_linear_fit(sample, keywords):
    problem = replace(SMALL, sample=sample)
    theirs, ours = (pt.max_regret(problem, p, **keywords) for p in (pt.Estimator(LinearRegression()), pt.Linear()))
    assert theirs.value == pytest.approx(ours.value, abs=1e-12) and theirs.status == ours.status


def test_what_cannot_finish_is_refused_with_its_time():
    problem = pt.Problem(range(6), 0.5, sample=pt.Stratified(200))
    with pytest.raises(pt.TooLargeError, match=r"would take about [\d,]+ (days|hours)"):
        pt.max_regret(problem, pt.Estimator(LinearRegression()))


def test_a_model_that_counts_rows_is_not_fitted_to_weights():
    counting = pt.Estimator(DecisionTreeClassifier(min_samples_leaf=5))
    for sample in (None, pt.Stratified(10)):
        problem = pt.Problem([0, 1, 2], 0.5, sample=sample)
        with pytest.raises(pt.InputError, match="weighted rows"):
            pt.predict(problem, counting, [0.101, 0.9, 0.2])
        assert pt.predict(problem, pt.Estimator(DecisionTreeClassifier()), [0.101, 0.9, 0.2])[0] == pytest.approx(0.101)


def test_a_shuffled_split_is_repeatable_and_leaves_numpys_generator_alone():
    model = pt.Estimator(GridSearchCV(Ridge(), {"alpha": [0.01, 1000]}, cv=KFold(2, shuffle=True)))
    problem, before = pt.Problem([0, 1], 0.5, sample=pt.Stratified(3)), np.random.get_state()[1:3]
    fits = [pt.predict(problem, model, [[1 / 3, 2 / 3], [1 / 3, 1], [0, 2 / 3]]) for _ in range(4)]
    assert np.ptp(fits, axis=0).max() == 0 and np.random.get_state()[2] == before[1]


def test_an_estimator_can_be_shifted():
    problem = pt.Problem([0, 1, 2], [0.3, 0.5, 0.6], sample=pt.Stratified(2))
    ours, theirs = (
        pt.max_regret(problem, pt.closed_forms.shifted_predictor(problem, 0.4, each), 0.4).value
        for each in (pt.Linear(), pt.Estimator(LinearRegression()))
    )
    assert theirs == pytest.approx(ours)


@pytest.mark.slow
def test_a_forest_is_only_ever_fitted_to_whole_people():
    forest = pt.Estimator(RandomForestClassifier(1))
    problem = pt.Problem([0, 1], 0.5, sample=pt.Stratified(3))
    found = pt.regret_bounds(problem, forest, draws=256)
    assert found.status == "simulated lower bound" and pt.plots.worst_state(problem, found).has_data()
    one = pt.Problem([0, 1, 2], 0.5, sample=pt.RandomSample(1))
    assert pt.max_regret(one, forest).value == pytest.approx(pt.max_regret(one, pt.Marginal()).value)
