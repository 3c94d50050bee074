"""Turn nature's answer into the numbers that are reported."""

from typing import NamedTuple

import numpy as np

from predthresh_jax._devices import clock
from predthresh_jax._evaluate.evaluator import Evaluation
from predthresh_jax._maximize.bracket import Restarts
from predthresh_jax._maximize.nature import Nature
from predthresh_jax._maximize.unknown_welfare import refine_welfare

_LEAST_PART = 0.1  # of the time limit, which fresh draws get even when none is left
_REFUTING_ERRORS = 6  # standard errors by which a simulated value must pass a bound to refute it


class Verdict(NamedTuple):
    worst: Evaluation
    upper: float | None = None
    proven: bool = False
    notes: tuple[str, ...] = ()
    restarts: Restarts = Restarts()


def verdict_on(nature: Nature, thresholds: np.ndarray) -> Verdict:
    found = nature.worst_case(thresholds)
    evaluator, state = nature.evaluator, found.states[0]
    if (
        nature.over == "set"
        and nature.spec.is_plain
        and not nature.spec.welfare_known
        and np.isfinite(thresholds).any()
    ):
        evaluator, state = refine_welfare(evaluator, thresholds, state)
    worst = evaluator.evaluate(state, thresholds, clock.now() + max(nature.seconds_left, _LEAST_PART * nature.seconds))
    if found.unconverged:
        worst = worst._replace(report=worst.report._replace(unconverged=found.unconverged))
    if found.upper is None:
        return Verdict(worst)
    upper, notes = found.upper, list[str]()
    if worst.value > upper + evaluator.rounding + _REFUTING_ERRORS * worst.std_error:
        upper = nature.spec.most_regret(thresholds)
        notes.append("A state refuted the solver's bound, so only a trivial one is given.")
    upper = max(upper, round(worst.value, 15))
    is_exact = not evaluator.simulates and not evaluator.blurred_thresholds(thresholds).size
    return Verdict(worst, upper, is_exact and upper - worst.value <= nature.tolerance, tuple(notes), found.restarts)
