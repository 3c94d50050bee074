"""From predictions to decisions, and from the probability of treating to regret."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from predthresh_jax.kernels._arrays import einsum, namespace, tie_tolerance, total

_FAR = 1e6  # stands for infinity where a difference must be finite


class Stakes(NamedTuple):
    """Welfare of any kind, as the engine reads it.

    Nature picks one of `options` in each cell, which sets the gain from B to `slope × risk + intercept`.
    The planner's estimate of welfare takes one of `offsets`, with probability `chances`, and is added to
    the prediction. Known welfare has one option and one offset, 0.
    """

    shares: Any  # [cells]
    slope: Any  # [cells]
    intercept: Any  # [cells, options]
    offsets: Any  # [cells, offsets]
    chances: Any  # [cells, options, offsets]


def decide(predictions: Any, thresholds: Any) -> Any:
    """True where the rule chooses B. Takes NumPy or JAX arrays.

    A tie goes to A, to within the rounding of the less precise argument. A threshold of −inf always gives B.
    """
    predictions, thresholds = (x if hasattr(x, "dtype") else np.asarray(x) for x in (predictions, thresholds))
    tolerance = max(tie_tolerance(predictions.dtype), tie_tolerance(thresholds.dtype))
    return (predictions > thresholds + tolerance) | (thresholds == -np.inf)


def margins(predictions: Any, thresholds: Any) -> Any:
    """φ − t, finite where either is infinite. An infinite threshold outweighs an infinite prediction."""
    xp = namespace(predictions, thresholds)
    return xp.clip(predictions, -_FAR, _FAR) - xp.clip(thresholds, -2 * _FAR, 2 * _FAR)


def smooth_decide(predictions: Array, thresholds: Array, temperature: Array | float) -> Array:
    """sigmoid((φ − t) / T − log(1 + 0.001 / T)), which tends to `decide` as the temperature T falls to 0.

    The shift is negligible at working temperatures. In the limit it sends ties to A, where a plain sigmoid
    would give them a half.
    """
    return jax.nn.sigmoid(margins(predictions, thresholds) / temperature - jnp.log1p(1e-3 / temperature))


def gain_regret(gain: Any, treated: Any) -> Any:
    """max(g, 0) − g q."""
    return gain * ((gain > 0).astype(gain.dtype) - treated)


def option_regrets(stakes: Stakes, states: Any, treated: Any) -> Any:
    """Each cell's part in regret, `[options, cells, ..., states]`, from q `[cells, offsets, ..., states]`.

    Takes NumPy or JAX arrays.
    """
    return _by_option(stakes, states, treated).swapaxes(0, 1)


def _by_option(stakes: Stakes, states: Any, treated: Any) -> Any:
    """`[cells, options, ..., states]`, the layout that the product gives without a transposition."""
    trailing = (..., *[None] * (treated.ndim - 2))
    risks = states.reshape(len(states), *[1] * (treated.ndim - 2), -1)
    gain = stakes.slope[:, None][trailing] * risks + stakes.intercept[trailing]
    if treated.shape[1] > 1:
        contract = partial(np.einsum, optimize=True) if isinstance(treated, np.ndarray) else einsum
        treated = contract("xuk,xk...->xu...", stakes.chances, treated.astype(gain.dtype))
    return stakes.shares[:, None][trailing] * gain_regret(gain, treated)


def cell_regrets(stakes: Stakes, states: Any, treated: Any) -> Any:
    """The same at the worst welfare, which nature picks cell by cell: `[cells, ..., states]`."""
    options = option_regrets(stakes, states, treated)
    return options.max(0) if isinstance(options, np.ndarray) else total(options, jnp.maximum)


def smooth_max(values: Array, temperature: Array | float) -> Array:
    """The log-sum-exp over the last axis."""
    return temperature * jax.nn.logsumexp(values / temperature, -1)
