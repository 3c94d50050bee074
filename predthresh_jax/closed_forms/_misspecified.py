"""Sections 3.2 and 3.3: the marginal risk as a prediction, and a model through K cells."""

import numpy as np

from predthresh_jax._common import checks
from predthresh_jax._errors import InputError
from predthresh_jax._predictors.linear import ThroughCells
from predthresh_jax._problem.problem import Problem
from predthresh_jax._problem.spec import Spec
from predthresh_jax._types import Numbers
from predthresh_jax.closed_forms._results import ChosenCells, Supremum
from predthresh_jax.closed_forms._terms import ROUNDING, TIE, b_is_safer, limit_box, worst_losses


def _cases(spec: Spec, threshold: float, i: int) -> list[Supremum]:
    """Two candidates for the worst case of predicting both of two cells by the marginal risk, with one `threshold`.

    In the first, cell `i` wrongly gets A, with the marginal risk on the threshold. In the second, the other cell
    wrongly gets B. Both put as much of the marginal risk as they can in cell `i`.
    """
    shares = spec.shares
    best = spec.default_thresholds
    j = 1 - i
    own = np.eye(2)
    thresholds = np.full(2, threshold)
    high = min(threshold / shares[i], 1)
    state = own[i] * high + own[j] * np.clip((threshold - shares[i]) / shares[j], 0, 1)
    losses = spec.stakes.slope * min(shares[i] * (1 - best[i]), shares[j] * best[j])
    has_room = bool(shares[i] > threshold + TIE)  # the marginal can pass the threshold with the other risk at 0
    return [
        Supremum(own[i] * losses, thresholds, state, True),
        Supremum(own[j] * losses, thresholds, own[i] if has_room else state, has_room),
    ]


def marginal_two_cells(problem: Problem) -> Supremum:
    """The limit maximum regret of `Marginal()` with two cells and the threshold t = Σ P p# (section 3.2, Table 1).

    At most one cell gets the wrong treatment, and the four entries of the table are one formula:

        max(s_0, s_1) · max(min(P_0 (1 − p#_0), P_1 p#_1), min(P_1 (1 − p#_1), P_0 p#_0)).

    The supremum is always attained if s_0 = s_1, as in the paper, but with `Payoffs` it may not be.

    Args:
        problem: With two cells, known welfare, no sample, and unrestricted risks.

    Returns:
        A `Supremum`, with its `value`, each cell's part `by_cell`, the worst `state`, and t in `thresholds`.

    Examples:
        >>> import predthresh_jax as pt
        >>> pt.closed_forms.marginal_two_cells(pt.Problem([0, 1], welfare=[0.4, 0.7], shares=[0.8, 0.2]))
        Maximum regret in the limit is 0.14, attained in this state:
         cell  threshold  risk  regret
            0       0.54 0.425       0
            1       0.54     1    0.14
    """
    spec = limit_box(problem, "marginal_two_cells")
    lower, upper = spec.risk_range
    if spec.cells != 2:
        raise InputError(
            f"covariates is {checks.show(problem.covariates)}; Table 1 holds only for two cells. Use "
            "regret_bounds with Marginal()."
        )
    if (lower > 0).any() or (upper < 1).any():
        raise InputError(
            f"states is {spec.states!r}; Table 1 needs risks that range from 0 to 1. Use regret_bounds with Marginal()."
        )
    best = spec.default_thresholds
    threshold = round(float(spec.shares @ best), 15)
    if not spec.shares.all():  # the marginal is the risk of the one cell that counts
        return Supremum(np.zeros(2), np.full(2, threshold), best, True)
    wrong_a, wrong_b = zip(*(_cases(spec, threshold, i) for i in (0, 1)), strict=True)
    top = max(case.value for case in wrong_a + wrong_b)
    worst = [case for case in wrong_a + wrong_b if case.value >= top * (1 - ROUNDING)]
    return max(worst, key=lambda case: case.attained)


def through_cells(problem: Problem, cells: Numbers) -> ChosenCells:
    """Bounds on the limit maximum regret of a model through the given `cells` (equations 25 to 27).

    They hold for any model that is fitted exactly to these cells and to no others, such as
    `ThroughCells(cells)`, with the best thresholds p# in these cells and any thresholds elsewhere. With
    a = s max(u − p#, 0) and b = s max(p# − l, 0), and sums over the other cells,

        Σ P min(a, b) ≤ maximum regret ≤ Σ P max(a, b).

    The result's extreme `thresholds` attain the lower bound: −inf where b < a, and otherwise inf.

    Args:
        problem: With known welfare, no sample, and states that only bound each risk.
        cells: The numbers, from 0, of the cells that the model fits exactly.

    Returns:
        A `ChosenCells`, with the bounds `lower` and `upper`, and the extreme `thresholds`.

    Examples:
        >>> import predthresh_jax as pt
        >>> pt.closed_forms.through_cells(pt.Problem([0, 1, 2, 3], welfare=[0.1, 0.3, 0.7, 0.9]), [1, 2])
        Through cells [1, 2], limit maximum regret is from 0.05 to 0.45. These thresholds give the least:
         cell  threshold  lower  upper
            0        inf  0.025  0.225
            1        0.7      0      0
            2        0.3      0      0
            3       -inf  0.025  0.225
    """
    spec = limit_box(problem, "through_cells")
    from_a, from_b = worst_losses(spec, *spec.risk_range)
    chosen = np.asarray(ThroughCells(cells).cells)
    if chosen.max() >= spec.cells:
        raise InputError(f"cells is {checks.show(chosen)}; they are numbered 0 to {spec.cells - 1}.")
    thresholds = np.where(b_is_safer(spec, from_a, from_b), -np.inf, np.inf)
    shares = spec.shares.copy()
    thresholds[chosen] = spec.default_thresholds[chosen]
    shares[chosen] = 0
    return ChosenCells(chosen, thresholds, shares * np.minimum(from_a, from_b), shares * np.maximum(from_a, from_b))


def best_cells(problem: Problem, k: int) -> ChosenCells:
    """The `k` cells to fit exactly for the least maximum regret, with their `through_cells` bounds (section 3.3).

    They are the cells with the greatest regret without data, P min(a, b). These are the largest cells if
    welfare and bounds are the same in all, the case that the paper notes after equation 27. Ties go to the
    smaller upper bound, and then to the first cell.

    Args:
        problem: With known welfare, no sample, and states that only bound each risk.
        k: How many cells the model can fit exactly, K in the paper.

    Returns:
        A `ChosenCells`, with the best `cells` and the bounds `lower` and `upper`.

    Examples:
        >>> import predthresh_jax as pt
        >>> problem = pt.Problem([0, 1, 2], welfare=[0.05, 0.5, 0.5], shares=[0.4, 0.3, 0.3])
        >>> best = pt.closed_forms.best_cells(problem, 1)
        >>> best.cells.tolist(), round(best.lower, 6)
        ([1], 0.17)
    """
    spec = limit_box(problem, "best_cells")
    losses = worst_losses(spec, *spec.risk_range)
    if (k := checks.count("k", k, 1)) > spec.cells:
        raise InputError(f"k is {k}; it must be at most the number of cells, {spec.cells}.")
    parts = spec.shares * np.sort(losses, axis=0)
    least, most = np.round(parts / (ROUNDING * (parts.max() or 1)))
    return through_cells(problem, np.sort(np.lexsort((-most, -least))[:k]))
