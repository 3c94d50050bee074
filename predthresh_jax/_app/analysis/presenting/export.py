"""The findings as JSON, and tables as CSV, for other programs to read."""

import platform
from importlib import metadata

import pandas as pd

from predthresh_jax import __version__
from predthresh_jax._app.analysis.applying import FORMAT, version_for
from predthresh_jax._app.analysis.choosing.assumptions import states_of
from predthresh_jax._app.analysis.counting.intervals import CONFIDENCE
from predthresh_jax._app.analysis.counting.score import Score
from predthresh_jax._app.analysis.presenting import wording
from predthresh_jax._app.analysis.presenting.decision import Decision
from predthresh_jax._app.analysis.presenting.findings import Findings
from predthresh_jax._common import checks
from predthresh_jax._common.storage import as_json_text
from predthresh_jax._common.text import inert, printable
from predthresh_jax._problem.welfare import Payoffs


def _described(score: Score) -> dict[str, object]:
    return {
        "name": score.name,
        "mean": score.means,
        "treat": score.treat,
        "mixed": score.is_mixed,
        "range": score.tally.values[[0, -1]],
    }


def _settings(findings: Findings) -> dict[str, object]:
    counts = findings.counts
    score = findings.counts.score
    welfare = findings.spec.welfare
    states = states_of(findings.spec)
    return {
        "by": counts.by,
        "welfare": checks.arguments_of(welfare) if isinstance(welfare, Payoffs) else welfare,
        **{name: getattr(states, name) for name in ("increasing", "lower", "upper", "max_step", "near_logit")},
        "rising": findings.details.rising,
        "decreasing": findings.details.falling,
        "missing": findings.spec.missing,
        "shift": findings.spec.shift,
        "score": score and score.name,
        "score_is_risk": score and score.tally.holds_risks,
        "keep": [(each.column, each.sign, each.values) for each in counts.keep],
        "decimal": counts.decimal,
        "names": findings.details.names,
        "draws": findings.draws,
        "seed": findings.settings.seed,
        "dtype": findings.precision,
    }


def rule_as_stored(decision: Decision) -> dict[str, object]:
    """The part of an analysis's JSON that is needed to give new rows their treatments."""
    findings = decision.findings
    score = findings.counts.score
    formula = score.formula if score else None
    return {
        "format_version": version_for(formula),
        "cells": findings.cells.to_dict("records"),
        "covariates": [factor.described() for factor in findings.counts.factors],
        "score": score and _described(score),
        "cut": decision.cut(),
        "fit": formula and formula.described(),
        "settings": _settings(findings),
    }


def as_json(decision: Decision) -> str:
    findings = decision.findings
    counts = findings.counts
    gain_curve = decision.gain_curve()
    packages = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "scipy", "pandas", "optax")}
    content = {
        "format": FORMAT,
        "warnings": findings.warnings,
        "event": counts.event,
        "recommendation": {
            **dict(zip(("predictor", "way"), findings.recommended, strict=True)),
            "decision": decision.headline(),
            "rule": decision.rule(),
            **findings.summary_of(findings.rule),
            "upper_is_simulated": findings.rule.upper_is_simulated,
            "upper_is_approximate": findings.rule.upper_is_approximate,
            "worst_state": findings.rule.state,
            "assumptions_refuted": findings.refuted,
            "reasons": decision.reasons(),
            "remarks": decision.remarks(),
            "worth_in_data": findings.details.worth_in_data,
        },
        **rule_as_stored(decision),
        "comparison": findings.comparison.to_dict("records"),
        "more_data": findings.more_data.to_dict("records"),
        "given_data": {"confidence": CONFIDENCE, **findings.given_data._asdict()},
        "decision_curve": findings.decision_curve.to_dict("records"),
        "gain_curve": None if gain_curve is None else gain_curve.to_dict("records"),
        "rows": {"read": counts.rows_read, "used": counts.rows_used, "dropped": dict(counts.dropped)},
        "method": decision.method(),
        "notes": wording.notes(findings),
        "versions": {"predthresh_jax": __version__, "python": platform.python_version(), **packages},
    }
    return as_json_text(content)


def as_csv(table: pd.DataFrame) -> str:
    """The table as CSV text that is safe to open in a spreadsheet.

    It starts with a UTF-8 byte order mark, and text that would run as a formula gets a leading apostrophe.
    """

    def entry(value: object) -> object:
        if isinstance(value, tuple):
            return f"[{' '.join(f'{number:.6g}' for number in value)}]"
        return inert(printable(value)) if isinstance(value, str) else value

    return "\ufeff" + table.map(entry).to_csv(index=False, header=list(map(entry, table)), lineterminator="\n")


def cells_with_levels(findings: Findings) -> pd.DataFrame:
    """The table of cells, with a column added for each covariate. A name that is taken gets the prefix "by_"."""
    cells = findings.cells.copy()
    for name, levels in findings.counts.levels.items():
        while name.casefold() in map(str.casefold, cells):
            name = f"by_{name}"
        cells[name] = levels
    return cells
