"""From predictions to decisions, and from the probability of treating to regret."""

from functools import partial
from typing import NamedTuple, cast, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from predthresh_jax._errors import InputError
from predthresh_jax.kernels._arrays import AnyArray, SameArray, broadcasting, einsum, namespace, tie_tolerance, total

_FAR = 1e6  # stands for infinity where a difference must be finite
_TIE_SHIFT = 1e-3  # the temperature at which a smooth tie has P(B) = 1/3. It tends to 1/2 above, and to 0 below.


class Stakes(NamedTuple):
    """The gain from B and the planner's estimate of it, as arrays, for known or unknown welfare.

    Nature picks one of the `options` for welfare in each cell, which sets the gain from B to
    `slope × risk + intercept`. The planner's estimate of welfare takes one of `offsets`, with probability `chances`,
    and is added to the prediction. Known welfare has one option and one offset, 0.

    The arrays are built in NumPy, and traced when passed to a compiled program.
    """

    shares: np.ndarray  # [cells]
    slope: np.ndarray  # [cells]
    intercept: np.ndarray  # [cells, options]
    offsets: np.ndarray  # [cells, offsets]
    chances: np.ndarray  # [cells, options, offsets]


def _with_dtype(value: ArrayLike) -> AnyArray:
    return cast(AnyArray, value) if hasattr(value, "dtype") else np.asarray(value)


@overload
def decide(predictions: Array, thresholds: ArrayLike) -> Array: ...
@overload
def decide(predictions: np.ndarray | float, thresholds: np.ndarray | float) -> np.ndarray: ...
@overload
def decide(predictions: ArrayLike, thresholds: ArrayLike) -> AnyArray: ...
@broadcasting
def decide(predictions: ArrayLike, thresholds: ArrayLike) -> AnyArray:
    """True where the rule chooses B, which is where φ > t (section 2.3).

    A tie goes to A, to within the rounding of the less precise argument. A threshold of −inf always gives B.

    Args:
        predictions: φ, a NumPy or JAX array.
        thresholds: t, which broadcasts against `predictions`.

    Returns:
        Booleans of the broadcast shape: a JAX array if either argument is one, and otherwise NumPy.

    Examples:
        >>> import jax.numpy as jnp
        >>> import predthresh_jax as pt
        >>> pt.kernels.decide(jnp.array([0.2, 0.5, 0.7]), 0.5).tolist()
        [False, False, True]
    """
    predictions = _with_dtype(predictions)
    thresholds = _with_dtype(thresholds)
    tolerance = max(tie_tolerance(predictions.dtype), tie_tolerance(thresholds.dtype))
    return (predictions > thresholds + tolerance) | (thresholds == -np.inf)


def margins(predictions: SameArray, thresholds: AnyArray | float) -> SameArray:
    """Predictions minus thresholds, kept finite. An infinite threshold outweighs an infinite prediction."""
    xp = namespace(predictions, thresholds)
    return xp.clip(predictions, -_FAR, _FAR) - xp.clip(thresholds, -2 * _FAR, 2 * _FAR)


def check_temperature(name: str, temperature: object, advice: str) -> None:
    """Raise `InputError`, with this `advice`, unless `temperature` is above 0. A traced one cannot be checked."""
    if not isinstance(temperature, jax.core.Tracer) and not (np.asarray(temperature) > 0).all():
        raise InputError(f"{name} is {temperature}; it must be above 0. {advice}")


@broadcasting
def smooth_decide(predictions: SameArray, thresholds: AnyArray | float, temperature: Array | float) -> Array:
    """A smoothed probability of B, sigmoid((φ − t) / T − log(1 + 0.001 / T)), which tends to `decide` as T falls to 0.

    The shift is negligible at working temperatures. In the limit it sends ties to A, where a plain sigmoid
    would give them a half. The paper has only the hard rule (section 2.3).

    Args:
        predictions: φ, a NumPy or JAX array.
        thresholds: t, which broadcasts against `predictions`.
        temperature: T, the positive width of the sigmoid, in units of risk.

    Returns:
        The probability of B, of the broadcast shape.

    Examples:
        >>> import jax.numpy as jnp
        >>> import predthresh_jax as pt
        >>> [round(p, 2) for p in pt.kernels.smooth_decide(jnp.array([0.2, 0.5, 0.7]), 0.5, 0.1).tolist()]
        [0.05, 0.5, 0.88]
    """
    check_temperature("temperature", temperature, "The hard rule is decide.")
    return jax.nn.sigmoid(margins(predictions, thresholds) / temperature - jnp.log1p(_TIE_SHIFT / temperature))


def gain_from_b(stakes: Stakes, risks: SameArray) -> SameArray:
    """One person's gain from B over A at `risks[cells, ...]`, for each welfare option: `[cells, options, ...]`."""
    trailing = (..., *[None] * (risks.ndim - 1))
    return stakes.slope[:, None][trailing] * risks[:, None] + stakes.intercept[trailing]


def gains(stakes: Stakes, risks: SameArray) -> SameArray:
    """Each cell's gain from B over A times its population share, at `risks[cells, ...]`, for known welfare."""
    return stakes.shares[(..., *[None] * (risks.ndim - 1))] * gain_from_b(stakes, risks)[:, 0]


def gain_regret(gain: SameArray, treated: SameArray) -> SameArray:
    """Regret max(g, 0) − g q, for the gain g from B and the probability q of B."""
    return gain * ((gain > 0).astype(gain.dtype) - treated)


def option_regrets(stakes: Stakes, states: SameArray, treated: SameArray) -> SameArray:
    """Each cell's share-weighted regret under each of nature's options for welfare, `[options, cells, ..., states]`.

    `treated[cells, offsets, ..., states]` is the probability of B for each estimate of welfare that the planner may
    have. Takes NumPy or JAX arrays.
    """
    return _by_option(stakes, states, treated).swapaxes(0, 1)


def _by_option(stakes: Stakes, states: SameArray, treated: SameArray) -> SameArray:
    """Each cell's share-weighted regret under each option for welfare, `[cells, options, ..., states]`."""
    trailing = (..., *[None] * (treated.ndim - 2))
    gain = gain_from_b(stakes, states.reshape(len(states), *[1] * (treated.ndim - 3), -1))
    if treated.shape[1] > 1:
        contract = partial(np.einsum, optimize=True) if isinstance(treated, np.ndarray) else einsum
        treated = contract("xuk,xk...->xu...", stakes.chances, treated.astype(gain.dtype))
    return stakes.shares[:, None][trailing] * gain_regret(gain, treated)


def cell_regrets(stakes: Stakes, states: SameArray, treated: SameArray) -> SameArray:
    """Each cell's share-weighted regret `[cells, ..., states]` at the worst welfare, which nature picks cell by cell.

    `treated[cells, offsets, ..., states]` is the probability of B, as for `option_regrets`.
    """
    options = option_regrets(stakes, states, treated)
    return options.max(0) if isinstance(options, np.ndarray) else total(options, jnp.maximum)


def smooth_max(values: Array, temperature: Array | float) -> Array:
    """A smooth maximum over the last axis: the log-sum-exp at this temperature."""
    return temperature * jax.nn.logsumexp(values / temperature, -1)
