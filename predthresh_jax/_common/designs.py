"""The covariates as a well-scaled design matrix."""

from collections.abc import Iterator

import numpy as np

from predthresh_jax._common.rounding import rounding_of, simple_fractions

_HARMLESS = 2 * np.finfo(float).eps  # an error in a scaled covariate that the fits' own tolerances cover


def _evened(scaled: np.ndarray, rounding: float) -> np.ndarray:
    """Snap a scaled covariate to simple fractions, if every value is within `rounding` of one.

    This restores the even spacing of a covariate far from 0, such as 2000.1, whose rounding error would decide ties.
    """
    even = simple_fractions(scaled, rounding)
    return even if np.abs(even - scaled).max() > _HARMLESS else scaled


def _varying(covariates: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
    """Yield each covariate that is not constant, scaled to [-1, 1], with its rounding error relative to its range."""
    for column in covariates.reshape(len(covariates), -1).T:
        low, high = column.min(), column.max()
        rounding = rounding_of(column)
        if high - low > rounding:
            relative = rounding / (high - low)
            yield _evened(((column - low) - (high - column)) / (high - low), relative), relative


def scaled_columns(covariates: np.ndarray) -> np.ndarray:
    """The covariates as the columns of a matrix, each scaled to [-1, 1], without the constant ones."""
    return np.column_stack([np.zeros((len(covariates), 0)), *(scaled for scaled, _ in _varying(covariates))])


def design_of(covariates: np.ndarray) -> np.ndarray:
    """The design matrix of the covariates, scaled to [-1, 1], with full rank and no intercept column.

    A covariate is dropped if it is collinear with the intercept and the earlier covariates.
    """
    kept = np.ones((len(covariates), 1))
    for scaled, rounding in _varying(covariates):
        residual = scaled - kept @ np.linalg.lstsq(kept, scaled)[0]
        if np.abs(residual).max() > max(1e-9, rounding):
            kept = np.column_stack([kept, scaled])
    return kept[:, 1:]
