"""The search on models that are slow to fit: corners, evolution, a user's starts, and saying how far it got."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.ensemble import GradientBoostingClassifier
from sklearn.tree import DecisionTreeClassifier

import predthresh_jax as pt
from predthresh_jax._devices import clock
from predthresh_jax._evaluate.fitting import Fitter
from predthresh_jax._problem.problem import spec_of

slow = pytest.mark.slow
BOOSTED = pt.Estimator(GradientBoostingClassifier(n_estimators=20, max_depth=3, random_state=0))
TREE = pt.Estimator(DecisionTreeClassifier(max_depth=3, random_state=0))


def binary(covariates, n=10, welfare=0.5, **restrictions):
    cells = list(np.ndindex(*[2] * covariates))
    return pt.Problem(cells, welfare, states=pt.States(**restrictions), sample=n and pt.Stratified(n))


@pytest.fixture
def quick_machine(monkeypatch):
    monkeypatch.setattr(clock, "now", lambda: 0.0)


def charge_for_fits(monkeypatch, seconds_a_fit):
    """The clock moves only with the user's fits, so that no test depends on this machine. It returns the reading."""
    now, on_devices, fits = [0.0], Fitter.on_devices, Fitter.fits

    def charged_on_devices(self, frequencies, weights, count, orders=None):
        now[0] += seconds_a_fit * count.sum() if self.model.snapshot else 0
        return on_devices(self, frequencies, weights, count, orders)

    def charged_on_host(self, frequencies, weights, orders=None):
        now[0] += seconds_a_fit * frequencies.shape[1] if self.host else 0
        return fits(self, frequencies, weights, orders)

    monkeypatch.setattr(Fitter, "on_devices", charged_on_devices)
    monkeypatch.setattr(Fitter, "fits", charged_on_host)
    monkeypatch.setattr(clock, "now", lambda: now[0])
    return now


@slow
@pytest.mark.parametrize("model", [BOOSTED, TREE], ids=["boosting", "tree"])
def test_even_a_busy_machine_finds_parity_and_says_how_little_it_did(model, monkeypatch):
    charge_for_fits(monkeypatch, 0.1)
    with pytest.warns(pt.AccuracyWarning, match="has hardly run"):
        found = pt.regret_bounds(binary(6), model, time_limit=20)
    assert found.value >= 0.25 - 4 * found.std_error - 1e-12
    assert found.hardly_searched and 32 <= found.states_tried < 300
    assert found.restarts_near_best <= found.restarts < 32
    assert f"hardly run, with only {found.states_tried} states tried" in str(found) and "restarts" not in str(found)


@slow
def test_a_search_on_the_host_passes_the_corners_that_it_starts_from(monkeypatch):
    charge_for_fits(monkeypatch, 0.04)
    found = pt.regret_bounds(binary(6, increasing=True), BOOSTED, draws=64)
    assert found.value >= 0.055  # the worst of thousands of corners is .047
    assert spec_of(binary(6, increasing=True)).region.contains(found.state)


@slow
def test_a_table_says_which_search_has_hardly_run(monkeypatch):
    charge_for_fits(monkeypatch, 0.1)
    table = pt.compare(binary(6), [TREE, pt.Cell()], ways="default", over="set", time_limit=10)
    assert table["hardly_searched"].tolist() == [False, True, False]
    assert 32 <= table["states_tried"][1] < 300


@slow
@pytest.mark.parametrize("increasing", [False, True])
def test_it_finds_the_worst_of_all_corners_on_an_uneven_design(increasing, quick_machine):
    random = np.random.default_rng(4)
    cells, shares, sizes = list(np.ndindex(3, 3, 2)), random.dirichlet([2] * 18), random.integers(1, 30, 18)
    problem = pt.Problem(cells, 0.8, shares, pt.States(increasing=increasing), pt.Stratified(sizes))
    corners = np.array(list(itertools.product([0.0, 1.0], repeat=18)))
    corners = corners[spec_of(problem).region.contains(corners)]
    model = pt.Boosting(10, 2, 0.3)
    errs = (pt.predict(problem, model, corners) > 0.2 + 1e-10) != (corners > 0)
    worst = ((np.abs(corners - 0.2) * errs) @ shares).max()
    assert pt.regret_bounds(problem, model, time_limit=20).value >= 0.97 * worst


def network_with_a_fixed_start(frequencies, weights, covariates):
    inputs, random = jnp.pad(2 * covariates - 1, ((0, 0), (1, 0)), constant_values=1), np.random.default_rng(0)
    start = [0.3 * random.normal(size=shape) for shape in ((4, inputs.shape[1]), 4, ())]
    optimizer = optax.adam(0.15)

    def log_odds(params):
        return params[1] @ jax.nn.soft_sign(params[0] @ inputs.T) + params[2]

    def step(_, carry):
        params, state = carry
        index, backward = jax.vjp(log_odds, params)
        (slope,) = backward(weights * (jax.nn.sigmoid(index) - frequencies) / weights.sum())
        updates, state = optimizer.update(slope, state)
        return optax.apply_updates(params, updates), state

    params = [jnp.asarray(each, frequencies.dtype) for each in start]
    return jax.nn.sigmoid(log_odds(jax.lax.fori_loop(0, 30, step, (params, optimizer.init(params)))[0]))


@slow
def test_the_few_corners_of_a_sparse_set_are_all_tried(quick_machine):
    found = pt.regret_bounds(binary(12, 1, sparse=2), network_with_a_fixed_start, time_limit=30, draws=256)
    assert found.value >= 0.1995


@slow
def test_a_slow_function_ends_near_the_limit(monkeypatch):
    """Its fits take twenty times as long as its trace suggests."""
    problem = binary(6)
    boosting = pt.as_function(problem, pt.Boosting(20))
    now = charge_for_fits(monkeypatch, 0.004)
    found = pt.regret_bounds(problem, lambda frequencies, weights: boosting(frequencies, weights))
    assert now[0] < 80 and found.value >= 0.25


def needle(frequencies, weights):
    """It is right, but for one state that no search would try."""
    return jnp.where(jnp.abs(frequencies - NEEDLE).max() < 1e-4, 1 - frequencies, frequencies)


NEEDLE = np.array([0.1234567, 0.2345678, 0.8765432])


@pytest.mark.parametrize(
    "states",
    [pt.States(increasing=True), pytest.param(pt.States(near_logit=0.6), marks=slow)],
    ids=["increasing", "near logit"],
)
def test_the_result_is_as_bad_as_the_worst_start(states):
    problem = pt.Problem([0, 1, 2], 0.5, states=states)
    starts = jnp.array([[0.5, 0.5, 0.5]] * 70 + [NEEDLE.round(6)] + [[0.2, 0.3, 0.4]] * 70)
    found = pt.regret_bounds(problem, needle, time_limit=0.1, starts=starts)
    assert found.value >= np.abs(NEEDLE.round(6) - 0.5).mean() - 1e-7  # which float32 rounds


@slow
@pytest.mark.parametrize(
    "restriction", [{"near_logit": 0.2}, {"sparse": 1}, {"mean": 0.3}, {"max_step": 0.07}], ids=str
)
def test_another_models_state_is_a_start_even_as_a_table_rounds_it(restriction):
    problem = binary(3, None, 0.7, **restriction)
    state = pt.regret_bounds(problem, pt.Tree(1), time_limit=1).state.round(6)
    found = pt.regret_bounds(problem, pt.Marginal(), time_limit=0.1, starts=state)
    assert found.value >= pt.regret(problem, pt.Marginal(), state=state).value - 1e-5


@pytest.mark.parametrize(
    ("states", "starts", "message"),
    [
        (pt.States(increasing=True), [[0, 0, 1, 1], [1, 0, 0, 0]], r"starts\[1\] is .* not in the problem's set"),
        (pt.States(sparse=1), [0, 1, 1, 0], r"starts\[0\] is .* not in the problem's set"),
        (pt.States(near_logit=0.1), [0.1, 0.9, 0.9, 0.1], "not in the problem's set"),
        (pt.States(), [[0, 1]], "must have the 4 cells"),
        (pt.States(), [0, 20, 20, 0], "percentage"),
    ],
)
def test_a_start_outside_the_set_is_refused(states, starts, message):
    with pytest.raises(pt.InputError, match=message):
        pt.regret_bounds(pt.Problem(list(np.ndindex(2, 2)), 0.5, states=states), pt.Tree(1), starts=starts)
