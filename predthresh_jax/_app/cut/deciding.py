"""Choose the rule: the fitted risk curve, the least gain that earns B under a capacity, and the best single cut."""

from collections.abc import Callable

import numpy as np

from predthresh_jax._app.cut.cohort import Cohort
from predthresh_jax._app.cut.rule import Bar
from predthresh_jax._app.scores.curve import RiskCurve
from predthresh_jax._app.scores.cuts import Cuts, places_among

_TIE = 1e-10  # the tolerance for shares of the people, and for gains relative to the mean stake
_MOST_BREAK_EVENS = 100  # the limit on the data's break-evens at which a curve is adjusted between observed scores

Choice = Callable[[Cohort], np.ndarray]  # picks entries of any cohort by a mask, such as those whom a rule treats


def cuts_of(cohort: Cohort, rises: bool, break_even: float = 0.5, capacity: float = 1.0) -> Cuts:
    return Cuts(cohort.tally, break_even, rises, capacity, cohort.census.tally if cohort.census else None)


def _by_cut(cohort: Cohort, rises: bool, places: np.ndarray, by_entry: np.ndarray) -> np.ndarray:
    """`[cuts]`: the sum of `by_entry` over the entries that each cut treats. `places` indexes their scores."""
    by_value = np.bincount(places, by_entry, len(cohort.tally.values))
    return np.append(0, (by_value[::-1] if rises else by_value).cumsum())


def gains_by_cut(cohort: Cohort, rises: bool, among: Choice | None = None) -> np.ndarray:
    return _by_cut(cohort, rises, cohort.places, cohort.shares * cohort.gains * (among(cohort) if among else 1))


def shares_by_cut(cohort: Cohort, rises: bool, among: Choice | None = None) -> np.ndarray:
    everyone = cohort.everyone
    places = cohort.places
    if cohort.census:
        places = places_among(cohort.tally.values, everyone.tally.values)[everyone.places]
    return _by_cut(cohort, rises, places, everyone.shares * (among(everyone) if among else 1))


def best_threshold(cohort: Cohort, rises: bool, room: float, among: Choice | None = None) -> float:
    """The score threshold with the greatest gain in the data, among those that treat at most the share `room`.

    Ties go to the one that treats fewest. With `among`, only the entries that it picks can be treated.
    """
    gains = gains_by_cut(cohort, rises, among)[shares_by_cut(cohort, rises, among) <= room + _TIE]
    best = (gains >= gains.max() - _TIE * np.abs(cohort.lines.stakes).mean()).argmax()
    return cuts_of(cohort, rises).edge(int(best))


def _would_gain(everyone: Cohort, curve: RiskCurve, rises: bool) -> np.ndarray:
    return Bar.without_capacity(rises).side_of(everyone.lines, curve.at(everyone.scores)) > 0


def _break_evens_to_follow(cohort: Cohort) -> np.ndarray:
    """The break-evens at which to align a risk curve with the predicted risk, in the gaps between observed scores.

    Where stakes come from columns, new people may have break-evens that the data lack, so every whole percent is added.
    """
    own = np.atleast_1d(cohort.lines.break_evens)[np.atleast_1d(cohort.lines.depends_on_risk)]
    if cohort.rows is None:
        return own
    own = np.unique(own)
    return np.union1d(own[:: len(own) // _MOST_BREAK_EVENS + 1], np.arange(1, 100) / 100)


def curve_for(cohort: Cohort, rises: bool, capacity: float, is_fitted_risk: bool) -> RiskCurve:
    """The isotonic regression of the outcomes on the score.

    If `is_fitted_risk`, the curve follows the score itself between observed scores, unless that breaks the capacity.
    """
    curve = RiskCurve.fitted(cohort.tally, rises, cohort.everyone.tally)
    if not is_fitted_risk:
        return curve
    following = curve.following_the_score(cohort.tally, _break_evens_to_follow(cohort))
    fits = capacity == 1 or cohort.everyone.shares @ _would_gain(cohort.everyone, following, rises) <= capacity + _TIE
    return following if fits else curve


def bar_for(cohort: Cohort, curve: RiskCurve, rises: bool, capacity: float) -> Bar:
    """The least expected gain for which a person gets B, so that the capacity goes to those who gain most.

    Among people whose gain is exactly that, a threshold on the score decides.
    """
    everyone = cohort.everyone
    free = Bar.without_capacity(rises)
    would_gain = _would_gain(everyone, curve, rises)
    if everyone.shares @ would_gain <= capacity + _TIE:
        return free
    gains = everyone.lines.at(curve.at(everyone.scores))[would_gain]
    order = np.argsort(-gains, kind="stable")
    first_left_out = np.searchsorted(everyone.shares[would_gain][order].cumsum(), capacity + _TIE, "right")
    bar = free._replace(gain=float(gains[order[first_left_out]]))

    def side(people: Cohort) -> np.ndarray:
        return bar.side_of(people.lines, curve.at(people.scores))

    room = capacity - everyone.shares @ (side(everyone) > 0)
    return bar._replace(threshold=best_threshold(cohort, rises, room, lambda people: side(people) == 0))
