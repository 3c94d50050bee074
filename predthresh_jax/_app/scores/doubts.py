"""Warnings that a score may not be what its cut takes it for."""

from collections.abc import Iterable

import numpy as np

from predthresh_jax._app.scores.tally import Tally
from predthresh_jax._common.text import number, percent

_CLEAR_TREND = 3.0  # standard errors
_SOME_TREND = 1.645  # standard errors, for a one-sided test at 5%
_GROUPS = 10  # of the people, whose risks are compared
_CLEAR_FALL = 3.3  # standard errors. The largest of all the pairs of groups passes this in under 2% of samples.
_BULK = (0.05, 0.95)  # quantiles of the scores, between which most people are
_PART_OF_BULK = 0.2  # a wide gap takes up more than this of that range
_WIDE_GAP = 3  # and is more than this many times the median gap
_FEWEST_EVENTS = 10  # and as many without: fewer can be separated by chance
_PERFECT_AUC = 0.995
_HIGH_AUC = 0.95
_TOO_RIGHT = 4.0  # standard errors by which the outcomes are nearer the scores than the scores themselves expect


def _reversal(tally: Tally, rises: bool) -> str | None:
    """The clearest case of a group that should be safer than another and is riskier."""
    groups = tally.groups(_GROUPS)
    grouped = tally.grouped(groups)
    people = grouped.people
    events = grouped.events
    risks = events / people
    pooled = (events[:, None] + events) / (people[:, None] + people)
    by_column = tally.hefts_of(grouped.by_outcome, grouped.all_squares).at(pooled) / people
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
    """Whether risk is taken to rise with the score, when no one has said. It is, unless it clearly falls."""
    return bool(tally.trend > -_CLEAR_TREND)


def on_a_fall(name: str, remedy: str) -> str:
    return (
        f"Risk clearly falls as {name} rises, so low scores are taken as the risky ones. Check that the event is the "
        f"one meant. The guarantee assumes that the direction was known: say so with {remedy}."
    )


def on_the_order(tally: Tally, rises: bool) -> list[str]:
    """`rises` is the direction that the cut assumes."""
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
    """Whether the squared error of predicted risks is far below what they imply (Spiegelhalter, 1986)."""
    risks = tally.values
    excess = (tally.events - tally.people * risks) @ (1 - 2 * risks)
    heft = tally.hefts_of(tally.by_outcome, tally.all_squares).at(risks)
    variance = tally.people @ (heft * (1 - 2 * risks) ** 2 * risks * (1 - risks))
    return bool(excess < -_TOO_RIGHT * np.sqrt(variance))


def on_fitting(tally: Tally) -> list[str]:
    """A score that has seen the outcomes separates them too well. A mild case does not show."""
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
