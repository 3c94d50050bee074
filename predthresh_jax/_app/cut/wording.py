"""The sentences and display tables that the terminal and the report share. All are plain text."""

import numpy as np
import pandas as pd

from predthresh_jax._app.cut.findings import CutFindings, KindOfStakes, Performance
from predthresh_jax._app.data.words import listing, plural, quote, tidy
from predthresh_jax._app.scores import doubts
from predthresh_jax._app.scores.bounds import benchmark
from predthresh_jax._app.scores.cuts import range_in_words
from predthresh_jax._common.text import number, percent, with_error

MEASURES = (
    "Sensitivity, specificity and predictive values describe a rule, and do not choose it. They count errors, and not "
    "what each error costs. A cut that balances them can lose most of the gain."
)
_MOST_STEPS_SHOWN = 12


def _score(findings: CutFindings) -> str:
    return "fitted risk" if findings.rule.formula else "score"


def _who(findings: CutFindings, threshold: float) -> str:
    rises = findings.rule.rises
    if np.isinf(threshold):
        return "for everyone" if (threshold < 0) == rises else "for no one"
    return f"{'from' if rises else 'below'} a {_score(findings)} of {tidy(threshold)}"


def _confidence(findings: CutFindings) -> str:
    is_exact = findings.cohort.tally.squares is None and not findings.rule.formula
    return "95% confidence" if is_exact else "about 95% confidence"


def decision(findings: CutFindings) -> str:
    a, b = map(findings.name_of, "AB")
    if kind := findings.only_kind:
        otherwise = f", and otherwise {a}" if np.isfinite(kind.threshold) else ""
        return f"Choose {b} {_who(findings, kind.threshold)}{otherwise}."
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
            "The best cut is": (range_in_words(kind.cuts) or "anywhere") if kind.cuts else "",
        }
        for kind in findings.kinds
    )
    return table if findings.capacity == 1 else table.drop(columns="The best cut is")


def curve_table(findings: CutFindings) -> pd.DataFrame:
    """At a few of the scores."""
    curve = findings.risk_curve
    shown = curve.iloc[np.unique(np.linspace(0, len(curve) - 1, _MOST_STEPS_SHOWN).round().astype(int))]
    return pd.DataFrame(
        {
            _score(findings).capitalize(): shown["score"].map("{:.4g}".format),
            "Risk": shown["risk"].map("{:.1%}".format),
            "Band": [f"{low:.1%} to {high:.1%}" for low, high in zip(shown["low"], shown["high"], strict=True)],
        }
    )


def in_these_data(findings: CutFindings) -> str:
    ours = findings.ours
    kind = findings.only_kind
    sentences = [
        f"In these data that treats {ours.treated:.1%} of the people, and gains {number(ours.gain)} a person over "
        f"giving {findings.name_of('A')} to all. Expect less on new people, since the rule was chosen on these."
    ]
    if kind is None:
        single = findings.performance(findings.treated_at(findings.one_for_all)).gain
        cost = f"which is {number(ours.gain - single)} less" if ours.gain > single else "which is no less here"
        sentences.append(f"The best single cut for all gives B {_who(findings, findings.one_for_all)}.")
        sentences.append(f"It gains {number(single)}, {cost}.")
    if findings.capacity < 1:
        sentences.append(_on_the_capacity(findings))
    return " ".join(sentences)


def _on_the_capacity(findings: CutFindings) -> str:
    rule = findings.rule
    cohort = findings.cohort
    kind = findings.only_kind
    capacity = f"the capacity of {percent(findings.capacity)}"
    if not rule.bar.gain:
        return f"That is within {capacity}."
    free = findings.performance(
        rule._replace(bar=rule.bar.without_capacity(rule.rises)).treats(cohort.scores, cohort.lines)
    )
    sentences = [f"Without {capacity}, {free.treated:.1%} would get B, and gain {number(free.gain)}."]
    if kind is None or kind.cuts is None:
        return f"{sentences[0]} It goes to those who gain most. By chance, new people may need a little more."
    fewest, most = kind.cuts.share_of_new_people
    sentences.append(f"The cut should treat about {fewest:.1%} to {most:.1%} of new people.")
    return " ".join([*sentences, *doubts.on_the_split_group(kind.cuts, float(kind.line.stakes))])


def doubt(findings: CutFindings) -> str:
    kind = findings.only_kind
    confidence = _confidence(findings)
    if kind and kind.cuts:
        ends = range_in_words(kind.cuts)
        within = " within the capacity" if findings.capacity < 1 else ""
        place = f"is at a {_score(findings)} {ends}" if ends else "could be anywhere"
        return f"At {confidence}, the best cut for new people{within} {place}."
    if findings.kinds and findings.capacity == 1:
        return f"Each range of the best cut is for new people, and holds at {confidence}."
    return f"The band about the fitted risks holds at all its scores together, at {confidence}."


def on_the_threshold(findings: CutFindings) -> str:
    assert findings.in_use is not None
    found = findings.performance(findings.treated_at(findings.in_use))
    ours = findings.ours
    result = f"gains {number(found.gain)}" if found.gain >= 0 else f"loses {number(-found.gain)}"
    against = "That is no less than our rule gains here."
    if ours.gain > found.gain:
        against = f"That is {number(ours.gain - found.gain)} less than our rule, which these data flatter."
    sentences = [
        f"The cut in use gives B {_who(findings, findings.in_use)}. It treats {found.treated:.1%} of the people, and "
        f"{result} a person (standard error {number(found.std_error, 2)}).",
        against,
    ]
    if found.treated > findings.capacity:
        sentences.append("It treats more than the capacity.")
    if findings.is_ruled_out is not None:
        verdict = "rule out" if findings.is_ruled_out else "do not rule out"
        for_whom = "" if findings.only_kind else " for everyone"
        sentences.append(f"At {_confidence(findings)}, the data {verdict} that it is the best cut{for_whom}.")
    return " ".join(sentences)


def measures_table(findings: CutFindings) -> pd.DataFrame:
    def column(found: Performance) -> list[str]:
        shares = [found.treated, *found[-4:]]
        return [number(found.gain), *("none" if np.isnan(each) else f"{each:.1%}" for each in shares)]

    names = ["Gain", "Treated", "Sensitivity", "Specificity", "Positive predictive value", "Negative predictive value"]
    table = {"In these data": names, "Our rule": column(findings.ours)}
    if findings.in_use is not None:
        table["The cut in use"] = column(findings.performance(findings.treated_at(findings.in_use)))
    return pd.DataFrame(table)


def worst_case(findings: CutFindings) -> str:
    loss = findings.loss
    kind = findings.only_kind
    found = (
        f"Choosing this way loses {with_error(loss.value, loss.std_error)} a person at the worst risks found, on "
        f"average over samples ({loss.status}, standard error {number(loss.std_error, 1)})."
    )
    bound = "No bound is proven for such stakes."
    if loss.upper_status == "proven":
        bound = f"It is proven to lose at most {number(loss.upper or 0)}."
    elif loss.upper is not None:
        bound = f"It should lose at most about {number(loss.upper)}, which is approximate."
    people = "people with the same scores as in these data"
    if findings.sampling.prevalence is not None:
        people = "new people"
    if kind and kind.cuts:
        return f"{found} {bound} {benchmark(kind.cuts, people)}"
    within = ", within the capacity" if findings.capacity < 1 else ""
    return f"{found} {bound} That is for {people}, against knowing the risk at each score{within}."


def _on_the_sample(findings: CutFindings) -> list[str]:
    sampling = findings.sampling
    account = findings.account
    if not sampling.columns and sampling.prevalence is None:
        return [
            "The rows are a random sample of different people, with complete follow-up. If they are not, give "
            "--weights, --prevalence, --time with --horizon, or --id."
        ]
    sentences = []
    if sampling.weights is not None:
        sentences.append(f"Each person stands for {quote(sampling.weights)} people, and was sampled independently.")
        if findings.loss.upper_status == "proven":
            sentences.append("For the proof, the weights of people with one score do not depend on their outcomes.")
    if sampling.prevalence is not None:
        sentences.append(
            f"The event's share of the population is exactly {percent(sampling.prevalence)}, and the cases and the "
            "controls are each a random sample of their kind."
        )
    if sampling.horizon is not None:
        sentences.append(
            f"The risk is that of an event by time {tidy(sampling.horizon)}. Leaving earlier, as {account.censored:,} "
            "did, is unrelated to the risk, the score and the stakes, and no other event prevents this one."
        )
    else:
        sentences.append("Follow-up is complete.")
    if sampling.id is not None:
        sentences.append(f"People with different {quote(sampling.id)} are independent, and each row is one decision.")
    return sentences


def assumptions(findings: CutFindings) -> list[str]:
    rule = findings.rule
    sentences = [
        *_on_the_sample(findings),
        f"Risk does not {'fall' if rule.rises else 'rise'} as the {_score(findings)} rises.",
    ]
    if not findings.only_kind:
        sentences.append(
            f"People with one {_score(findings)} have one risk, whatever their {listing(rule.stakes.columns)}."
        )
    if rule.formula:
        sentences.append(
            f"The score is a logistic regression on {plural(len(rule.formula.terms), 'covariate')}, and out-of-fold "
            "scores stand for those of new people, which makes every figure approximate."
        )
    else:
        sentences.append("The score was not fitted to these rows.")
    if findings.account.has_dropped_missing:
        sentences.append("The rows that were dropped for a missing value are like the others.")
    return [*sentences, "Treatment does not change the risk, except as the welfare allows for."]


def notes(findings: CutFindings) -> list[str]:
    account = findings.account
    tally = findings.cohort.tally
    used = account.rows_read - sum(account.dropped.values())
    people = f"{account.people:,} people" + (" whose outcome is known" if account.censored else "")
    sentences = [
        f"The event is {account.event}.",
        f"Used {used:,} of {plural(account.rows_read, 'row')}, with {people}.",
    ]
    if round(tally.effective_people) < account.people:
        sentences.append(f"With their unequal weights, they are worth about {tally.effective_people:,.0f}.")
    sentences += [f"Dropped {plural(count, 'row')}: {reason}." for reason, count in account.dropped.items()]
    return [*sentences, *account.notes]


def warnings(findings: CutFindings) -> list[str]:
    return [f"Warning: {sentence}" for sentence in findings.warnings]


def rule_table(findings: CutFindings) -> list[pd.DataFrame]:
    """None if the decision says it all."""
    if findings.only_kind:
        return []
    if not findings.kinds:
        return [curve_table(findings)]
    return [cuts_table(findings), *([curve_table(findings)] if findings.capacity < 1 else [])]


def summary(findings: CutFindings) -> list[str | pd.DataFrame]:
    parts: list[str | pd.DataFrame] = [*warnings(findings), decision(findings), *rule_table(findings)]
    parts.append(f"{in_these_data(findings)} {doubt(findings)}")
    if findings.in_use is not None:
        parts.append(on_the_threshold(findings))
    parts += [measures_table(findings), MEASURES, worst_case(findings)]
    return [*parts, " ".join(["This assumes the following.", *assumptions(findings)]), " ".join(notes(findings))]
