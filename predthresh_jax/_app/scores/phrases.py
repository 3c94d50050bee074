"""The phrases and sentences about a cut that `cut` and `analyze --score` share."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context

import numpy as np

from predthresh_jax._app.data.words import tidy
from predthresh_jax._app.scores.cuts import Cuts
from predthresh_jax._common.text import number

_RANGE_DIGITS = 6


def score_name(is_fitted: bool) -> str:
    """The name for the score in printed sentences: "fitted risk" if this package fitted it, or else "score"."""
    return "fitted risk" if is_fitted else "score"


def confidence(is_exact: bool) -> str:
    """The confidence level of the ranges in words, with "about" if it is approximate."""
    return "95% confidence" if is_exact else "about 95% confidence"


def who_gets_b(threshold: float, rises: bool, score: str) -> str:
    """Whom a threshold treats, such as "from a score of 3" or "for no one". `score` is the score's name."""
    if np.isinf(threshold):
        return "for everyone" if (threshold < 0) == rises else "for no one"
    return f"{'from' if rises else 'below'} a {score} of {tidy(threshold)}"


def decision(a: str, b: str, threshold: float, rises: bool, score: str) -> str:
    """The sentence that states a cut, with `a` and `b` as the treatments' names."""
    otherwise = f", and otherwise {a}" if np.isfinite(threshold) else ""
    return f"Choose {b} {who_gets_b(threshold, rises, score)}{otherwise}."


def _outward(score: float, direction: float) -> str:
    """An end of a range to a few digits, rounded up if `direction` is positive and otherwise down."""
    rounding = ROUND_CEILING if direction > 0 else ROUND_FLOOR
    return f"{Context(_RANGE_DIGITS, rounding).create_decimal(repr(float(score))).normalize():f}"


def range_in_words(cuts: Cuts) -> str:
    """The best cut's confidence interval, such as "above 2 and at most 5". It is empty if neither end is finite."""
    least, greatest = cuts.plausible_scores
    ends = []
    if np.isfinite(least):
        ends.append(f"above {_outward(np.nextafter(least, -np.inf), -1)}")
    if np.isfinite(greatest):
        ends.append(f"at most {_outward(greatest, 1)}")
    return " and ".join(ends)


def where_the_best_cut_is(cuts: Cuts, score: str) -> str:
    """The clause that gives the confidence interval for the best cut for new people."""
    ends = range_in_words(cuts)
    within = " within the capacity" if cuts.capacity < 1 else ""
    place = f"is at a {score} {ends}" if ends else "could be anywhere: its range is too wide to tell"
    return f"the best cut for new people{within} {place}"


def on_the_share_treated(cuts: Cuts) -> str:
    """The sentence on the share of new people that the chosen cut will treat, where there is a capacity."""
    fewest, most = cuts.share_of_new_people
    above = ", which may be above the capacity" if most > cuts.capacity else ""
    return f"The cut should treat about {fewest:.1%} to {most:.1%} of new people{above}."


def on_the_split_group(cuts: Cuts, stake: float) -> list[str]:
    """A sentence on the gain forgone under a capacity by never splitting tied scores. `stake` scales it to welfare."""
    group = cuts.split_group
    if group is None:
        return []
    some = f"{group.room:,.0f} of the {group.people:,.0f}"
    if cuts.tally.squares is not None:
        some = f"{group.room / group.people:.0%} of the"
    sentence = (
        f"Equal scores are never split. Treating {some} people with a score of "
        f"{group.score:.6g} too, chosen by lot, would fill the capacity and gain {number(stake * group.gain)} in these "
        f"data, against {number(stake * cuts.gains[cuts.best])} for the cut."
    )
    if cuts.may_be_widest[1] > cuts.widest:
        sentence += " A cut that treats them all may fit the capacity among new people."
    return [sentence]
