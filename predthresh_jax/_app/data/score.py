"""An existing risk score: its cells, and the people and events at each of its values."""

from typing import NamedTuple

import numpy as np

from predthresh_jax._app.data.column import Column
from predthresh_jax._app.data.words import quote, tidy
from predthresh_jax._errors import InputError


class Score(NamedTuple):
    name: str
    means: np.ndarray  # [cells]: NaN for a cell with no one
    treat: np.ndarray  # [cells]: whether it is at break-even or above
    values: np.ndarray  # [values]
    people: np.ndarray
    events: np.ndarray


def scores_in(column: Column) -> np.ndarray:
    """[rows]."""
    numbers = column.require_numbers("to be a --score")
    if numbers.min() < 0 or numbers.max() > 1:
        raise InputError(
            f"--score {quote(column.name)} must hold predicted risks from 0 to 1, but runs from {tidy(numbers.min())} "
            f"to {tidy(numbers.max())}. Divide percentages by 100. For a score in points, use --by with --bin."
        )
    return numbers[column.codes]


def score_edges(scores: np.ndarray, break_even: float, given: np.ndarray | None) -> list[object]:
    """Break-even, and those given or else about the median on each side of it. None leaves a cell empty."""
    if given is None:
        sides = (np.sort(side) for side in (scores[scores < break_even], scores[scores >= break_even]))
        above_least = ((side, side[side > side[0]]) for side in sides if len(side))
        medians = [max(side[len(side) // 2], rest[0]) for side, rest in above_least if len(rest)]
        given = np.array([float(f"{median:.2g}") for median in medians])
    edges: list[float] = []
    for edge in [break_even, *given]:
        tried = sorted([*edges, float(edge)])
        if np.bincount(np.searchsorted(tried, scores, "right"), minlength=len(tried) + 1).all():
            edges = tried
    return list(edges)


def score_of(
    name: str, scores: np.ndarray, treat: np.ndarray, cells: np.ndarray, people: np.ndarray, events: np.ndarray
) -> Score:
    """`treat` is by cell, and the other arrays by row."""
    sums, n = (np.bincount(cells, each, len(treat)) for each in (scores * people, people))
    values, places = np.unique(scores, return_inverse=True)
    means = np.where(n > 0, sums / np.maximum(n, 1), np.nan)
    return Score(name, means, treat, values, np.bincount(places, people), np.bincount(places, events))
