"""Boosting against scikit-learn, the network against plain NumPy, and predictors with randomness of their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import binom, norm
from sklearn.ensemble import GradientBoostingClassifier

import predthresh_jax as pt
from predthresh_jax._predictors.base import model_of
from predthresh_jax._problem.problem import spec_of
from predthresh_jax.kernels._arrays import precision_scope
from predthresh_jax.kernels._network import starting_layers

slow = pytest.mark.slow


def binary(covariates):
    return np.array(list(np.ndindex(*[2] * covariates)))


def uneven(cells, samples=4):
    """Sizes with some empty cells, and samples in which no cell is pure, so that splits seldom tie."""
    random = np.random.default_rng(len(cells))
    sizes = random.integers(20, 60, len(cells)) * (np.arange(len(cells)) % 7 != 2)
    events = random.binomial(sizes, random.uniform(0.2, 0.8, (samples, len(cells))))
    return pt.Problem(cells, 0.5, sample=pt.Stratified(sizes)), sizes, events


def scikit_learns(cells, sizes, events, boosting, seed):
    people = np.concatenate([events, sizes - events])
    rows, outcomes = np.repeat(np.vstack([cells, cells]), people, 0), np.repeat(np.repeat([1, 0], len(cells)), people)
    size = {"n_estimators": boosting.trees, "max_depth": boosting.depth, "learning_rate": boosting.rate}
    return GradientBoostingClassifier(**size, random_state=seed).fit(rows, outcomes).predict_proba(cells)[:, 1]


@pytest.mark.parametrize(
    ("cells", "boosting"),
    [
        (binary(6), pt.Boosting(20)),
        pytest.param(binary(7), pt.Boosting(), marks=slow),
        pytest.param(np.array(list(np.ndindex(5, 4, 3))) ** 2, pt.Boosting(30, 2, 0.5), marks=slow),
        pytest.param(np.arange(90)[:, None] ** 2, pt.Boosting(10, 6, 1.0), marks=slow),
        pytest.param(np.random.default_rng(0).integers(0, 2, (300, 20)), pt.Boosting(10, 2), marks=slow),
    ],
    ids=["binary", "defaults", "several values", "deep on a line", "many covariates"],
)
def test_boosting_equals_scikit_learn_where_no_splits_tie(cells, boosting):
    """scikit-learn breaks ties at random, so a sample has none if its seeds agree."""
    problem, sizes, events = uneven(cells)
    compared = 0
    for ours, own in zip(pt.predict(problem, boosting, events / sizes.clip(1)), events, strict=True):
        theirs = [scikit_learns(cells, sizes, own, boosting, seed) for seed in range(3)]
        if np.ptp(theirs, axis=0).max() < 1e-9:
            compared += 1
            assert ours == pytest.approx(theirs[0], abs=1e-6)
    assert compared >= 2


@slow
def test_boosting_splits_as_a_tree_does_and_takes_one_outcome():
    square = pt.Problem(binary(2), 0.5)
    start, step = 0.3, 0.1 / (0.3 * 0.7)
    stump = pt.predict(square, pt.Boosting(1, 1, 1.0), [[0.1, 0.3, 0.3, 0.5], [0] * 4, [1] * 4])
    assert stump[0] == pytest.approx(expit(np.log(start / (1 - start)) + step * np.array([-1, -1, 1, 1])))
    assert stump[1:].tolist() == [[0] * 4, [1] * 4]
    for dtype in ("float32", "float64"):
        separated = pt.predict(square, pt.Boosting(2000, 2, 1.0), [[0, 1, 1, 0], [0, 0, 0, 1e-4]], dtype=dtype)
        assert separated == pytest.approx(np.array([[0, 1, 1, 0], [0, 0, 0, 1e-4]]), abs=1e-5)
    assert pt.predict(pt.Problem([3, 3], 0.5), pt.Boosting(), [0.2, 0.6]) == pytest.approx([0.4, 0.4])


def numpy_network(network, layers, x, frequencies, sizes):
    """Backpropagation and Adam, as the textbooks give them. A layer is `[units, inputs + 1]`."""

    def activations():
        found = [x]
        for layer in layers:
            before = found[-1] @ layer[:, :-1].T + layer[:, -1]
            found.append(expit(before) if layer is layers[-1] else before.clip(0))
        return found

    means, squares = ([0 * layer for layer in layers] for _ in range(2))
    for step in range(1, network.steps + 1):
        *inputs, risks = activations()
        errors = (risks - frequencies[:, None]) * sizes[:, None] / sizes.sum()
        for number in reversed(range(len(layers))):
            weights = layers[number][:, :-1]
            slope = np.column_stack([errors.T @ inputs[number] + network.penalty * weights, errors.sum(0)])
            errors = (errors @ weights) * (inputs[number] > 0)
            means[number] = 0.9 * means[number] + 0.1 * slope
            squares[number] = 0.999 * squares[number] + 0.001 * slope**2
            size = np.sqrt(squares[number] / (1 - 0.999**step)) + 1e-8
            layers[number] = layers[number] - network.rate * means[number] / (1 - 0.9**step) / size
    return activations()[-1][:, 0]


@pytest.mark.parametrize(
    ("cells", "network"),
    [
        (binary(3), pt.Network(3, steps=40, penalty=0.01)),
        pytest.param(np.array(list(np.ndindex(11, 9, 3))), pt.Network(), marks=slow),
        pytest.param(binary(4), pt.Network((7, 5, 3), 30, 0.02, 0), marks=slow),
        pytest.param(binary(4), pt.Network(80, 20), marks=slow),
    ],
    ids=["small", "blocks of cells", "deep", "wide"],
)
def test_the_network_equals_plain_numpy_from_the_same_start(cells, network):
    problem, sizes, events = uneven(cells, samples=3)
    frequencies = events / sizes.clip(1)
    seeds = np.arange(6, dtype=np.uint32).reshape(2, 3)
    with precision_scope(np.float64):
        fitted = jax.jit(lambda fit, *sample: fit(*sample))(
            model_of(network, spec_of(problem)).fit, frequencies.T, 1.0 * sizes[:, None], seeds
        )
    for ours, own, seed in zip(np.asarray(fitted).T, frequencies, seeds.T, strict=True):
        start = [np.asarray(layer, float) for layer in starting_layers((cells.shape[1], *network.hidden, 1), seed)]
        assert ours == pytest.approx(numpy_network(network, start, 2 * cells / cells.max(0) - 1, own, sizes), abs=1e-6)


@slow
@pytest.mark.parametrize("covariates", [2, 6, 10])
def test_the_default_network_learns_an_interaction(covariates):
    cells = binary(covariates)
    problem = pt.Problem(cells, 0.5, sample=pt.Stratified(max(1024 // len(cells), 1)))
    state = 0.1 + 0.8 * (cells[:, 0] != cells[:, -1])
    assert pt.regret(problem, pt.Network(), state=state, draws=256).value < 0.01  # a line loses 0.2


@slow
@pytest.mark.parametrize("sample", [None, pt.Stratified(2)], ids=repr)
def test_the_networks_regret_is_that_of_a_plain_loop_over_starts(sample):
    cells, network, state = binary(2), pt.Network(2, steps=30), np.array([0.1, 0.9, 0.8, 0.3])
    random = np.random.default_rng(0)
    losses = []
    for _ in range(1500):
        start = [random.uniform(-1, 1, shape) * np.sqrt(6 / (sum(shape) - 1)) for shape in ((2, 3), (1, 3))]
        frequencies = state if sample is None else random.binomial(2, state) / 2
        treated = numpy_network(network, start, 2.0 * cells - 1, frequencies, np.ones(4)) > 0.5
        losses.append(np.mean(np.abs(state - 0.5) * (treated != (state > 0.5))))
    found = pt.regret(pt.Problem(cells, 0.5, sample=sample), network, state=state)
    assert found.status == "simulated" and found.std_error > 0
    assert found.value == pytest.approx(np.mean(losses), abs=4 * np.std(losses) / np.sqrt(len(losses)))


def noisy(frequencies, weights, *, key):
    return frequencies + 0.2 * jax.random.normal(key, frequencies.shape, frequencies.dtype)


def chance_of_b(risks, n, threshold=0.5):
    """For `noisy`, exactly."""
    if n is None:
        return norm.sf(threshold, risks, 0.2)
    events = np.arange(n + 1)[:, None]
    return (binom.pmf(events, n, risks) * norm.sf(threshold, events / n, 0.2)).sum(0)


def exact_regret(risks, n):
    gains = np.asarray(risks) - 0.5
    return gains.clip(0) - gains * chance_of_b(np.asarray(risks), n)


@pytest.mark.parametrize("n", [None, pytest.param(3, marks=slow), pytest.param(500, marks=slow)])
def test_a_function_with_a_key_is_averaged_over_it(n):
    problem = pt.Problem([0, 1], 0.5, sample=n and pt.Stratified(n))
    found, again, other = (pt.regret(problem, noisy, state=[0.3, 0.6], seed=seed) for seed in (0, 0, 1))
    assert found.value == pytest.approx(exact_regret([0.3, 0.6], n).mean(), abs=4 * found.std_error)
    assert found.value == again.value != other.value
    assert f"{'for finite samples' if n else 'in the limit'} (simulated, standard error" in str(found)
    with pytest.raises(pt.InputError, match="must be simulated"):
        pt.regret(problem, noisy, state=0.5, method="exact")


@slow
@pytest.mark.parametrize("n", [None, 3, 500])
def test_its_worst_case_is_found_on_the_grid_and_the_set(n):
    problem = pt.Problem([0, 1], 0.5, sample=n and pt.Stratified(n))
    on_grid, on_set = pt.max_regret(problem, noisy), pt.regret_bounds(problem, noisy, time_limit=5)
    assert (on_grid.status, on_set.status) == ("simulated on the grid", "simulated lower bound")
    most = exact_regret(np.linspace(0, 1, 1001), n).max()
    assert exact_regret(on_grid.state, n).mean() > 0.95 * most < exact_regret(on_set.state, n).mean()
    assert on_set.value == pytest.approx(exact_regret(on_set.state, n).mean(), abs=4 * on_set.std_error)


@slow
def test_a_key_with_a_default_is_the_users_own():
    def fixed(frequencies, weights, *, key=None):
        return frequencies

    assert pt.regret(pt.Problem([0], 0.5), fixed, state=0.6).status == "exact"


@slow
@pytest.mark.parametrize("sizes", [None, (3, 3), 40])
def test_the_kernels_average_over_keys_too(sizes):
    problem = pt.Problem([0, 1], 0.5)
    state = jnp.array([0.3, 0.6])

    def regret(predict, key):
        return pt.kernels.smooth_regret(predict, 0.5, state, 0.5, 0.5, sizes, None, key=key, draws=20_000)

    expected = exact_regret([0.3, 0.6], None if sizes is None else 20 if sizes == 40 else 3).mean()
    for predict in (noisy, pt.as_function(problem, noisy)):
        assert float(regret(predict, jax.random.key(0))) == pytest.approx(expected, abs=2e-3)
        with pytest.raises(pt.InputError, match="Give a key"):
            regret(predict, None)


@slow
@pytest.mark.parametrize("sample", [None, pt.Stratified(2)], ids=repr)
@pytest.mark.parametrize("model", [pt.Boosting(5), pt.Network(2, 10, 0.2)], ids=["boosting", "network"])
def test_they_go_into_every_call(model, sample):
    problem = pt.Problem([0, 1], 0.7, states=pt.States(5), sample=sample)
    worst = pt.max_regret(problem, model)
    slack = 5 * worst.std_error + 1e-9
    assert pt.regret(problem, model, state=worst.state).value == pytest.approx(worst.value, abs=slack)
    assert pt.regret_bounds(problem, model, time_limit=4).value >= worst.value - slack
    assert pt.compare(problem, model, ways=["common", "searched"])["value"][1:].max() <= worst.value + slack
    assert pt.search_jointly(problem, pt.Randomised(model, 0.1), steps=5).value <= worst.value + 0.02
    assert pt.predict(problem, model, [0, 1]).argmax() == 1
    assert pt.plots.worst_state(problem, worst) is not None

    predict = pt.as_function(problem, model)
    keywords = {"key": jax.random.key(0)} if isinstance(model, pt.Network) else {}
    slopes = jax.jacobian(lambda frequencies: predict(frequencies, jnp.ones(2), **keywords))(jnp.array([0.2, 0.7]))
    assert np.isfinite(slopes).all() and slopes.sum() > 0


@slow
def test_a_parametric_function_with_a_key_is_tuned():
    def scaled_noise(size, frequencies, weights, *, key):
        return frequencies + size * jax.random.normal(key, frequencies.shape, frequencies.dtype)

    problem = pt.Problem([0], 0.5, sample=pt.Stratified(20))
    found = pt.search_jointly(problem, pt.Parametric(scaled_noise, 0.3), steps=50)
    assert abs(found.predictor.params) < 0.1 and found.status == "simulated on the grid"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pt.Boosting(0), "trees is 0"),
        (lambda: pt.Boosting(10**5), "trees is 100,000; the limit"),
        (lambda: pt.Boosting(depth=0), "depth is 0"),
        (lambda: pt.Boosting(rate=10), "rate is 10"),
        (lambda: pt.Boosting(rate=float("nan")), "rate is"),
        (lambda: pt.regret_bounds(pt.Problem(range(4096), 0.5), pt.Boosting(depth=12)), "depth is 12; the limit"),
        (lambda: pt.Network(()), "hidden is empty"),
        (lambda: pt.Network((16, 0)), "hidden is"),
        (lambda: pt.Network((1000, 1000)), "the limit is 8 layers"),
        (lambda: pt.Network(steps=10**6), "steps is 1,000,000; the limit"),
        (lambda: pt.Network(penalty=-1), "penalty is -1"),
        (lambda: pt.regret_bounds(pt.Problem([0, 1], 0.5), pt.Network((512, 512))), "weights for these covariates"),
    ],
)
def test_bad_or_large_models_are_refused_at_once(call, message):
    with pytest.raises((pt.InputError, pt.TooLargeError), match=message):
        call()
