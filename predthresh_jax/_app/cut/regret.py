"""The maximum regret of treating by the isotonic fit, against knowing each score's risk: simulated, and bounded."""

from typing import NamedTuple

import numpy as np

from predthresh_jax._app.cut.cohort import Cohort
from predthresh_jax._app.cut.deciding import cuts_of
from predthresh_jax._app.scores.bounds import bound_for_cases_and_controls, bound_of_cut
from predthresh_jax._app.scores.sampling import Sampling
from predthresh_jax._app.scores.worst_case import Design, worst_case

_DRAWS = 4096


class Loss(NamedTuple):
    """A rule's maximum regret: the worst case found by simulation, and an upper bound, each with a status label."""

    value: float  # the regret in the worst case found
    std_error: float
    upper: float | None  # None if there is no bound
    status: str  # the label of `value`
    upper_status: str | None


def _is_by_cases_and_controls(sampling: Sampling) -> bool:
    return sampling.prevalence is not None and not sampling.columns


def _bound(cohort: Cohort, rises: bool, capacity: float, sampling: Sampling) -> float | None:
    """An upper bound on the expected regret, summed over groups with the same gains from B, or None.

    Each group gets the best cut for its break-even, and loses no more than everyone would by that cut. There is no
    bound if the groups are too many, share a capacity, or include one for which B is better only at low risks.
    """
    if cohort.kinds is None or (capacity < 1 and not cohort.is_alike):
        return None
    bound_of = bound_for_cases_and_controls if _is_by_cases_and_controls(sampling) else bound_of_cut
    total = 0.0
    for line in cohort.lines_of_kinds:
        if line.depends_on_risk:
            total += float(line.stakes) * bound_of(cuts_of(cohort, rises, float(line.break_evens), capacity))
    return total


def _worst(cohort: Cohort, rises: bool, capacity: float, sampling: Sampling, seed: int) -> tuple[float, float]:
    """The greatest regret of treating by the isotonic fit that a simulated search finds, and its standard error."""
    if cohort.is_alike:
        line = cohort.lines.take(0)
        cuts = cuts_of(cohort, rises, float(line.break_evens), capacity)
        design = Design.of_cut(cuts, np.zeros(len(cohort.tally.values), int))
        design = design._replace(stakes=line.stakes * design.stakes)
    else:
        counted = cohort.lines.stakes > 0 if capacity < 1 else cohort.lines.depends_on_risk
        lines = cohort.lines.take(counted)
        own = (lines.stakes, lines.break_evens)
        design = Design.of_people(cohort.tally, rises, cohort.places[counted], cohort.weights[counted], own)
        design = design._replace(capacity=capacity)
    worst = worst_case(design._replace(prevalence=sampling.prevalence), _DRAWS, seed)
    return worst.value, worst.std_error


def loss_of(cohort: Cohort, rises: bool, capacity: float, sampling: Sampling, is_rough: bool, seed: int) -> Loss:
    value, std_error = _worst(cohort, rises, capacity, sampling, seed)
    is_exact_design = cohort.tally.squares is None and cohort.kinds is not None and (capacity == 1 or cohort.is_alike)
    status = "simulated lower bound" if is_exact_design and not is_rough else "simulated, approximate"
    upper = _bound(cohort, rises, capacity, sampling)
    if upper is None:
        return Loss(value, std_error, None, status, None)
    is_proven = not is_rough and (sampling.prevalence is None or _is_by_cases_and_controls(sampling))
    return Loss(value, std_error, max(upper, value), status, "proven" if is_proven else "approximate")
