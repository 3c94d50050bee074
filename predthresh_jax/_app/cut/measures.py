"""How a fixed rule performs in the data, with 95% intervals: its gain, its net benefit and its accuracy."""

from typing import NamedTuple

import numpy as np

from predthresh_jax._app.cut.cohort import Cohort
from predthresh_jax._app.cut.deciding import Choice
from predthresh_jax._app.cut.stakes import Lines
from predthresh_jax._app.scores.tally import ONE_SIDE, Tally

_NORMAL_QUANTILE = 1.959964  # the 97.5% quantile of the standard normal


class Performance(NamedTuple):
    """A rule's share treated, gain and accuracy in the weighted data. A proportion with no denominator is NaN."""

    treated: float
    gain: float  # the mean for each person, over A for all
    std_error: float  # the gain's standard error, valid if the rule was not chosen on these data
    sensitivity: float
    specificity: float
    positive_predictive_value: float
    negative_predictive_value: float


class Estimate(NamedTuple):
    """A point estimate and its 95% confidence interval. All are NaN for a proportion with no denominator."""

    value: float
    low: float
    high: float


_UNDEFINED = Estimate(np.nan, np.nan, np.nan)


class Measures(NamedTuple):
    """A rule's performance in the data, and its estimates with confidence intervals."""

    performance: Performance
    estimates: dict[str, Estimate]  # the gain, the net benefit and the four measures of accuracy, by name


def _mean_gain(cohort: Cohort, treats: np.ndarray, lines: Lines, has_fixed_prevalence: bool) -> tuple[Estimate, float]:
    """The mean gain from giving B to the entries in `treats`, as (estimate with 95% interval, standard error).

    With few events the normal interval is too short. So each end allows for one more treated person, of a size-biased
    weight, as in Fay and Feuer (1997). `has_fixed_prevalence` means a case-control sample.
    """
    total = cohort.weights.sum()
    gains = np.where(cohort.has_event, lines.with_event, lines.without_event) * treats
    mean = float(cohort.shares @ gains)
    squares = cohort.shares * cohort.hefts
    centres: np.ndarray | float = mean
    if has_fixed_prevalence:  # the numbers of cases and of controls add no noise
        centres = np.array([np.average(gains, weights=cohort.shares * (cohort.has_event == y)) for y in (0, 1)])
        centres = centres[1 * cohort.has_event]
    variance = squares @ (gains - centres) ** 2 / total

    may_be_treated = cohort.shares * treats if treats.any() else cohort.shares
    one_person = 0.0
    for outcome, at_stake in enumerate(map(np.abs, lines)):
        alike = cohort.has_event == outcome
        weight = squares @ alike / (cohort.shares @ alike) if alike.any() else squares.sum()
        if (expected := (may_be_treated * at_stake).sum()) > 0:
            one_person = max(one_person, weight * (may_be_treated * at_stake**2).sum() / expected / total)
    margin = float(one_person + _NORMAL_QUANTILE * np.sqrt(variance + one_person**2))
    return Estimate(mean, mean - margin, mean + margin), float(np.sqrt(variance))


def _agreement(people: np.ndarray, squares: np.ndarray, is_plain: bool) -> list[Estimate]:
    """The share of each row of a 2 × 2 table that is on the diagonal, with a Clopper-Pearson interval.

    `people` and `squares` are sums of weights and of squared weights. `is_plain` means that the sample is unweighted.
    """
    has_people = people.sum(1) > 0
    people, squares = people[has_people], squares[has_people]
    tally = Tally(np.flatnonzero(has_people), people.sum(1), people[:, 1], None if is_plain else squares.T)
    found = [_UNDEFINED, _UNDEFINED]
    limits = tally.risk_limits(people.T, squares.T, ONE_SIDE)
    for row, share, low, high in zip(tally.values, tally.events / tally.people, *limits, strict=True):
        found[row] = Estimate(*map(float, (share, low, high) if row else (1 - share, 1 - high, 1 - low)))
    return found


def measures_of(cohort: Cohort, rule: Choice, break_even: float | None, has_fixed_prevalence: bool) -> Measures:
    """A fixed rule's gain, net benefit and accuracy in the cohort. Net benefit is NaN without a common `break_even`."""
    treats = rule(cohort)
    treated = cohort.everyone.shares @ (rule(cohort.census) if cohort.census else treats)
    gain, std_error = _mean_gain(cohort, treats, cohort.lines, has_fixed_prevalence)
    net_benefit = _UNDEFINED
    if break_even is not None:
        net_benefit, _ = _mean_gain(cohort, treats, Lines(-break_even / (1 - break_even), 1.0), has_fixed_prevalence)

    cells = 2 * treats + cohort.has_event
    people, squares = (np.bincount(cells, cohort.weights * each, 4).reshape(2, 2) for each in (1, cohort.hefts))
    is_plain = cohort.tally.squares is None
    negative, positive = _agreement(people, squares, is_plain)
    specificity, sensitivity = _agreement(people.T, squares.T, is_plain)
    accuracy = {
        "sensitivity": sensitivity,
        "specificity": specificity,
        "positive_predictive_value": positive,
        "negative_predictive_value": negative,
    }
    performance = Performance(float(treated), gain.value, std_error, *(each.value for each in accuracy.values()))
    return Measures(performance, {"gain": gain, "net_benefit": net_benefit, **accuracy})
