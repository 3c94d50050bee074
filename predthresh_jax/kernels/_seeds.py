"""Seeds for predictors that draw random numbers of their own, such as a network's starting weights.

Each sample has one seed. Seeds are 32-bit words `[2, ...]`, which the host can make and a program can slice.
"""

import inspect
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from predthresh_jax.kernels._arrays import AnyArray


def needs_key(function: Callable) -> bool:
    """Whether the function has a keyword-only `key` with no default."""
    try:
        key = inspect.signature(function).parameters.get("key")
    except (TypeError, ValueError):
        return False
    return key is not None and key.kind == key.KEYWORD_ONLY and key.default is key.empty


def seeds_of(numbers: np.ndarray) -> np.ndarray:
    """Split the 64-bit `numbers[..., samples]` into seeds of two 32-bit words, `[..., 2, samples]`."""
    return np.stack([numbers >> 32, numbers & 0xFFFFFFFF], -2).astype(np.uint32)


def seeds_from(key: Array, samples: int) -> Array:
    """Draw one seed of two 32-bit words for each sample, `[2, samples]`, from a JAX key of any kind."""
    return jax.random.bits(key, (2, samples), jnp.uint32)


def key_of(seed: AnyArray) -> Array:
    return jax.random.wrap_key_data(jnp.asarray(seed), impl="threefry2x32")
