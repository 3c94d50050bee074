"""Gradient descent on a smoothed maximum regret, with annealed smoothing and vmapped restarts."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from predthresh_jax._common import checks
from predthresh_jax._devices.runtime import Runtime
from predthresh_jax._errors import InputError
from predthresh_jax._types import PyTree
from predthresh_jax.kernels._regret import smooth_max

SmoothRegrets = Callable[[PyTree, PyTree, Array], Array]  # (data, parameters, width) to regret in each state


class Descent(NamedTuple):
    """The settings of a multi-start gradient descent on smoothed maximum regret."""

    optimizer: optax.GradientTransformation
    restarts: int
    steps: int

    def run(
        self,
        runtime: Runtime,
        regrets: SmoothRegrets,
        data: PyTree,
        starts: PyTree,
        *,
        present: np.ndarray,
        scale: float,
        widths: tuple[float, float],
        softness: tuple[float, float],
    ) -> tuple[PyTree, np.ndarray]:
        """Minimise a soft maximum of `regrets`. Return each restart's parameters, and the objective at each step.

        The objective is `[steps, restarts]`, and `present` is False for the states that are padding. `widths` are the
        first and last widths of the sigmoid that smooths the decision. `softness` holds the first and last temperatures
        of the soft maximum over states, as fractions of `scale`, a typical regret.
        """
        temperatures = np.stack([np.geomspace(*widths, self.steps), scale * np.geomspace(*softness, self.steps)], 1)
        shared = (data, present, scale, temperatures)
        return runtime.run_once(_descend, (regrets, self.optimizer), shared, starts)


@cache
def _default_optimizer(rate: float, steps: int) -> optax.GradientTransformation:
    return optax.adam(optax.cosine_decay_schedule(rate, steps, alpha=0.03), b2=0.95)


def descent_of(optimizer: optax.GradientTransformation | None, *, rate: float, restarts: int, steps: int) -> Descent:
    """Check a user's arguments and make a `Descent`. `rate` is the default optimiser's learning rate."""
    restarts = checks.count("restarts", restarts, 1)
    steps = checks.count("steps", steps, 1)
    if optimizer is None:
        return Descent(_default_optimizer(rate, steps), restarts, steps)
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(
            f"optimizer is {checks.show(optimizer)}; it must be an optax optimiser, such as optax.adam(0.01)."
        )
    # A new function, so that a schedule that reads a changed global is not answered by an old program.
    update = partial(optax.with_extra_args_support(optimizer).update)
    return Descent(optax.GradientTransformationExtraArgs(optimizer.init, update), restarts, steps)


def gradient_step(
    optimizer: optax.GradientTransformation,
    objective: Callable[[PyTree], Array],
    parameters: PyTree,
    memory: optax.OptState,
    rate: Array | float = 1.0,
) -> tuple[PyTree, optax.OptState, Array]:
    """Take one optimiser step, scaled by `rate`, from the optimiser state `memory`.

    Return the new parameters, the new optimiser state, and the objective before the step.
    """
    value, slope = jax.value_and_grad(objective)(parameters)
    slope = jax.tree.map(lambda part: jnp.where(jnp.isfinite(part), part, 0), slope)
    update = optax.with_extra_args_support(optimizer).update
    updates, memory = update(slope, memory, parameters, value=value, grad=slope, value_fn=objective)
    return optax.apply_updates(parameters, jax.tree.map(lambda part: rate * part, updates)), memory, value


def _descend(
    regrets: SmoothRegrets, optimizer: optax.GradientTransformation, shared: tuple, starts: PyTree
) -> tuple[PyTree, Array]:
    data, present, scale, temperatures = shared

    def step(carry: tuple, temperature: Array) -> tuple[tuple, Array]:
        def objective(parameters: PyTree) -> Array:
            values = jnp.where(present, regrets(data, parameters, temperature[0]), -scale)
            return smooth_max(values, temperature[1])

        parameters, memory, value = gradient_step(optimizer, objective, *carry)
        return (parameters, memory), value

    def from_start(start: PyTree) -> tuple[PyTree, Array]:
        (parameters, _), trace = lax.scan(step, (start, optimizer.init(start)), temperatures)
        return parameters, trace

    return jax.vmap(from_start, out_axes=(0, 1))(starts)
