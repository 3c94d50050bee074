"""What dropping rows with missing values assumes, and what a rule can lose if that is false."""

import numpy as np

from predthresh_jax._app.analysis.counting.counts import Counts
from predthresh_jax._app.data.missing import on_censoring
from predthresh_jax._app.data.words import listing, plural
from predthresh_jax._common.text import number
from predthresh_jax._predictors.averages import Cell
from predthresh_jax._problem.spec import Spec
from predthresh_jax._problem.welfare import largest_errors
from predthresh_jax._results.results import Regret
from predthresh_jax.kernels._shapes import Mismatch, population_range


def limit_regret(spec: Spec, thresholds: np.ndarray, missing: np.ndarray) -> float:
    """The maximum regret of cell frequencies with unlimited data, if people with no outcome may have any risk.

    `missing[cells]` is the fraction m of such people. A cell whose observed risk is q has a true risk from (1 − m) q to
    (1 − m) q + m. It gets A for q up to its threshold t, so at true risks up to (1 − m) t + m, and B for q above t, so
    at true risks down to (1 − m) t. Each cell takes the worse error that its bounds allow. That is the supremum if no
    assumption links the cells and each has m < 1, and otherwise an upper bound.
    """
    region = spec.convex_set("analyze")
    at_threshold = thresholds.clip(0, 1)
    least, most = population_range(Mismatch(missing, shift=0 * missing), at_threshold, at_threshold)
    highest_with_a = np.minimum(most, region.upper)
    lowest_with_b = np.maximum(least, region.lower)
    by_a, by_b = largest_errors(spec.stakes, lowest_with_b, highest_with_a)
    can_get_a = (thresholds >= 0) & (highest_with_a >= region.lower)
    can_get_b = (thresholds < 0) | ((thresholds < 1) & ((least < region.upper) | (missing == 1)))
    return float(spec.shares @ np.maximum(by_a * can_get_a, by_b * can_get_b).clip(0))


def missing_warnings(counts: Counts, spec: Spec, rule: Regret, has_capacity: bool = False) -> list[str]:
    missing = counts.missing
    sentences = []
    censoring = on_censoring(bool(counts.score and counts.score.formula), has_capacity)
    if lost := int(missing.outcomes.sum()):
        sentences.append(
            f"The outcome is missing for {_part(lost, counts)}. Dropping them assumes that outcomes are missing at "
            f"random: that in each cell, these people have the same risk as the rest. {_otherwise(counts, spec, rule)} "
            f"{censoring}"
        )
    if missing.outside_cells:
        sentences.append(
            f"The outcome is missing for everyone in some categories ({_people(missing.outside_cells)}), which "
            "therefore have no cell. Neither the rule nor any regret shown covers them."
        )
    if missing.unplaced:
        sentences.append(
            f"A value of {listing(missing.unplaced_columns)} is missing for {_people(missing.unplaced)}, whose "
            "cell is therefore unknown. Dropping them assumes that they are missing at random: that each has the "
            "same risk as the rest of their cell. If not, the results hold only for people whose values are recorded."
        )
    if missing.has_unplaced_outcomes:
        sentences[-1] += f" {censoring}"
    if missing.uncounted_rows:
        sentences.append(
            f"The number of people is missing in {plural(missing.uncounted_rows, 'row')}. Dropping such a row "
            "assumes that its people are missing at random. If it holds only a cell's events, or only its other "
            "people, that cell's estimated risk is wrong by an unknown amount."
        )
    return sentences


def _people(count: int) -> str:
    return "1 person" if count == 1 else f"{count:,} people"


def _part(lost: int, counts: Counts) -> str:
    everyone = lost + int(counts.n.sum())
    return f"{lost:,} of {_people(everyone)} ({number(100 * lost / everyone)}%)"


def _otherwise(counts: Counts, spec: Spec, rule: Regret) -> str:
    """Sentences on what the recommended rule can lose if the outcomes are not missing at random."""
    lost = counts.missing.outcomes
    fractions = np.where(counts.n > 0, lost / np.maximum(lost + counts.n, 1), 1.0)
    exact = spec.convex_set("analyze").is_box and not spec.shares[counts.n == 0].any()
    kind = f"{'the exact worst case' if exact else 'an upper bound on the worst case'} over the missing people's risks"
    at_break_even = number(limit_regret(spec, spec.default_thresholds, fractions))
    general = f"each cell's own frequency with break-even thresholds can lose up to {at_break_even}"
    if np.isinf(rule.thresholds).all():
        return (
            "The recommended rule uses no outcomes, so its maximum regret stands either way. But if they are not "
            f"missing at random, {general} even with unlimited data ({kind})."
        )
    if not isinstance(rule.predictor, Cell):
        return (
            f"If not, {general} even with unlimited data ({kind}). The recommended model is fitted to the same "
            "outcomes, and may lose more or less than that."
        )
    own = number(limit_regret(spec, rule.thresholds, fractions))
    comparison = "" if own == at_break_even else f" With break-even thresholds it is {at_break_even}."
    return f"If not, the recommended rule can lose up to {own} even with unlimited data ({kind}).{comparison}"
