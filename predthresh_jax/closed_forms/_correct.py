"""Section 3.1: thresholds for a model that predicts every risk correctly."""

import numpy as np

from predthresh_jax._common import checks
from predthresh_jax._predictors.averages import Cell
from predthresh_jax._predictors.custom import PredictorLike, checked_predictor
from predthresh_jax._predictors.shifted import Shifted
from predthresh_jax._problem.problem import Problem
from predthresh_jax._problem.spec import Spec
from predthresh_jax._types import Number, Numbers
from predthresh_jax.closed_forms._results import Supremum
from predthresh_jax.closed_forms._terms import ROUNDING, TIE, known_welfare, limit_box
from predthresh_jax.kernels._arrays import tie_tolerance

_JUST_BELOW = 2 * tie_tolerance(np.float32)  # a distance below a risk that is not a tie in either precision


def _worst_risks(spec: Spec, thresholds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's worst case for a correct model with unlimited data, under `thresholds[..., cells]`.

    Returns the worst risks, which are the allowed ones nearest to the thresholds, and the supremum of each cell's
    share-weighted regret.
    """
    lower, upper = spec.risk_range
    best = spec.default_thresholds
    risks = np.clip(thresholds, lower, upper)
    wrong_b = np.where(upper > thresholds + TIE, best - risks, 0)
    wrong_a = np.where(lower <= thresholds + TIE, risks - best, 0)
    distance = np.maximum(wrong_a, wrong_b)
    return risks, spec.shares * spec.stakes.slope * np.where(distance > TIE, distance, 0)


def correct_model(problem: Problem, thresholds: Numbers | None = None) -> Supremum:
    """The limit maximum regret of a correct model, such as `Cell()`, with any thresholds (equation 19).

    It is Σ P s |p# − t|. Within bounds, the worst risk is the one nearest to t, and a cell counts only if
    some risk gets the wrong treatment. The supremum is not attained if it needs B at a risk equal to t.

    Args:
        problem: With known welfare, no sample, and states that only bound each risk.
        thresholds: One for all cells or one for each, and break-even by default. -inf always gives B, and inf never.

    Returns:
        A `Supremum`, with its `value`, each cell's part `by_cell`, the worst `state`, and whether it is `attained`.

    Examples:
        >>> import predthresh_jax as pt
        >>> pt.closed_forms.correct_model(pt.Problem([0, 1], welfare=[0.2, 0.9]), thresholds=0.5)
        Maximum regret in the limit is 0.35, approached just above this state:
         cell  threshold  risk  regret
            0        0.5   0.5    0.15
            1        0.5   0.5     0.2
    """
    spec = limit_box(problem, "correct_model")
    cuts = spec.checked_thresholds(thresholds)
    risks, by_cell = _worst_risks(spec, cuts)
    on_a_tie = (by_cell > 0) & (risks < spec.default_thresholds) & (risks <= cuts + TIE)
    return Supremum(by_cell, cuts, risks, not on_a_tie.any())


def best_common_threshold(problem: Problem) -> Supremum:
    """The one threshold for all cells that is best for a correct model in the limit (problem 20).

    It minimises Σ P s |p# − t|, so it is a median of p# with weights P s. Of equally good thresholds, the
    nearest to the mean of p# under those weights is given.

    Within bounds the sum is piecewise linear but not convex, and its corners are compared. It jumps up at
    the least risk of a cell in which B is always better. If its infimum is at such a jump, no threshold is
    best, and the one given is 2e-6 below the jump.

    Args:
        problem: With known welfare, no sample, and states that only bound each risk.

    Returns:
        The `Supremum` of `correct_model` with that threshold, which `thresholds` repeats for each cell.

    Examples:
        >>> import predthresh_jax as pt
        >>> best = pt.closed_forms.best_common_threshold(pt.Problem([0, 1, 2], welfare=[0.2, 0.7, 0.8]))
        >>> best.thresholds.tolist(), round(best.value, 6)
        ([0.3, 0.3, 0.3], 0.2)
    """
    spec = limit_box(problem, "best_common_threshold")
    lower, upper = spec.risk_range
    best = spec.default_thresholds
    weights = spec.shares * spec.stakes.slope
    centre = np.average(best, weights=weights).round(15)
    corners = np.concatenate([[centre], best, lower, upper, lower[lower > best] - _JUST_BELOW]).clip(0, 1)
    values = _worst_risks(spec, corners[:, None])[1].sum(1)
    winners = corners[values <= values.min() + ROUNDING * weights.sum()]
    return correct_model(problem, winners[np.abs(winners - centre).argmin()])


def shifted_predictor(problem: Problem, threshold: Number, predictor: PredictorLike | None = None) -> Shifted:
    """The predictor φ − (p# − t), which undoes a common `threshold` t (section 3.1.2).

    With t it treats exactly as `predictor` φ does with the best thresholds p#, in any sample. For the
    default, `Cell()`, limit regret is therefore 0. Its predictions can leave [0, 1], and are not clipped.

    Args:
        problem: With known welfare. Its states and sample are not used.
        threshold: t, one number from 0 to 1.
        predictor: φ, such as `Logit()`, or your own JAX function of (frequencies, weights, covariates).

    Returns:
        A predictor, to be used with `thresholds=threshold`.

    Examples:
        >>> import predthresh_jax as pt
        >>> problem = pt.Problem([0, 1], welfare=[0.2, 0.9])
        >>> pt.max_regret(problem, pt.closed_forms.shifted_predictor(problem, 0.5), thresholds=0.5).value
        0.0
    """
    best = known_welfare(problem, "shifted_predictor").default_thresholds
    shift = checks.in_range("threshold", threshold, max_axes=0) - best
    inner = Cell() if predictor is None else checked_predictor(predictor)
    return Shifted(inner, checks.frozen(shift.round(15)))
