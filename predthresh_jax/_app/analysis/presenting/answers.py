"""Sentences and display tables on an existing score, the confidence intervals, and the decision curve."""

import numpy as np
import pandas as pd

from predthresh_jax._app.analysis.counting.intervals import CONFIDENCE, sampled_intervals
from predthresh_jax._app.analysis.presenting.findings import Findings
from predthresh_jax._app.data.words import listing
from predthresh_jax._common.text import number, percent
from predthresh_jax._minimize.tournament.few_cells import SCORE

GIVEN_DATA = (
    "Maximum regret is judged before the data, so its worst case may be one that these data refute. This part looks "
    f"only at allowed risks within exact intervals that hold jointly at {CONFIDENCE:.0%}. It did not choose the rule."
)
CURVE = (
    "Net benefit in these data, for any threshold that you might hold instead. A rule that was fitted to the same "
    "data looks better here than it will be on new people. The guarantee has no such bias: it is the most net benefit "
    "that cell frequencies lose, on average over samples, against knowing each cell's risk."
)


def treatments(findings: Findings, treat: np.ndarray) -> np.ndarray:
    return np.where(treat, findings.name_of("B"), findings.name_of("A"))


def reasons_in_a_set(findings: Findings, chosen: str) -> list[str]:
    """The reason for each cell's treatment, for a rule that picks a set to treat. `chosen` describes that set."""
    in_it = f"{findings.name_of('B')}, since it is in the {chosen}"
    not_in_it = f"{findings.name_of('A')}, since it is not in the {chosen}"
    return [in_it if treat else not_in_it for treat in findings.cells["treat"]]


def labels_of(findings: Findings, chosen: np.ndarray) -> str:
    return listing([findings.counts.labels[cell] for cell in np.flatnonzero(chosen)])


def on_the_score(findings: Findings) -> str:
    """A paragraph that compares using the existing score as it is with using the recommended rule."""
    score = findings.counts.score
    given = findings.given_data
    treat = findings.cells["treat"].to_numpy()
    assert score is not None
    if score.treat is None:
        return f"{score.name} is not a predicted risk, so it only puts people in cells, and cannot be used as it is."
    whom = (
        "to each cell whose mean score reaches its own break-even" if score.is_used_by_means else "from break-even up"
    )
    changed = (score.treat != treat) & (findings.counts.n > 0)
    where = f"changes the treatment in {labels_of(findings, changed)}" if changed.any() else "changes no treatment"
    return (
        f"Used as it is, {score.name} gives {findings.name_of('B')} {whom}. If nothing says that it is "
        f"calibrated, that can lose {number(findings.results[SCORE].value)}, against {number(findings.rule.value)} "
        "for the recommended rule, "
        f"which {where}. Given these data, the score loses at most {number(given.losses['score'])}, and the "
        f"recommended treatments at most {number(given.losses['chosen'])}."
    )


def _intervals(lows: np.ndarray, highs: np.ndarray) -> list[str]:
    return [f"{number(100 * low)}% to {number(100 * high)}%" for low, high in zip(lows, highs, strict=True)]


def calibration_table(findings: Findings) -> pd.DataFrame:
    counts = findings.counts
    score = findings.counts.score
    assert score is not None
    table = {
        "Cell": counts.labels,
        "Mean score": list(map(number if score.treat is None else percent, score.means)),
        "Observed": list(map(percent, counts.frequencies)),
        "Interval": _intervals(*sampled_intervals(counts)),
    }
    return pd.DataFrame(table)[counts.n > 0]


def intervals_table(findings: Findings) -> pd.DataFrame:
    given = findings.given_data
    treat = findings.cells["treat"].to_numpy()
    margins = (given.low + given.high) / 2 - findings.spec.default_thresholds
    is_wrong = ~given.in_doubt & np.where(treat, margins < 0, margins > 0)
    score = findings.counts.score
    is_mixed = score.is_mixed if score else np.zeros(len(treat), bool)
    verdicts = np.select([is_mixed, given.in_doubt, is_wrong], ["mixed", "in doubt", "the other is better"], "settled")
    return pd.DataFrame(
        {
            "Cell": findings.counts.labels,
            "Interval": _intervals(given.low, given.high),
            "Treatment": treatments(findings, treat),
            "Decision": verdicts,
        }
    )


def doubts(findings: Findings) -> str:
    """A sentence on the cells whose treatment the confidence intervals leave in doubt, or show to be wrong."""
    verdicts = intervals_table(findings)["Decision"].to_numpy()
    opening = f"Given these data, at {CONFIDENCE:.0%} confidence"
    claims = {
        "in doubt": "the treatment is in doubt in",
        "the other is better": "the other treatment is better in",
        "mixed": "there are people on both sides of break-even in",
    }
    found = [f"{claim} {labels_of(findings, verdicts == kind)}" for kind, claim in claims.items() if kind in verdicts]
    condition = ", if the dropped rows are missing at random" if findings.counts.missing.assumed_at_random else ""
    return f"{opening}, {'; '.join(found) or 'the treatment is settled in every cell'}{condition}."


def given_losses(findings: Findings) -> str:
    """Sentences on the most that the chosen treatments and the alternatives lose, within the confidence intervals."""
    given = findings.given_data
    names = {
        "score": "the score's",
        "all": f"{findings.name_of('B')} for all",
        "none": f"{findings.name_of('A')} for all",
    }
    others = ", ".join(f"{names[name]} {number(loss)}" for name, loss in given.losses.items() if name in names)
    ignored = "" if given.uses_assumptions else " The counts refute the assumptions on the risks, so this ignores them."
    if not findings.spec.space.is_convex:
        ignored += " It makes no use of --near-logit."
    if findings.counts.missing.assumed_at_random:
        ignored += " The intervals, decisions and bounds hold only if the dropped rows are missing at random."
    return (
        f"With {CONFIDENCE:.0%} confidence, the chosen treatments lose at most {number(given.losses['chosen'])}. "
        f"The same bound for other treatments: {others}.{ignored}"
    )
