"""Pure array functions, safe under `jit`, `vmap` and `grad`.

Cells are the last axis. The functions follow the dtype of their inputs, change no JAX setting, and check
shapes but not values.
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
