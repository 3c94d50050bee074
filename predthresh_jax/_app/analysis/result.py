"""An analysis: its tables, its sentences, and its files."""

import html
import json
import platform
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from predthresh_jax import __version__
from predthresh_jax._app.analysis import wording
from predthresh_jax._app.analysis.escaping import as_csv, printable
from predthresh_jax._app.data.result import Counts
from predthresh_jax._problem.problem import Problem
from predthresh_jax._problem.welfare import Payoffs
from predthresh_jax._solvers.results import Regret
from predthresh_jax._solvers.settings import DEFAULT_DRAWS, Settings
from predthresh_jax._storage import StrPath, write_atomically
from predthresh_jax.kernels._regret import decide

NO_DATA = ("no data", "none")
_FORMAT_VERSION = 1


def _plain(value: Any) -> Any:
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


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """What `analyze` found.

    Attributes:
        problem: The problem that the data and the assumptions define, for use in any other call.
        results: The worst case of each (predictor, way of choosing thresholds).
        recommended: The key of the recommended one.
        tied: The keys that the numerical error cannot tell from the best.
        warnings: Sentences on why the result may not mean what it seems to.
    """

    _counts: Counts
    problem: Problem
    results: dict[tuple[str, str], Regret]
    recommended: tuple[str, str]
    tied: tuple[tuple[str, str], ...]
    _estimates: np.ndarray
    _more_data: dict[int, Regret]
    _settings: Settings
    _notes: tuple[str, ...]
    _credit: str | None
    warnings: tuple[str, ...] = ()
    _refuted: bool = False

    @property
    def rule(self) -> Regret:
        """The recommended rule's predictor, thresholds and worst case."""
        return self.results[self.recommended]

    @property
    def cells(self) -> pd.DataFrame:
        """The recommended rule applied to the counts. `treat` is True for B."""
        counts, thresholds = self._counts, self.rule.thresholds
        treat = decide(self._estimates, thresholds.astype(self._estimates.dtype))
        columns = {
            "label": counts.labels,
            "n": counts.n,
            "events": counts.events,
            "share": self.problem.shares,
        }
        return pd.DataFrame({**columns, "threshold": thresholds, "estimate": self._estimates, "treat": treat})

    @property
    def _welfare(self) -> float | None:
        """The one U of all cells, if there is one."""
        welfare = self.problem.welfare
        return None if isinstance(welfare, Payoffs) or np.ptp(welfare) else float(welfare.flat[0])

    def _summary(self, result: Regret) -> dict[str, Any]:
        net_benefit = {} if self._welfare is None else {"net_benefit_lost": result.value / self._welfare}
        return {
            "value": result.value,
            "std_error": result.std_error,
            "upper": result.upper,
            "status": result.status,
            **net_benefit,
        }

    @property
    def comparison(self) -> pd.DataFrame:
        """Every rule's maximum regret (`value`), the least first. `upper` is a proven bound on it."""
        rows = [
            {"predictor": key[0], "way": key[1], **self._summary(result)}
            | {"tied_with_best": key in self.tied, "recommended": key == self.recommended}
            | {"thresholds": tuple(result.thresholds.tolist()), "state": tuple(result.state.tolist())}
            for key, result in self.results.items()
        ]
        return pd.DataFrame(sorted(rows, key=lambda row: row["value"]))

    @property
    def more_data(self) -> pd.DataFrame:
        """Maximum regret of the cell frequencies at break-even thresholds, with every cell `factor` times as large."""
        total = int(self._counts.n.sum())
        return pd.DataFrame([{"factor": f, "n": f * total, **self._summary(r)} for f, r in self._more_data.items()])

    @property
    def notes(self) -> tuple[str, ...]:
        of_rules = {
            f"{name.capitalize()}: {note}": None for (name, _), result in self.results.items() for note in result.notes
        }
        return (*wording.data_notes(self._counts, self.problem), *self._notes, *of_rules)

    def to_json(self) -> str:
        counts, problem, settings, states = self._counts, self.problem, self._settings, self.problem.states
        welfare = problem.welfare
        packages = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "scipy", "pandas", "optax")}
        content = {
            "format": "predthresh_jax analysis",
            "format_version": _FORMAT_VERSION,
            "warnings": self.warnings,
            "event": counts.event,
            "recommendation": {
                **dict(zip(("predictor", "way"), self.recommended, strict=True)),
                "rule": wording.rule(self),
                **self._summary(self.rule),
                "worst_state": self.rule.state,
                "assumptions_refuted": self._refuted,
            },
            "cells": self.cells.to_dict("records"),
            "comparison": self.comparison.to_dict("records"),
            "more_data": self.more_data.to_dict("records"),
            "rows": {"read": counts.rows_read, "used": counts.rows_used, "dropped": dict(counts.dropped)},
            "method": wording.method(self),
            "notes": self.notes,
            "settings": {
                "by": counts.by,
                "welfare": welfare._arguments() if isinstance(welfare, Payoffs) else welfare,
                **{name: getattr(states, name) for name in ("increasing", "lower", "upper", "max_step")},
                "draws": settings.draws or DEFAULT_DRAWS,
                "seed": settings.seed,
                "dtype": settings.dtype.name,
            },
            "versions": {"predthresh_jax": __version__, "python": platform.python_version(), **packages},
        }
        return json.dumps(_plain(content), indent=2, allow_nan=False)

    def to_html(self) -> str:
        """The report: one self-contained page."""
        from predthresh_jax._app.analysis.report import page  # imports matplotlib

        return page(self)

    def save(self, folder: StrPath) -> list[Path]:
        """Write the report, the JSON and two tables. Each file is replaced atomically."""
        contents = {
            "report.html": self.to_html(),
            "analysis.json": self.to_json() + "\n",
            "cells.csv": as_csv(self.cells),
            "comparison.csv": as_csv(self.comparison),
        }
        for name, content in contents.items():
            write_atomically(Path(folder) / name, content)
        return [Path(folder) / name for name in contents]

    def __repr__(self) -> str:
        parts = wording.summary(self)
        shown = [
            printable(part) if isinstance(part, str) else part.map(printable).to_string(index=False) for part in parts
        ]
        return "\n\n".join(shown)

    def _repr_html_(self) -> str:
        parts = wording.summary(self)
        return "".join(f"<p>{html.escape(p)}</p>" if isinstance(p, str) else p.to_html(index=False) for p in parts)
