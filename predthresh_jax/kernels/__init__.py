"""Pure array functions for predictions, decisions and regret, safe under `jit`, `vmap` and `grad`.

Cells are the last axis. The functions follow the dtype of their inputs, change no JAX setting, and check shapes but not
values.

Warning: `sizes=10` does not mean ten people in each cell, as `Stratified(10)` does. In `smooth_regret` and
`smooth_max_regret` a single number means a random sample of that many people in all. For ten in each cell, pass
`sizes=(10,) * cells`. `sample_frequencies` and `treat_probability` take only that form.
"""

from predthresh_jax.kernels._public import (
    classifier,
    into_states,
    kernel,
    linear,
    logit,
    regret,
    sample_frequencies,
    treat_probability,
)
from predthresh_jax.kernels._regret import decide, smooth_decide
from predthresh_jax.kernels._smooth import smooth_max_regret, smooth_regret

__all__ = [
    "classifier",
    "decide",
    "into_states",
    "kernel",
    "linear",
    "logit",
    "regret",
    "sample_frequencies",
    "smooth_decide",
    "smooth_max_regret",
    "smooth_regret",
    "treat_probability",
]
