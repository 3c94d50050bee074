"""The findings as JSON, and tables as CSV, for other programs to read."""

import json
import platform
from importlib import metadata

import numpy as np
import pandas as pd

from predthresh_jax import __version__
from predthresh_jax._app.analysis import wording
from predthresh_jax._app.analysis.findings import Findings, states_of
from predthresh_jax._problem import checks
from predthresh_jax._problem.welfare import Payoffs
from predthresh_jax._text import printable

_FORMAT_VERSION = 1  # of the JSON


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
    content = {
        "format": "predthresh_jax analysis",
        "format_version": _FORMAT_VERSION,
        "warnings": findings.warnings,
        "event": counts.event,
        "recommendation": {
            **dict(zip(("predictor", "way"), findings.recommended, strict=True)),
            "rule": wording.rule(findings),
            **findings.summary_of(findings.rule),
            "worst_state": findings.rule.state,
            "assumptions_refuted": findings.refuted,
        },
        "cells": findings.cells.to_dict("records"),
        "comparison": findings.comparison.to_dict("records"),
        "more_data": findings.more_data.to_dict("records"),
        "rows": {"read": counts.rows_read, "used": counts.rows_used, "dropped": dict(counts.dropped)},
        "method": wording.method(findings),
        "notes": wording.notes(findings),
        "settings": {
            "by": counts.by,
            "welfare": checks.arguments_of(welfare) if isinstance(welfare, Payoffs) else welfare,
            **{name: getattr(states, name) for name in ("increasing", "lower", "upper", "max_step")},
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
        if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
            return "'" + printable(value)
        return printable(value) if isinstance(value, str) else value

    return "\ufeff" + table.map(entry).to_csv(index=False, lineterminator="\n")
