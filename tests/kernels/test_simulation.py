"""The kernels with a key, against exact sums, and the kernel that moves risks into a set."""

import itertools
import math

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import predthresh_jax as pt
from predthresh_jax import kernels
from predthresh_jax._problem.problem import spec_of

WELFARE, SIZES = np.array([0.3, 0.5, 0.6]), (3, 0, 4)
POINT = {
    "pull": 0.3,
    "thresholds": np.array([0.5, 0.45, 0.35]),
    "risks": np.array([[0.6, 0.3, 0.55], [0.0, 0.9, 1.0], [1e-4, 0.2, 0.7]]),
    "shares": np.array([0.5, 0.2, 0.3]),
}


def shrunk(pull):
    return lambda f, w: (1 - pull) * f + pull * (w * f).sum() / w.sum()


def smooth(point, sizes, temperature=0.1, **keywords):
    arguments = (point["thresholds"], point["risks"], WELFARE, point["shares"], sizes, temperature)
    return kernels.smooth_regret(shrunk(point["pull"]), *arguments, **keywords)


def exact_for_a_random_sample(point, total):
    chances = point["shares"] / point["shares"].sum()
    designs = [sizes for sizes in itertools.product(range(total + 1), repeat=3) if sum(sizes) == total]
    ways = [math.factorial(total) / math.prod(map(math.factorial, sizes)) for sizes in designs]
    terms = zip(ways, designs, strict=True)
    return sum(
        way * math.prod(p**n for p, n in zip(chances, sizes, strict=True)) * smooth(point, sizes)
        for way, sizes in terms
    )


@pytest.mark.parametrize(
    ("sizes", "temperature"),
    [(SIZES, 0.1), *(pytest.param(*case, marks=pytest.mark.slow) for case in [(SIZES, None), (2, 0.1)])],
    ids=str,
)
@pytest.mark.slow
def test_values_and_gradients_are_unbiased_even_with_few_draws_and_at_the_edges(x64, sizes, temperature):
    def with_slopes(values):
        return values(POINT), jax.jacrev(values)(POINT)

    exact = (lambda p: smooth(p, sizes, temperature)) if sizes == SIZES else (lambda p: exact_for_a_random_sample(p, 2))
    truth = jax.jit(lambda: with_slopes(exact))()
    for draws, repeats in [(2, 40_000), (64, 2000)]:  # by changing one outcome, and mostly by the score
        keys = jax.random.split(jax.random.key(draws), repeats)
        one = lambda key, draws=draws: with_slopes(lambda p: smooth(p, sizes, temperature, key=key, draws=draws))  # noqa: E731
        for found, right in zip(jax.tree.leaves(jax.jit(jax.vmap(one))(keys)), jax.tree.leaves(truth), strict=True):
            error = np.std(found, 0) / np.sqrt(repeats)
            assert (np.abs(np.mean(found, 0) - right) <= 4.5 * error + 1e-5).all() and error.max() < 0.01


@pytest.mark.slow
def test_real_sizes_are_simulated_and_never_listed():
    sizes, risks = (380, 166, 136, 205), jnp.array([0.21, 0.23, 0.18, 0.2])
    with pytest.raises(pt.TooLargeError, match="a key"):
        kernels.smooth_max_regret(lambda f, w: f, 0.2, risks, 0.8, 0.25, sizes)
    found = kernels.smooth_max_regret(
        lambda f, w: f, 0.2, risks, 0.8, 0.25, sizes, None, key=jax.random.key(0), draws=40_000
    )
    truth = pt.regret(pt.Problem(range(4), 0.8, sample=pt.Stratified(sizes)), pt.Cell(), 0.2, risks).value
    assert found.dtype == np.float32 and found == pytest.approx(truth, rel=0.03)


@pytest.mark.parametrize(
    ("sizes", "keywords", "message"),
    [
        (SIZES, {"draws": 10}, "without a key"),
        (SIZES, {"key": jax.random.key(0), "draws": 1}, "draws is 1"),
        (None, {"key": jax.random.key(0)}, "nothing to draw"),
        (5, {}, "needs a key"),
    ],
)
def test_refusals(sizes, keywords, message):
    with pytest.raises(pt.InputError, match=message):
        smooth(POINT, sizes, **keywords)


def most_differences(covariates, increasing, max_step):
    """`[i, j]`: the most that p_j − p_i may be, pair by pair from the definitions."""
    ranks = np.stack([np.unique(column, return_inverse=True)[1] for column in covariates.T], 1)
    steps = np.unique(ranks, axis=1)[:, None] - np.unique(ranks, axis=1)
    limits = np.where(np.abs(steps).sum(-1) == 1, np.inf if max_step is None else max_step, np.inf)
    return np.where(increasing & (steps >= 0).all(-1) & steps.any(-1), 0, limits)


@pytest.mark.slow
@given(seed=st.integers(0, 10**6))
def test_risks_move_into_the_set_and_stay_there(seed):
    random = np.random.default_rng(seed)
    covariates = np.vstack([np.eye(4, 3, dtype=int), random.integers(0, 4, (20, 3))])[:, : 1 + seed % 3]
    limits = {"increasing": seed % 5 > 1, "max_step": [None, 0.1][seed % 2], "mean": [None, 0.4][seed % 7 > 3]}
    limits |= {"lower": random.uniform(0, 0.3, 24), "upper": random.uniform(0.6, 1, 24)}
    shares, risks = random.dirichlet(np.ones(24)), random.uniform(-0.2, 1.2, (5, 24))
    region = spec_of(pt.Problem(covariates, 0.5, shares, pt.States(**limits))).region
    moved = region.retract(risks)
    assert (moved[:, None] - moved[..., None] <= most_differences(covariates, *list(limits.values())[:2]) + 1e-12).all()
    assert (moved >= limits["lower"]).all() and (moved <= limits["upper"]).all() and region.contains(moved).all()
    assert limits["mean"] is None or moved @ shares == pytest.approx([0.4] * 5)
    assert_allclose(region.retract(moved), moved, atol=1e-14)
    if seed % 4 == 0:
        assert_allclose(
            jax.jit(lambda p: kernels.into_states(p, covariates, shares=shares, **limits))(risks), moved, atol=1e-5
        )


def test_the_move_has_the_gradient_of_finite_differences(x64):
    covariates, risks = np.indices((3, 3)).reshape(2, -1).T, np.random.default_rng(0).uniform(-0.1, 1.1, 9)
    move = jax.jit(lambda p: kernels.into_states(p, covariates, increasing=True, max_step=0.3, mean=0.45))
    differences = (move(risks + 1e-6 * np.eye(9)) - move(risks - 1e-6 * np.eye(9))).T / 2e-6
    assert_allclose(jax.jacrev(move)(risks), differences, atol=1e-7)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("sizes", [(400, 300, 200), 900], ids=str)
def test_an_adversarys_step_lowers(platform, sizes):
    def step(risks, seed):
        slope = jax.grad(lambda p: smooth(POINT | {"risks": p}, sizes, key=jax.random.key(seed)).sum())(risks)
        return kernels.into_states(risks + slope, [0, 1, 2], increasing=True)

    text = jax.export.export(jax.jit(step), platforms=[platform])(jnp.zeros((8, 3)), 0).mlir_module()
    assert "stablehlo.scatter" not in text and "f64" not in text


@pytest.mark.parametrize(("sizes", "key", "message"), [([5.9, 5], None, "whole numbers"), ([5, 5], 0, "a JAX key")])
def test_bad_sizes_and_keys_are_named(sizes, key, message):
    with pytest.raises(pt.InputError, match=message):
        pt.kernels.smooth_regret(lambda f, w: f, 0.5, jnp.array([0.3, 0.6]), 0.5, 0.5, sizes, key=key)
