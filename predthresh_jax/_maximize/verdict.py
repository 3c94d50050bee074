"""Turn the worst case that nature found into the numbers and notes that are reported."""

import numpy as np

from predthresh_jax._maximize.nature import Nature
from predthresh_jax._maximize.unknown_welfare import with_welfare_free
from predthresh_jax._maximize.worst_case import WorstCase

_REFUTING_ERRORS = 6  # standard errors by which a simulated value must pass a bound to refute it
_REFUTED = "A state refuted the solver's bound, so only a trivial one is given."
_CUT_SHORT = "Time ran out while the worst case was sought, so the bounds may be further apart than they need be."
_HARDLY_RUN = (
    "The search has hardly run: it tried only {:,} states, so the true maximum may be many times this value, which is "
    "no sign that the rule is safe."
)


def verdict_on(nature: Nature, thresholds: np.ndarray, found: WorstCase | None = None) -> WorstCase:
    """The worst case to report for these thresholds, with regret evaluated afresh, its proof status and its notes.

    Nature runs its full search, unless the caller passes a worst case that was already `found`.
    """
    found = found or nature.judge(thresholds)
    evaluator = nature.evaluator
    state = found.states[:1]
    if nature.over == "set":
        evaluator, state = with_welfare_free(evaluator, thresholds, state)
    worst = evaluator.evaluate(state, thresholds, nature.budget.with_grace())
    if found.unconverged:
        worst = worst._replace(report=worst.report._replace(unconverged=found.unconverged))
    if np.isinf(found.upper):
        return found.evaluated(worst)

    if worst.value > found.upper + evaluator.rounding + _REFUTING_ERRORS * worst.std_error:
        found = found._replace(upper=evaluator.spec.most_regret(thresholds)).noting(_REFUTED)
    found = found.evaluated(worst)
    is_exact = not (evaluator.simulates or found.upper_is_simulated or evaluator.blurred_thresholds(thresholds).size)
    found = found._replace(proven=is_exact and found.gap <= nature.tolerance)
    if found.hardly_searched:
        found = found.noting(nature.budget.note(_HARDLY_RUN.format(found.search.states)))
    if found.was_cut_short and not found.proven:
        found = found.noting(nature.budget.note(_CUT_SHORT, may_vary=True))
    if worst.report.was_cut_short:
        found = found.noting(nature.budget.note(f"Time allowed only {worst.report.draws:,} fresh draws."))
    return found
