"""Warnings about a score: risk is not monotone in it, its cut is in a wide gap, or it was fitted to these outcomes."""

from collections.abc import Iterable

import numpy as np

from predthresh_jax._app.scores.tally import Tally
from predthresh_jax._common.text import number, percent

_CLEAR_TREND = 3.0  # the z statistic from which a trend of risk with the score is clear
_SOME_TREND = 1.645  # the critical z for any trend, in a one-sided test at 5%
_GROUPS = 10  # quantile groups of the score, whose risks are compared in pairs
_CLEAR_FALL = 3.3  # the critical z for a reversed pair. The largest of all the pairs passes it in under 2% of samples.
_BULK = (0.05, 0.95)  # quantiles of the scores, between which most people are
_PART_OF_BULK = 0.2  # a wide gap between scores takes up more than this share of the range between those quantiles
_WIDE_GAP = 3  # a wide gap is also more than this many times the median gap
_FEWEST_EVENTS = 10  # effective events, and non-events, needed to suspect overfitting: fewer can separate by chance
_PERFECT_AUC = 0.995  # an AUC that suggests by itself that the score has seen the outcomes
_HIGH_AUC = 0.95  # an AUC that suggests it if Spiegelhalter's test agrees
_TOO_RIGHT = 4.0  # the critical size of Spiegelhalter's z, for a Brier score below what calibrated risks would give


def _reversal(tally: Tally, rises: bool) -> str | None:
    """A clause on the two deciles of the score whose risks are most significantly out of order, or None if none are."""
    groups = tally.groups(_GROUPS)
    grouped = tally.grouped(groups)
    people = grouped.people
    events = grouped.events
    risks = events / people
    pooled = (events[:, None] + events) / (people[:, None] + people)
    by_column = tally.design_effects_of(grouped.by_outcome, grouped.all_squares).at(pooled) / people
    spread = by_column + by_column.T
    excess = (risks[:, None] - risks) * (1 if rises else -1) - spread / 2  # with a correction for continuity
    falls = np.triu(excess / np.sqrt(pooled * (1 - pooled) * spread).clip(1e-12))
    if falls.max() < _CLEAR_FALL:
        return None

    def described(group: int) -> str:
        score = number(float(np.median(tally.values[groups == group])))
        return f"{percent(round(float(risks[group]), 3))} near a score of {score}"

    low, high = map(described, divmod(int(falls.argmax()), len(falls)))
    return f"the observed risk is {low} but {high}, which is more than chance explains"


def rises_with(tally: Tally) -> bool:
    """Whether to assume that risk rises with the score, when the user has not said: true unless it clearly falls."""
    return bool(tally.trend > -_CLEAR_TREND)


def on_a_fall(name: str, remedy: str) -> str:
    """The warning that risk was found to fall with the score `name`. `remedy` is the option that declares this."""
    return (
        f"Risk clearly falls as {name} rises, so low scores are taken as the risky ones. Check that the event is the "
        f"one meant. The guarantee assumes that the direction was known: say so with {remedy}."
    )


def on_the_order(tally: Tally, rises: bool) -> list[str]:
    """A warning, if the data suggest that risk is unrelated to the score or not monotone in the direction assumed."""
    trend = tally.trend if rises else -tally.trend
    auc = f"{tally.auc if rises else 1 - tally.auc:.3f}"
    if trend < -_CLEAR_TREND:
        reason = f"risk {'falls' if rises else 'rises'} with it, which is the other way from that assumed (AUC {auc})"
    elif reversal := _reversal(tally, rises):
        reason = reversal
    elif trend < _SOME_TREND:
        reason = f"its AUC is {auc}, which these data cannot tell from the 0.5 of a score that means nothing"
    else:
        return []
    return [
        f"The score seems not to order the risks: {reason}. The guarantee against the best cut still holds, but "
        "another rule may do much better than any cut."
    ]


def on_a_gap(tally: Tally, thresholds: Iterable[float]) -> list[str]:
    """A warning if a threshold lies in a wide gap between two scores, where it is arbitrary for new people."""
    values = tally.values
    gaps = np.diff(values)
    places = np.searchsorted(values, list(thresholds)) - 1
    places = places[(places >= 0) & (places < len(gaps))]
    if not len(places):
        return []
    place = places[gaps[places].argmax()]
    low, high = values[place : place + 2]
    usual = np.median(np.delete(gaps, place)) if len(gaps) > 1 else 0
    least, greatest = values[np.searchsorted(tally.people.cumsum(), tally.people.sum() * np.array(_BULK))]
    are_next_points = high - low == 1 and (values % 1 == 0).all()
    if are_next_points or high - low <= max(_WIDE_GAP * usual, _PART_OF_BULK * (max(greatest, high) - min(least, low))):
        return []
    return [
        f"The cut lies in a wide gap: no one in these data has a score between {low:.6g} and {high:.6g}. It is at the "
        "top of that gap, but any place in it fits as well, so new people with such scores may be treated wrongly."
    ]


def _is_too_right(tally: Tally) -> bool:
    """Whether the scores' Brier score is far lower than calibrated risks would give, by Spiegelhalter's (1986) test."""
    risks = tally.values
    excess = (tally.events - tally.people * risks) @ (1 - 2 * risks)
    design_effect = tally.design_effects_of(tally.by_outcome, tally.all_squares).at(risks)
    variance = tally.people @ (design_effect * (1 - 2 * risks) ** 2 * risks * (1 - risks))
    return bool(excess < -_TOO_RIGHT * np.sqrt(variance))


def on_fitting(tally: Tally) -> list[str]:
    """A warning, if the score separates the outcomes so well that it seems fitted to them. A mild case is missed."""
    auc = max(tally.auc, 1 - tally.auc)
    if (
        not tally.by_outcome.any(1).all()
        or min(tally.by_outcome.sum(1) ** 2 / tally.all_squares.sum(1)) < _FEWEST_EVENTS
    ):
        return []
    if auc < _PERFECT_AUC and not (auc >= _HIGH_AUC and tally.holds_risks and _is_too_right(tally)):
        return []
    return [
        f"The score looks fitted to these very rows: it separates their outcomes almost perfectly (AUC {auc:.3f}). "
        "If it was, the rule may do far worse on new people, and no figure here holds. Use scores from a model that "
        "has not seen these outcomes, such as out-of-fold ones."
    ]
