"""The findings as JSON, and tables as CSV, for other programs to read."""

import json
import platform
from importlib import metadata

import numpy as np
import pandas as pd

from predthresh_jax import __version__
from predthresh_jax._app.analysis import answers, cut_wording, wording
from predthresh_jax._app.analysis.applying import FORMAT, version_for
from predthresh_jax._app.analysis.findings import Findings, states_of
from predthresh_jax._app.analysis.intervals import CONFIDENCE
from predthresh_jax._problem import checks
from predthresh_jax._problem.welfare import Payoffs
from predthresh_jax._text import inert, printable


def _plain(value: object) -> object:
    """For JSON, which has no infinity: such thresholds are the strings "inf" and "-inf"."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return None if np.isnan(value) else str(value)
    return value


def as_json(findings: Findings) -> str:
    counts, welfare, states = findings.counts, findings.spec.welfare, states_of(findings.spec)
    packages = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "scipy", "pandas", "optax")}
    score, cuts = counts.score, findings.cuts
    formula = score.formula if score else None
    content = {
        "format": FORMAT,
        "format_version": version_for(formula),
        "warnings": findings.warnings,
        "event": counts.event,
        "recommendation": {
            **dict(zip(("predictor", "way"), findings.recommended, strict=True)),
            "decision": wording.decision(findings),
            "rule": wording.rule(findings),
            **findings.summary_of(findings.rule),
            "upper_is_simulated": findings.rule.upper_is_simulated,
            "worst_state": findings.rule.state,
            "assumptions_refuted": findings.refuted,
            "reasons": answers.reasons(findings),
            "remarks": answers.on_the_choice(findings),
            "worth_in_data": findings.details.worth_in_data,
        },
        "cells": findings.cells.to_dict("records"),
        "comparison": findings.comparison.to_dict("records"),
        "more_data": findings.more_data.to_dict("records"),
        "covariates": [factor.described() for factor in counts.factors],
        "given_data": {"confidence": CONFIDENCE, **findings.given_data._asdict()},
        "decision_curve": findings.decision_curve.to_dict("records"),
        "score": score and {"name": score.name, "mean": score.means, "treat": score.treat, "mixed": score.is_mixed},
        "cut": cuts and cut_wording.described(findings, cuts),
        "gain_curve": cuts and cut_wording.gain_curve(findings, cuts).to_dict("records"),
        "fit": formula and formula.described(),
        "rows": {"read": counts.rows_read, "used": counts.rows_used, "dropped": dict(counts.dropped)},
        "method": wording.method(findings),
        "notes": wording.notes(findings),
        "settings": {
            "by": counts.by,
            "welfare": checks.arguments_of(welfare) if isinstance(welfare, Payoffs) else welfare,
            **{name: getattr(states, name) for name in ("increasing", "lower", "upper", "max_step", "near_logit")},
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
        },
        "versions": {"predthresh_jax": __version__, "python": platform.python_version(), **packages},
    }
    return json.dumps(_plain(content), indent=2, allow_nan=False)


def as_csv(table: pd.DataFrame) -> str:
    """With an apostrophe before text that a spreadsheet would run as a formula, and a mark for UTF-8."""

    def entry(value: object) -> object:
        if isinstance(value, tuple):
            return f"[{' '.join(f'{number:.6g}' for number in value)}]"
        return inert(printable(value)) if isinstance(value, str) else value

    return "\ufeff" + table.map(entry).to_csv(index=False, header=list(map(entry, table)), lineterminator="\n")


def cells_with_levels(findings: Findings) -> pd.DataFrame:
    """With a column for each covariate, whose name gets a prefix if it is taken."""
    cells = findings.cells.copy()
    for name, levels in findings.counts.levels.items():
        while name.casefold() in map(str.casefold, cells):
            name = f"by_{name}"
        cells[name] = levels
    return cells
