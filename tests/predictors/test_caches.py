"""No cache answers for an earlier version of a user's function."""

import logging
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from paper import design

import predthresh_jax as pt

NOW = SimpleNamespace(pull=0.0, array=np.zeros(1))
PULL = 0.0


def shrink(pull, frequencies, weights):
    return (1 - pull) * frequencies + pull * jnp.average(frequencies, weights=weights)


def reads_a_global(frequencies, weights, covariates):
    return shrink(PULL, frequencies, weights)


def reads_an_array(frequencies, weights, covariates):
    return shrink(NOW.array, frequencies, weights)


def loop_body(_, sample):
    return shrink(PULL, *sample), sample[1]


def calls_back(frequencies, weights, covariates):
    pull = PULL
    return shrink(jax.pure_callback(lambda: np.float32(pull), np.float32(0)), frequencies, weights)


class Model:
    def __call__(self, frequencies, weights, covariates):
        return shrink(NOW.pull, frequencies, weights)


PREDICTORS = {
    "global": reads_a_global,
    "attribute": Model(),
    "array": reads_an_array,
    "jitted": jax.jit(reads_a_global),
    "jitted array": jax.jit(reads_an_array),
    "loop": lambda f, w, x: jax.lax.fori_loop(0, 1, loop_body, (f, w))[0],
    "callback": calls_back,
    "parametric": pt.Parametric(lambda scale, f, w, x: shrink(scale * PULL, f, w), 1.0),
}


def set_pull(pull):
    global PULL
    PULL = NOW.pull = NOW.array[0] = pull


@pytest.mark.parametrize("name", PREDICTORS)
def test_a_sweep_over_a_parameter_sees_each_value(name):
    for pull, truth in [(0.0, 0.03728), (0.5, 0.04725), (1.0, 0.25)]:
        set_pull(pull)
        assert pt.max_regret(design(n=10), PREDICTORS[name]).value == pytest.approx(truth, abs=5e-6)


def test_a_proof_is_of_the_function_as_it_is_now():
    set_pull(0.0)
    assert pt.regret_bounds(design(n=2), reads_a_global).upper < 0.2
    set_pull(1.0)
    found = pt.regret_bounds(design(n=2), reads_a_global)
    assert found.proven and found.lower >= 0.25 - 1e-4


def test_an_unchanged_function_compiles_nothing(caplog):
    key = jax.random.key(0)

    def noisy(frequencies, weights, covariates):
        return jax.nn.relu(reads_an_array(frequencies, weights, covariates) + 0.01 * jax.random.normal(key, (4,)))

    first = pt.max_regret(design(n=2), noisy).value
    with caplog.at_level(logging.DEBUG, "jax._src.interpreters.pxla"):
        assert pt.max_regret(design(n=2), noisy).value == first
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]


def test_an_optimizer_is_read_afresh():
    optimizer, traces = optax.sgd(lambda step: NOW.pull), []
    for pull in (0.0, 1.0):
        set_pull(pull)
        found = pt.search_thresholds(pt.Problem([0, 1], [0.3, 0.6]), pt.Marginal(), optimizer=optimizer, steps=5)
        traces.append(found.trace[:5])
    assert not np.allclose(*traces)
