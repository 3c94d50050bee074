"""The sentences and display tables that the terminal, notebooks and the report share, for any decision."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from predthresh_jax._app import page
from predthresh_jax._app.analysis.choosing.assumptions import states_of
from predthresh_jax._app.analysis.presenting import answers
from predthresh_jax._app.analysis.presenting.decision import Decision
from predthresh_jax._app.analysis.presenting.findings import Findings
from predthresh_jax._app.data.levels import MOST_CELLS
from predthresh_jax._app.data.words import on_the_rows, plural
from predthresh_jax._app.scores.doubts import on_fitting
from predthresh_jax._common.text import number, percent, with_error
from predthresh_jax._minimize.tournament.few_cells import NO_DATA, OPTIMAL
from predthresh_jax._problem.welfare import Payoffs
from predthresh_jax._types import Numbers

ESTIMATES = {  # the report's words for how each predictor estimates a cell's risk
    "cell": "its own frequency",
    "marginal": "the frequency in all cells together",
    "linear": "a linear regression",
    "logit": "a logit model fitted by least squares",
    "logit (likelihood)": "a logistic regression",
    "classifier": "a classifier, as 0% or 100%",
    "isotonic": "an isotonic regression on the assumed order",
    "kernel": "a weighted average over the cells near it",
    "empirical welfare": "no estimate: it treats the ordered set of cells that gains most in the data",
    OPTIMAL[0]: "its own count, against a number that depends on the counts of the cells linked to it",
}
WAYS = {  # the report's words for each way of choosing thresholds
    "none": "fixed treatment",
    "counts": "from the counts",
    "scores": "from the scores",
    "centred": "allowing for the missing",
    "default": "break-even",
    "common": "best common",
    "searched": "searched by cell",
}
ON_THRESHOLDS = "The best common threshold is one for all cells. Searched thresholds may differ by cell."
LEAST_DESCRIBED = 1e-3  # a cell with a smaller fraction of the regret is not worth a sentence
_NUMBERS = {  # the headings of the columns that hold numbers
    "People",
    "Events",
    "Share",
    "Estimated risk",
    "Threshold",
    "Maximum regret",
    "Net benefit lost",
    "Mean score",
    "Observed",
    "Log odds",
}
_MORE = "The report (--out, or save) has the assumptions, the method and the other rules."


def threshold(value: float) -> str:
    return percent(value) if np.isfinite(value) else "always B" if value < 0 else "never B"


def warnings(findings: Findings) -> list[str]:
    return [f"Warning: {sentence}" for sentence in findings.warnings]


def _conditions(decision: Decision) -> list[str]:
    """Phrases for the conditions that the stated maximum regret relies on, and that a warning casts doubt on."""
    findings = decision.findings
    counts = findings.counts
    score = findings.counts.score
    doubted = {
        "the table was read as it is meant": bool(counts.warnings),
        "the score was not fitted to these rows": bool(score and not score.formula and on_fitting(score.tally)),
        "the assumptions on the risks hold, which the counts refute": findings.refuted
        and decision.needs_the_assumptions,
        "the dropped rows are missing at random": counts.missing.assumed_at_random
        and findings.rule.method != "no_data",
    }
    return [condition for condition, applies in doubted.items() if applies]


def _bound(findings: Findings) -> str:
    upper = number(findings.rule.upper or 0)
    if findings.rule.upper_is_approximate:
        return f"at most about {upper}"
    unless = ", unless a simulation had one-in-a-billion bad luck" if findings.rule.upper_is_simulated else ""
    return f"proven to be at most {upper}{unless}"


def worst_case(decision: Decision) -> str:
    findings = decision.findings
    result = findings.rule
    error = f", standard error {number(result.std_error, 1)}" if result.std_error else ""
    bound = "" if result.proven else f"; {_bound(findings)}"
    against = ""
    if findings.recommended[0] in ESTIMATES and NO_DATA in findings.results:
        against = f", against {number(findings.results[NO_DATA].value)} with no data"
    conditions = ", and if ".join(_conditions(decision))
    only_if = f", but only if {conditions}" if conditions else ""
    value = with_error(result.value, result.std_error)
    sentence = f"The rule's maximum regret is {value} ({result.status}{error}{bound}){against}{only_if}."
    sentence = " ".join([sentence, *decision.benchmark()])
    if findings.common_welfare is not None:
        sentence += (
            f" In net benefit at a threshold of {percent(1 - findings.common_welfare)}, that is like missing "
            f"{number(1000 * result.value / findings.common_welfare)} true positives per 1,000 people."
        )
    if others := [f"{name} ({WAYS[way]})" for name, way in findings.tied if (name, way) != findings.recommended]:
        sentence += f" Allowing for simulation error and for what a search may miss, it ties with {', '.join(others)}."
    return sentence


def _each(values: Numbers, show: str = "{:g}", scale: float = 1) -> str:
    """Format values by cell: one number if all are equal, their range if there are many cells, or else each one."""
    flat = scale * np.asarray(values).ravel()
    if not np.ptp(flat):
        return show.format(flat[0])
    if len(flat) > MOST_CELLS:
        return f"{show.format(flat.min())} to {show.format(flat.max())} (by cell)"
    return ", ".join(map(show.format, flat)) + " (by cell)"


def _percents(risks: Numbers) -> str:
    return _each(risks, "{:.4g}%", scale=100)


def assumptions(decision: Decision) -> list[str]:
    findings = decision.findings
    spec = findings.spec
    states = states_of(findings.spec)
    welfare = findings.spec.welfare
    if isinstance(welfare, Payoffs):
        stakes = (
            f"Treatment A gives welfare {_each(welfare.a0)} without the event and {_each(welfare.a1)} with "
            f"it; B gives {_each(welfare.b0)} without it and {_each(welfare.b1)} with it."
        )
    else:
        assert isinstance(welfare, np.ndarray)  # `analyze` refuses unknown welfare
        stakes = f"Treatment A gives welfare 1 without the event and 0 with it; B gives {_each(welfare)} either way."
    risks = f"Each cell's risk is between {_percents(states.lower)} and {_percents(states.upper)}."
    for verb, names in (("fall", findings.details.rising), ("rise", findings.details.falling)):
        if names:
            risks += f" It does not {verb} as {' or '.join(names)} rises."
    if states.near_logit is not None:
        risks += f" Its log odds are within {states.near_logit:g} of a logit model."
    if np.any(spec.shift):
        risks += f" The risk of those sampled may differ from it by {_each(spec.shift, '{:.4g}', 100)} points."
    if np.any(spec.missing):
        risks += f" People with no outcome may have any risk. They are {_percents(spec.missing)} of a cell."
    if states.max_step is not None:
        risks += f" Neighbouring cells differ by at most {100 * states.max_step:.4g} points."
    with_outcomes = spec.shares * (1 - spec.missing)
    own_shares = np.allclose(with_outcomes, with_outcomes.sum() * findings.counts.n / findings.counts.n.sum())
    shares = "the same shares as the data" if own_shares else "the shares given"
    return [
        f"{stakes} So B is better where the true risk is above "
        f"{_percents(spec.default_thresholds)}. The welfare values are a judgement, and do "
        "not come from the data.",
        risks,
        f"The population has the {decision.groups} in {shares}.",
        "Within a cell, people are an independent random sample, and treatment does not change the risk. "
        "Survey weights and case-control samples do not meet this. Nor does censored follow-up: someone who left "
        "before the outcome was known is not a person without the event, and is not missing at random. Leave that "
        "outcome missing and give --any-missing. For a score, predthresh cut takes all three kinds of sample.",
    ]


def _data_notes(findings: Findings) -> list[str]:
    counts = findings.counts
    spec = findings.spec
    notes = on_the_rows(counts.rows_read, counts.dropped)
    if empty := int((counts.n == 0).sum()):
        weight = (
            "" if spec.shares[counts.n == 0].any() else " With a share of 0, such a cell does not affect the choice."
        )
        notes.append(
            f"{plural(empty, 'cell')} had no rows with an outcome. There a model gives its fitted value, and the "
            f"cell's own frequency is replaced by that of all cells together.{weight}"
        )
    return [*notes, *counts.notes]


def provenance(findings: Findings) -> list[str]:
    """The caveat that a given score must not be fitted to these rows, or that a fitted one's bound is approximate."""
    score = findings.counts.score
    if score is None:
        return []
    if score.formula is None:
        return ["The score must not have been fitted to these rows. If it was, none of these figures holds."]
    return [
        f"The score is a logistic regression on {plural(len(score.formula.terms), 'covariate')}, with "
        "a ridge penalty. A cut needs scores that were not fitted to the same rows, so it comes from out-of-fold "
        f"scores, in {score.formula.folds} folds. New rows get the fit to all the rows. The guarantee is therefore "
        "approximate, and says nothing of what a better model would gain."
    ]


def notes(findings: Findings) -> tuple[str, ...]:
    of_rules = [f"{name.capitalize()}: {note}" for (name, _), rule in findings.results.items() for note in rule.notes]
    return (*_data_notes(findings), *provenance(findings), *findings.left_out, *dict.fromkeys(of_rules))


def cells_table(findings: Findings) -> pd.DataFrame:
    cells = findings.cells
    return pd.DataFrame(
        {
            "Cell": cells["label"],
            "People": cells["n"].map("{:,}".format),
            "Events": cells["events"].map("{:,}".format),
            "Share": cells["share"].map("{:.1%}".format),
            "Estimated risk": cells["estimate"].map(percent),
            "Threshold": cells["threshold"].map(threshold),
            "Treatment": answers.treatments(findings, cells["treat"].to_numpy()),
        }
    )


def _regret_columns(table: pd.DataFrame) -> dict[str, object]:
    values = [
        f"{with_error(v, e)} ± {number(e, 1)}" if e else number(v)
        for v, e in zip(table["value"], table["std_error"], strict=True)
    ]
    columns: dict[str, object] = {"Maximum regret": values}
    if "net_benefit_lost" in table:
        columns["Net benefit lost"] = [
            with_error(lost, e * lost / (v or 1))
            for lost, v, e in table[["net_benefit_lost", "value", "std_error"]].to_numpy()
        ]
    return columns | {"Kind": table["status"]}


def comparison_table(findings: Findings) -> pd.DataFrame:
    table = findings.comparison
    verdicts = np.select([table["recommended"], table["tied_with_best"]], ["recommended", "tie"], "")
    return pd.DataFrame(
        {
            "Predictor": table["predictor"],
            "Thresholds": table["way"].map(WAYS),
            **_regret_columns(table),
            "": verdicts,
        }
    )


def best_rows(findings: Findings) -> pd.Series:
    """A mask of one row of the comparison for each predictor: the recommended rule, or else its least regret."""
    table = findings.comparison
    return ~table.sort_values("recommended", ascending=False, kind="stable").duplicated("predictor").sort_index()


def more_data_table(findings: Findings) -> pd.DataFrame:
    table = findings.more_data
    return pd.DataFrame({"People": table["n"].map("{:,}".format), **_regret_columns(table)})


def html_table(table: pd.DataFrame, marked: Sequence[bool] | None = None) -> str:
    return page.table(table, _NUMBERS, marked)


def summary(decision: Decision) -> list[str | pd.DataFrame]:
    """The paragraphs and tables of the printed summary: the warnings, the decision, its maximum regret and notes."""
    findings = decision.findings
    ending = " ".join([*provenance(findings), *_data_notes(findings), *findings.left_out, _MORE])
    return [*warnings(findings), decision.headline(), *decision.in_short(), ending]
