"""Whom a fitted risk curve treats, and the best that one cut for all can do."""

from collections.abc import Callable

import numpy as np

from predthresh_jax._app.cut.cohort import Cohort
from predthresh_jax._app.cut.rule import Bar
from predthresh_jax._app.scores.curve import RiskCurve
from predthresh_jax._app.scores.cuts import Cuts, places_among

_TIE = 1e-10  # of the people, and of all that is at stake
_MOST_BREAK_EVENS = 100  # that a curve follows in the gaps of the data, where each person has their own

Choice = Callable[[Cohort], np.ndarray]  # a mask of the entries of any cohort, such as those whom a rule treats


def cuts_of(cohort: Cohort, rises: bool, break_even: float = 0.5, capacity: float = 1.0) -> Cuts:
    return Cuts(cohort.tally, break_even, rises, capacity, cohort.census.tally if cohort.census else None)


def _by_cut(cohort: Cohort, rises: bool, places: np.ndarray, by_entry: np.ndarray) -> np.ndarray:
    """`[cuts]`: the sum over the entries that each cut treats, from their `places` among the tally's values."""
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
    """The cut with the greatest gain in the data that treats at most this share. Of equals, the narrowest."""
    gains = gains_by_cut(cohort, rises, among)[shares_by_cut(cohort, rises, among) <= room + _TIE]
    best = (gains >= gains.max() - _TIE * np.abs(cohort.lines.stakes).mean()).argmax()
    return cuts_of(cohort, rises).edge(int(best))


def _would_gain(everyone: Cohort, curve: RiskCurve, rises: bool) -> np.ndarray:
    return Bar.without_capacity(rises).side_of(everyone.lines, curve.at(everyone.scores)) > 0


def _break_evens_to_follow(cohort: Cohort) -> np.ndarray:
    """Where stakes come from columns, new people may have break-evens that the data lack, so each percent is one."""
    own = np.atleast_1d(cohort.lines.break_evens)[np.atleast_1d(cohort.lines.depends_on_risk)]
    if cohort.rows is None:
        return own
    own = np.unique(own)
    return np.union1d(own[:: len(own) // _MOST_BREAK_EVENS + 1], np.arange(1, 100) / 100)


def curve_for(cohort: Cohort, rises: bool, capacity: float, is_fitted_risk: bool) -> RiskCurve:
    """The isotonic fit. In the gaps of the data a fitted risk is believed, unless the capacity leaves no room."""
    curve = RiskCurve.fitted(cohort.tally, rises, cohort.everyone.tally)
    if not is_fitted_risk:
        return curve
    following = curve.following_the_score(cohort.tally, _break_evens_to_follow(cohort))
    fits = capacity == 1 or cohort.everyone.shares @ _would_gain(cohort.everyone, following, rises) <= capacity + _TIE
    return following if fits else curve


def bar_for(cohort: Cohort, curve: RiskCurve, rises: bool, capacity: float) -> Bar:
    """A capacity goes to those who gain most. Among the last to get some of it, the score decides."""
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
