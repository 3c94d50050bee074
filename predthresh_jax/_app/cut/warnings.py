"""Checks of whether the data contradict what the rule or its regret bound assumes."""

import numpy as np

from predthresh_jax._app.cut.cohort import Cohort, dependence
from predthresh_jax._app.cut.stakes import GivenStakes
from predthresh_jax._app.data.words import fold, listing
from predthresh_jax._app.scores.sampling import Sampling, WeighedRows

_CLEAR_DEPENDENCE = 3.5  # the critical z for a warning. The largest of four tests passes it in 1 of 500 samples.
_SOME_DEPENDENCE = 2.5  # the z for weights that depend on outcomes, above which the bound is not called proven


def on_the_stakes(cohort: Cohort, stakes: GivenStakes, fit: list[str]) -> list[str]:
    """Warnings if risk depends on people's payoffs given their score, or if B is better for some only at low risks."""
    if cohort.is_alike:
        return []
    warnings = []
    lines = cohort.lines
    people = (cohort.places, cohort.has_event, cohort.weights, cohort.hefts)
    traits = (np.nan_to_num(lines.break_evens), lines.stakes)
    if max(dependence(*people, trait) for trait in traits) > _CLEAR_DEPENDENCE:
        lacking = [name for name in stakes.columns if fold(name) not in map(fold, fit)]
        remedy = "Give the score and those columns to --fit."
        if fit:
            remedy = "Add those columns to --fit." if lacking else "Fit them nonlinearly, with --bin or --category."
        warnings.append(
            f"Among people with one score, the risk differs with {listing(stakes.columns)}. The rule takes it to be "
            f"the same, so it treats some people wrongly, and no figure here counts that. {remedy}"
        )
    if lines.is_reversed.any():
        warnings.append(
            f"For {cohort.shares @ lines.is_reversed:.1%} of the people, B is better without the event and A with it, "
            "so they get B at low risks. Check the signs of their payoffs."
        )
    return warnings


def is_beyond_proof(sample: WeighedRows, sampling: Sampling, scores: np.ndarray) -> bool:
    """Whether the regret bound's proof fails: there is censoring, repeated people, or outcome-dependent weights."""
    has_repeats = sample.persons is not None and np.bincount(sample.persons).max() > 1
    if sample.censored or has_repeats:
        return True
    if sampling.weights is None:
        return False
    outcomes, rows = np.nonzero(sample.counts)
    people = (scores[rows], outcomes == 1, sample.counts[outcomes, rows], 1.0)
    return dependence(*people, sample.weights[outcomes, rows]) > _SOME_DEPENDENCE
