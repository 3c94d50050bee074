"""Describe who gets B in a few lines, however many cells there are."""

import numpy as np
import pandas as pd

from predthresh_jax._app.analysis.counting.counts import Counts
from predthresh_jax._app.data.levels import Levels
from predthresh_jax._app.data.words import listing, quote


def main_axis(counts: Counts) -> int:
    """The index of the covariate along which to describe treatments: the ordered one with most levels, if any."""
    factors = counts.factors
    return max(range(len(factors)), key=lambda axis: (factors[axis].scores is not None, len(factors[axis].labels)))


def along_main_axis(counts: Counts, by_cell: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Arrange values by cell as a matrix, with a column for each level of the covariate that `main_axis` picks.

    Returns a label for each combination of the other covariates, and the values `[combinations, levels]`.
    """
    axis = main_axis(counts)
    shape = [len(factor.labels) for factor in counts.factors]
    others = [factor for number, factor in enumerate(counts.factors) if number != axis]
    labels = [
        ", ".join(f"{factor.name}: {factor.labels[level]}" for factor, level in zip(others, levels, strict=True))
        for levels in np.ndindex(*(len(factor.labels) for factor in others))
    ]
    return labels, np.moveaxis(by_cell.reshape(shape), axis, -1).reshape(-1, shape[axis])


def _run(labels: tuple[str, ...], first: int, last: int) -> str:
    """Describe the levels from `first` to `last`, as in "2 through 5".

    Both ends are named, since a value beyond those in the data may fit no cell.
    """
    low, high = (quote(label) if " " in label else label for label in (labels[first], labels[last]))
    return low if first == last else f"{low} through {high}"


def _treated(factor: Levels, treat: np.ndarray) -> str:
    """Describe in words the levels of one covariate that get B."""
    if treat.all() or not treat.any():
        return "everyone" if treat.all() else "no one"
    ordered = 0 if factor.scores is None else len(factor.labels) - factor.has_apart
    runs = np.flatnonzero(np.diff(treat[:ordered], prepend=False, append=False)).reshape(-1, 2)
    parts = [_run(factor.labels[:ordered], first, stop - 1) for first, stop in runs]
    if treat[ordered:].any():
        parts.append(listing([factor.labels[ordered + level] for level in np.flatnonzero(treat[ordered:])]))
    return f"{factor.name} {', and '.join(parts)}"


def treated_regions(counts: Counts, treat: np.ndarray) -> pd.DataFrame:
    """A table of who gets B: the levels of one covariate (`Gets B`) for each combination of the others (`Among`)."""
    factor = counts.factors[main_axis(counts)]
    labels, rows = along_main_axis(counts, treat)
    return pd.DataFrame({"Among": labels, "Gets B": [_treated(factor, row) for row in rows]})
