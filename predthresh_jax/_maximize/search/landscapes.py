"""The objectives of the compiled local searches: a regression's approximate regret, or the rule's own in the limit."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from predthresh_jax._common.designs import design_of
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._maximize.search.walk import Fall, Landscape
from predthresh_jax._predictors.base import run
from predthresh_jax._problem.spec import Spec
from predthresh_jax.kernels._approximation import Regression, approximate_chances
from predthresh_jax.kernels._arrays import AnyArray, total
from predthresh_jax.kernels._dice import Dice, smooth_treat
from predthresh_jax.kernels._linear import orthonormal_design
from predthresh_jax.kernels._regret import Stakes, cell_regrets, gain_regret, margins

SHARP = Fall(1e-9, 1e-9)  # a blur (width of smoothing) at which a decision is the rule's own, ties included
_TIE_BLUR = 1e-7  # below this blur, decisions are shifted to send ties to A
_TIE_SHIFT = 20  # that shift, in units of the blur
_FAR = (-1.0, 2.0)  # thresholds that no regression's prediction passes, in place of infinite ones


def _at_points(states_of: Partial, regret: Partial, span: Array, points: Array, blur: Array) -> Array:
    return regret(*states_of(points), blur * span)


def _span_of(spec: Spec) -> float:
    """The widest range of any cell's risk, which is the unit of the width over which a search smooths decisions."""
    lower, upper = spec.risk_range
    return max(float((upper - lower).max()), 1e-12)


def landscape_of(spec: Spec, regret: Partial, states_of: Partial | None = None) -> Landscape:
    """Package a regret function and the box of search coordinates for a local search.

    `regret` takes the risks and the sampled risks `[cells, batch]`, and the width over which decisions are smoothed.
    """
    score = Partial(_at_points, states_of or spec.space.states_of, regret, np.array(_span_of(spec)))
    return Landscape(spec.space.box, score)


# As a regression


class RegressionRule(NamedTuple):
    """A surrogate regression with its thresholds and welfare. The arrays' last axis is 1, or one for each restart."""

    model: Regression
    stakes: AnyArray  # what the population gains from B for each unit of a cell's risk
    break_even: AnyArray


@dataclass(frozen=True)
class RegressionRegret:
    link: str

    def __call__(self, rule: RegressionRule, risks: Array, sampled: Array, blur: Array) -> Array:
        treated, is_sound = approximate_chances(self.link, rule.model, sampled, blur)
        return is_sound * total(gain_regret((risks - rule.break_even) * rule.stakes, treated))


def finite_thresholds(thresholds: np.ndarray) -> np.ndarray:
    return thresholds.clip(*_FAR)


def regression_landscape(spec: Spec, thresholds: np.ndarray, link: str) -> Landscape:
    """The search objective for a linear or logistic regression: its regret by a normal approximation.

    Welfare must be known.
    """
    weights = (spec.fit_weights / spec.fit_weights.sum())[:, None]
    model = Regression(
        basis=np.stack(orthonormal_design(design_of(spec.covariates), weights)),
        weights=weights,
        sizes=np.where(spec.sample is None, np.inf, np.maximum(spec.fit_weights, 1))[:, None],
        thresholds=finite_thresholds(thresholds)[:, None],
        blur=np.zeros((spec.cells, 1)),
    )
    rule = RegressionRule(model, (spec.shares * spec.stakes.slope)[:, None], spec.default_thresholds[:, None])
    return landscape_of(spec, Partial(RegressionRegret(link), rule))


# As the rule itself


class _TracedRule(NamedTuple):
    fit: Partial
    weights: AnyArray  # [cells, 1]
    stakes: Stakes
    cuts: AnyArray  # [cells, offsets]
    dice: Dice | None


def _regret_in_the_limit(rule: _TracedRule, risks: Array, sampled: Array, blur: Array) -> Array:
    predictions, _ = run(rule.fit, sampled, jnp.asarray(rule.weights))
    if rule.dice is None:
        above = margins(predictions[:, None], rule.cuts[..., None])
        treated = jax.nn.sigmoid(above / blur - jnp.where(blur < _TIE_BLUR, _TIE_SHIFT, 0))
    else:
        treated = smooth_treat(rule.dice, predictions[:, None], rule.cuts[..., None], blur)
    return total(cell_regrets(rule.stakes, risks, treated))


def limit_landscape(evaluator: Evaluator, thresholds: np.ndarray) -> Landscape:
    """The search objective for the rule itself: its smoothed regret with unlimited data, at one fit a state."""
    model = evaluator.model
    weights = evaluator.spec.fit_weights[:, None]
    rule = _TracedRule(model.fit, weights, evaluator.stakes, evaluator.cuts(thresholds), model.dice)
    return landscape_of(evaluator.spec, Partial(_regret_in_the_limit, rule))
