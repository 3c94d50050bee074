"""The public kernels: values, gradients, and behaviour under JAX's transformations."""

import itertools
import logging
import subprocess
import sys
from functools import partial

import brute
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import predthresh_jax as pt
from predthresh_jax import kernels

X, SHARES = np.array([0, 1, 2.5, 4]), np.array([0.1, 0.2, 0.3, 0.4])
PLANE = np.array([[0, 0], [0, 1], [1, 0], [1, 1.3]])
WELFARE, THRESHOLDS = np.array([0.1, 0.3, 0.7, 0.9]), np.array([0.8, 0.6, 0.35, 0.2])
STATES = np.random.default_rng(0).uniform(0.05, 0.95, (16, 4))
CORNERS = np.array(list(itertools.product([0.0, 1.0], repeat=4)))
MATRIX = np.exp(-np.abs(X[:, None] - X))
PAPER_SIZES = (10, 10, 10, 10)


pytestmark = pytest.mark.usefixtures("x64")


def assert_gradients(value_and_grad, arguments, step=1e-6):
    """Each argument's gradient against a central difference in a random direction."""
    random, gradients = np.random.default_rng(1), value_and_grad(*arguments)[1]
    for number, gradient in enumerate(gradients):
        direction = random.normal(size=gradient.shape)
        ahead, behind = (
            value_and_grad(*arguments[:number], arguments[number] + move, *arguments[number + 1 :])[0]
            for move in (step * direction, -step * direction)
        )
        slope = float(ahead - behind) / (2 * step)
        assert abs(slope) > 1e-6
        assert np.vdot(gradient, direction) == pytest.approx(slope, rel=1e-5), number


def assert_finite(tree):
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


@partial(jax.jit, static_argnames="sizes")
@partial(jax.value_and_grad, argnums=(0, 1, 2, 3, 4))
def worst(thresholds, states, welfare, shares, matrix, sizes):
    predict = partial(kernels.kernel, matrix=matrix)
    return kernels.smooth_max_regret(predict, thresholds, states, welfare, shares, sizes, 0.05, 0.01)


@partial(jax.jit, static_argnames="loss")
@partial(jax.value_and_grad, argnums=(0, 1, 2, 3), has_aux=True)
def through_logit(frequencies, weights, covariates, mixture, loss):
    fitted = kernels.logit(frequencies, weights, covariates, loss)
    return (mixture * fitted).sum(), fitted


LOGITS = [("square", X), ("likelihood", PLANE)]


def test_fits_equal_brute_force():
    weights, rules = np.array([3.0, 0, 1, 2]), np.vstack([np.tri(5, 4, -1)[:, ::-1], np.tri(3, 4)])
    frequencies = STATES.round(2)
    for function, table, fit, covariates in [
        (kernels.linear, X, brute.linear, X),
        (kernels.linear, PLANE, brute.linear, PLANE),
        (kernels.linear, np.c_[0.1 * X + 2000, X, np.ones(4)], brute.linear, X),
        (kernels.kernel, np.eye(4), brute.cell, X),
        (kernels.kernel, MATRIX, brute.kernel(MATRIX), X),
        (kernels.classifier, rules, brute.classifier, X),
    ]:
        expected = np.array([brute.predict(fit, f, weights, covariates) for f in frequencies])
        seen = weights > 0 if function is kernels.classifier else slice(None)
        assert_allclose(jax.jit(function)(frequencies, weights, table)[:, seen], expected[:, seen], atol=1e-9)


@pytest.mark.parametrize("sizes", [None, (3, 1, 0, 2)])
def test_smooth_regret_tends_to_the_engines_ties_included(sizes):
    problem = pt.Problem(X, WELFARE, SHARES, pt.States(3), sizes and pt.Stratified(sizes))
    reference, predict = brute.Reference(problem, brute.linear), partial(kernels.linear, covariates=X)
    arguments, hard = (predict, 0.5, reference.states, WELFARE, SHARES, sizes), reference.values(0.5)
    assert_allclose(jax.jit(lambda: kernels.smooth_regret(*arguments, None))(), hard, atol=1e-13)
    smooth = jax.jit(lambda t: (kernels.smooth_regret(*arguments, t), kernels.smooth_max_regret(*arguments, t, t)))
    errors = [np.abs(smooth(temperature)[0] - hard).max() for temperature in (1e-1, 1e-4, 1e-6, 1e-10)]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 1e-6
    assert smooth(1e-10)[1] == pytest.approx(pt.max_regret(problem, pt.Linear(), 0.5).value, abs=1e-6)
    values, maximum = smooth(0.01)
    assert values.max() <= maximum <= values.max() + 0.01 * np.log(len(values))


@pytest.mark.parametrize("sizes", [None, PAPER_SIZES])
def test_gradients_of_smooth_maximum_regret(sizes):
    assert_gradients(partial(worst, sizes=sizes), (THRESHOLDS, STATES, WELFARE, SHARES, MATRIX))


@pytest.mark.parametrize("sizes", [None, PAPER_SIZES])
def test_gradients_at_risks_of_zero_and_one(sizes):
    thresholds, inward = np.array([np.inf, 0.6, 0.35, -np.inf]), 1 - 2 * CORNERS
    value, gradients = worst(thresholds, CORNERS, WELFARE, SHARES, MATRIX, sizes=sizes)
    assert_finite(gradients)
    inside, _ = worst(thresholds, CORNERS + 1e-8 * inward, WELFARE, SHARES, MATRIX, sizes=sizes)
    assert np.vdot(gradients[1], inward) == pytest.approx(float(inside - value) / 1e-8, rel=1e-5)


@pytest.mark.parametrize(("loss", "covariates"), LOGITS)
@pytest.mark.slow
def test_implicit_logit_gradients(loss, covariates):
    def value_and_grad(*arguments):
        (value, _), gradients = through_logit(*arguments, loss=loss)
        return value, gradients

    assert_gradients(value_and_grad, (STATES, SHARES, covariates, STATES[::-1]), step=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "covariates"), LOGITS)
def test_logit_gradients_under_separation(loss, covariates):
    for weights in (SHARES, np.array([0, 1.0, 0, 2])):
        assert_finite(through_logit(CORNERS, weights, covariates, STATES, loss=loss))
    steps, middle = np.tile([0, 0.4, 1, 1], (16, 1)), np.tile([0, 1.0, 0, 0], (16, 1))
    (_, fitted), gradients = through_logit(steps, SHARES, covariates, middle, loss=loss)
    assert_allclose(fitted, steps, atol=1e-9)
    assert_allclose(gradients[0], middle, atol=1e-9)  # the middle cell follows its own frequency


@pytest.mark.slow
def test_logit_equals_scipy():
    (_, fitted), _ = through_logit(STATES, SHARES, X, STATES, loss="square")
    assert_allclose(fitted, [brute.logit(f, SHARES, X) for f in STATES], atol=1e-6)


@pytest.mark.slow
def test_logit_regret_on_the_papers_design():
    """The fit has no parameters, so one pass over the samples serves every threshold and state."""
    problem = pt.Problem([0, 1, 2, 3], WELFARE, sample=pt.Stratified(10))
    predictions = pt.predict(problem, pt.Logit(), kernels.sample_frequencies(PAPER_SIZES))

    @jax.jit
    @partial(jax.value_and_grad, argnums=(0, 1, 2))
    def smooth(thresholds, state, welfare, temperature=0.02):
        chosen = kernels.smooth_decide(predictions, thresholds, temperature)
        return kernels.regret(kernels.treat_probability(chosen, state, PAPER_SIZES), state, welfare, 0.25)

    arguments = (THRESHOLDS, STATES[0], WELFARE)
    assert_gradients(smooth, arguments)
    exact = pt.regret(problem, pt.Logit(), THRESHOLDS, STATES[0]).value
    assert smooth(*arguments, 1e-9)[0] == pytest.approx(exact, abs=1e-7)


def test_vmap_equals_a_batch():
    weights = STATES[::-1]
    batched = jax.jit(kernels.linear)(STATES, weights, PLANE)
    assert_allclose(jax.jit(jax.vmap(kernels.linear, (0, 0, None)))(STATES, weights, PLANE), batched)

    @jax.jit
    def regret(thresholds):
        return kernels.smooth_regret(lambda f, w: f, thresholds, STATES, WELFARE, SHARES, (2, 1, 0, 3))

    assert_allclose(jax.vmap(regret)(STATES[:3]), [regret(row) for row in STATES[:3]])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_results_follow_the_dtype(dtype):
    states, predict = STATES.astype(dtype), partial(kernels.linear, covariates=X)
    for call in [
        lambda f: kernels.linear(f, SHARES, PLANE),
        lambda f: kernels.logit(f, SHARES, X),
        lambda f: kernels.logit(f, SHARES, PLANE, "likelihood"),
        lambda f: kernels.kernel(f, SHARES, MATRIX),
        lambda f: kernels.classifier(f, SHARES, CORNERS),
        lambda f: kernels.smooth_max_regret(predict, THRESHOLDS, f, WELFARE, SHARES),
        jax.grad(lambda f: kernels.smooth_max_regret(predict, THRESHOLDS, f, WELFARE, SHARES, (2, 1, 0, 3))),
    ]:
        assert jax.eval_shape(call, states).dtype == dtype


@pytest.mark.parametrize(
    "call",
    [
        lambda: kernels.linear(STATES, SHARES[:3], X),
        lambda: kernels.linear(STATES, SHARES, PLANE.T),
        lambda: kernels.logit(STATES, SHARES, X[:3]),
        lambda: kernels.kernel(STATES, SHARES, MATRIX[:3]),
        lambda: kernels.classifier(STATES, SHARES, CORNERS.T),
        lambda: kernels.treat_probability(CORNERS, STATES, (2, 1, 1, 1)),
        lambda: kernels.regret(STATES, STATES, WELFARE[:3], SHARES),
        lambda: kernels.smooth_regret(lambda f, w: f, THRESHOLDS[:1], STATES, WELFARE, SHARES),
        lambda: kernels.smooth_regret(lambda f, w: f, 0.5, STATES, WELFARE, SHARES, (1, 1)),
        lambda: kernels.smooth_regret(lambda f, w: jnp.mean(f), 0.5, STATES, WELFARE, SHARES),
    ],
)
def test_wrong_shapes_are_refused(call):
    with pytest.raises(AssertionError, match="Chex"):
        jax.eval_shape(call)


def test_one_number_is_refused_where_each_cell_needs_a_size():
    with pytest.raises(pt.InputError, match="one number for each cell"):
        kernels.sample_frequencies(10)
    with pytest.raises(pt.InputError, match="one number for each cell"):
        kernels.treat_probability(CORNERS, STATES, 1)


@pytest.mark.parametrize("temperature", [0, -0.01, np.nan, np.array([0.01, 0, 0.01, 0.01])])
def test_a_temperature_must_be_above_zero(temperature):
    """Zero would give nan, and a negative one would reverse each decision, or give the minimum over the states."""
    setting = (lambda f, w: f, THRESHOLDS, STATES, WELFARE, SHARES)
    with pytest.raises(pt.InputError, match="^temperature is .* The hard rule is decide"):
        kernels.smooth_decide(STATES, THRESHOLDS, temperature)
    with pytest.raises(pt.InputError, match="^temperature is .* pass None"):
        jax.jit(lambda: kernels.smooth_regret(*setting, temperature=temperature))()
    with pytest.raises(pt.InputError, match="^state_temperature is"):
        kernels.smooth_max_regret(*setting, state_temperature=temperature)


def test_a_second_call_with_other_numbers_compiles_nothing(caplog):
    def calls(shift):
        worst(THRESHOLDS - shift, STATES, WELFARE + shift, SHARES, MATRIX + shift, sizes=PAPER_SIZES)
        for sample in (None, pt.Stratified([3, 0, 2])):
            states = pt.States(6, lower=shift)
            problem = pt.Problem([4, shift, 1], 0.5 + shift, [0.2 + shift, 0.5 - shift, 0.3], states, sample)
            pt.max_regret(problem, pt.Linear(), 0.4 + shift)
            pt.minimax_thresholds(problem, pt.Kernel(np.eye(3) + shift))
        pt.max_regret(problem, pt.Linear(), method="monte_carlo", draws=1000, seed=int(100 * shift))

    def compiled(action):
        caplog.clear()
        with caplog.at_level(logging.DEBUG, "jax._src.interpreters.pxla"):  # which hears every thread
            action()
        return [record.getMessage() for record in caplog.records if "Compiling" in record.getMessage()]

    calls(0.0)
    assert compiled(lambda: jax.jit(lambda x: x + 1)(X))
    assert not compiled(lambda: calls(0.05))


def test_no_global_setting_changes():
    script = """
import jax
before = dict(jax.config.values)
import predthresh_jax as pt
assert pt.max_regret(pt.Problem([0], 0.5), pt.Cell()).state.dtype == "float64"
assert pt.kernels.sample_frequencies([1]).dtype == "float32"
assert {name: jax.config.values[name] for name in before} == before
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
