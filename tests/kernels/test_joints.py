"""The kernels in a researcher's own code: with our predictors, a `Problem`, Equinox and strict broadcasting."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import predthresh_jax as pt

RISING = pt.States(increasing=True)
LINE = pt.Problem(range(4), 0.6, [0.1, 0.4, 0.3, 0.2], RISING, pt.Stratified([2, 3, 1, 2]))
SQUARE = replace(LINE, covariates=[[0, 0], [0, 1], [1, 0], [1, 1]])
FREQUENCIES = np.array([[0.31, 0.62, 0.17, 0.83], [0.52, 0.11, 0.45, 0.38]])
slow = pytest.mark.slow
PREDICTORS = [
    (LINE, pt.Cell()),
    (LINE, pt.Linear()),
    (LINE, pt.Isotonic()),
    (SQUARE, pt.EmpiricalWelfare()),
    (LINE, pt.Parametric(lambda pull, f, w, x: f + pull * x, 0.01)),
    *(
        pytest.param(*case, marks=slow)
        for case in [
            (LINE, pt.Marginal()),
            (LINE, pt.Kernel(np.eye(4) + 0.5)),
            (LINE, pt.Coarsened([0, 0, 1, 1])),
            (LINE, pt.ThroughCells([0, 2])),
            (LINE, pt.Classifier()),
            (LINE, pt.Logit()),
            (LINE, pt.Logit("likelihood")),
            (SQUARE, pt.Logit()),
            (SQUARE, pt.Logit("likelihood", ridge=0.1, lasso=0.01)),
            (SQUARE, pt.Isotonic()),
            (SQUARE, pt.Tree(1)),
            (LINE, pt.closed_forms.shifted_predictor(LINE, 0.5)),
        ]
    ),
]


@pytest.fixture
def strict():
    with jax.numpy_rank_promotion("raise"):
        yield


@pytest.mark.parametrize(("problem", "predictor"), PREDICTORS, ids=lambda each: repr(each)[:12])
def test_a_predictor_as_a_function(strict, problem, predictor):
    predict, sizes = pt.as_function(problem, predictor), jnp.array([2.0, 3, 1, 2])
    found = jax.jit(jax.vmap(predict, (0, None)))(jnp.asarray(FREQUENCIES), sizes)
    assert found.dtype == jnp.float32 and found == pytest.approx(pt.predict(problem, predictor, FREQUENCIES), abs=2e-3)
    slopes = jax.jacrev(jax.jit(predict))(jnp.asarray(FREQUENCIES[0]), sizes)
    up, down = (pt.predict(problem, predictor, FREQUENCIES[0] + step * np.eye(4)) for step in (1e-4, -1e-4))
    assert np.asarray(slopes) == pytest.approx((up - down).T / 2e-4, abs=0.02)


@slow
@pytest.mark.parametrize("levels", [(12, 12), (2,) * 6])
def test_a_large_isotonic_fit_as_a_function(strict, levels):
    problem = pt.Problem(list(np.ndindex(*levels)), 0.5)
    frequencies = np.random.default_rng(0).random((2, problem.cells))
    predict = jax.vmap(pt.as_function(problem, pt.Isotonic()), (0, None))
    ones = jnp.ones(problem.cells)
    assert predict(frequencies, ones) == pytest.approx(pt.predict(problem, pt.Isotonic(), frequencies), abs=1e-4)
    assert jax.grad(lambda f: predict(f, ones).sum())(jnp.asarray(frequencies)) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"sample": None},
        {"welfare": pt.Payoffs(2, 0, 1, [1, 2, 3, 4])},
        pytest.param({"sample": pt.RandomSample(5), "welfare": pt.Payoffs(2, 0, 1, 3)}, marks=slow),
    ],
    ids=str,
)
def test_a_problems_kernels_give_its_regret(strict, changes):
    problem, state = replace(LINE, **changes), jnp.array([0.15, 0.55, 0.35, 0.8])
    task, predict = pt.as_kernels(problem), pt.as_function(problem, pt.Linear())
    simulated = {"key": jax.random.key(0), "draws": 40_000} if isinstance(task.sizes, int) else {}
    found = jax.jit(lambda: task.smooth_regret(predict, task.break_even, state, None, **simulated))()
    assert found == pytest.approx(pt.regret(problem, pt.Linear(), None, state).value, rel=0.03 if simulated else 1e-4)
    slopes = jax.grad(jax.jit(lambda p: task.smooth_max_regret(predict, 0.4, task.into_states(p), **simulated)))
    assert np.isfinite(slopes(jnp.stack([state, state / 2]))).all()


def test_a_problems_states(strict):
    states = pt.States(increasing=True, max_step=0.1, mean=0.3, upper=0.5)
    moved = np.asarray(pt.as_kernels(replace(LINE, states=states)).into_states(FREQUENCIES))
    assert (np.abs(np.diff(moved) - 0.05) <= 0.05 + 1e-6).all() and moved @ LINE.shares == pytest.approx(0.3, abs=1e-6)


@slow
def test_every_kernel_under_strict_broadcasting(strict):
    f, w, x = jnp.asarray(FREQUENCIES), jnp.ones(4), jnp.arange(4.0)
    calls = [
        lambda f: pt.kernels.linear(f, w, x),
        lambda f: pt.kernels.logit(f, w, x),
        lambda f: pt.kernels.logit(f, w, jnp.asarray(SQUARE.covariates), "likelihood"),
        lambda f: pt.kernels.kernel(f, w, jnp.eye(4) + 1),
        lambda f: pt.kernels.classifier(f, w, jnp.eye(4)),
        lambda f: 1.0 * pt.kernels.decide(f, w / 2) + pt.kernels.smooth_decide(f, w / 2, 0.1),
        lambda f: pt.kernels.treat_probability(pt.kernels.sample_frequencies([1, 2, 1, 1]), f, [1, 2, 1, 1]),
        lambda f: pt.kernels.regret(f, f, w / 2, w / 4),
        lambda f: pt.kernels.smooth_regret(lambda f, w: f, 0.5, f, 0.5, 0.25, [90] * 4, key=jax.random.key(0)),
    ]
    for call in calls:
        total = jax.jit(lambda f, call=call: call(f).sum())
        strictly = jax.value_and_grad(total)(f)
        with jax.numpy_rank_promotion("allow"):
            assert all(map(np.allclose, strictly, jax.value_and_grad(total)(f)))


def test_either_signature_is_taken_or_the_right_one_is_named():
    assert pt.predict(LINE, lambda f, w: f / 2, FREQUENCIES) == pytest.approx(FREQUENCIES / 2)
    assert pt.predict(LINE, pt.Parametric(lambda k, f, w: k * f, 2), FREQUENCIES) == pytest.approx(2 * FREQUENCIES)
    with pytest.raises(pt.InputError, match=r"takes \(f\). It must take \(frequencies, weights, covariates\)"):
        pt.predict(LINE, lambda f: f, FREQUENCIES)
    for predict in (lambda f, w, x: f, pt.Cell()):
        with pytest.raises(pt.InputError, match=r"predict\(frequencies, weights\). as_function"):
            pt.kernels.smooth_regret(predict, 0.5, FREQUENCIES, 0.5, 0.25)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pt.as_kernels(replace(LINE, shift=0.1)), "missing or shift"),
        (lambda: pt.as_kernels(replace(LINE, sample=None, welfare=pt.Payoffs(2, 0, 1, [1, 2, 3, 4]))), "slope"),
        (lambda: pt.as_kernels(replace(SQUARE, states=pt.States(sparse=1))).into_states(FREQUENCIES), "convex"),
        (lambda: pt.as_function(LINE, pt.Cell())(FREQUENCIES[:, :3], np.ones(3)), "the 4 cells"),
    ],
)
def test_what_the_kernels_cannot_take_is_refused(call, message):
    with pytest.raises(pt.InputError, match=message):
        call()


def mixed_tree():
    network = eqx.nn.MLP(4, 4, 3, 1, key=jax.random.key(0))
    return {
        "network": network,
        "key": jax.random.key(1),
        "raw": jax.random.PRNGKey(2),
        "order": np.arange(4),
        "width": 4,
    }


def from_mixed_tree(params, frequencies, weights):
    noise = sum(jax.random.normal(params[name], (params["width"],), jnp.float32) for name in ("key", "raw"))
    return frequencies[params["order"]] + 0.1 * params["network"](frequencies) + 0.01 * noise


def test_any_pytree_is_a_predictor():
    expected = np.asarray(from_mixed_tree(mixed_tree(), jnp.asarray(FREQUENCIES[0]), None))
    predictor = pt.Parametric(from_mixed_tree, mixed_tree())
    assert pt.predict(LINE, predictor, FREQUENCIES[0]) == pytest.approx(expected, abs=1e-6)
    assert pt.as_function(LINE, predictor)(FREQUENCIES[0], np.ones(4)) == pytest.approx(expected, abs=1e-6)


@slow
def test_only_floating_arrays_are_tuned():
    start, problem = mixed_tree(), replace(LINE, states=pt.States(5, increasing=True))
    found = pt.search_jointly(problem, pt.Parametric(from_mixed_tree, start), steps=40)
    tuned = found.predictor.params
    assert isinstance(tuned["network"], eqx.nn.MLP) and tuned["width"] == 4 and tuned["key"] == start["key"]
    assert tuned["order"].tolist() == [0, 1, 2, 3] and np.array_equal(tuned["raw"], start["raw"])
    assert np.abs(tuned["network"].layers[0].weight - start["network"].layers[0].weight).max() > 1e-3
    assert found.value == pytest.approx(pt.max_regret(problem, found.predictor, found.thresholds).value)


@pytest.mark.parametrize("ours_is_first", [True, False])
def test_a_numpy_constant_serves_the_users_float32_and_our_float64(ours_is_first):
    offsets = np.array([0.1, 0.2, 0.3, 0.7])
    theirs = jax.jit(lambda f: f - offsets)
    if not ours_is_first:
        theirs(jnp.ones(4))
    assert pt.predict(LINE, lambda f, w: f - offsets, FREQUENCIES) == pytest.approx(FREQUENCIES - offsets, abs=1e-12)
    assert theirs(jnp.asarray(FREQUENCIES)) == pytest.approx(FREQUENCIES - offsets, abs=1e-6)
