"""The kernels under JAX's transformations: pytrees, second derivatives, penalties, and the borrowed adversary."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy.stats import binom
from sklearn.linear_model import LogisticRegression

import predthresh_jax as pt
from predthresh_jax._problem.problem import spec_of

ONE_CELL = pt.as_kernels(pt.Problem([0], 0.8, sample=pt.Stratified(10)))
RISK = jnp.array([0.3])
KEY = jax.random.key(0)


def own_frequency(frequencies, weights):
    return frequencies


def test_the_task_is_a_pytree():
    @jax.jit
    def regret(task):
        return task.smooth_regret(own_frequency, task.break_even, task.into_states(RISK), None)

    assert regret(ONE_CELL) == pytest.approx(0.1 * binom.cdf(2, 10, 0.3), rel=1e-5)
    assert jax.grad(regret)(ONE_CELL).welfare[0] == pytest.approx(binom.cdf(2, 10, 0.3), rel=1e-5)


def test_traced_sizes_are_refused_in_plain_words():
    with pytest.raises(pt.InputError, match="sizes is traced, but it is static"):
        jax.vmap(lambda n: pt.kernels.smooth_regret(own_frequency, 0.2, RISK, 0.8, 1.0, [n]))(jnp.array([5, 10]))


def test_the_second_derivative_by_a_risk_is_right_or_refused():
    def regret(risk, threshold, temperature=None, **sampling):
        return ONE_CELL.smooth_regret(own_frequency, threshold, risk[None], temperature, **sampling)

    def truth(risk):
        return (risk - 0.2) * binom.cdf(2, 10, risk)

    expected = (truth(0.3001) - 2 * truth(0.3) + truth(0.2999)) / 1e-8
    assert jax.hessian(regret)(RISK[0], 0.2) == pytest.approx(expected, rel=1e-3)
    for inner, outer in [(0, 0), (0, 1), (1, 0)]:
        slope = jax.grad(lambda *point: regret(*point, 0.05, key=KEY), inner)
        with pytest.raises(pt.InputError, match="only first derivatives by the states"):
            jax.grad(jax.jit(slope), outer)(RISK[0], 0.2)


def test_a_simulation_has_second_derivatives_by_the_rule():
    def regret(threshold, **sampling):
        return ONE_CELL.smooth_regret(own_frequency, threshold, RISK, 0.1, **sampling)

    simulated = jax.hessian(lambda threshold: regret(threshold, key=KEY, draws=100_000))(0.1)
    assert simulated == pytest.approx(float(jax.hessian(regret)(0.1)), rel=0.02)


COVARIATES = np.array([[0, 1.0], [1, 0.5], [2, 2], [4, 0], [5, 3]])
FREQUENCIES = np.array([0.1, 0.4, 0.3, 0.8, 0.6])
SIZES = np.array([5.0, 20, 10, 8, 30])


def ridge_logit(frequencies, weights, covariates, ridge):
    return pt.kernels.logit(frequencies, weights, covariates, "likelihood", ridge=ridge)


def test_the_ridge_kernel_equals_scikit_learn(x64):
    shares = SIZES / SIZES.sum()
    centred = COVARIATES - shares @ COVARIATES
    columns = centred / np.sqrt(shares @ centred**2)
    people = np.append(shares * FREQUENCIES, shares * (1 - FREQUENCIES))
    model = LogisticRegression(C=1 / 0.05, tol=1e-12).fit(np.tile(columns, (2, 1)), np.repeat([1, 0], 5), people)
    fitted = np.asarray(ridge_logit(FREQUENCIES, SIZES, COVARIATES, 0.05))
    assert fitted == pytest.approx(model.predict_proba(columns)[:, 1], abs=1e-7)


@pytest.mark.slow
def test_the_ridge_kernel_has_two_derivatives_by_every_argument(x64):
    arguments = (FREQUENCIES, SIZES, COVARIATES, np.array(0.05))
    check_grads(jax.jit(ridge_logit), arguments, order=2, eps=1e-5, atol=1e-4, rtol=1e-4)
    assert np.isfinite(jax.grad(lambda ridge: ridge_logit(0 * FREQUENCIES, SIZES, COVARIATES, ridge).sum())(0.05))


@pytest.mark.parametrize(("loss", "ridge"), [("square", 0.1), ("likelihood", -1.0), ("likelihood", np.ones(2))])
def test_a_wrong_penalty_is_refused(loss, ridge):
    with pytest.raises(pt.InputError, match="ridge is"):
        pt.kernels.logit(FREQUENCIES, SIZES, COVARIATES, loss, ridge=ridge)


SQUARE = pt.Problem(list(np.ndindex(3, 3)), 0.9, sample=pt.Stratified(30))


@pytest.mark.parametrize("number", [1, 300])
@pytest.mark.parametrize(
    "states",
    [
        pt.States(),
        pt.States(increasing=True, mean=0.2),
        pt.States(max_step=0.05, upper=0.4),
        pt.States(sparse=1),
        pt.States(near_logit=0.3, lower=0.01, upper=0.9),
    ],
    ids=repr,
)
def test_hard_states_lie_in_the_set_and_follow_the_seed(states, number, x64):
    problem = replace(SQUARE, states=states)
    task, spec = pt.as_kernels(problem), spec_of(problem)
    hard = np.asarray(task.hard_states(number, seed=3))
    assert hard.shape == (number, 9) and np.array_equal(hard, task.hard_states(number, 3))
    assert spec.region.contains(hard, 1e-9).all() and spec.space.shape.nearly_contains(hard, 1e-9).all()
    assert number == 1 or not np.array_equal(hard, task.hard_states(number, 4))


def test_hard_states_hurt_where_random_ones_do_not():
    problem = pt.Problem(range(30), 0.5, states=pt.States(increasing=True), sample=pt.Stratified(20))
    task = pt.as_kernels(problem)

    def worst(states):
        gains = np.asarray(states, float) - 0.5
        return (gains.clip(0) - gains * binom.sf(10, 20, gains + 0.5)).mean(1).max()

    most = pt.regret_bounds(problem, pt.Cell()).upper
    assert worst(task.hard_states(500)) > 0.95 * most > 1.5 * worst(np.sort(jax.random.uniform(KEY, (500, 30))))


def test_hard_states_of_an_array_and_refusals():
    own = np.array([[0.25, 0.5], [0.75, 1.0]])
    task = pt.as_kernels(pt.Problem([0, 1], 0.5, states=own))
    assert np.array_equal(np.unique(task.hard_states(50), axis=0), own)
    with pytest.raises(pt.InputError, match="number is 0"):
        task.hard_states(0)
    with pytest.raises(pt.TooLargeError, match="the limit is"):
        task.hard_states(10**9)
    with pytest.raises(pt.InputError, match="are static"):
        jax.jit(lambda seed: task.hard_states(4, seed))(0)
