"""Can a small Equinox network, trained against an adversary, lose less than cell frequencies?"""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import predthresh_jax as pt

STEPS, ADVERSARIES, DRAWS = 600, 128, 64
problem = pt.Problem(range(4), welfare=0.7, states=pt.States(increasing=True), sample=pt.Stratified(10))
task = pt.as_kernels(problem)


def predict(network: eqx.nn.MLP, frequencies: jax.Array, weights: jax.Array) -> jax.Array:
    """Each cell's own frequency, with a correction from all of them."""
    return frequencies + 0.2 * network(4 * (frequencies - task.break_even))


def regrets(rule: tuple, states: jax.Array, key: jax.Array) -> jax.Array:
    network, thresholds = rule
    return task.smooth_regret(lambda f, w: predict(network, f, w), thresholds, states, 0.01, key=key, draws=DRAWS)


def planners_loss(rule: tuple, states: jax.Array, key: jax.Array) -> jax.Array:
    return 0.003 * jax.nn.logsumexp(regrets(rule, states, key) / 0.003)


@eqx.filter_jit
def step(rule: tuple, memory: optax.OptState, states: jax.Array, key: jax.Array) -> tuple:
    """The planner descends. Each adversary climbs, and one in twenty starts afresh."""
    for_planner, for_nature, for_restarts, for_risks = jax.random.split(key, 4)
    updates, memory = optimizer.update(eqx.filter_grad(planners_loss)(rule, states, for_planner), memory)
    slopes = jax.grad(lambda states: regrets(rule, states, for_nature).sum())(states)
    is_fresh = jax.random.bernoulli(for_restarts, 0.05, (ADVERSARIES, 1))
    states = jnp.where(is_fresh, jax.random.uniform(for_risks, states.shape) ** 2, states + 0.3 * slopes)
    return eqx.apply_updates(rule, updates), memory, task.into_states(states)


first_key, *keys = jax.random.split(jax.random.key(0), 1 + STEPS)
rule = (eqx.nn.MLP(problem.cells, problem.cells, width_size=32, depth=2, key=first_key), jnp.asarray(task.break_even))
optimizer = optax.adam(optax.cosine_decay_schedule(0.005, STEPS))
memory = optimizer.init(eqx.filter(rule, eqx.is_array))
states = task.into_states(jax.random.uniform(first_key, (ADVERSARIES, problem.cells)))
for key in keys:
    rule, memory, states = step(rule, memory, states, key)

# The adversaries may have missed a state, so the package judges the rule over the whole set.
trained = pt.regret_bounds(problem, pt.Parametric(predict, rule[0]), rule[1])
cells = pt.search_thresholds(problem, pt.Cell(), over="set")
print(f"Trained network: {trained.value:.4f} ({trained.status}). Cell frequencies: {cells.value:.4f} ({cells.status}).")
