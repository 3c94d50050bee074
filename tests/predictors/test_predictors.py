"""Every predictor but the logit, against exact fits in fractions."""

import itertools

import brute
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import predthresh_jax as pt

UNEVEN = np.array([3, 0, 1, 7.5])
PLANE = np.array([[0, 0], [0, 1], [1, 0], [2, 3.0]])
MATRIX = [[2, 1, 0, 0], [0, 1, 0, 0], [1, 3, 1, 0.5], [1, 0, 0, 0]]
FREQUENCIES = np.array(list(itertools.product([0, 0.5, 0.8, 1], repeat=4)))[::3]
SIZES = [[5, 5, 5, 5], [3, 1, 4, 2], [2, 0, 1, 5], [0, 3, 0, 1], [0, 0, 4, 0]]


def sampled(covariates, sizes):
    return pt.Problem(covariates, 0.5, sample=pt.Stratified(sizes))


def assert_agrees(problem, predictor, fit, weights, frequencies=FREQUENCIES, **keywords):
    expected = [brute.predict(fit, f, weights, problem.covariates) for f in frequencies]
    assert_allclose(pt.predict(problem, predictor, frequencies, **keywords), expected, atol=1e-11)


@pytest.mark.parametrize(
    ("covariates", "predictor", "fit"),
    [
        (UNEVEN, pt.Cell(), brute.cell),
        (UNEVEN, pt.Marginal(), brute.marginal),
        (UNEVEN, pt.Linear(), brute.linear),
        (PLANE, pt.Linear(), brute.linear),
        (UNEVEN, pt.Classifier(), brute.classifier),
        ([2, 0, 2, 5], pt.Classifier(), brute.classifier),
        (UNEVEN, pt.Kernel(MATRIX), brute.kernel(MATRIX)),
        (PLANE, pt.Coarsened(["a", "b", "a", "c"]), brute.coarsened("abac")),
        (UNEVEN, pt.ThroughCells(1), brute.through_cells([1])),
        (UNEVEN, pt.ThroughCells([3, 1]), brute.through_cells([1, 3])),
        (UNEVEN, pt.ThroughCells([0, 1, 3]), brute.through_cells([0, 1, 3])),
        (PLANE, pt.ThroughCells([1, 2, 3]), brute.through_cells([1, 2, 3])),
        (UNEVEN, pt.ThroughCells([0, 2], [1, 4, 2, 9]), brute.through_cells([0, 2], [1, 4, 2, 9])),
    ],
)
def test_fit_equals_brute_force_with_uneven_and_empty_cells(covariates, predictor, fit):
    for sizes in SIZES:
        assert_agrees(sampled(covariates, sizes), predictor, fit, sizes)


def test_fit_weights_are_shares_in_the_limit_and_sizes_in_a_sample():
    shares, sizes = [0.1, 0.2, 0.3, 0.4], [6, 1, 0, 3]
    for sample, weights in [(None, shares), (pt.Stratified(sizes), sizes), (pt.RandomSample(10), shares)]:
        assert_agrees(pt.Problem(UNEVEN, 0.5, shares, sample=sample), pt.Linear(), brute.linear, weights)
    problem = pt.Problem(UNEVEN, 0.5, shares, sample=pt.RandomSample(10))
    assert_agrees(problem, pt.Linear(), brute.linear, sizes, sizes=sizes)


def test_linear_predictions_are_not_clipped():
    predictions = pt.predict(pt.Problem([0, 1, 2, 3], 0.5), pt.Linear(), [0, 0, 1, 1])
    assert_allclose(predictions, [-0.1, 0.3, 0.7, 1.1])


def test_rounding_does_not_identify_a_slope():
    covariates, sizes = [[2000.1, 0], [2000.2, 1], [2000.3, 2], [2000.1, 2]], [2, 3, 1, 0]
    assert_agrees(sampled(covariates, sizes), pt.Linear(), brute.linear, sizes)


def test_a_chosen_cell_needs_no_share_in_the_limit():
    problem = pt.Problem(UNEVEN, 0.5, [0.5, 0, 0.5, 0])
    assert_allclose(pt.predict(problem, pt.ThroughCells(1), [0.1, 0.7, 0.2, 0.3]), 0.7)


@pytest.mark.parametrize(
    ("frequencies", "rule"),
    [([0.5] * 4, [1, 1, 1, 1]), ([1, 0, 0, 1], [0, 0, 0, 1]), ([0, 1, 1, 0], [0, 1, 1, 1])],
)
def test_classifier_ties_go_to_the_most_treated_and_then_the_increasing_rule(frequencies, rule):
    assert pt.predict(pt.Problem([0, 1, 2, 3], 0.5), pt.Classifier(), frequencies).tolist() == rule


@pytest.mark.parametrize(
    "covariates",
    [list(itertools.product([0, 1, 3], [0, 1])), [[0, 0], [1, 1], [2, 2], [0, 3], [1, 1], [5, -1]]],
)
def test_classifier_on_several_covariates_is_a_best_separable_rule(covariates):
    frequencies, sizes = np.random.default_rng(0).integers(0, 5, (40, 6)) / 4, [2, 1, 3, 0, 2, 1]
    rules = pt.predict(sampled(covariates, sizes), pt.Classifier(), frequencies)
    for f, rule in zip(frequencies, rules, strict=True):
        assert tuple(rule) in brute.best_classifiers(brute.fractions(f, 6), sizes, covariates)


@pytest.mark.parametrize("predictor", [pt.Linear(), pt.Classifier()])
@pytest.mark.parametrize("x", [UNEVEN, PLANE], ids=["one", "two"])
def test_columns_units_and_order_are_immaterial(predictor, x):
    sizes, order = np.array([2, 2, 1, 1]), [2, 0, 3, 1]
    expected = pt.predict(sampled(x, sizes), predictor, FREQUENCIES)
    for same in (
        np.c_[x, x],
        np.c_[np.full(4, 7), x],
        365.25 * x + 730_000,
        np.c_[x, 0.1 * x + 2000],
        x / 1e9,
    ):
        assert_allclose(pt.predict(sampled(same, sizes), predictor, FREQUENCIES), expected, atol=1e-10)
    shuffled = pt.predict(sampled(x[order], sizes[order]), predictor, FREQUENCIES[:, order])
    assert_allclose(shuffled, expected[:, order], atol=1e-12)


@pytest.mark.parametrize("covariates", [[4], [4, 4]])
def test_without_a_varying_covariate_models_give_the_pooled_frequency(covariates):
    problem, frequencies = pt.Problem(covariates, 0.5), [0.7, 0.7] if len(covariates) == 2 else [0.7]
    for predictor in (pt.Linear(), pt.Logit(), pt.ThroughCells(0)):
        assert_allclose(pt.predict(problem, predictor, frequencies), frequencies)
    assert pt.predict(problem, pt.Classifier(), frequencies).all()


def test_a_line_passes_through_two_cells():
    frequencies = [[0.2, 0.9], [1, 0]]
    assert_allclose(pt.predict(sampled([5, 2], [1, 8]), pt.Linear(), frequencies), frequencies, atol=1e-14)


def test_predictions_keep_the_leading_axes():
    problem, frequencies = pt.Problem(UNEVEN, 0.5), FREQUENCIES[:6].reshape(2, 3, 4)
    assert_allclose(pt.predict(problem, pt.Cell(), frequencies), frequencies)


def shrunk(strength, f, w, x):
    return (w * f + strength * x[:, 1] / 4) / (w + strength)


def shrunk_by_two(f, w, x):
    return jnp.asarray(shrunk(2, f, w, x))


@pytest.mark.parametrize("sample", [pt.Stratified([3, 1, 0, 2]), pt.RandomSample(2)])
def test_own_functions_get_frequencies_weights_and_covariates(sample):
    problem = pt.Problem(PLANE, 0.6, [0.1, 0.2, 0.3, 0.4], pt.States(3), sample)
    expected = brute.Reference(problem, lambda f, w, x: shrunk(2, np.array(f), np.array(w), x)).values(0.4)
    for predictor in (shrunk_by_two, pt.Parametric(shrunk, 2.0)):
        assert pt.max_regret(problem, predictor).value == pytest.approx(expected.max(), abs=1e-12)
