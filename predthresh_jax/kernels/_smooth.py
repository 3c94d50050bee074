"""The public kernels that give a whole rule's regret, smoothed so that it has gradients."""

import inspect
from collections.abc import Callable, Sequence

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from predthresh_jax._errors import InputError
from predthresh_jax.kernels._arrays import broadcasting
from predthresh_jax.kernels._dice import ramp, smooth_ramp
from predthresh_jax.kernels._draws import draw_counts, multinomial, parts_of, simulated_mean
from predthresh_jax.kernels._meshes import sharded_like
from predthresh_jax.kernels._public import floats, per_cell, regret, sample_frequencies, treat_probability
from predthresh_jax.kernels._regret import check_temperature, decide, smooth_decide, smooth_max
from predthresh_jax.kernels._seeds import key_of, needs_key, seeds_from

Predict = Callable[..., Array]  # from frequencies and weights, and a key if it needs one

_DRAWS = 256  # the default number of simulated samples for each state
_OWN_KEYS = 1 << 16  # folded into the key for a predictor's own randomness, apart from the keys that draw samples


def can_take(function: Callable, arguments: int) -> bool:
    """Whether `function` accepts so many positional arguments and any `key` it needs. True if it has no signature."""
    try:
        inspect.signature(function).bind(*[None] * arguments, **({"key": None} if needs_key(function) else {}))
    except TypeError:
        return False
    except ValueError:
        return True
    return True


def _check_predict(predict: Predict) -> None:
    if not callable(predict) or not can_take(predict, 2):
        given = f"takes {inspect.signature(predict)}" if callable(predict) else f"is {predict!r}"
        raise InputError(
            f"predict {given}, but the kernels call predict(frequencies, weights). as_function(problem, predictor) "
            "makes that from a built-in predictor, or from a function that also takes the covariates."
        )


def _check_sampling(sizes: Sequence[int] | int | None, key: Array | None, draws: int | None, is_random: bool) -> None:
    """Raise `InputError` if `sizes`, `key` or `draws` is invalid, or they conflict.

    `is_random` says that the predictor draws random numbers of its own.
    """
    if is_random and key is None:
        raise InputError("predict draws random numbers, so regret is simulated. Give a key, such as jax.random.key(0).")
    if draws is not None and key is None:
        raise InputError(f"draws is {draws}, but nothing is drawn without a key, such as key=jax.random.key(0).")
    if draws is not None and (not isinstance(draws, int | np.integer) or draws < 2):
        raise InputError(f"draws is {draws!r}; it must be a whole number, 2 or more.")
    if key is not None and not isinstance(key, Array | np.ndarray):
        raise InputError(f"key is {key!r}; it must be a JAX key, such as jax.random.key(0).")
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(sizes)):
        raise InputError(
            "sizes is traced, but it is static, since it sets the shapes of the samples. Loop over sizes in Python, or "
            "name it in static_argnames as a tuple."
        )
    if sizes is not None and ((np.asarray(sizes) % 1 != 0) | (np.asarray(sizes) < 0)).any():
        raise InputError(f"sizes is {sizes}; it must hold whole numbers of people.")
    if sizes is None and key is not None and not is_random:
        raise InputError("key is given, but sizes is None: the limit has nothing to draw.")
    if sizes is not None and key is None and np.asarray(sizes).ndim == 0:
        raise InputError(
            f"sizes is {sizes}, which means a random sample. That must be simulated, so it needs a key, such as "
            "key=jax.random.key(0). For a stratified sample, give a size for each cell."
        )


def _simulated(decisions: Predict, risks: Array, shares: Array, sizes: np.ndarray, key: Array, draws: int) -> Array:
    """A Monte Carlo estimate of the probability of B, `[cells, states]`, at `risks[cells, states]`.

    `decisions` maps samples' frequencies and weights to their probabilities of B. `sizes` has one size for each cell,
    or is the total of a random sample whose cell sizes are multinomial with probabilities `shares`.
    """
    cells = len(risks)
    is_fixed = bool(sizes.ndim)
    for_sizes, for_events, for_changes = jax.random.split(key, 3)
    if is_fixed:
        chex.assert_shape(sizes, (cells,))
    parts, window = parts_of(np.broadcast_to(sizes, cells), is_fixed)
    drawn = None
    log_chance = jnp.zeros((), risks.dtype)
    if not is_fixed:
        drawn = multinomial(for_sizes, int(sizes), lax.stop_gradient(shares), draws)[:, None]
        log_shares = jnp.log(jnp.where(shares > 0, shares, 1) / shares.sum())
        log_chance = (drawn[:, 0] * log_shares[:, None]).sum(0)

    def outcome(frequencies: Array, trials: Array) -> Array:
        weights = trials[:, 0, 0] if is_fixed else trials.reshape(cells, -1).T
        return decisions(frequencies.reshape(cells, -1).T, weights).T.reshape(frequencies.shape)

    uniforms = jax.random.uniform(for_events, (len(parts), cells, 1, draws), risks.dtype)
    counts = draw_counts(window, parts, lax.stop_gradient(risks), uniforms, drawn)
    return simulated_mean(outcome, risks, counts, log_chance, for_changes)


@sharded_like("states", has_cells=False)
@broadcasting
def smooth_regret(
    predict: Predict,
    thresholds: ArrayLike,
    states: ArrayLike,
    welfare: ArrayLike,
    shares: ArrayLike,
    sizes: Sequence[int] | int | None = None,
    temperature: ArrayLike | None = 0.01,
    *,
    key: Array | None = None,
    draws: int | None = None,
    width: ArrayLike | None = None,
) -> Array:
    """Regret in each state (equation 15), with a sigmoid in place of the step at the threshold.

    That gives it a gradient in the thresholds and the predictor. The paper has no smoothed form.

    Args:
        predict: From one sample's frequencies and weights, both `[cells]`, to its predictions. Close over its
            parameters to differentiate by them. If it has a keyword-only `key` with no default, each draw gets a
            fresh one, in the limit too.
        thresholds: One number or one a cell.
        states: The true risks, `[..., cells]`.
        welfare: U_xB, one number or one a cell.
        shares: P(x), one number or one a cell.
        sizes: The cell sizes of a stratified sample, the total size of a random sample (which needs a `key`), or None
            for the limit. It is static under `jit`. Warning: `sizes=10` means ten people in all, and not ten in each
            cell as `Stratified(10)` does. For ten in each cell, pass `(10,) * cells`.
        temperature: The width of the sigmoid in `smooth_decide`, or None for the hard rule.
        key: A JAX random key, to simulate samples at any size. Without one, every possible sample is listed.
        draws: Samples for each state, 256 by default. The states share their random numbers. It is static.
        width: To randomise as `Randomised` does, one number or one a cell. `as_function` passes on a predictor's own.

    Returns:
        Regret `[...]` in each state. If it is simulated, it and its gradients are unbiased, those by the risks too.

    Examples:
        >>> import jax.numpy as jnp
        >>> import predthresh_jax as pt
        >>> def own_frequency(frequencies, weights):
        ...     return frequencies
        >>> states = jnp.array([[0.1], [0.4]])
        >>> values = pt.kernels.smooth_regret(own_frequency, 0.5, states, welfare=0.8, shares=1.0)
        >>> [round(value, 3) for value in values.tolist()]
        [0.0, 0.2]
    """
    (risks,) = floats(jnp.asarray(states))
    cells = risks.shape[-1]
    cut = per_cell(thresholds, risks)
    all_shares = jnp.broadcast_to(per_cell(shares, risks), cells)
    _check_predict(predict)
    _check_sampling(sizes, key, draws, needs_key(predict))
    if temperature is not None:
        check_temperature("temperature", temperature, "For the hard rule, pass None.")
    draws = draws or _DRAWS
    if width is None:
        width = getattr(predict, "_randomising_width", None)

    def with_seed(frequencies: Array, weights: Array, seed: Array | None) -> Array:
        return predict(frequencies, weights) if seed is None else predict(frequencies, weights, key=key_of(seed))

    def decisions(frequencies: Array, weights: Array) -> Array:
        """Each sample's probability of B in each cell, `[samples, cells]`.

        `weights` has that shape or `[cells]`. The draws of one state are adjacent rows.
        """
        seeds = None
        if key is not None and needs_key(predict):
            seeds = jnp.tile(seeds_from(jax.random.fold_in(key, _OWN_KEYS), draws), len(frequencies) // draws)
        with jax.default_matmul_precision("highest"):
            predictions = jax.vmap(with_seed, (0, 0 if weights.ndim > 1 else None, 1))(frequencies, weights, seeds)
        chex.assert_equal_shape([predictions, frequencies])
        if width is not None and temperature is None:
            return ramp(predictions, cut, per_cell(width, risks))
        if width is not None:
            return smooth_ramp(predictions, cut, per_cell(width, risks), jnp.asarray(temperature, risks.dtype))
        if temperature is None:  # the thresholds' own dtype says how near a tie is
            return decide(predictions, jnp.asarray(thresholds)).astype(risks.dtype)
        return smooth_decide(predictions, cut, jnp.asarray(temperature, risks.dtype))

    if sizes is None and key is None:
        treated = decisions(risks.reshape(-1, cells), all_shares)
    elif sizes is None:
        repeated = jnp.repeat(risks.reshape(-1, cells), draws, 0)
        treated = decisions(repeated, all_shares).reshape(-1, draws, cells).mean(1)
    elif key is None:
        listed = np.asarray(sizes, int).tolist()
        chosen = decisions(sample_frequencies(listed).astype(risks.dtype), per_cell(np.array(listed), risks))
        treated = treat_probability(chosen, risks, listed)
    else:
        treated = _simulated(decisions, risks.reshape(-1, cells).T, all_shares, np.asarray(sizes, int), key, draws).T
    return regret(treated.reshape(risks.shape), risks, welfare, shares)


def smooth_max_regret(
    predict: Predict,
    thresholds: ArrayLike,
    states: ArrayLike,
    welfare: ArrayLike,
    shares: ArrayLike,
    sizes: Sequence[int] | int | None = None,
    temperature: ArrayLike | None = 0.01,
    state_temperature: ArrayLike = 0.001,
    *,
    key: Array | None = None,
    draws: int | None = None,
    width: ArrayLike | None = None,
) -> Array:
    """A smooth maximum of regret over the states: the log-sum-exp s log Σ exp(R / s), for R from `smooth_regret`.

    It is a differentiable stand-in for the inner maximum of problem 16 or 17. The paper has no smoothed form.

    Args:
        predict: From one sample's frequencies and weights, both `[cells]`, to its predictions. Close over its
            parameters to differentiate by them. If it has a keyword-only `key` with no default, each draw gets a
            fresh one, in the limit too.
        thresholds: One number or one a cell.
        states: The true risks, `[..., cells]`.
        welfare: U_xB, one number or one a cell.
        shares: P(x), one number or one a cell.
        sizes: The cell sizes of a stratified sample, the total size of a random sample (which needs a `key`), or None
            for the limit. It is static under `jit`. Warning: `sizes=10` means ten people in all, and not ten in each
            cell as `Stratified(10)` does. For ten in each cell, pass `(10,) * cells`.
        temperature: The width of the sigmoid in `smooth_decide`, or None for the hard rule.
        state_temperature: s. The smaller it is, the nearer the result is to the maximum.
        key: A JAX random key, to simulate samples at any size. Without one, every possible sample is listed.
        draws: Samples for each state, 256 by default. The states share their random numbers. It is static.
        width: To randomise as `Randomised` does, one number or one a cell. `as_function` passes on a predictor's own.

    Returns:
        One number, which exceeds the largest R by at most s log(number of states). If R is simulated, it is unbiased
        for each state, but with several states their maximum is too high on average, and less so with more draws.

    Examples:
        >>> import jax.numpy as jnp
        >>> import predthresh_jax as pt
        >>> def own_frequency(frequencies, weights):
        ...     return frequencies
        >>> states = jnp.array([[0.1], [0.4]])
        >>> round(float(pt.kernels.smooth_max_regret(own_frequency, 0.5, states, welfare=0.8, shares=1.0)), 3)
        0.2
    """
    check_temperature("state_temperature", state_temperature, "For the hard maximum, take that of smooth_regret.")
    values = smooth_regret(
        predict, thresholds, states, welfare, shares, sizes, temperature, key=key, draws=draws, width=width
    )
    return smooth_max(values.ravel(), jnp.asarray(state_temperature, values.dtype))
