"""What the models need of the covariates: a well-scaled design, and the rules that a hyperplane can draw."""

from functools import lru_cache

import numpy as np

from predthresh_jax._errors import TooLargeError
from predthresh_jax._problem.highs import solved
from predthresh_jax._problem.rounding import rounding_of, simple_fractions

MOST_CLASSIFIER_CELLS = 16  # with several covariates
_HARMLESS = 2 * np.finfo(float).eps  # an error in a scaled covariate that the fits' own tolerances cover


def _evened(scaled: np.ndarray, rounding: float) -> np.ndarray:
    """Restore the even steps of a covariate far from 0, such as 2000.1, whose rounding would decide ties."""
    even = simple_fractions(scaled, rounding)
    return even if np.abs(even - scaled).max() > _HARMLESS else scaled


def design_of(covariates: np.ndarray) -> np.ndarray:
    """Covariates scaled to [-1, 1], without the columns that a constant and earlier columns explain."""
    kept = np.ones((len(covariates), 1))
    for column in covariates.reshape(len(covariates), -1).T:
        low, high = column.min(), column.max()
        rounding = rounding_of(column)
        if high - low > rounding:
            scaled = _evened(((column - low) - (high - column)) / (high - low), rounding / (high - low))
            residual = scaled - kept @ np.linalg.lstsq(kept, scaled)[0]
            if np.abs(residual).max() > max(1e-9, rounding / (high - low)):
                kept = np.column_stack([kept, scaled])
    return kept[:, 1:]


def classifier_rules(design: np.ndarray) -> np.ndarray:
    """Every rule 1[xb > 0] as `[rules, cells]`, in the order that breaks ties.

    Constant rules come first, then those that treat the highest covariates.
    """
    cells, features = design.shape
    if features > 1:
        if cells > MOST_CLASSIFIER_CELLS:
            raise TooLargeError(
                f"Classifier is exact for up to {MOST_CLASSIFIER_CELLS} cells with several covariates, and "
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
    """The separable labellings that treat the first cell, grown a cell at a time by linear programs."""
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
