"""A researcher's script with a mesh of two devices. It prints how far each result is from the unsharded one."""

import json
import warnings
from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import predthresh_jax as pt

PROBLEM = pt.Problem(range(4), 0.6, states=pt.States(increasing=True), sample=pt.Stratified(4))
TASK = pt.as_kernels(PROBLEM)
STATES = np.random.default_rng(0).random((8, 4), np.float32)
WEIGHTS = np.eye(4, dtype=np.float32) / 2 + 0.125


def results(states, weights):
    def closure(frequencies, sizes):
        return jax.nn.relu(weights @ frequencies - 0.1)

    def simulated(states, weights):
        return TASK.smooth_regret(lambda f, w: weights @ f, 0.4, states, key=jax.random.key(0), draws=16).sum()

    return {
        "into_states": TASK.into_states(states),
        "isotonic": pt.as_function(PROBLEM, pt.Isotonic())(states, jnp.ones(4)),
        "exact": jax.jit(jax.grad(lambda states: TASK.smooth_max_regret(lambda f, w: f, 0.4, states)))(states),
        "simulated": np.concatenate(jax.jit(jax.grad(simulated, (0, 1)))(states, weights)),
        "wide": pt.max_regret(pt.Problem(range(4), 0.5), pt.Linear()).value,
        "closure": pt.max_regret(PROBLEM, closure).value,
        "parameters": pt.max_regret(PROBLEM, pt.Parametric(lambda p, f, w: p @ f, weights)).value,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", pt.AccuracyWarning)
    expected = results(jnp.asarray(STATES), jnp.asarray(WEIGHTS))
    errors = {}
    for kind, is_set in [(AxisType.Explicit, True), (AxisType.Explicit, False), (AxisType.Auto, True)]:
        mesh = jax.make_mesh((2,), ("data",), axis_types=(kind,))
        with jax.set_mesh(mesh) if is_set else nullcontext():
            found = results(*jax.device_put((STATES, WEIGHTS), NamedSharding(mesh, PartitionSpec("data"))))
        for name, value in found.items():
            error = np.abs(np.asarray(value) - np.asarray(expected[name])).max()
            errors[f"{name}, {kind.name}, {is_set}"] = float(error)
    print(json.dumps(errors))
