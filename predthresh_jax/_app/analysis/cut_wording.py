"""The cut of a score, as sentences, a table and JSON."""

import numpy as np
import pandas as pd

from predthresh_jax._app.analysis.findings import Findings
from predthresh_jax._app.analysis.intervals import CONFIDENCE
from predthresh_jax._app.data.formula import Formula
from predthresh_jax._app.data.words import plural, tidy
from predthresh_jax._app.scores import doubts
from predthresh_jax._app.scores.cuts import Cuts, range_in_words
from predthresh_jax._app.scores.worst_case import MOST_GROUPS
from predthresh_jax._common.text import number, percent

_CURVE_POINTS = 400  # by equal numbers of people, beside the cuts that are named

METHOD = (
    "The cut is the one with the greatest gain in the data, among all of the score's values (Kitagawa and Tetenov, "
    "2018). Its worst case and its bound use the number of people at each score, and not their outcomes. The bound "
    "holds for any risks of people with those scores. The worst case is simulated for risks that are flat or take one "
    f"step, with the scores merged into at most about {MOST_GROUPS} groups, so the true maximum may be higher."
)
CELLS = (
    "For the rest of this report the score is put in a few cells, with an edge at the cut. The other rules treat each "
    "cell as a whole, and their regret is against knowing each cell's risk. So it leaves out what the cut can gain "
    "within a cell, and cannot be set against the cut's. They also ignore any capacity."
)


def _formula(findings: Findings) -> Formula | None:
    return findings.counts.score.formula if findings.counts.score else None


def _score(findings: Findings) -> str:
    return "fitted risk" if _formula(findings) else "score"


def _who(findings: Findings, cuts: Cuts, cut: int) -> str:
    if cut in (0, len(cuts.tally.values)):
        return "for everyone" if cut else "for no one"
    return f"{'from' if cuts.rises else 'below'} a {_score(findings)} of {tidy(cuts.edge(cut))}"


def decision(findings: Findings, cuts: Cuts) -> str:
    a, b = map(findings.name_of, "AB")
    otherwise = f", and otherwise {a}" if np.isfinite(cuts.edge(cuts.best)) else ""
    return f"Choose {b} {_who(findings, cuts, cuts.best)}{otherwise}."


def _gain(findings: Findings, cuts: Cuts) -> np.ndarray:
    return findings.spec.total_stake * cuts.gains


def in_these_data(findings: Findings, cuts: Cuts) -> str:
    best = cuts.best
    everyone = int(cuts.people[-1])
    gain = _gain(findings, cuts)[best]
    treated = int(cuts.people[best])
    sentences = [f"In these data that treats {treated:,} of {everyone:,} people ({treated / everyone:.1%})."]
    if best:
        welfare = findings.common_welfare
        net_benefit = f", which is a net benefit of {number(gain / welfare, 4)}" if welfare else ""
        sentences.append(
            f"{int(cuts.events[best]):,} of them had the event ({findings.counts.event}). It gains {number(gain)} a "
            f"person over giving {findings.name_of('A')} to all{net_benefit}. Expect less on new people, since the cut "
            "was chosen on these."
        )
    if (free := cuts.best_up_to(len(cuts.tally.values))) != best:
        sentences.append(
            f"Without the capacity of {percent(cuts.capacity)}, B would be {_who(findings, cuts, free)}, and gain "
            f"{number(_gain(findings, cuts)[free])}."
        )
    if cuts.capacity < 1 and best:
        fewest, most = cuts.share_of_new_people
        above = ", which may be above the capacity" if most > cuts.capacity else ""
        sentences.append(f"The cut should treat about {fewest:.1%} to {most:.1%} of new people{above}.")
    sentences += doubts.on_the_split_group(cuts, findings.spec.total_stake)
    return " ".join(sentences)


def _includes_break_even(cuts: Cuts) -> bool | None:
    first, last = cuts.plausible
    return None if cuts.at_break_even is None else first <= cuts.at_break_even <= last


def _range(findings: Findings, cuts: Cuts) -> str:
    ends = range_in_words(cuts)
    place = f"is at a {_score(findings)} {ends}" if ends else "could be anywhere"
    fewest, most = cuts.people[list(cuts.plausible)] / cuts.people[-1]
    shares = f"from {fewest:.1%} to {most:.1%}" if fewest < most else f"{most:.1%}"
    within = " within the capacity" if cuts.capacity < 1 else ""
    roughly = "about " if _formula(findings) else ""
    return (
        f"At {roughly}{CONFIDENCE:.0%} confidence, if the score orders the risks, the best cut for new people{within} "
        f"{place}. Such cuts treat {shares} of the people in these data."
    )


def doubt(findings: Findings, cuts: Cuts) -> str:
    sentence = _range(findings, cuts)
    if cuts.widest == 0:
        return f"The riskiest score alone holds {cuts.people[1] / cuts.people[-1]:.1%} of the people. {sentence}"
    if cuts.at_break_even is None:
        return f"{sentence} The score is not the risk of the event, so do not cut it at the break-even risk."
    break_even = f"If the score is meant as a risk, then break-even, {number(cuts.break_even, 4)},"
    if _includes_break_even(cuts):
        return f"{sentence} {break_even} is among those that may be best."
    if cuts.at_break_even > cuts.widest:
        return f"{sentence} {break_even} would treat more than the capacity."
    gain = _gain(findings, cuts)[cuts.at_break_even]
    outcome = f"gains only {number(gain)}" if gain > 0 else f"loses {number(-gain)}" if gain else "gains nothing"
    return f"{sentence} {break_even} is ruled out: it {outcome}, so the score is not calibrated there."


def provenance(findings: Findings) -> str:
    """Always said, of any score."""
    if formula := _formula(findings):
        return (
            f"The score is a logistic regression on {plural(len(formula.terms), 'covariate')}, with "
            "a ridge penalty. A cut needs scores that were not fitted to the same rows, so it comes from out-of-fold "
            f"scores, in {formula.folds} folds. New rows get the fit to all the rows. The guarantee is therefore "
            "approximate, and says nothing of what a better model would gain."
        )
    return "The score must not have been fitted to these rows. If it was, none of these figures holds."


def gain_curve(findings: Findings, cuts: Cuts) -> pd.DataFrame:
    even = np.searchsorted(cuts.people, np.linspace(0, cuts.people[-1], _CURVE_POINTS))
    shown = np.unique([*even, cuts.best, cuts.widest, *cuts.plausible, cuts.at_break_even or 0])
    first, last = cuts.plausible
    return pd.DataFrame(
        {
            "cut": [cuts.edge(cut) for cut in shown],
            "share_treated": cuts.people[shown] / cuts.people[-1],
            "gain": _gain(findings, cuts)[shown],
            "may_be_best": (first <= shown) & (shown <= last),
        }
    )


def described(findings: Findings, cuts: Cuts) -> dict[str, object]:
    gain = float(_gain(findings, cuts)[cuts.best])
    welfare = findings.common_welfare
    return {
        "threshold": cuts.edge(cuts.best),
        "treats": "from" if cuts.rises else "below",
        "treated": int(cuts.people[cuts.best]),
        "gain": gain,
        "net_benefit": gain / welfare if welfare else None,
        "capacity": cuts.capacity,
        "plausible": list(cuts.plausible_scores),
        "share_of_new_people": list(cuts.share_of_new_people),
        "break_even_is_plausible": _includes_break_even(cuts),
        "auc": cuts.tally.auc if cuts.rises else 1 - cuts.tally.auc,
        "is_approximate": _formula(findings) is not None,
    }
