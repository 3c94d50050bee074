"""How near the best rule does a network come, if a plain optax loop trains it on hard states?

It is the loop of the guide docs/guides/own-search.md, on 30 cells of 20 people with increasing risks.
"""

from functools import partial

import jax
import jax.numpy as jnp
import optax

import predthresh_jax as pt

ROUNDS, STEPS, POOL, BATCH = 40, 50, 2048, 256
many_cells = pt.Problem(range(30), welfare=0.5, states=pt.States(increasing=True), sample=pt.Stratified(20))
task = pt.as_kernels(many_cells)
optimizer = optax.adam(optax.cosine_decay_schedule(0.005, ROUNDS * STEPS))


def network(layers, frequencies, weights):
    hidden = 2 * jnp.tanh((frequencies - 0.5) * jnp.sqrt(weights) / 4)
    for matrix, bias in layers[:-1]:
        hidden = jnp.tanh(hidden @ matrix + bias)
    matrix, bias = layers[-1]
    return 0.5 + 0.1 * (hidden @ matrix + bias)


@jax.jit
def play_round(layers, memory, pool, key):
    """Nature weights each state of the pool by its regret, and the planner descends on batches of them."""
    regret = task.smooth_regret(partial(network, layers), 0.5, pool, temperature=None, key=key, draws=8)
    chances = regret**2 + 0.3 * jnp.mean(regret**2)

    def loss(layers, key):
        for_states, for_samples = jax.random.split(key)
        states = jax.random.choice(for_states, pool, (BATCH,), p=chances / chances.sum())
        return task.smooth_regret(partial(network, layers), 0.5, states, 0.1, key=for_samples, draws=2).mean()

    def step(carry, key):
        layers, memory = carry
        updates, memory = optimizer.update(jax.grad(loss)(layers, key), memory)
        return (optax.apply_updates(layers, updates), memory), None

    return jax.lax.scan(step, (layers, memory), jax.random.split(jax.random.fold_in(key, 1), STEPS))[0]


shapes = [(30, 64), (64, 64), (64, 30)]
initial = jax.nn.initializers.lecun_normal()
layers = [(initial(jax.random.key(-1 - number), shape), jnp.zeros(shape[1])) for number, shape in enumerate(shapes)]
memory = optimizer.init(layers)
for seed in range(ROUNDS):
    layers, memory = play_round(layers, memory, task.hard_states(POOL, seed), jax.random.key(seed))

# The pools may have missed a state, so the package judges the rule over the whole set.
trained = pt.regret_bounds(many_cells, pt.Parametric(network, layers))
cells = pt.regret_bounds(many_cells, pt.Cell())
print(f"Trained network: {trained.value:.4f} ({trained.status}). Cell frequencies: {cells.value:.4f} ({cells.status}).")
