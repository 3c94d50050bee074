"""The maximum-score classifier, and the rules that a hyperplane can draw."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from jax.tree_util import Partial

from predthresh_jax._common.designs import design_of
from predthresh_jax._common.highs import solved
from predthresh_jax._errors import TooLargeError
from predthresh_jax._predictors.base import Model, Predictor
from predthresh_jax._problem.spec import Spec
from predthresh_jax.kernels._classifier import fit_classifier
from predthresh_jax.kernels._linear import MOST_DENSE_CELLS

_MOST_CELLS = 16  # the limit with several covariates, where the rules are found by linear programs


@dataclass(frozen=True, repr=False)
class Classifier(Predictor):
    """The rule 1[xb > 0] with the fewest misclassifications, found exactly: the minimum MCR of section 4.

    Ties go to the rule that treats the most weight, then to the increasing one. With several covariates
    the limit is 16 cells.

    Examples:
        >>> import predthresh_jax as pt
        >>> pt.predict(pt.Problem([0, 1, 2, 3], welfare=0.5), pt.Classifier(), [0.1, 0.6, 0.2, 0.9]).tolist()
        [0.0, 0.0, 0.0, 1.0]
    """

    def _bind(self, spec: Spec) -> Model:
        rules = _hyperplane_rules(design_of(spec.covariates))
        return Model(Partial(fit_classifier, rules), cost=1 + len(rules) // 4, rules=rules)


def _hyperplane_rules(design: np.ndarray) -> np.ndarray:
    """Every rule 1[xb > 0] as `[rules, cells]`, in the order that breaks ties.

    Constant rules come first, then those that treat the highest covariates.
    """
    cells, features = design.shape
    if cells > MOST_DENSE_CELLS:
        raise TooLargeError(f"Classifier scores every rule, for up to {MOST_DENSE_CELLS} cells. This has {cells:,}.")
    if features > 1:
        if cells > _MOST_CELLS:
            raise TooLargeError(
                f"Classifier is exact for up to {_MOST_CELLS} cells with several covariates, and "
                f"this problem has {cells}. Merge cells, or combine the covariates into one index."
            )
        rising = np.array(_separable(design.tobytes(), cells))
    else:
        index = design.sum(1)
        rising = index >= np.unique(index)[:, None]
    rules = np.unique(np.vstack([rising, ~rising]), axis=0).astype(float)
    height = (rules @ (design - design.mean(0))).round(9)
    by_place = rules[:, np.lexsort([np.zeros(cells), *design.T])]  # so that the order of cells is immaterial
    keys = [*-by_place.T, *-height.T[::-1], -height.sum(1).round(9), np.ptp(rules, axis=1)]
    return rules[np.lexsort(keys)]


@lru_cache(maxsize=8)
def _separable(design: bytes, cells: int) -> list[np.ndarray]:
    """The linearly separable labellings that treat the first cell, grown a cell at a time by linear programs.

    `design` is the bytes of the covariate matrix, so that the result can be cached.
    """
    from scipy.optimize import linprog

    points = np.column_stack([np.ones(cells), np.frombuffer(design).reshape(cells, -1)])
    found = [(np.ones(1), np.eye(points.shape[1])[0])]  # signs so far, and a hyperplane that gives them
    for cell in range(1, cells):
        grown = []
        for signs, plane in found:
            for sign in (1.0, -1.0):
                extended = np.append(signs, sign)
                if sign * points[cell] @ plane > 1e-6 * np.abs(plane).max():
                    grown.append((extended, plane))
                    continue
                sides = -extended[:, None] * points[: cell + 1]
                answer = linprog(0 * plane, A_ub=sides, b_ub=-np.ones(cell + 1), bounds=(-1e8, 1e8))
                if solved(answer):
                    grown.append((extended, answer.x))
        found = grown
    return [signs > 0 for signs, _ in found]
