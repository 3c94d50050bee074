"""Whom a fitted risk curve treats, and the best that one cut for all can do."""

import numpy as np

from predthresh_jax._app.cut.cohort import Cohort
from predthresh_jax._app.cut.rule import Bar
from predthresh_jax._app.scores.curve import RiskCurve
from predthresh_jax._app.scores.cuts import Cuts

_TIE = 1e-10  # of the people, and of all that is at stake


def cuts_of(cohort: Cohort, rises: bool, break_even: float = 0.5, capacity: float = 1.0) -> Cuts:
    return Cuts(cohort.tally, break_even, rises, capacity)


def by_cut(cohort: Cohort, rises: bool, by_entry: np.ndarray) -> np.ndarray:
    """`[cuts]`: the sum over those whom each cut treats."""
    by_value = np.bincount(cohort.places, by_entry, len(cohort.tally.values))
    return np.append(0, (by_value[::-1] if rises else by_value).cumsum())


def best_threshold(cohort: Cohort, rises: bool, room: float, among: np.ndarray | bool = True) -> float:
    """The cut with the greatest gain in the data that treats at most this share. Of equals, the narrowest."""
    shares = cohort.shares * among
    gains = by_cut(cohort, rises, shares * cohort.gains)[by_cut(cohort, rises, shares) <= room + _TIE]
    best = (gains >= gains.max() - _TIE * np.abs(cohort.lines.stakes).mean()).argmax()
    return cuts_of(cohort, rises).edge(int(best))


def bar_for(cohort: Cohort, curve: RiskCurve, rises: bool, capacity: float) -> Bar:
    """A capacity goes to those who gain most. Among the last to get some of it, the score decides."""
    risks = curve.at(cohort.scores)
    free = Bar.without_capacity(rises)
    would_gain = free.side_of(cohort.lines, risks) > 0
    if cohort.shares @ would_gain <= capacity + _TIE:
        return free
    gains = cohort.lines.at(risks)[would_gain]
    order = np.argsort(-gains, kind="stable")
    first_left_out = np.searchsorted(cohort.shares[would_gain][order].cumsum(), capacity + _TIE, "right")
    bar = free._replace(gain=float(gains[order[first_left_out]]))
    side = bar.side_of(cohort.lines, risks)
    return bar._replace(threshold=best_threshold(cohort, rises, capacity - cohort.shares @ (side > 0), side == 0))
