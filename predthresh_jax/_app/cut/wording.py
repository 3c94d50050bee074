"""The sentences and display tables that the terminal and the report share. All are plain text."""

from decimal import Decimal

import numpy as np
import pandas as pd

from predthresh_jax._app.cut.findings import CutFindings, KindOfStakes
from predthresh_jax._app.cut.measures import Estimate, Measures
from predthresh_jax._app.data.words import listing, on_the_rows, quote, tidy
from predthresh_jax._app.scores import phrases
from predthresh_jax._common.text import number, percent, with_error

_ACCURACY = {
    "sensitivity": "Sensitivity",
    "specificity": "Specificity",
    "positive_predictive_value": "Positive predictive value",
    "negative_predictive_value": "Negative predictive value",
}
OUR_RULE = "Our rule (95% interval)"
IN_USE = "The cut in use"
_MOST_STEPS_SHOWN = 12
_GAIN_DIGITS = 3
_ROUNDING = 1e-10  # the rounding error by which a share may exceed the capacity


def _score(findings: CutFindings) -> str:
    return phrases.score_name(findings.rule.formula is not None)


def _who(findings: CutFindings, threshold: float) -> str:
    return phrases.who_gets_b(threshold, findings.rule.rises, _score(findings))


def _confidence(findings: CutFindings) -> str:
    is_exact = findings.cohort.tally.squares is None and not findings.rule.formula
    return phrases.confidence(is_exact)


def decision(findings: CutFindings) -> str:
    a, b = map(findings.name_of, "AB")
    if kind := findings.common_cut:
        return phrases.decision(a, b, kind.threshold, findings.rule.rises, _score(findings))
    if findings.kinds:
        return f"Choose {b} by each person's own cut in the table, and otherwise {a}."
    if gain := findings.rule.bar.gain:
        return f"Choose {b} where it gains more than {number(gain)} at the risk of a person's score, and otherwise {a}."
    return f"Choose {b} where the risk at a person's score makes it better for their own stakes, and otherwise {a}."


def _break_even(kind: KindOfStakes) -> str:
    if kind.line.depends_on_risk:
        return percent(float(kind.line.break_evens))
    return "none: B is always better" if max(kind.line) > 0 else "none: A is always better"


def cuts_table(findings: CutFindings) -> pd.DataFrame:
    table = pd.DataFrame(
        {
            "Stakes": kind.label,
            "Share": f"{kind.share:.1%}",
            "Break-even": _break_even(kind),
            findings.name_of("B"): _who(findings, kind.threshold),
            "The best cut is": (phrases.range_in_words(kind.cuts) or "anywhere") if kind.cuts else "",
        }
        for kind in findings.kinds
    )
    return table if findings.capacity == 1 else table.drop(columns="The best cut is")


def curve_table(findings: CutFindings) -> pd.DataFrame:
    curve = findings.risk_curve
    shown = curve.iloc[np.unique(np.linspace(0, len(curve) - 1, _MOST_STEPS_SHOWN).round().astype(int))]
    return pd.DataFrame(
        {
            _score(findings).capitalize(): shown["score"].map("{:.4g}".format),
            "Risk": shown["risk"].map("{:.1%}".format),
            "Band": [f"{low:.1%} to {high:.1%}" for low, high in zip(shown["low"], shown["high"], strict=True)],
        }
    )


def _on_the_break_even(findings: CutFindings) -> str:
    if findings.break_even is not None:
        return f"break-even is a risk of {percent(findings.break_even)}"
    least, greatest = (percent(float(f"{end(findings.break_evens):.3g}")) for end in (np.min, np.max))
    return f"break-evens run from {least} to {greatest}"


def _on_the_people(findings: CutFindings) -> str:
    account = findings.account
    horizon = findings.sampling.horizon
    if account.events is None:
        return f"The event is {account.event}, and its outcome is known for {account.people:,} people."
    everyone = f"{account.people + account.censored:,} people"
    if account.rows_with_outcome is not None:
        followed = " with a known outcome" if account.censored else ""
        everyone = f"{account.rows_with_outcome + account.censored:,} rows ({account.people:,} people{followed})"
    by_then = "" if horizon is None else f" by time {tidy(horizon)}"
    parts = [f"Of {everyone}, {account.events:,} had the event ({account.event}){by_then}"]
    if findings.sampling.competing:
        parts.append(f"{account.competing:,} had a competing event")
    if horizon is not None:
        parts.append(f"and {account.censored:,} left earlier")
    return f"{', '.join(parts)}."


def on_the_data(findings: CutFindings) -> str:
    """Sentences that state the score, the break-even, and the numbers of people and events."""
    rule = findings.rule
    score = quote(rule.score)
    if rule.formula:
        score = f"a logistic regression on {listing([term.name for term in rule.formula.terms])}"
    return f"The score is {score}, and {_on_the_break_even(findings)}. {_on_the_people(findings)}"


def _with_interval(estimate: Estimate, is_share: bool) -> str:
    if np.isnan(estimate.value):
        return "none"
    if is_share:
        return f"{estimate.value:.1%} ({100 * estimate.low:.1f} to {100 * estimate.high:.1f})"
    decimals = max(_GAIN_DIGITS - 1 - Decimal(max(map(abs, estimate))).adjusted(), 0)
    value, low, high = (f"{each:z.{decimals}f}" for each in estimate)
    return f"{value} ({low} to {high})"


def _treats_no_one(findings: CutFindings) -> bool:
    """Whether the rule is A at every score, so that it gains exactly 0."""
    cut = findings.common_cut
    return cut is not None and cut.threshold == (np.inf if findings.rule.rises else -np.inf)


def measures_table(findings: CutFindings) -> pd.DataFrame:
    gains = {"gain": "Gain a person"} | ({} if findings.break_even is None else {"net_benefit": "Net benefit"})
    names = gains | _ACCURACY

    def column(measures: Measures) -> list[str]:
        estimates = (_with_interval(measures.estimates[key], key in _ACCURACY) for key in names)
        return [f"{measures.performance.treated:.1%}", *estimates]

    table = {"In these data": ["Treated", *names.values()]}
    if not _treats_no_one(findings):
        table[OUR_RULE] = column(findings.measures)
    if findings.measures_in_use:
        table[IN_USE] = column(findings.measures_in_use)
    return pd.DataFrame(table)


def measures(findings: CutFindings) -> list[str | pd.DataFrame]:
    """The table of gain and accuracy, and a caveat that it is optimistic for a cut chosen on these data.

    If the rule treats no one, there is no caveat, and a table only for a threshold in use.
    """
    if _treats_no_one(findings):
        return [measures_table(findings)] if findings.measures_in_use else []
    caveat = (
        f"Gains are over giving {findings.name_of('A')} to all. "
        "These intervals hold for a fixed cut, and are optimistic for ours, which was chosen here. To validate it, "
        f"give {'it' if findings.common_cut else 'each cut'} as --threshold on other data."
    )
    if findings.rule.formula:
        caveat = f"{caveat.removesuffix('.')}, scored by the same formula."
    return [measures_table(findings), caveat]


def on_one_cut_for_all(findings: CutFindings) -> list[str]:
    if findings.common_cut:
        return []
    gain = findings.measures_for_all.performance.gain
    return [f"The best single cut for all gives B {_who(findings, findings.one_for_all)}, and gains {number(gain)}."]


def on_the_capacity(findings: CutFindings) -> list[str]:
    if findings.capacity == 1:
        return []
    rule = findings.rule
    kind = findings.common_cut
    capacity = f"the capacity of {percent(findings.capacity)}"
    if not rule.bar.gain:
        return [f"The rule is within {capacity}."]
    unlimited = rule._replace(bar=rule.bar.without_capacity(rule.rises))
    free = findings.measures_of(lambda people: unlimited.treats(people.scores, people.lines)).performance
    sentences = [f"Without {capacity}, {free.treated:.1%} would get B, and gain {number(free.gain)}."]
    if kind is None or kind.cuts is None:
        return [*sentences, "It goes to those who gain most. By chance, new people may need a little more."]
    if not _treats_no_one(findings):
        sentences.append(phrases.on_the_share_treated(kind.cuts))
    return [*sentences, *phrases.on_the_split_group(kind.cuts, float(kind.line.stakes))]


def on_the_band(findings: CutFindings) -> str:
    if findings.is_band_too_wide:
        return "The confidence band contains the median break-even at every score, so it is too wide to tell anything."
    return f"The band about the risks is simultaneous over its scores, at {_confidence(findings)}."


def doubt(findings: CutFindings) -> str:
    """The sentence on sampling uncertainty: the confidence range for the best cut, or else the band for the risks."""
    kind = findings.common_cut
    confidence = _confidence(findings)
    if kind and kind.cuts:
        return f"At {confidence}, {phrases.where_the_best_cut_is(kind.cuts, _score(findings))}."
    if findings.kinds and findings.capacity == 1:
        return f"Each range of the best cut is for new people, at {confidence}."
    return on_the_band(findings)


def on_the_threshold(findings: CutFindings) -> str:
    assert findings.in_use is not None and findings.measures_in_use is not None
    found = findings.measures_in_use.performance
    shortfall = findings.ours.gain - found.gain
    sentences = [
        f"The cut in use gives B {_who(findings, findings.in_use)}, and gains "
        f"{number(shortfall) if shortfall > 0 else 'no'} less than ours here."
    ]
    if found.treated > findings.capacity + _ROUNDING:
        sentences.append("It treats more than the capacity.")
    if findings.is_ruled_out is not None:
        verdict = "rule out" if findings.is_ruled_out else "do not rule out"
        for_whom = "" if findings.common_cut else " for everyone"
        sentences.append(f"At {_confidence(findings)}, the data {verdict} that it is the best cut{for_whom}.")
    return " ".join(sentences)


def _is_bound_too_wide(findings: CutFindings, upper: float) -> bool:
    """Whether the regret bound is at least the rule's gain, or, if that is 0, the gain from knowing every outcome."""
    return upper >= (findings.ours.gain or findings.cohort.shares @ findings.cohort.gains.clip(0))


def worst_case(findings: CutFindings) -> str:
    loss = findings.loss
    people = "people with these scores" if findings.sampling.prevalence is None else "new people"
    found = (
        f"Against the best cut, choosing this way loses {with_error(loss.value, loss.std_error)} a person on average "
        f"over samples, at the worst risks found for {people} "
        f"({loss.status}, standard error {number(loss.std_error, 1)})."
    )
    if loss.upper is None:
        return f"{found} No bound is proven for such stakes."
    bound = f"At any risks, it is proven to lose at most {number(loss.upper)}"
    if loss.upper_status != "proven":
        bound = f"An approximate bound on that is {number(loss.upper)}"
    too_wide = ", which is too wide to show that the rule helps" if _is_bound_too_wide(findings, loss.upper) else ""
    return f"{found} {bound}{too_wide}."


def _on_the_sample(findings: CutFindings) -> list[str]:
    sampling = findings.sampling
    if not sampling.columns and sampling.prevalence is None:
        return [
            "The rows are a random sample of different people, with complete follow-up. If not, give --weights, "
            "--prevalence, --time or --id."
        ]
    sentences = []
    if sampling.weights is not None:
        sentences.append(f"Each person stands for {quote(sampling.weights)} people, and was sampled independently.")
        if findings.loss.upper_status == "proven":
            sentences.append("For the proof, the weights of people with one score do not depend on their outcomes.")
    if sampling.prevalence is not None:
        sentences.append(f"The event's share of the population is exactly {percent(sampling.prevalence)}.")
        sentences.append("The cases and the controls are each a random sample of their kind.")
    if sampling.horizon is None:
        sentences.append("Follow-up is complete.")
    else:
        sentences.append("Censoring (leaving early) is unrelated to the risk, the score and the stakes.")
        prevents = "No other event prevents this one. If death does, give --competing."
        if sampling.competing:
            prevents = f"The only outcomes that prevent the event are {listing(sampling.competing)}."
        sentences.append(prevents)
    if sampling.id is not None:
        sentences.append(f"People with different {quote(sampling.id)} are independent, and each row is one decision.")
    return sentences


def assumptions(findings: CutFindings) -> list[str]:
    rule = findings.rule
    sentences = [
        *_on_the_sample(findings),
        f"Risk does not {'fall' if rule.rises else 'rise'} as the {_score(findings)} rises.",
    ]
    if not findings.cohort.is_alike:
        sentences.append(
            f"People with one {_score(findings)} have one risk, whatever their {listing(rule.stakes.columns)}."
        )
    if rule.formula:
        sentences.append("Out-of-fold scores stand for those of new people, which makes every figure approximate.")
    else:
        sentences.append("The score was not fitted to these rows.")
    if findings.account.has_dropped_missing:
        sentences.append("The rows that were dropped for a missing value are like the others.")
    return [*sentences, "Treatment does not change the risk, except as the welfare allows for."]


def notes(findings: CutFindings) -> list[str]:
    """Sentences on the effective sample size, the dropped rows and how the table was read, where they apply."""
    account = findings.account
    effective = findings.cohort.tally.effective_people
    sentences = []
    if round(effective) < account.people:
        sentences.append(
            f"With their unequal weights, the people are worth about {effective:,.0f} (effective sample size)."
        )
    if account.dropped:
        sentences += on_the_rows(account.rows_read, account.dropped)
    return [*sentences, *account.notes]


def warnings(findings: CutFindings) -> list[str]:
    return [f"Warning: {sentence}" for sentence in findings.warnings]


def rule_table(findings: CutFindings) -> list[pd.DataFrame]:
    """The display tables of each group's cut or of the risk curve. There are none if one cut serves everyone."""
    if findings.common_cut:
        return []
    if not findings.kinds:
        return [curve_table(findings)]
    return [cuts_table(findings), *([curve_table(findings)] if findings.capacity < 1 else [])]


def on_the_choice(findings: CutFindings) -> str:
    """A paragraph on the uncertainty of the cut, and on the gain with a single cut for all or without the capacity."""
    return " ".join([doubt(findings), *on_one_cut_for_all(findings), *on_the_capacity(findings)])


def summary(findings: CutFindings) -> list[str | list[str] | pd.DataFrame]:
    return [
        *warnings(findings),
        decision(findings),
        *rule_table(findings),
        " ".join([on_the_data(findings), *notes(findings)]),
        *measures(findings),
        on_the_choice(findings),
        *([] if findings.in_use is None else [on_the_threshold(findings)]),
        worst_case(findings),
        ["This assumes:", *assumptions(findings)],
    ]
