"""Gradient descent on a smoothed maximum regret, with falling temperatures and vmapped restarts."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from predthresh_jax._errors import InputError
from predthresh_jax._problem import checks
from predthresh_jax.kernels._regret import smooth_max


@cache
def _default_optimizer(rate: float, steps: int) -> optax.GradientTransformation:
    return optax.adam(optax.cosine_decay_schedule(rate, steps, alpha=0.03), b2=0.95)


def checked_optimizer(optimizer: Any, rate: float, steps: int) -> optax.GradientTransformation:
    if optimizer is None:
        return _default_optimizer(rate, steps)
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(
            f"optimizer is {checks.show(optimizer)}; it must be an optax optimiser, such as optax.adam(0.01)."
        )
    # A new function, so that a schedule that reads a changed global is not answered by an old program.
    optimizer = optax.with_extra_args_support(optimizer)
    return optax.GradientTransformationExtraArgs(optimizer.init, partial(optimizer.update))


def schedule(widths: tuple[float, float], softness: tuple[float, float], steps: int) -> np.ndarray:
    """`[steps, 2]`: the temperatures of the decision and of the maximum over states."""
    return np.stack([np.geomspace(*widths, steps), np.geomspace(*softness, steps)], 1)


def anneal(regrets: Callable, optimizer: Any, shared: tuple, starts: Any) -> tuple[Any, Array]:
    """The final parameters of each restart, and the objective `[steps, restarts]`.

    `regrets(data, parameters, width)` gives smooth regret in each state, and `present` masks the padding.
    """
    data, present, scale, temperatures = shared
    optimizer = optax.with_extra_args_support(optimizer)

    def step(carry: tuple, temperature: Array) -> tuple[tuple, Array]:
        def objective(parameters: Any) -> Array:
            values = jnp.where(present, regrets(data, parameters, temperature[0]), -scale)
            return smooth_max(values, temperature[1])

        parameters, state = carry
        value, slope = jax.value_and_grad(objective)(parameters)
        slope = jax.tree.map(lambda part: jnp.where(jnp.isfinite(part), part, 0), slope)
        updates, state = optimizer.update(slope, state, parameters, value=value, grad=slope, value_fn=objective)
        return (optax.apply_updates(parameters, updates), state), value

    def descend(start: Any) -> tuple[Any, Array]:
        (parameters, _), trace = lax.scan(step, (start, optimizer.init(start)), temperatures)
        return parameters, trace

    return jax.vmap(descend, out_axes=(0, 1))(starts)
