"""A score's part in an analysis: the maximum regret of its cut, and warnings about the score."""

import shlex
from dataclasses import replace

import numpy as np

from predthresh_jax._app.analysis.choosing.assumptions import states_of
from predthresh_jax._app.analysis.counting.counts import Counts
from predthresh_jax._app.analysis.counting.score import at_break_evens
from predthresh_jax._app.analysis.request import Request
from predthresh_jax._app.data.words import listing, quote
from predthresh_jax._app.scores import doubts
from predthresh_jax._app.scores.curve import RiskCurve
from predthresh_jax._app.scores.cuts import Cuts
from predthresh_jax._app.scores.tally import Tally
from predthresh_jax._app.scores.welfare import worst_case_of_cut
from predthresh_jax._devices.settings import Settings
from predthresh_jax._predictors.isotonic import Isotonic
from predthresh_jax._problem.spec import Spec
from predthresh_jax._problem.welfare import payoffs_of
from predthresh_jax._results.results import Regret


def with_own_break_evens(counts: Counts, spec: Spec) -> Counts:
    """Fill in which cells the score treats, and which straddle break-even, where each cell has its own break-even."""
    if counts.score is None:
        return counts
    return replace(counts, score=at_break_evens(counts.score, counts.factors[-1], spec.default_thresholds))


def _cells_of_values(counts: Counts, cuts: Cuts) -> np.ndarray:
    """The index of the cell that holds each distinct value of the score."""
    return np.searchsorted(np.asarray(counts.factors[0].edges), cuts.tally.values, "right")


def treated_cells(counts: Counts, cuts: Cuts) -> np.ndarray:
    return np.bincount(_cells_of_values(counts, cuts), cuts.treats(cuts.tally.values)) > 0


def risks_of_cells(counts: Counts, cuts: Cuts) -> np.ndarray:
    """Estimate each cell's risk by isotonic regression along the score. No cell may be empty."""
    cells = np.arange(len(counts.n), dtype=float)
    return RiskCurve.fitted(Tally(cells, counts.n, counts.events), cuts.rises).at(cells)


def row_of_cut(counts: Counts, cuts: Cuts, spec: Spec, settings: Settings) -> Regret:
    """The maximum regret of cutting the score where it gains most, as a row for the comparison of rules.

    The result's predictor is `Isotonic()`, which treats the same cells as the cut does, unless a capacity limits it.
    """
    welfare = payoffs_of(spec.stakes.slope[0], spec.stakes.intercept[0, 0])
    found = worst_case_of_cut(cuts, _cells_of_values(counts, cuts), welfare, states_of(spec), settings)
    is_fitted = counts.score is not None and counts.score.formula is not None
    return replace(found, predictor=Isotonic(), upper_is_approximate=is_fitted)


def _for_mixed_cells(name: str, request: Request) -> str:
    """Advice on how to split cells of the score `name` that hold risks on both sides of break-even."""
    advice = f"Give {quote(name)} more edges with --bin"
    if request.break_even is None or request.assumed.any_missing:  # the welfare or the missing outcomes need cells
        return f"{advice}."
    return f"{advice}, or leave out {' and '.join(request.options_for_cells)} to get its best cut."


def score_warnings(counts: Counts, request: Request) -> list[str]:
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
                + _for_mixed_cells(score.name, request)
            )
        return warnings
    cutting = request.counting.cutting
    if cutting and cutting.rises is None and not score.cuts.rises:
        warnings.append(doubts.on_a_fall(score.name, f"--decreasing {shlex.quote(score.name)}"))
    if not score.formula:
        warnings += doubts.on_a_gap(score.tally, [score.cuts.threshold])
    return warnings + doubts.on_the_order(score.tally, score.cuts.rises)
