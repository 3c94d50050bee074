"""Turn nature's answer into the numbers that are reported."""

from typing import NamedTuple

import numpy as np

from predthresh_jax._evaluate.evaluator import Evaluation, Evaluator
from predthresh_jax._maximize.bracket import Restarts
from predthresh_jax._maximize.nature import Nature, WorstCase
from predthresh_jax._maximize.unknown_welfare import with_welfare_free

_REFUTING_ERRORS = 6  # standard errors by which a simulated value must pass a bound to refute it
_CUT_SHORT = (
    "Time ran out while the worst case was sought, so the bounds may be further apart than they need be, and another "
    "run may give others."
)


class Verdict(NamedTuple):
    worst: Evaluation
    upper: float | None = None
    proven: bool = False
    notes: tuple[str, ...] = ()
    restarts: Restarts = Restarts()
    upper_is_simulated: bool = False


def checked_bound(
    evaluator: Evaluator, thresholds: np.ndarray, upper: float, worst: Evaluation
) -> tuple[float, tuple[str, ...]]:
    """The bound to report beside the worst case found, and a note if that refutes the one given."""
    value = round(worst.value, 15)
    if value <= upper + evaluator.rounding + _REFUTING_ERRORS * worst.std_error:
        return max(upper, value), ()
    note = "A state refuted the solver's bound, so only a trivial one is given."
    return max(evaluator.spec.most_regret(thresholds), value), (note,)


def verdict_on(nature: Nature, thresholds: np.ndarray, found: WorstCase | None = None) -> Verdict:
    """Nature judges the thresholds afresh, unless the caller makes do with what was `found` already."""
    found = found or nature.judge(thresholds)
    evaluator = nature.evaluator
    state = found.states[:1]
    if nature.over == "set":
        evaluator, state = with_welfare_free(evaluator, thresholds, state)
    worst = evaluator.evaluate(state, thresholds, nature.budget.with_grace())
    if found.unconverged:
        worst = worst._replace(report=worst.report._replace(unconverged=found.unconverged))
    if found.upper is None:
        return Verdict(worst)
    upper, notes = checked_bound(evaluator, thresholds, found.upper, worst)
    is_exact = not (evaluator.simulates or found.upper_is_simulated or evaluator.blurred_thresholds(thresholds).size)
    is_proven = is_exact and upper - worst.value <= nature.tolerance
    if found.was_cut_short and not is_proven:
        notes += (nature.budget.note(_CUT_SHORT),)
    if worst.report.was_cut_short:
        notes += (nature.budget.note(f"Time allowed only {worst.report.draws:,} fresh draws."),)
    return Verdict(worst, upper, is_proven, notes, found.restarts, found.upper_is_simulated)
