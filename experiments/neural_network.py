"""How much can a small network lose, if it is trained with optax on each of the possible samples?"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import predthresh_jax as pt

HIDDEN, STEPS = 6, 100
START = np.random.default_rng(0).normal(size=(3, HIDDEN))  # the same for every sample
OPTIMIZER = optax.adam(0.05)


def network(frequencies: jax.Array, weights: jax.Array, covariates: jax.Array) -> jax.Array:
    x = (covariates - covariates.mean()) / covariates.std()

    def log_odds(params: jax.Array) -> jax.Array:
        slope, shift, output = params
        return (jnp.tanh(x[:, None] * slope + shift) * output).sum(1)

    def loss(params: jax.Array) -> jax.Array:
        return jnp.average(optax.sigmoid_binary_cross_entropy(log_odds(params), frequencies), weights=weights)

    def step(_: int, carry: tuple) -> tuple:
        params, state = carry
        updates, state = OPTIMIZER.update(jax.grad(loss)(params), state)
        return optax.apply_updates(params, updates), state

    start = jnp.asarray(START * [[1], [1], [0.1]], frequencies.dtype)
    params, _ = jax.lax.fori_loop(0, STEPS, step, (start, OPTIMIZER.init(start)))
    return jax.nn.sigmoid(log_odds(params))


problem = pt.Problem([0, 1, 2, 3], welfare=0.5, states=pt.States(increasing=True), sample=pt.Stratified(10))
table = pt.compare(problem, [network, pt.Logit(), pt.Cell()], ways=["default", "specific"])
print(table[["predictor", "way", "value", "status"]].to_string(index=False))
