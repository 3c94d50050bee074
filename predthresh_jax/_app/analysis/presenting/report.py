"""An analysis as one HTML page, with no scripts and nothing to fetch."""

from predthresh_jax._app import page
from predthresh_jax._app.analysis.presenting import answers, charts, wording
from predthresh_jax._app.analysis.presenting.decision import Decision
from predthresh_jax._app.analysis.presenting.findings import Findings
from predthresh_jax._app.analysis.presenting.wording import html_table
from predthresh_jax._common.text import number, percent
from predthresh_jax._problem.problem import Problem
from predthresh_jax._results.results import chance_of_error

_TREATMENTS = (
    "B is the action that is better for a person who has the event, such as treating or testing further. A is "
    "better for a person who does not, such as watching and waiting."
)


def _recommendation(decision: Decision) -> list[str]:
    return [
        page.box("rule", [decision.headline(), decision.below_the_headline()]),
        page.paragraph(wording.worst_case(decision)),
        *map(page.paragraph, wording.provenance(decision.findings)),
        page.paragraph(" ".join([_TREATMENTS, *decision.terms()])),
    ]


def _given_data(decision: Decision) -> list[str]:
    findings = decision.findings
    table = html_table(answers.intervals_table(findings), findings.given_data.in_doubt.tolist())
    return [
        page.paragraph(answers.GIVEN_DATA),
        decision.framed_intervals(table),
        page.paragraph(answers.given_losses(findings)),
    ]


def _regret(findings: Findings) -> list[str]:
    """The report's paragraphs that explain maximum regret and net benefit."""
    parts = [
        "A rule sometimes picks the worse treatment, because a sample misleads it or because its model is "
        "wrong. Regret is the welfare lost that way, for each person and on average over samples of this "
        "size, compared with knowing every cell's true risk. The true risks are unknown, so each rule is "
        "judged where they are worst for it. That is its maximum regret, and lower is better.",
    ]
    if (welfare := findings.common_welfare) is not None:
        parts.append(
            "Net benefit is the measure of decision curve analysis: true positives, less false positives "
            "weighted by the odds of the threshold, for each person. Here one false positive counts as "
            f"{number((1 - welfare) / welfare)} of a true positive, and regret is {welfare:g} times the net "
            "benefit lost."
        )
    return list(map(page.paragraph, parts))


def _comparison(decision: Decision) -> list[str]:
    findings = decision.findings
    table = wording.comparison_table(findings)
    used = set(findings.comparison["predictor"])
    verdicts = table.pop("")
    best = wording.best_rows(findings)
    table["Predictor"] += verdicts.map(lambda verdict: f" – {verdict}" if verdict else "")
    predictors = [f"'{name.capitalize()}' uses {words}." for name, words in wording.ESTIMATES.items() if name in used]
    key = [
        f"A predictor estimates each cell's risk. {' '.join(predictors)}",
        "Break-even is the risk at which A and B are equally good.",
        *decision.key_to_the_comparison(),
    ]
    if not all(result.proven for result in findings.results.values()):
        key.append("A lower bound (≥) means that the true maximum may be higher.")
    if any(result.std_error for result in findings.results.values()):
        key.append("After ± is the standard error of a simulation.")
    return [
        page.bullets(key),
        page.image(*charts.comparison(findings)),
        html_table(table[best], findings.comparison["recommended"][best].tolist()),
        *([] if best.all() else [page.folded("Every other threshold tried", html_table(table[~best]))]),
    ]


def _worst_in_short(findings: Findings) -> str:
    result = findings.rule
    shares = findings.spec.shares
    risks = result.state[result.by_cell > wording.LEAST_DESCRIBED * result.by_cell.max()]
    low, high = (percent(round(risk, 4)) for risk in (risks.min(), risks.max()))
    span = low if low == high else f"{low} to {high}"
    return (
        f"The rule was found to do worst where true risks are {span}. It then gives the worse treatment to "
        f"{shares @ chance_of_error(findings.spec, result):.0%} of the people, on average over samples. "
        "Those risks are a test of the rule, not an estimate from the data."
    )


def _worst_state(decision: Decision, problem: Problem) -> list[str]:
    if decision.findings.rule.value <= 0:
        return [page.paragraph("No risks were found, among those allowed, at which this rule loses anything.")]
    return decision.worst_state(problem) or [page.paragraph(_worst_in_short(decision.findings))]


def _more_data(findings: Findings) -> list[str]:
    words = (
        "Maximum regret if every cell were larger in proportion, using each cell's own frequency and "
        "break-even thresholds. The first row is the present sample. Regret falls in a sawtooth, so a "
        "larger sample can be a little worse than a smaller one."
    )
    return [page.paragraph(words), html_table(wording.more_data_table(findings))]


def report_of(decision: Decision, problem: Problem) -> str:
    """The whole report of an analysis, as HTML. `problem` is needed to plot the worst state."""
    findings = decision.findings
    sections = {
        **decision.sections(),
        "Given these data": _given_data(decision),
        "If the welfare is different": [page.paragraph(answers.CURVE), page.image(*charts.decision_curve(findings))],
        "What maximum regret means": _regret(findings),
        "The rules compared": _comparison(decision),
        "The worst case": _worst_state(decision, problem),
        **({"What more data would buy": _more_data(findings)} if findings.larger_samples else {}),
        "Assumptions": [page.bullets(wording.assumptions(decision))],
        "Method": [page.paragraph(decision.method())],
        "Notes": [page.bullets(wording.notes(findings))],
    }
    opening = [page.box("warnings", wording.warnings(findings)), *_recommendation(decision)]
    settings = f"seed {findings.settings.seed}, {findings.precision}"
    footer = page.footer(("jax", "numpy", "scipy"), settings, findings.credit)
    return page.whole(f"Treatment rule: {findings.counts.event}", opening, sections, footer)
