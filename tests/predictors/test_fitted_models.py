"""The penalised logit, the isotonic fit and the tree, against scikit-learn."""

import warnings
from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.optimize import linprog, nnls
from sklearn.ensemble import RandomForestClassifier
from sklearn.isotonic import IsotonicRegression
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

import predthresh_jax as pt
from predthresh_jax._predictors.base import model_of, run
from predthresh_jax._problem.problem import spec_of


def uneven(features, cells=14, samples=12):
    """A problem with empty cells and repeated values, and the frequencies of some samples."""
    random = np.random.default_rng(features)
    x = random.choice([0.0, 1, 2, 4, 5, 8, 9, 13], (cells, features))
    sizes = random.integers(5, 60, cells) * (np.arange(cells) % 5 != 2)
    frequencies = random.binomial(sizes, random.random((samples, cells))) / sizes.clip(1)
    return pt.Problem(x, 0.5, sample=pt.Stratified(sizes)), x, sizes, frequencies


def rows(x, sizes, frequencies):
    events = np.round(sizes * frequencies).astype(int)
    people = np.concatenate([events, sizes - events])
    return np.repeat(np.vstack([x, x]), people, 0), np.repeat(np.repeat([1, 0], len(x)), people)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(("features", "ridge", "lasso"), [(1, 0.1, 0), (4, 0.003, 0), (4, 0, 0.02), (4, 0.05, 0.01)])
def test_the_penalised_logit(features, ridge, lasso):
    problem, x, sizes, samples = uneven(features, samples=5)
    found = pt.predict(problem, pt.Logit("likelihood", ridge, lasso), samples)
    settings = {"l1_ratio": lasso / (ridge + lasso), "C": 1 / (ridge + lasso) / sizes.sum()}
    if LogisticRegression().get_params().get("penalty") == "l2":  # before scikit-learn 1.8
        settings["penalty"] = "elasticnet"
    model = make_pipeline(StandardScaler(), LogisticRegression(solver="saga", tol=1e-11, max_iter=9999, **settings))
    for ours, frequencies in zip(found, samples, strict=True):
        assert ours == pytest.approx(model.fit(*rows(x, sizes, frequencies)).predict_proba(x)[:, 1], abs=1e-7)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("penalty", [{"lasso": 1e-4}, {"ridge": 1e-5}, {"lasso": 5.0}])
@pytest.mark.slow
def test_penalties_converge_on_every_sample_and_keep_the_mean(penalty):
    problem = pt.Problem([[0, 0], [0, 1], [1, 0], [1, 1], [3, 1]], 0.5, sample=pt.Stratified(3))
    samples = np.array(list(np.ndindex(*[4] * 5))) / 3
    assert pt.predict(problem, pt.Logit("likelihood", **penalty), samples).mean(1) == pytest.approx(samples.mean(1))


def test_the_isotonic_fit():
    problem, x, sizes, samples = uneven(1, samples=40)
    for ours, frequencies in zip(pt.predict(problem, pt.Isotonic(), samples), samples, strict=True):
        theirs = IsotonicRegression(out_of_bounds="clip").fit(*rows(x, sizes, frequencies)).predict(x)
        assert ours == pytest.approx(theirs, abs=1e-12)


def test_the_isotonic_fit_on_several_covariates_is_the_projection():
    problem, x, sizes, samples = uneven(2)
    pairs, seen = np.argwhere((x[:, None] <= x).all(-1)), sizes > 0
    links = np.eye(len(x))[pairs[:, 1]] - np.eye(len(x))[pairs[:, 0]]
    dual = (links[seen[pairs].all(1)][:, seen] / np.sqrt(sizes[seen])).T
    for ours, frequencies in zip(pt.predict(problem, pt.Isotonic(), samples), samples, strict=True):
        target = np.sqrt(sizes[seen]) * frequencies[seen]
        assert np.sqrt(sizes[seen]) * ours[seen] == pytest.approx(target + dual @ nnls(dual, -target)[0], abs=1e-8)
        assert (links @ ours >= -1e-12).all()


@pytest.mark.slow
@pytest.mark.parametrize(("features", "depth"), [(1, 1), (1, 5), (3, 2), (3, 3)])
def test_the_tree(features, depth):
    """scikit-learn breaks ties between covariates at random, so it must agree for one of its seeds."""
    problem, x, sizes, samples = uneven(features, cells=40)
    for ours, frequencies in zip(pt.predict(problem, pt.Tree(depth), samples), samples, strict=True):
        trees = (DecisionTreeClassifier(max_depth=depth, random_state=seed) for seed in range(60))
        assert any(np.allclose(ours, t.fit(*rows(x, sizes, frequencies)).predict_proba(x)[:, 1]) for t in trees)


@pytest.mark.slow
def test_equal_splits_go_to_the_first_covariate_and_the_lowest_cut():
    assert pt.predict(pt.Problem(range(3), 0.5), pt.Tree(1), [0.1, 0.7, 0.1]) == pytest.approx([0.1, 0.4, 0.4])
    square = pt.Problem(list(np.ndindex(2, 2)), 0.5)
    assert pt.predict(square, pt.Tree(1), [0.1, 0.3, 0.3, 0.5]) == pytest.approx([0.2, 0.2, 0.4, 0.4])
    assert pt.predict(square, pt.Tree(99), [0, 1, 1, 0]).tolist() == [0, 1, 1, 0]
    assert pt.predict(square, pt.Tree(0), [0, 1, 1, 0]).tolist() == [0.5] * 4


@pytest.mark.parametrize("predictor", [pt.Logit("likelihood", 0.02, 0.02), pt.Isotonic(), pt.Tree(2)], ids=repr)
@pytest.mark.slow
def test_gradients_match_finite_differences(predictor):
    problem, _, sizes, _ = uneven(2)
    fit, (risks, direction) = model_of(predictor, spec_of(problem)).fit, np.random.default_rng(0).random((2, 14))
    slope = jax.jit(jax.grad(lambda f, fit: run(fit, f[:, None], 1.0 * sizes[:, None])[0][:, 0] @ direction))(
        risks, fit
    )
    moved = pt.predict(problem, predictor, risks + 1e-6 * np.vstack([np.eye(14), -np.eye(14)])) @ direction
    assert slope == pytest.approx((moved[:14] - moved[14:]) / 2e-6, abs=1e-3)


@pytest.mark.parametrize("features", [1, 2])
@pytest.mark.parametrize("predictor", [pt.Logit("likelihood", 0.02, 0.02), pt.Isotonic(), pt.Tree(2)], ids=repr)
def test_they_lower_for_accelerators(predictor, features):
    fit, sample = model_of(predictor, spec_of(uneven(features)[0])).fit, np.ones((14, 8), np.float32)
    text = jax.jit(run).trace(fit, sample, sample).lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert "stablehlo" in text and "custom_call" not in text and "f64" not in text


SMALL = pt.Problem([0, 1, 3], [0.3, 0.5, 0.6], states=pt.States(5), sample=pt.Stratified([3, 2, 2]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pt.Logit("likelihood", ridge=-1), "ridge is -1"),
        (lambda: pt.Logit(lasso=0.1), "lasso is 0.1, but"),
        (lambda: pt.Tree(1.5), "depth is 1.5"),
        (lambda: pt.Estimator("forest"), "model is 'forest'; it needs fit"),
        (lambda: pt.Estimator(LinearRegression), "model is the class"),
        (lambda: pt.max_regret(SMALL, LinearRegression()), r"Estimator\(model\)"),
        (lambda: pt.max_regret(SMALL, lambda f, w, x: np.sort(np.array(f))), r"Estimator\(model\)"),
        (lambda: pt.max_regret(replace(SMALL, sample=None), pt.Estimator(RandomForestClassifier())), "sample is None"),
        (lambda: pt.regret_bounds(pt.Problem(range(4096), 0.5), pt.Tree(12)), "depth is 12; the limit"),
    ],
)
def test_bad_values_are_named(call, message):
    with pytest.raises(pt.InputError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [0.001, 0.0001])
@pytest.mark.parametrize("kind", ["powers", "indicators"])
def test_the_lasso_is_optimal_on_correlated_covariates(kind, penalty):
    """By its first-order conditions: no standardised covariate has a score above the penalty, and the gap closes."""
    x = np.vander([30.0, 40, 50, 60, 70], 5)[:, :4] if kind == "powers" else np.eye(5)
    sizes, random = np.array([2, 2, 2, 3, 1]), np.random.default_rng(0)
    frequencies, w = random.binomial(sizes, 0.6, (40, 5)) / sizes, sizes / sizes.sum()
    frequencies = frequencies[np.ptp(frequencies, axis=1) > 0]
    problem = pt.Problem(x, 0.4, sample=pt.Stratified(sizes))
    with warnings.catch_warnings(action="error"):
        fitted = pt.predict(problem, pt.Logit("likelihood", lasso=penalty), frequencies)
    z = (x - w @ x) / np.sqrt(w @ (x - w @ x) ** 2)
    assert np.abs((w * (frequencies - fitted)) @ z).max() <= penalty * (1 + 1e-4)
    for f, p in zip(frequencies, fitted, strict=True):
        if p.min() > 1e-9 and p.max() < 1 - 1e-9:
            index, rows = np.log(p / (1 - p)), np.hstack([z, -z, np.ones((5, 1)), -np.ones((5, 1))])
            least_norm = linprog([1] * 2 * z.shape[1] + [0, 0], A_eq=rows, b_eq=index).fun
            assert (w * (f - p)) @ index == pytest.approx(penalty * least_norm, rel=1e-3, abs=1e-8)


def test_a_tree_in_float32_sees_small_differences_near_one():
    problem, risks = pt.Problem([[0, 0], [0, 1], [1, 0], [1, 1]], 0.02), [0.978, 0.981, 0.978, 0.981]
    assert pt.predict(problem, pt.Tree(1), risks, dtype="float32") == pytest.approx(risks, abs=1e-6)
