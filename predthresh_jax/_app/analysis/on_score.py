"""A score's part in an analysis: whether it is cut, the row of its cut, and warnings about it."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from predthresh_jax._app.analysis.findings import states_of
from predthresh_jax._app.data.reading import Bins
from predthresh_jax._app.data.result import Counts
from predthresh_jax._app.data.score import Cutting, at_break_evens
from predthresh_jax._app.data.words import fold, listing, quote
from predthresh_jax._app.scores import doubts
from predthresh_jax._app.scores.curve import RiskCurve
from predthresh_jax._app.scores.cuts import Cuts, checked_capacity
from predthresh_jax._app.scores.guarantee import worst_case_of_cut
from predthresh_jax._app.scores.tally import Tally
from predthresh_jax._app.scores.welfare import is_by_cell, one_break_even
from predthresh_jax._devices.settings import Settings
from predthresh_jax._errors import InputError
from predthresh_jax._predictors.isotonic import Isotonic
from predthresh_jax._problem.spec import Spec
from predthresh_jax._problem.welfare import Payoffs, payoffs_of
from predthresh_jax._results.results import Regret
from predthresh_jax._states.states import States
from predthresh_jax._types import Numbers


def break_even_for(welfare: Numbers | Payoffs, score: str | None, fits: bool, bins: Bins | None) -> float | None:
    """Where a score needs an edge. None if there is no score, or if each of its cells has its own welfare."""
    if not fits and score is None:
        return None
    if fits or score is None or not is_by_cell(welfare):
        return one_break_even(welfare)
    if fold(score) not in map(fold, bins if isinstance(bins, Mapping) else ()):
        example = shlex.quote(f"{score}=0.1,0.25")
        raise InputError(
            "The welfare is a list, with one value a cell, but the score has no cells yet. Give its edges, as in "
            f"--bin {example} (in Python, bins=), or make the welfare the same for everyone: one number."
        )
    return None


def options_for_cells(states: States, break_even: float | None, given: Mapping[str, bool]) -> list[str]:
    """Those that were `given`, and the restrictions that describe cells and not a cut."""
    lower, upper = np.asarray(states.lower), np.asarray(states.upper)
    restrictions = {
        "--max-step": states.max_step is not None,
        "--near-logit": states.near_logit is not None,
        "--lower by cell": lower.ndim > 0,
        "--upper by cell": upper.ndim > 0,
        "--lower at break-even or above": break_even is not None and lower.ndim == 0 and bool(lower >= break_even),
        "--upper at break-even or below": break_even is not None and upper.ndim == 0 and bool(upper <= break_even),
    }
    return [option for option, is_given in {**given, **restrictions}.items() if is_given]


def cutting_for(
    score: str | None,
    fits: bool,
    for_cells: Sequence[str],
    increasing: bool,
    decreasing: Sequence[str],
    capacity: object,
) -> Cutting | None:
    """None if there is no score, or if options `for_cells` keep it in cells."""
    share = checked_capacity("--capacity", capacity)
    if fits and (score is not None or for_cells or decreasing):
        other = "--score" if score is not None else [*for_cells, "--decreasing"][0]
        remedy = "Leave one of them out."
        if score is None:
            remedy = "To keep that option, name a few of the columns in --by in place of --fit."
        raise InputError(
            f"--fit does not go with {other}. It makes one score from its columns, and cuts that. {remedy}"
        )
    if fits:
        return Cutting(True, share)
    if score is not None and not for_cells:
        is_falling = fold(score) in map(fold, decreasing)
        return Cutting(False if is_falling else increasing or None, share)
    if capacity is not None:
        reason = "needs --score or --fit" if score is None else f"does not go with {for_cells[0]}"
        raise InputError(f"--capacity {reason}. It limits the cut of a score, and cells have no cut.")
    return None


def with_own_break_evens(counts: Counts, spec: Spec) -> Counts:
    """For a score whose cells were made before their welfare was known."""
    if counts.score is None:
        return counts
    return replace(counts, score=at_break_evens(counts.score, counts.factors[-1], spec.default_thresholds))


def cuts_in(counts: Counts) -> Cuts | None:
    return counts.score.cuts if counts.score else None


def _cells_of_values(counts: Counts, cuts: Cuts) -> np.ndarray:
    return np.searchsorted(np.asarray(counts.factors[0].edges), cuts.tally.values, "right")


def treated_cells(counts: Counts, cuts: Cuts) -> np.ndarray:
    return np.bincount(_cells_of_values(counts, cuts), cuts.treats(cuts.tally.values)) > 0


def risks_of_cells(counts: Counts, cuts: Cuts) -> np.ndarray:
    """The isotonic fit to the cells, each of which has someone."""
    cells = np.arange(len(counts.n), dtype=float)
    return RiskCurve.fitted(Tally(cells, counts.n, counts.events), cuts.rises).at(cells)


def row_of_cut(counts: Counts, cuts: Cuts, spec: Spec, settings: Settings) -> Regret:
    """On the cells alone, the isotonic fit at break-even is the same rule, so it stands as the predictor."""
    welfare = payoffs_of(spec.stakes.slope[0], spec.stakes.intercept[0, 0])
    found = worst_case_of_cut(cuts, _cells_of_values(counts, cuts), welfare, states_of(spec), settings)
    is_fitted = counts.score is not None and counts.score.formula is not None
    return replace(found, predictor=Isotonic(), upper_is_approximate=is_fitted)


def _for_mixed_cells(name: str, for_cells: Sequence[str], is_cut_possible: bool) -> str:
    advice = f"Give {quote(name)} more edges with --bin"
    if is_cut_possible:
        return f"{advice}, or leave out {' and '.join(for_cells)} to get its best cut."
    return f"{advice}."


def score_warnings(
    counts: Counts, cutting: Cutting | None, for_cells: Sequence[str], is_cut_possible: bool
) -> list[str]:
    """`is_cut_possible` is False where the welfare or the missing outcomes need cells."""
    score = counts.score
    if score is None:
        return []
    warnings = [] if score.formula else doubts.on_fitting(score.tally)
    if score.cuts is None:
        if score.is_mixed.any():
            mixed = listing([counts.labels[cell] for cell in np.flatnonzero(score.is_mixed)])
            warnings.append(
                f"Within {mixed}, the people's own scores show risks on both sides of break-even. One treatment for "
                "such a cell is wrong for some of them, and no figure here counts that loss. "
                + _for_mixed_cells(score.name, for_cells, is_cut_possible)
            )
        return warnings
    if cutting and cutting.rises is None and not score.cuts.rises:
        warnings.append(doubts.on_a_fall(score.name, f"--decreasing {shlex.quote(score.name)}"))
    return warnings + doubts.on_the_order(score.tally, score.cuts.rises)
