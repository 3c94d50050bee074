"""Adapt a problem and its predictors to the differentiable functions in `kernels`, so that nothing is typed twice."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from predthresh_jax import kernels
from predthresh_jax._common import checks
from predthresh_jax._errors import InputError, TooLargeError
from predthresh_jax._predictors.base import run, widths_of
from predthresh_jax._predictors.custom import PredictorLike, checked_predictor, pure_model_of
from predthresh_jax._predictors.randomised import Randomised
from predthresh_jax._problem.problem import Problem, spec_of
from predthresh_jax._problem.spec import Spec
from predthresh_jax._states.mutations import varied_points
from predthresh_jax._states.states import States
from predthresh_jax.kernels._arrays import broadcasting, cells_first
from predthresh_jax.kernels._meshes import sharded_like
from predthresh_jax.kernels._public import floats
from predthresh_jax.kernels._seeds import seeds_from

_LEAVES = ("welfare", "shares", "break_even")
_MOST_HARD_RISKS = 1 << 27  # the limit on states × cells in `hard_states`: 1 GiB in float64


def as_function(problem: Problem, predictor: PredictorLike) -> Callable[..., Array]:
    """A predictor as the pure function `predict(frequencies, weights)` that the kernels take.

    It gives the same predictions as `pt.predict`, in the dtype of the frequencies, and is safe under `jit`, `vmap` and
    `grad`. A predictor that returns only 0 or 1 has a gradient of 0. The smooth kernels randomise for a function that
    comes straight from a `Randomised`. If you wrap it, give them the `width`.

    For a predictor with randomness of its own, such as `Network`, it is `predict(frequencies, weights, *, key)`. Each
    sample of a batch gets its own key from that one.

    Args:
        problem: The cells that the predictor is for.
        predictor: Any predictor but an `Estimator`, which JAX cannot trace.

    Returns:
        A function from `frequencies[..., cells]` and the cell sizes or shares to predictions `[..., cells]`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import predthresh_jax as pt
        >>> predict = pt.as_function(pt.Problem([0, 1, 2], welfare=0.5), pt.Isotonic())
        >>> predict(jnp.array([0.5, 0.25, 1.0]), jnp.ones(3)).tolist()
        [0.375, 0.375, 1.0]
    """
    spec = spec_of(problem)
    checked = checked_predictor(predictor)
    model = pure_model_of(checked.predictor if isinstance(checked, Randomised) else checked, spec)

    @sharded_like("frequencies")
    @broadcasting
    def fitted(frequencies: ArrayLike, weights: ArrayLike, key: Array | None) -> Array:
        given, sizes = floats(jnp.asarray(frequencies), weights)
        for name, array in (("frequencies", given), ("weights", sizes)):
            if array.shape[-1:] != (spec.cells,):
                raise InputError(f"{name} has shape {array.shape}; its last axis must have the {spec.cells} cells.")

        def in_their_dtype(leaf: np.ndarray) -> Array:
            return jnp.asarray(leaf, given.dtype if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else None)

        def fit(columns: Array, their_weights: Array) -> Array:
            seeds = None if key is None else seeds_from(key, columns.shape[1])
            return run(jax.tree.map(in_their_dtype, model.fit), columns, their_weights, seeds)[0]

        return cells_first(fit, given, sizes)

    def predict(frequencies: ArrayLike, weights: ArrayLike) -> Array:
        return fitted(frequencies, weights, None)

    def predict_with_key(frequencies: ArrayLike, weights: ArrayLike, *, key: Array) -> Array:
        return fitted(frequencies, weights, key)

    function: Callable[..., Array] = predict_with_key if model.takes_seeds else predict
    vars(function)["_randomising_width"] = widths_of(checked)
    return function


@partial(jax.tree_util.register_dataclass, data_fields=_LEAVES, meta_fields=("sizes", "_spec"))
@dataclass(frozen=True, eq=False)
class Kernels:
    """The differentiable functions of `kernels` with one problem's settings filled in, as `as_kernels` gives them.

    It is a pytree whose leaves are `welfare`, `shares` and `break_even`. The sizes and the set of states are static.

    Attributes:
        welfare: U_xB `[cells]`. For `Payoffs`, 1 less the break-even risk.
        shares: P(x) `[cells]`. For `Payoffs`, each is multiplied by the slope of the gain from B.
        sizes: The cell sizes, or one number for a random sample, or None for the limit.
        break_even: The thresholds `[cells]` that would be best if the risks were known.
    """

    welfare: np.ndarray
    shares: np.ndarray
    sizes: tuple[int, ...] | int | None
    break_even: np.ndarray
    _spec: Spec

    def smooth_regret(
        self,
        predict: Callable[..., Array],
        thresholds: ArrayLike,
        states: ArrayLike,
        temperature: ArrayLike | None = 0.01,
        *,
        key: Array | None = None,
        draws: int | None = None,
        width: ArrayLike | None = None,
    ) -> Array:
        """Smoothed regret for the true risks `states[..., cells]`: `kernels.smooth_regret` for this problem."""
        setting = (self.welfare, self.shares, self.sizes)
        return kernels.smooth_regret(
            predict, thresholds, states, *setting, temperature, key=key, draws=draws, width=width
        )

    def smooth_max_regret(
        self,
        predict: Callable[..., Array],
        thresholds: ArrayLike,
        states: ArrayLike,
        temperature: ArrayLike | None = 0.01,
        state_temperature: ArrayLike = 0.001,
        *,
        key: Array | None = None,
        draws: int | None = None,
        width: ArrayLike | None = None,
    ) -> Array:
        """Smoothed maximum regret: `kernels.smooth_max_regret` with the problem's welfare, shares and sizes."""
        setting = (self.welfare, self.shares, self.sizes, temperature, state_temperature)
        return kernels.smooth_max_regret(predict, thresholds, states, *setting, key=key, draws=draws, width=width)

    def hard_states(self, number: int, seed: int = 0) -> Array:
        """States `[number, cells]` of the set, of the kinds in which rules tend to do badly, in random order.

        `search_jointly` tunes rules against such states: flat risks near break-even, steps, extreme points, and several
        generations of their mutations. For your own array of states, they are drawn from it. They are made on the
        host, so `number` and `seed` are static under `jit`.
        """
        if isinstance(number, jax.core.Tracer) or isinstance(seed, jax.core.Tracer):
            raise InputError("number and seed are static. Make the states outside jit, and pass them in.")
        spec = self._spec
        number = checks.count("number", number, 1)
        random = np.random.default_rng(checks.count("seed", seed, 0))
        if number * spec.cells > _MOST_HARD_RISKS:
            raise TooLargeError(f"number is {number:,}; the limit is {_MOST_HARD_RISKS // spec.cells:,} at a time.")
        if spec.region is None:
            return jnp.asarray(random.choice(spec.own_states, number))
        return jnp.asarray(spec.space.states(varied_points(spec.space, number, random)).risks)

    def into_states(self, risks: ArrayLike) -> Array:
        """Move risks into the problem's set of states, which must be convex, by `kernels.into_states`."""
        spec = self._spec
        states = self._spec.states
        if not isinstance(states, States) or not spec.space.is_convex:
            raise InputError(
                f"states is {checks.show(states)}, but into_states needs a convex set: States without near_logit or "
                "sparse. Make such states from parameters of your own, and give them to smooth_regret."
            )
        lower, upper = spec.risk_range
        return kernels.into_states(
            risks,
            spec.oriented,
            lower=lower,
            upper=upper,
            mean=states.mean,
            shares=spec.shares,
            increasing=spec.increasing,
            max_step=states.max_step,
        )


def as_kernels(problem: Problem) -> Kernels:
    """The smooth kernels and `into_states`, with a problem's welfare, shares, sizes and states filled in.

    Args:
        problem: With known welfare, and neither `missing` nor `shift`.

    Returns:
        A pytree with the methods `smooth_regret`, `smooth_max_regret`, `into_states` and `hard_states(number, seed=0)`,
        and the values `welfare`, `shares`, `sizes` and `break_even`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import predthresh_jax as pt
        >>> problem = pt.Problem([0], welfare=0.8, sample=pt.Stratified(10))
        >>> task, predict = pt.as_kernels(problem), pt.as_function(problem, pt.Cell())
        >>> round(float(task.smooth_regret(predict, task.break_even, jnp.array([0.3]), temperature=None)), 5)
        0.03828
    """
    spec = spec_of(problem)
    if not spec.welfare_known or not spec.space.samples_population:
        given = "missing or shift" if spec.welfare_known else "UnknownWelfare"
        raise InputError(
            f"The problem has {given}, but the kernels assume known welfare and a sample of the population."
        )
    sizes: tuple[int, ...] | int | None = None
    if spec.sizes is not None:
        sizes = spec.sizes.most if spec.sizes.is_fixed else round(spec.fit_weights.sum())
    if not isinstance(sizes, tuple) and not np.allclose(spec.stakes.slope, spec.stakes.slope[0]):
        raise InputError(
            "The gain from B has a different slope in each cell, which the kernels can take only with a Stratified "
            "sample. Otherwise they would fit with the wrong weights."
        )
    return Kernels(1 - spec.default_thresholds, spec.cell_stakes, sizes, spec.default_thresholds, spec)
