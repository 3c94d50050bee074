"""What a walk maximizes: a regression's approximate regret, or the rule's own in the limit or on draws."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._maximize.search.walk import Moves, Terrain, limits_of
from predthresh_jax._problem.predictors.base import run
from predthresh_jax._problem.predictors.designs import design_of
from predthresh_jax._problem.samples.base import CellSizes
from predthresh_jax._problem.spec import Spec
from predthresh_jax.kernels._approximation import Regression, approximate_chances
from predthresh_jax.kernels._arrays import total
from predthresh_jax.kernels._draws import draw_counts, parts_of, simulated_mean
from predthresh_jax.kernels._linear import orthonormal_design
from predthresh_jax.kernels._regret import Stakes, cell_regrets, decide, gain_regret, margins

_LIMIT_NOISE = 0.05  # of the span of a risk: it stands for a standard error in the limit
_WIDEST_NOISE = 0.2  # of that span, for a cell with few observations
_FAR = (-1.0, 2.0)  # thresholds that no regression's prediction passes, in place of infinite ones
HARD = 1e-9  # a width at which a blurred decision is the rule's own, ties included


def moves_of(spec: Spec) -> Moves:
    region, break_even = spec.convex_set(), np.mean(spec.break_even_range, 0)
    span, links = region.upper - region.lower, region.links
    errors = spec.standard_errors(break_even.clip(1e-6, 1 - 1e-6))
    noise = _LIMIT_NOISE * span if spec.sample is None else np.minimum(errors, _WIDEST_NOISE * span)
    stakes, weights = spec.shares * spec.stakes.slope / spec.total_stake, spec.fit_weights / spec.fit_weights.sum()
    return Moves(
        lower=region.lower[:, None],
        upper=region.upper[:, None],
        break_even=break_even[:, None],
        noise=noise.clip(1e-12)[:, None],
        cells=np.array([spec.cells], float),
        ranks=links.ranks.T[..., None].astype(float) if len(links.pairs) else None,
        limits=limits_of(links.increasing, links.max_step),
        allowed=region.as_arrays,
        influence=spec.total_stake * np.maximum(stakes + weights, 1e-3 / spec.cells)[:, None],
    )


@dataclass(frozen=True)
class ApproximateRegret:
    link: str

    def __call__(
        self, model: Regression, stakes: Array, break_even: Array, states: Array, width: Array, _: Array
    ) -> Array:
        treated, is_sound = approximate_chances(self.link, model, states[-len(stakes) :], width)
        return is_sound * total(gain_regret(stakes * (states[: len(stakes)] - break_even), treated))


def finite_thresholds(thresholds: np.ndarray) -> np.ndarray:
    return thresholds.clip(*_FAR)


def regression_terrain(spec: Spec, thresholds: np.ndarray, link: str) -> Terrain:
    """For known welfare."""
    moves, weights = moves_of(spec), (spec.fit_weights / spec.fit_weights.sum())[:, None]
    basis = np.stack(orthonormal_design(design_of(spec.covariates), weights))
    sizes = np.where(spec.sample is None, np.inf, np.maximum(spec.fit_weights, 1))[:, None]
    model = Regression(basis, weights, sizes, finite_thresholds(thresholds)[:, None], np.zeros((spec.cells, 1)))
    stakes = (spec.shares * spec.stakes.slope)[:, None]
    return Terrain(moves, Partial(ApproximateRegret(link), model, stakes, moves.break_even))


def _limit_regret(
    fit: Partial, weights: Array, stakes: Stakes, cuts: Array, states: Array, width: Array, _: Array
) -> Array:
    above = margins(run(fit, states[-len(cuts) :], weights)[0][:, None], cuts[..., None])
    return total(
        cell_regrets(stakes, states[: len(cuts)], jax.nn.sigmoid(above / width - jnp.where(width < 1e-7, 20, 0)))
    )


def limit_terrain(evaluator: Evaluator, thresholds: np.ndarray) -> Terrain:
    """One fit a state. For a finite sample, the width stands for its noise."""
    arrays = (evaluator.model.fit, evaluator.spec.fit_weights[:, None], evaluator.stakes, evaluator.cuts(thresholds))
    return Terrain(moves_of(evaluator.spec), Partial(_limit_regret, *arrays))


@dataclass(frozen=True)
class _SimulatedRegret:
    window: int
    draws: int

    def __call__(self, rule: tuple, sample: tuple, states: Array, _: Array, number: Array) -> Array:
        (fit, stakes, cuts), (parts, sizes, seed) = rule, sample
        risks, states = states[: len(cuts)], states[-len(cuts) :]  # the population's, and those sampled
        key = jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), number)
        uniforms = jax.random.uniform(key, (*parts.shape, 1, self.draws), states.dtype)
        drawn_sizes = None if sizes is None else sizes[number % len(sizes)][:, None]

        def decisions(frequencies: Array, trials: Array) -> Array:
            predictions, _ = run(fit, frequencies.reshape(len(states), -1), trials.reshape(len(states), -1))
            return decide(predictions.reshape(frequencies.shape)[:, None], cuts[..., None, None]).astype(states.dtype)

        counts = draw_counts(self.window, parts, jax.lax.stop_gradient(states), uniforms, drawn_sizes)
        return total(cell_regrets(stakes, risks, simulated_mean(decisions, states, counts)))


def simulated_terrain(
    evaluator: Evaluator, thresholds: np.ndarray, sizes: CellSizes, draws: int, random: np.random.Generator
) -> Terrain:
    """All restarts share their random numbers."""
    (parts, window), drawn = parts_of(sizes.likely_most, sizes.is_fixed), None
    if not sizes.is_fixed:  # a few sets, used in turn
        drawn = np.stack([np.minimum(sizes.draw(random, draws), sizes.likely_most).T for _ in range(8)]).astype(
            np.int32
        )
    rule = (evaluator.model.fit, evaluator.stakes, evaluator.cuts(thresholds))
    sample = (parts, drawn, random.integers(0, 1 << 32, 2, np.uint32))
    return Terrain(moves_of(evaluator.spec), Partial(_SimulatedRegret(window, draws), rule, sample))
