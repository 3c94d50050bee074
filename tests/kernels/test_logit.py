"""The logit fits, against SciPy and statsmodels. Designs share a few shapes, as each is slow to compile."""

import itertools
import warnings

import brute
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import predthresh_jax as pt

PAPER = pt.Problem([0, 1, 2, 3], 0.5)
UNEVEN = np.array([0, 1, 1.5, 4, 9])
PLANE = np.array(list(itertools.product([0, 1, 3], [0, 1])), float)
SQUARE, LIKELIHOOD = pt.Logit(), pt.Logit(loss="likelihood")

pytestmark = pytest.mark.filterwarnings("error:.*did not converge")


def fit(covariates, sizes, frequencies, predictor=SQUARE):
    return pt.predict(pt.Problem(covariates, 0.5, sample=pt.Stratified(sizes)), predictor, frequencies)


def assert_global(covariates, sizes, frequencies):
    for f, fitted in zip(frequencies, fit(covariates, sizes, frequencies), strict=True):
        best = brute.square_loss(brute.logit(f, sizes, covariates), f, sizes)
        # Equality, since a loss below the best curve's would mean that the fit is no logit.
        assert brute.square_loss(fitted, f, sizes) == pytest.approx(best, rel=1e-7, abs=1e-18), f


@pytest.mark.parametrize(
    ("state", "expected"),
    [
        ([0, 1, 1, 0], [0.5] * 4),
        ([0, 0.8, 0.6, 0.9], [0.03007, 0.78946, 0.99780, 0.99998]),
        ([0.9, 0.6, 0.8, 0], [0.99998, 0.99780, 0.78946, 0.03007]),
    ],
)
def test_hard_states(state, expected):
    assert_allclose(pt.predict(PAPER, SQUARE, state), expected, atol=5e-6)


def test_limits_are_fitted_exactly():
    states = [[0, 0, 0, 0], [1, 1, 1, 1], [0, 0, 1, 1], [0, 0.5, 1, 1], [1, 1, 0.3, 0], [0, 0, 0, 0.05]]
    assert pt.predict(PAPER, SQUARE, states).tolist() == states


def test_of_mirror_images_the_increasing_fit_wins():
    levels = np.arange(21) / 20
    states = np.array([[a, b, b, a] for a in levels for b in levels])
    fitted = fit([0, 1, 2, 3], [1, 10, 10, 1], states)
    assert (np.diff(fitted) >= 0).all()
    assert np.ptp(fitted, axis=1).max() > 0.1  # some of them are not flat


def test_global_on_the_papers_design():
    assert_global([0, 1, 2, 3], [10] * 4, np.random.default_rng(0).integers(0, 21, (60, 4)) / 20)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("covariates", "sizes"),
    [
        (UNEVEN, [3, 9, 1, 20, 6]),
        ([30, 0.1, 2, 0.4, 0.2], [5, 5, 5, 5, 5]),
        ([0, 2, 2, 3, 7], [4, 1, 6, 2, 3]),
        (UNEVEN, [3, 0, 8, 2, 0]),
    ],
    ids=["uneven", "skewed", "repeated", "empty"],
)
def test_global_on_uneven_designs(covariates, sizes):
    random = np.random.default_rng(1)
    rare = random.poisson(2, (8, 5)) / 1000
    assert_global(covariates, sizes, np.vstack([random.integers(0, 11, (20, 5)) / 10, rare, 1 - rare[:3]]))


@pytest.mark.parametrize(
    ("covariates", "frequencies"),
    [
        ([0.208, 0.331, 1.245, 4.47, 26.3], [0.9999, 0.0703, 0.9883, 0.7926, 0.9898]),
        ([0.3433, 0.3691, 0.3745, 0.5382, 0.9874], [0.9426, 0.271, 0.8345, 0.1317, 0.4477]),
    ],
)
def test_global_where_two_minima_have_close_slopes(covariates, frequencies):
    assert_global(covariates, [10] * 5, [frequencies])


@pytest.mark.slow
def test_a_curve_that_barely_beats_a_step_is_found():
    problem = pt.Problem([0, 1, 3], 0.95, [0.13, 0.47, 0.4])
    assert_allclose(pt.predict(problem, SQUARE, [1, 0, 0.5513516]), [0.183, 0.262, 0.472], atol=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_fit_jumps_only_between_curves_of_equal_loss(seed):
    """The least loss is continuous in the state, so a jump in it shows a wrong fit on one side."""
    warnings.filterwarnings("ignore", ".*did not converge")  # where a minimum is about to vanish
    random = np.random.default_rng([33, seed])
    shares = random.dirichlet(np.full(3, 3))
    problem = pt.Problem(np.sort(random.normal(size=3)), 0.5, shares)
    ends = random.uniform(-0.4, 1.4, (2, 1000, 3)).clip(0, 1)
    fits = np.array([pt.predict(problem, SQUARE, states) for states in ends])
    for _ in range(30):
        middle = ends.mean(0)
        fitted = pt.predict(problem, SQUARE, middle)
        nearer = np.abs(fits - fitted).max(2).argmin(0)
        ends[nearer, np.arange(1000)] = middle
        fits[nearer, np.arange(1000)] = fitted
    assert (np.ptp(fits, axis=0).max(1) > 0.01).sum() > 100
    assert np.ptp((fits - ends[0]) ** 2 @ shares, axis=0).max() < 1e-6


@pytest.mark.slow
def test_global_with_many_cells():
    random = np.random.default_rng(2)
    covariates, sizes = random.integers(0, 100, 10), random.integers(1, 9, 10)
    assert_global(covariates, sizes, random.binomial(sizes, random.beta(0.5, 0.5, (15, 10))) / sizes)


@pytest.mark.parametrize("sample", [None, pt.Stratified([2, 1, 2, 1])])
def test_regret_equals_brute_force(sample):
    states = np.random.default_rng(3).integers(0, 21, (20, 4)) / 20
    problem = pt.Problem([0, 1, 2, 3], [0.2, 0.4, 0.6, 0.8], [0.1, 0.4, 0.3, 0.2], states, sample)
    expected = brute.Reference(problem, brute.logit).minimax([0.3, 0.5, 0.8])
    assert pt.minimax_thresholds(problem, SQUARE, [0.3, 0.5, 0.8]).value == pytest.approx(expected, abs=1e-12)


@pytest.mark.slow
def test_two_cells_are_fitted_exactly():
    frequencies = list(itertools.product([0, 0.001, 0.4, 1], repeat=2))
    assert_allclose(fit([7, 2], [3, 50], frequencies), frequencies, atol=1e-10)


@pytest.mark.parametrize("predictor", [SQUARE, LIKELIHOOD])
@pytest.mark.parametrize("covariates", [UNEVEN, PLANE], ids=["one", "two"])
@pytest.mark.slow
def test_a_slope_that_is_not_identified_is_zero(predictor, covariates):
    sizes = 4 * (np.arange(len(covariates)) == 1)
    for frequency in (0, 0.25, 1):
        assert_allclose(fit(covariates, sizes, frequency * (sizes > 0), predictor), frequency, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("predictor", [SQUARE, LIKELIHOOD])
@pytest.mark.parametrize("x", [UNEVEN, PLANE], ids=["one", "two"])
def test_columns_units_and_order_are_immaterial(predictor, x):
    random = np.random.default_rng(4)
    sizes, order = random.integers(5, 30, len(x)), random.permutation(len(x))
    frequencies = random.binomial(sizes, random.random((30, len(x)))) / sizes
    expected = fit(x, sizes, frequencies, predictor)
    for same in (np.c_[x, x], np.c_[np.full(len(x), 7), x], 365.25 * x + 730_000):
        assert_allclose(fit(same, sizes, frequencies, predictor), expected, atol=1e-7)
    assert_allclose(fit(x[order], sizes[order], frequencies[:, order], predictor), expected[:, order], atol=1e-7)


@pytest.mark.parametrize("covariates", [UNEVEN, [0, 2, 2, 3, 7], PLANE], ids=["one", "repeated", "two"])
def test_likelihood_equals_statsmodels(covariates):
    random, design = np.random.default_rng(5), sm.add_constant(covariates)
    for most in (3, 40, 5000):
        sizes = random.integers(2, most + 1, len(design))
        for events in random.integers(1, np.minimum(sizes, 30), (5, len(design))):
            model = sm.GLM(np.c_[events, sizes - events], design, sm.families.Binomial()).fit(tol=1e-13)
            assert_allclose(fit(covariates, sizes, events / sizes, LIKELIHOOD), model.fittedvalues, atol=1e-8)


def test_likelihood_converges_where_a_fit_rounds_to_one():
    covariates, sizes = [0.208, 0.331, 1.245, 4.47, 26.3], [1000] * 5
    frequencies = np.array([0.022, 0.088, 0.966, 0.999, 0.999])
    residuals = fit(covariates, sizes, frequencies, LIKELIHOOD) - frequencies
    assert_allclose(residuals @ sm.add_constant(covariates), 0, atol=1e-8)


@pytest.mark.parametrize("predictor", [SQUARE, LIKELIHOOD])
@pytest.mark.parametrize(
    ("covariates", "sizes", "frequencies"),
    [
        (
            UNEVEN,
            [3, 9, 1, 20, 6],
            [[0] * 5, [1] * 5, [0, 0, 1, 1, 1], [1, 1, 1, 0.35, 0], [0, 0, 0, 0, 0.5]],
        ),
        (PLANE, [4, 8, 2, 10, 6, 2], [[0] * 6, [1] * 6, [0, 1, 0, 1, 1, 1], [0, 0, 0.5, 0.3, 1, 1]]),
        (
            [[0.35, 0.82], [0.33, -1.3], [0.91, 0.45], [-0.54, 0.58], [0.36, 0.29], [0.03, 0.55]],
            [5, 3, 337, 22, 2, 42],
            [[1, 0, 0, 0, 0, 1]],
        ),
        (
            [[1.97, 0.87], [0.68, 1.59], [2.28, 0.82], [0.86, 1.99], [0.42, 0.22], [1.48, 0.51]],
            [123, 182, 2, 16, 5, 2],
            [[0, 1, 0, 0.25, 0, 0]],
        ),
    ],
    ids=["one", "two", "narrow", "light"],
)
def test_separated_samples_are_fitted_exactly(predictor, covariates, sizes, frequencies):
    assert_allclose(fit(covariates, sizes, frequencies, predictor), frequencies, atol=1e-8)


def test_likelihood_fits_what_a_separating_covariate_leaves():
    sizes, rest = np.array([4, 8, 2, 10, 6, 4]), slice(1, None, 2)
    events = np.array([0, 2, 0, 7, 0, 2])
    counts = np.c_[events, sizes - events][rest]
    model = sm.GLM(counts, sm.add_constant(PLANE[rest, 0]), sm.families.Binomial()).fit(tol=1e-13)
    fitted = fit(PLANE, sizes, events / sizes, LIKELIHOOD)
    assert fitted[::2].tolist() == [0, 0, 0]
    assert_allclose(fitted[rest], model.fittedvalues, atol=1e-8)


def test_square_loss_on_several_covariates_beats_scipy_from_zero_and_the_likelihood():
    random = np.random.default_rng(6)
    sizes, frequencies = random.integers(1, 30, 6), random.integers(1, 10, (30, 6)) / 10
    rivals = [brute.local_logit(f, sizes, sm.add_constant(PLANE), np.zeros(3)) for f in frequencies]
    losses = brute.square_loss(fit(PLANE, sizes, frequencies), frequencies, sizes)
    for rival in (rivals, fit(PLANE, sizes, frequencies, LIKELIHOOD)):
        assert (losses <= brute.square_loss(rival, frequencies, sizes) + 1e-12).all()
