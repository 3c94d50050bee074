"""Bin a score into cells, and find its best cut in the data."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from predthresh_jax._app.data.column import RISK_ROUNDING, Column
from predthresh_jax._app.data.keep import Condition
from predthresh_jax._app.data.levels import Levels
from predthresh_jax._app.data.recoding import Recoding
from predthresh_jax._app.data.words import listing, quote, tidy
from predthresh_jax._app.scores.cuts import Cuts
from predthresh_jax._app.scores.doubts import rises_with
from predthresh_jax._app.scores.formula import Formula
from predthresh_jax._app.scores.tally import Tally, is_on_both_sides
from predthresh_jax._errors import InputError

_QUARTILES = (0.5, 0.25, 0.75)


class Cutting(NamedTuple):
    """The options for choosing a threshold on a score: the direction of risk, and the capacity."""

    rises: bool | None = None  # whether risk rises with the score. None assumes so, unless it clearly falls.
    capacity: float = 1.0  # the largest share of the people that may get B
    is_fitted_risk: bool = False

    @property
    def has_capacity(self) -> bool:
        return self.capacity < 1


class Score(NamedTuple):
    """A summary of the score in an analysis: its distribution, its mean in each cell, and whom it would treat."""

    name: str
    means: np.ndarray  # [cells]: the mean score, or NaN for an empty cell
    treat: np.ndarray | None  # [cells]: whether the score is at break-even or above. None if it is not a risk.
    tally: Tally
    is_mixed: np.ndarray  # [cells]: whether the cell's people show risks on both sides of break-even
    cuts: Cuts | None = None  # the candidate cuts, if the best was chosen. It is then an edge of the cells.
    formula: Formula | None = None  # the score's formula, if the analysis fitted it
    by_cell: Sequence[Tally] = ()  # each cell's own tally
    is_used_by_means: bool = False  # whether `treat` compares each cell's mean, since no edge is at break-even


def _median(scores: np.ndarray, people: np.ndarray) -> float:
    """The median of sorted `scores` weighted by `people`, but at least the second lowest, to two significant digits."""
    middle = np.searchsorted(people.cumsum(), people.sum() // 2, "right")
    return float(f"{scores[max(middle, 1)]:.2g}")


def _medians(scores: np.ndarray, people: np.ndarray, break_even: float) -> np.ndarray:
    """The rounded median score on each side of `break_even`, for each side that has two distinct scores or more."""
    scores, places = np.unique(scores[people > 0], return_inverse=True)
    people = np.bincount(places, people[people > 0])
    sides = (scores < break_even, scores >= break_even)
    return np.array([_median(scores[side], people[side]) for side in sides if side.sum() > 1])


def score_edges(scores: np.ndarray, wanted: Iterable[float]) -> list[float]:
    """Choose bin edges from `wanted`, in order of priority, skipping any that would leave a bin with no `scores`.

    `scores` must be sorted, and so is the result.
    """
    edges: list[float] = []
    for edge in wanted:
        tried = sorted([*edges, float(edge)])
        if np.diff(np.searchsorted(scores, tried), prepend=0, append=len(scores)).all():
            edges = tried
    return edges


class ScoreCells(NamedTuple):
    """The bins chosen for a score, with the rows' scores, notes for the user, and any candidate cuts."""

    scores: np.ndarray  # [rows with an outcome]
    above: Column | None  # the scores that people have at break-even or above, if they are risks
    recoding: Recoding
    limits: Sequence[Condition] = ()  # conditions that new rows must meet, if no score was on one side of break-even
    notes: Sequence[str] = ()
    cuts: Cuts | None = None


def refuse_recoding(name: str, recoding: Recoding) -> None:
    """Raise an error if the score `name` was given any option for a covariate other than bin edges."""
    if replace(recoding, edges=None) != Recoding():
        raise InputError(f"--score {quote(name)} takes --bin, but no other option for a covariate.")


def score_cells(
    column: Column, people: np.ndarray, has_outcome: np.ndarray, recoding: Recoding, break_even: float | None
) -> ScoreCells:
    """Bin a score that is not to be cut: at the user's edges, or else at medians or quartiles.

    A predicted risk also gets an edge at `break_even`, unless that is None because each cell has its own. `people` is
    the number in each row, and only rows with an outcome count towards a median or a quartile.
    """
    scores = column.require_numbers("to be a --score")[column.codes]
    given = None
    if recoding.edges is not None:
        given = recoding.levels(column, np.ones(len(scores), bool), None).edges
    values = np.unique(scores[people > 0])
    weights = people * has_outcome
    is_risk = values[0] >= 0 and values[-1] <= 1
    if break_even is None or not is_risk:
        edges = score_edges(values, _quartiles(scores, weights) if given is None else given)
        notes = [] if is_risk else [_not_a_risk(column.name, values)]
        return ScoreCells(scores[has_outcome], None, Recoding(edges=[*edges] or None), notes=notes)
    wanted = _medians(scores, weights, break_even) if given is None else given
    edges = score_edges(values, [break_even, *wanted])
    is_above = (scores >= break_even) & (people > 0)
    sign = ">=" if is_above.any() else "<"
    limits = [] if break_even in edges else [Condition(column.name, sign, (tidy(break_even),))]
    notes = [f"Everyone has {limit}, so the rule says nothing of other scores." for limit in limits]
    if given is not None and (unused := sorted(set(given) - {*edges, break_even})):
        notes.append(f"The edge at break-even takes the place of {listing(unused)}, with no score between them.")
    return ScoreCells(scores[has_outcome], column.take(is_above), Recoding(edges=[*edges] or None), limits, notes)


def _quartiles(scores: np.ndarray, people: np.ndarray) -> list[float]:
    """The scores nearest to the median and the lower and upper quartiles, in that order, weighted by `people`."""
    values, places = np.unique(scores, return_inverse=True)
    at_each = np.bincount(places, people)
    below = at_each.cumsum() - at_each
    return [float(values[np.abs(below - share * people.sum()).argmin()]) for share in _QUARTILES]


def _not_a_risk(name: str, values: np.ndarray) -> str:
    note = (
        f"The score {quote(name)} runs from {tidy(values[0])} to {tidy(values[-1])}, so it is not taken as a "
        "predicted risk, and has no edge at break-even."
    )
    if values[0] >= 0 and values[-1] <= 100:
        note += " If it holds percentages, divide them by 100."
    return note


def cells_at_best_cut(
    column: Column, people: np.ndarray, events: np.ndarray, cutting: Cutting, break_even: float, census: Tally | None
) -> ScoreCells:
    """Find the cut of a score that gains most in the data, and bin the score with an edge at that cut.

    The other edges are break-even (the median, if the score is not a risk) and the median on each side of that.
    `census` tallies everyone whose score is known, if some have no outcome.
    """
    scores = column.require_numbers("to be a --score")[column.codes]
    tally = Tally.of(scores, people, events)
    if len(tally.values) == 1:
        raise InputError(
            f"--score {quote(column.name)} is constant: it is {tidy(tally.values[0])} for everyone, so there is "
            "nowhere to cut it."
        )
    rises = rises_with(tally) if cutting.rises is None else cutting.rises
    cuts = Cuts(tally, break_even, bool(rises), cutting.capacity, census, cutting.is_fitted_risk)
    middle = break_even if tally.holds_risks else _median(tally.values, tally.people)
    edges = score_edges(tally.values, [cuts.threshold, middle, *_medians(scores, people, middle)])
    above = column.take((scores >= break_even) & (people > 0)) if cuts.at_break_even is not None else None
    return ScoreCells(scores, above, Recoding(edges=[*(edges or tally.values[1:2])]), cuts=cuts)


def score_of(
    found: ScoreCells,
    factors: list[Levels],
    cells: np.ndarray,
    people: np.ndarray,
    events: np.ndarray,
    break_even: float | None,
) -> Score:
    """Summarise a binned score by cell: its means, its tallies, and the treatments that it gives if used as it is.

    The score is the last of the `factors`, and the arrays have an entry for each row. If `break_even` is None, the
    result's `treat` and `is_mixed` are left for `at_break_evens` to fill in.
    """
    levels = factors[-1]
    count = math.prod(len(factor.labels) for factor in factors)
    treat = None
    if found.above is not None:
        treat = np.isin(np.arange(count) % len(levels.labels), levels.locate(found.above))
    sums, n = (np.bincount(cells, each, count) for each in (found.scores * people, people))
    means = np.where(n > 0, sums / np.maximum(n, 1), np.nan)
    by_cell = np.split(np.argsort(cells, kind="stable"), np.bincount(cells, minlength=count).cumsum()[:-1])
    tallies = [Tally.of(found.scores[rows], people[rows], events[rows]) for rows in by_cell]
    is_mixed = np.array([break_even is not None and is_on_both_sides(tally, break_even) for tally in tallies])
    tally = found.cuts.tally if found.cuts else Tally.of(found.scores, people, events)
    return Score(levels.name, means, treat, tally, is_mixed, found.cuts, by_cell=tallies)


def at_break_evens(score: Score, levels: Levels, break_evens: np.ndarray) -> Score:
    """Fill in which cells a score treats, and which hold risks on both sides of their own `break_evens[cells]`.

    A cell is treated if its mean score, which is its risk if the score is calibrated, reaches its break-even. An empty
    cell uses the middle of its bin in `levels`. If the score is not a risk, `treat` stays None.
    """
    is_mixed = np.array([is_on_both_sides(*each) for each in zip(score.by_cell, break_evens, strict=True)])
    if not score.tally.holds_risks:
        return score._replace(is_mixed=is_mixed)
    ends = np.concatenate([[0], np.asarray(levels.edges), [1]])
    middles = np.resize((ends[:-1] + ends[1:]) / 2, len(break_evens))
    risks = np.where(np.isnan(score.means), middles, score.means)
    return score._replace(treat=risks >= break_evens - RISK_ROUNDING, is_mixed=is_mixed, is_used_by_means=True)
