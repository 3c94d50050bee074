"""An existing risk score: its cells, and the people and events at each of its values."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from predthresh_jax._app.data.column import Column
from predthresh_jax._app.data.keep import Condition
from predthresh_jax._app.data.recoding import Recoding
from predthresh_jax._app.data.words import listing, quote, tidy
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


def score_edges(scores: np.ndarray, people: np.ndarray, break_even: float, given: np.ndarray | None) -> list[float]:
    """Break-even, and those given or else about the median on each side of it. None leaves a cell empty."""
    scores, places = np.unique(scores[people > 0], return_inverse=True)
    people = np.bincount(places, people[people > 0])
    if given is None:
        sides = (scores < break_even, scores >= break_even)
        given = np.array([_median(scores[side], people[side]) for side in sides if side.sum() > 1])
    edges: list[float] = []
    for edge in [break_even, *given]:
        tried = sorted([*edges, float(edge)])
        if np.bincount(np.searchsorted(tried, scores, "right"), minlength=len(tried) + 1).all():
            edges = tried
    return edges


class ScoreCells(NamedTuple):
    scores: np.ndarray  # [rows]
    is_above: np.ndarray  # [rows]: whether it has people at break-even or above
    recoding: Recoding
    limits: list[Condition]  # on new rows, if no score was on one side of break-even
    notes: list[str]


def score_cells(column: Column, people: np.ndarray, recoding: Recoding, break_even: float) -> ScoreCells:
    """How to cut a score, whose rows have so many `people`."""
    if replace(recoding, edges=None) != Recoding():
        raise InputError(f"--score {quote(column.name)} takes --bin, but no other option for a covariate.")
    scores, given = scores_in(column), None
    if recoding.edges is not None:
        given = recoding.levels(column, np.ones(len(scores), bool), None).edges
    edges, is_above = score_edges(scores, people, break_even, given), (scores >= break_even) & (people > 0)
    limits = [Condition(column.name, ">=" if is_above.any() else "<", (tidy(break_even),))] * (break_even not in edges)
    notes = [f"Everyone has {limit}, so the rule says nothing of other scores." for limit in limits]
    if given is not None and (unused := sorted(set(given) - {*edges, break_even})):
        notes.append(f"The edge at break-even takes the place of {listing(unused)}, with no score between them.")
    return ScoreCells(scores, is_above, Recoding(edges=[*edges] or None), limits, notes)


def score_of(
    name: str, scores: np.ndarray, treat: np.ndarray, cells: np.ndarray, people: np.ndarray, events: np.ndarray
) -> Score:
    """`treat` is by cell, and the other arrays by row."""
    sums, n = (np.bincount(cells, each, len(treat)) for each in (scores * people, people))
    values, places = np.unique(scores, return_inverse=True)
    means = np.where(n > 0, sums / np.maximum(n, 1), np.nan)
    return Score(name, means, treat, values, np.bincount(places, people), np.bincount(places, events))
