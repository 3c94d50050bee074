"""The minimax-regret rule for a cell on its own, vectorised over many cells.

The best rule gives B once the cell's count reaches a cut-off (Karlin and Rubin, 1956). Raising the cut-off raises the
most that A can lose and lowers the most that B can, so the best one makes them equal.
"""

from typing import NamedTuple

import numpy as np

from predthresh_jax._predictors.blocks import at_least, exactly
from predthresh_jax._problem.spec import Spec

_PLACES = np.linspace(0, 1, 9)  # a loss is log-concave in the risk, so its maximum is beside the best of these
_ZOOMS = 7  # refinements of that grid, each four times finer
_REACH = 8  # the worst risks and the best cut-off lie within this many standard errors of break-even
_FRACTION_DIGITS = 14  # bits of precision in the chance with which the best rule randomises


class SingleCells(NamedTuple):
    needed: np.ndarray  # [cells]: the events needed for B, where a fraction randomises
    whole: np.ndarray  # the best whole number of events, for a deterministic rule
    whole_regret: np.ndarray  # each cell's part in the maximum regret of that rule
    risks: np.ndarray  # [cells, 2]: the support of the least favourable prior, below and above break-even
    chances: np.ndarray  # [cells, 2]: the prior probabilities of those risks
    bayes_regret: np.ndarray  # [cells]: the part in regret that no rule avoids under that prior


def best_for_single_cells(spec: Spec) -> SingleCells:
    """Each cell's minimax-regret cut-off and least favourable prior, ignoring links between cells and any mean."""
    cases, case_of = np.unique(
        np.column_stack([spec.fit_weights, spec.default_thresholds, *spec.risk_range]), axis=0, return_inverse=True
    )
    found = _solve(*cases.T)
    stakes = spec.shares * spec.stakes.slope
    found = SingleCells(*(each[case_of.ravel()] for each in found))
    return found._replace(whole_regret=stakes * found.whole_regret, bayes_regret=stakes * found.bayes_regret)


def _solve(sizes: np.ndarray, best: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> SingleCells:
    """Bisect for each cell's minimax-regret cut-off, given its size, break-even risk (`best`) and risk bounds."""
    spread = np.sqrt(sizes * best * (1 - best)) + 1
    rows = np.arange(len(sizes))
    reach = _REACH * spread / np.maximum(sizes, 1)

    def worst(needed: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
        """The largest regret of the cut-off `needed` below (`side` −1) or above (1) break-even, and the risk there."""
        near = best.clip(lower, upper)
        far = (best + side * reach).clip(lower, upper)
        for _ in range(_ZOOMS):
            risks = near[:, None] + (far - near)[:, None] * _PLACES
            losses = (side * (risks - best[:, None])).clip(0) * np.abs(
                (side > 0) - at_least(needed[:, None], sizes[:, None], risks)
            )
            top = losses.argmax(1)
            near = risks[rows, (top - 1).clip(0)]
            far = risks[rows, (top + 1).clip(max=len(_PLACES) - 1)]
        return losses[rows, top], risks[rows, top]

    def is_enough(needed: np.ndarray) -> np.ndarray:
        return worst(needed, 1)[0] >= worst(needed, -1)[0]

    low, high = (
        np.floor(sizes * best - _REACH * spread).clip(0),
        np.ceil(sizes * best + _REACH * spread).clip(max=sizes + 1),
    )
    while (high - low > 1).any():
        middle = (low + high) // 2
        low, high = np.where(is_enough(middle) & (middle > low), [low, middle], [middle, high])
    regrets = np.array([np.maximum(worst(each, 1)[0], worst(each, -1)[0]) for each in (high, low)])
    whole = np.where(regrets[0] <= regrets[1], high, low)
    count = low
    for _ in range(_FRACTION_DIGITS):
        middle = (low + high) / 2
        low, high = np.where(is_enough(middle), [low, middle], [middle, high])
    needed = np.where(high == count + 1, high, low)

    # The prior leaves the planner indifferent at the count where the rule randomises.
    risks = np.column_stack([worst(needed, side)[1] for side in (-1, 1)])
    stakes = ((risks - best[:, None]) * [-1, 1]).clip(0)
    pulls = stakes * exactly(count[:, None], sizes[:, None], risks) + 1e-300
    chances = pulls[:, ::-1] / pulls.sum(1, keepdims=True)
    # Its Bayes rule is a cut too, and moving the cut away from the best only adds regret.
    cuts = (count[:, None] + np.arange(-1, 3)).clip(0, sizes[:, None] + 1)
    errors = np.abs([[0], [1]] - at_least(cuts[:, None], sizes[:, None, None], risks[..., None]))
    bayes = ((chances * stakes)[..., None] * errors).sum(1).min(1)

    is_settled = (upper <= best) | (lower >= best)
    fixed = np.where(upper <= best, sizes + 1, 0)
    needed = np.where(is_settled, fixed, needed)
    whole = np.where(is_settled, fixed, whole)
    return SingleCells(needed, whole, regrets.min(0) * ~is_settled, risks, chances, bayes * ~is_settled)
