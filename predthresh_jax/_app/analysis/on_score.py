"""A score's part in an analysis: whether it is cut, the row of its cut, and warnings about it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from predthresh_jax._app.analysis.findings import states_of
from predthresh_jax._app.data.result import Counts
from predthresh_jax._app.data.score import Cutting
from predthresh_jax._app.data.words import fold, listing
from predthresh_jax._app.scores import doubts
from predthresh_jax._app.scores.cuts import Cuts, checked_capacity
from predthresh_jax._app.scores.guarantee import worst_case_of_cut
from predthresh_jax._devices.settings import Settings
from predthresh_jax._errors import InputError
from predthresh_jax._problem.predictors.isotonic import Isotonic
from predthresh_jax._problem.results import Regret
from predthresh_jax._problem.spec import Spec
from predthresh_jax._problem.states import States
from predthresh_jax._problem.welfare import payoffs_of


def options_for_cells(states: States, break_even: float, given: Mapping[str, bool]) -> list[str]:
    """Those that were `given`, and the restrictions that describe cells and not a cut."""
    lower, upper = np.asarray(states.lower), np.asarray(states.upper)
    is_open = lower.ndim == upper.ndim == 0 and lower < break_even < upper
    restrictions = {
        "--max-step": states.max_step is not None,
        "--near-logit": states.near_logit is not None,
        "--lower or --upper by cell, or on one side of break-even": not is_open,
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
        raise InputError(f"--fit does not go with {other}. It makes one score from its columns, and cuts that.")
    if fits:
        return Cutting(True, share)
    if score is not None and not for_cells:
        is_falling = fold(score) in map(fold, decreasing)
        return Cutting(False if is_falling else increasing or None, share)
    if capacity is not None:
        reason = "needs --score or --fit" if score is None else f"does not go with {for_cells[0]}"
        raise InputError(f"--capacity {reason}. It limits the cut of a score, and cells have no cut.")
    return None


def cuts_in(counts: Counts) -> Cuts | None:
    return counts.score.cuts if counts.score else None


def _cells_of_values(counts: Counts, cuts: Cuts) -> np.ndarray:
    return np.searchsorted(np.asarray(counts.factors[0].edges), cuts.tally.values, "right")


def treated_cells(counts: Counts, cuts: Cuts) -> np.ndarray:
    return np.bincount(_cells_of_values(counts, cuts), cuts.treats(cuts.tally.values)) > 0


def row_of_cut(counts: Counts, cuts: Cuts, spec: Spec, settings: Settings) -> Regret:
    """On the cells alone, the isotonic fit at break-even is the same rule, so it stands as the predictor."""
    welfare = payoffs_of(spec.stakes.slope[0], spec.stakes.intercept[0, 0])
    found = worst_case_of_cut(cuts, _cells_of_values(counts, cuts), welfare, states_of(spec), settings)
    return replace(found, predictor=Isotonic())


def score_warnings(counts: Counts, cutting: Cutting | None) -> list[str]:
    score = counts.score
    if score is None:
        return []
    warnings = [] if score.formula else doubts.on_fitting(score.tally)
    if score.cuts is None:
        if score.is_mixed.any():
            mixed = listing([counts.labels[cell] for cell in np.flatnonzero(score.is_mixed)])
            warnings.append(
                f"Within {mixed}, the people's own scores show risks on both sides of break-even. One treatment for "
                "such a cell is wrong for some of them, and no figure here counts that loss. Add edges with --bin, or "
                "give --score without options for cells to get its best cut."
            )
        return warnings
    if cutting and cutting.rises is None and not score.cuts.rises:
        warnings.append(
            f"Risk clearly falls as {score.name} rises, so low scores are taken as the risky ones. Check that the "
            "event is the one meant. The guarantee assumes that the direction was known: say so with --decreasing."
        )
    return warnings + doubts.on_the_order(score.tally, score.cuts.rises)
