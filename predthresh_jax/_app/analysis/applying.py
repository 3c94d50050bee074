"""Give new rows the treatments of an analysis, from the content of its JSON. It needs no JAX."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from predthresh_jax._app.data.column import Column, without_rounding
from predthresh_jax._app.data.keep import Condition
from predthresh_jax._app.data.levels import Levels, bin_labels
from predthresh_jax._app.data.new_rows import Applied, Placing
from predthresh_jax._app.data.numerals import parse_numbers
from predthresh_jax._app.scores.formula import Formula
from predthresh_jax._errors import InputError

FORMAT = "predthresh_jax analysis"
_PLAIN_VERSION = 1
_FITTED_VERSION = 2
LATEST_VERSION = _FITTED_VERSION


def version_for(formula: Formula | None) -> int:
    """The format version of an analysis's JSON. Without a fitted score's `formula`, earlier releases can apply it."""
    return _FITTED_VERSION if formula else _PLAIN_VERSION


class _NearestLevels(NamedTuple):
    """The levels of one covariate that are nearest to each row, on its lower-risk and its higher-risk side.

    A row that is in a level has that level on both sides, and -1 stands for no level.
    """

    safer: np.ndarray
    riskier: np.ndarray
    column: Column


class Treatments(NamedTuple):
    """The treatment of each cell in a stored analysis, and what is needed to put new rows in those cells."""

    covariates: tuple[Levels, ...]
    treat: np.ndarray  # whether each cell gets B, with an axis for each covariate
    keep: tuple[Condition, ...] = ()
    score: str | None = None  # the name of the covariate that is a score
    rounds_score: bool = False  # whether a score just past 0 or 1 is rounded to it, as in an analysis in cells
    decimal: str | None = None  # the decimal mark, if it was given for the data that were analysed
    formula: Formula | None = None  # computes the only covariate, if that is a fitted score
    scores_seen: tuple[float, float] | None = None  # the least and the greatest score in the analysed data
    directions: Mapping[str, int] = {}  # 1 or -1, for each covariate in which the better treatment is monotone

    @property
    def columns(self) -> list[str]:
        """The names of the columns that a table of new rows must have."""
        return [each.name for each in (self.formula.terms if self.formula else self.covariates)]

    def _by_formula(self, formula: Formula, placing: Placing) -> np.ndarray:
        risks = Column.from_series("", pd.Series(formula.risks_of_new_rows(placing)))
        return self.treat[self.covariates[0].locate(risks)]

    def _neighbours(self, levels: Levels, placing: Placing) -> _NearestLevels:
        column = placing.column(levels.name, levels.values)
        if levels.name == self.score and self.rounds_score:
            column = without_rounding(column)
        found = levels.locate(column)
        safer = found
        riskier = found
        if direction := self.directions.get(levels.name):
            safer, riskier = levels.around(column)[::direction]
        placing.reject_values((safer < 0) & (riskier < 0), column, levels)
        if levels.name == self.score and self.scores_seen:
            placing.warn_if_far(column, self.scores_seen)
        return _NearestLevels(safer, riskier, column)

    def _by_cell(self, placing: Placing) -> np.ndarray:
        """Whether each new row gets B, from the cell that it falls in.

        A row whose value lies between the analysed levels gets B if the nearest lower-risk cell does, and A if the
        nearest higher-risk cell does. If both or neither hold, the row is rejected.
        """
        found = [self._neighbours(levels, placing) for levels in self.covariates]
        safer = np.array([each.safer for each in found])
        riskier = np.array([each.riskier for each in found])
        needs_b = (safer >= 0).all(0) & self.treat[tuple(safer)]
        needs_a = (riskier >= 0).all(0) & ~self.treat[tuple(riskier)]
        for each in found:
            placing.note_new_numbers(each.safer != each.riskier, each.column, is_settled=needs_a != needs_b)
        return needs_b

    def of(self, placing: Placing) -> Applied:
        """Assign a treatment to each of the new rows that `placing` holds."""
        treat = self._by_formula(self.formula, placing) if self.formula else self._by_cell(placing)
        placing.keep_only(self.keep, self.score if self.rounds_score else None)
        return placing.applied(treat)


def _levels_from_labels(names: list[str], labels: list[str]) -> list[Levels]:
    """Recover each covariate's levels from the cells' labels, for a stored analysis that has no `covariates` key.

    Bins are recognised by the form of their labels.
    """
    readings = (", ".join(f"{re.escape(name)}: (.*{lazy})" for name in names) for lazy in ("", "?"))
    first, second = ([m.groups() for label in labels if (m := re.fullmatch(each, label, re.S))] for each in readings)
    by_name = [tuple(dict.fromkeys(column)) for column in zip(*first, strict=True)]
    if first != second or np.prod([len(each) for each in by_name]) != len(labels) or len(set(first)) != len(labels):
        raise InputError("Its labels do not identify the cells. Run the analysis again with this version.")
    found = []
    for name, own in zip(names, by_name, strict=True):
        edges = parse_numbers([label.split()[0] for label in own[1:]])
        is_binned = len(edges) > 0 and bin_labels(edges) == own
        found.append(Levels(name, np.zeros(0), own, None, edges if is_binned else None))
    return found


def _scores_seen(content: Mapping[str, Any]) -> tuple[float, float] | None:
    """The least and the greatest score in a stored analysis, or None if they are unknown.

    An earlier release stored only whether the scores were from 0 to 1.
    """
    if "range" in content["score"]:
        least, greatest = content["score"]["range"]
        return float(least), float(greatest)
    return (0.0, 1.0) if content["settings"].get("score_is_risk", True) else None


def _directions(settings: Mapping[str, Any]) -> dict[str, int]:
    """The assumed direction of risk along each monotone covariate: 1 for increasing and -1 for decreasing.

    The result is empty unless everyone has the same welfare, since a riskier person may otherwise need A.
    """
    if "rising" not in settings:
        return {}
    welfare = settings["welfare"]
    if any(np.ptp(each) for each in (welfare.values() if isinstance(welfare, dict) else [welfare])):
        return {}
    return dict.fromkeys(settings["rising"], 1) | dict.fromkeys(settings["decreasing"], -1)


def treatments_in(content: Mapping[str, Any]) -> Treatments:
    """Read the treatment rule from the parsed JSON of an analysis."""
    if "covariates" in content:
        covariates = list(map(Levels.from_description, content["covariates"]))
    else:
        covariates = _levels_from_labels(content["settings"]["by"], [cell["label"] for cell in content["cells"]])
    treat = np.array([cell["treat"] for cell in content["cells"]])
    if treat.dtype != bool:
        raise ValueError("treat is not true or false")
    keep = (Condition(column, sign, tuple(values)) for column, sign, values in content["settings"].get("keep", ()))
    shape = [len(levels.labels) for levels in covariates]
    settings = content["settings"]
    formula = Formula.from_description(content["fit"]) if content["format_version"] == _FITTED_VERSION else None
    return Treatments(
        tuple(covariates),
        treat.reshape(shape),
        tuple(keep),
        score=settings.get("score"),
        rounds_score=not content.get("cut"),
        decimal=settings.get("decimal"),
        formula=formula,
        scores_seen=_scores_seen(content) if content.get("score") else None,
        directions=_directions(settings),
    )
