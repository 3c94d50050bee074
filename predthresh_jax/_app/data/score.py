"""An existing risk score: its cells, and the people and events at each of its values."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from predthresh_jax._app.data.column import Column
from predthresh_jax._app.data.keep import Condition
from predthresh_jax._app.data.recoding import Recoding
from predthresh_jax._app.data.words import listing, quote, tidy
from predthresh_jax._errors import InputError

_ROUNDING = 1e-6  # How far past 0 or 1 a few steps of float32 arithmetic can put a risk.


class Score(NamedTuple):
    name: str
    means: np.ndarray  # [cells]: NaN for a cell with no one
    treat: np.ndarray  # [cells]: whether it is at break-even or above
    values: np.ndarray  # [values]
    people: np.ndarray
    events: np.ndarray


def without_rounding(column: Column) -> Column:
    """With 0 or 1 for a score that is past it only by rounding."""
    with suppress(InputError):  # `scores_in` reports numbers that cannot be read, if their rows are used.
        risks = column.numbers.clip(0, 1)
        excess = np.abs(column.numbers - risks)
        return replace(column, values=np.where((excess > 0) & (excess <= _ROUNDING), risks, column.values))
    return column


def scores_in(column: Column) -> np.ndarray:
    """[rows]."""
    numbers = column.require_numbers("from 0 to 1 to be a --score")
    if numbers.min() < 0 or numbers.max() > 1:
        raise InputError(
            f"--score {quote(column.name)} must hold predicted risks from 0 to 1, but runs from {tidy(numbers.min())} "
            f"to {tidy(numbers.max())}. Divide percentages by 100. For a score in points, use --by with --bin."
        )
    return numbers[column.codes]


def _median(scores: np.ndarray, people: np.ndarray) -> float:
    """Of scores in increasing order, to two digits. It leaves someone below it."""
    middle = np.searchsorted(people.cumsum(), people.sum() // 2, "right")
    return float(f"{scores[max(middle, 1)]:.2g}")


def _medians(scores: np.ndarray, people: np.ndarray, break_even: float) -> np.ndarray:
    """About the median on each side of break-even that has two scores or more."""
    scores, places = np.unique(scores[people > 0], return_inverse=True)
    people = np.bincount(places, people[people > 0])
    sides = (scores < break_even, scores >= break_even)
    return np.array([_median(scores[side], people[side]) for side in sides if side.sum() > 1])


def score_edges(scores: np.ndarray, break_even: float, given: np.ndarray) -> list[float]:
    """Break-even and those given, but none that leaves a cell without any of these scores."""
    edges: list[float] = []
    for edge in [break_even, *given]:
        tried = sorted([*edges, float(edge)])
        if np.bincount(np.searchsorted(tried, scores, "right"), minlength=len(tried) + 1).all():
            edges = tried
    return edges


class ScoreCells(NamedTuple):
    scores: np.ndarray  # [rows with an outcome]
    above: Column  # the scores that people have at break-even or above
    recoding: Recoding
    limits: list[Condition]  # on new rows, if no score was on one side of break-even
    notes: list[str]


def score_cells(
    column: Column, people: np.ndarray, has_outcome: np.ndarray, recoding: Recoding, break_even: float
) -> ScoreCells:
    """How to cut a score, whose rows have so many `people`. Only those with an outcome count towards a median."""
    if replace(recoding, edges=None) != Recoding():
        raise InputError(f"--score {quote(column.name)} takes --bin, but no other option for a covariate.")
    scores, given = scores_in(column), None
    if recoding.edges is not None:
        given = recoding.levels(column, np.ones(len(scores), bool), None).edges
    wanted = _medians(scores, people * has_outcome, break_even) if given is None else given
    edges = score_edges(np.unique(scores[people > 0]), break_even, wanted)
    is_above = (scores >= break_even) & (people > 0)
    limits = [Condition(column.name, ">=" if is_above.any() else "<", (tidy(break_even),))] * (break_even not in edges)
    notes = [f"Everyone has {limit}, so the rule says nothing of other scores." for limit in limits]
    if given is not None and (unused := sorted(set(given) - {*edges, break_even})):
        notes.append(f"The edge at break-even takes the place of {listing(unused)}, with no score between them.")
    return ScoreCells(scores[has_outcome], column.take(is_above), Recoding(edges=[*edges] or None), limits, notes)


def score_of(
    name: str, scores: np.ndarray, treat: np.ndarray, cells: np.ndarray, people: np.ndarray, events: np.ndarray
) -> Score:
    """`treat` is by cell, and the other arrays by row."""
    sums, n = (np.bincount(cells, each, len(treat)) for each in (scores * people, people))
    values, places = np.unique(scores, return_inverse=True)
    means = np.where(n > 0, sums / np.maximum(n, 1), np.nan)
    return Score(name, means, treat, values, np.bincount(places, people), np.bincount(places, events))
