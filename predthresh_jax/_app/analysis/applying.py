"""Give new rows the treatments of an analysis, from the content of its JSON. It needs no JAX."""

import itertools
import json
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from predthresh_jax._app.data.column import LONGEST_ID, Aliased, Column, parse_numbers, place
from predthresh_jax._app.data.formula import CategoryTerm, Formula
from predthresh_jax._app.data.keep import Condition
from predthresh_jax._app.data.levels import Levels, bin_labels
from predthresh_jax._app.data.score import without_rounding
from predthresh_jax._app.data.words import find_column, fold, listing, plural, quote, tidy
from predthresh_jax._errors import InputError
from predthresh_jax._text import inert

FORMAT = "predthresh_jax analysis"
_PLAIN_VERSION, _FITTED_VERSION = 1, 2


def version_for(formula: Formula | None) -> int:
    """A file that earlier releases can apply keeps their version."""
    return _FITTED_VERSION if formula else _PLAIN_VERSION


class Applied(NamedTuple):
    treatments: np.ndarray  # [rows]: "A" or "B"
    misfits: int  # the rows that fit no cell, and got the treatment given for those


class _Placing:
    """The rows of one table. Those that fit no cell are an error, unless they are allowed."""

    def __init__(self, frame: pd.DataFrame, decimal: str | None, point_may_group: bool, allows_misfits: bool) -> None:
        self.frame = frame
        self.decimal = decimal
        self.point_may_group = point_may_group
        self.allows_misfits = allows_misfits
        self.is_misfit = np.zeros(len(frame), bool)

    def column(self, name: str, values: Iterable[Iterable[str]] = ()) -> Column:
        """It is read as the analysis read it, so that no row's treatment depends on the others."""
        frame = self.frame
        series = frame.iloc[:, find_column(name, list(frame.columns), lambda i: frame.iloc[:, i])]
        has_signs = bool({"+", "-"} & set(itertools.chain(*values)))
        return Column.from_series(name, series, self.decimal, self.point_may_group, has_signs)

    def reject(self, rows: np.ndarray, reason: str) -> None:
        self.is_misfit |= rows
        if rows.any() and not self.allows_misfits:
            more = f" The same goes for {plural(rows.sum() - 1, 'more row')}." * int(rows.sum() > 1)
            raise InputError(
                f"No cell fits {place(self.frame.index, int(rows.argmax()))}: {reason}.{more} To give such rows one "
                "treatment, add --otherwise A or B (in Python, otherwise=)."
            )

    def reject_values(self, rows: np.ndarray, column: Column, levels: Levels | None) -> None:
        if rows.any():
            code = column.codes[rows.argmax()]
            value = "missing" if code < 0 else quote(column.values[code])
            allowed = f"its levels are {listing(levels.labels)}" if levels else "it must be a number"
            self.reject(rows, f"{quote(column.name)} is {value}, and {allowed}")


class Treatments(NamedTuple):
    covariates: tuple[Levels, ...]
    treat: np.ndarray  # with an axis for each covariate
    keep: tuple[Condition, ...] = ()
    risk: str | None = None  # the covariate that is a predicted risk
    decimal: str | None = None  # as given for the data that were analysed
    formula: Formula | None = None  # of the one covariate, if that is a fitted score

    @property
    def columns(self) -> list[str]:
        """That a table needs."""
        return [each.name for each in (self.formula.terms if self.formula else self.covariates)]

    def _fitted(self, formula: Formula, placing: _Placing) -> np.ndarray:
        by_term = []
        for term in formula.terms:
            levels = term.levels if isinstance(term, CategoryTerm) else None
            column = placing.column(term.name, levels.values if levels else ())
            by_term.append(term.log_odds(column))
            placing.reject_values(np.isnan(by_term[-1]), column, levels)
        return self.covariates[0].locate(Column.from_series("", pd.Series(np.nan_to_num(formula.risks(by_term)))))

    def _located(self, levels: Levels, placing: _Placing) -> np.ndarray:
        column = placing.column(levels.name, levels.values)
        if levels.name == self.risk:
            column = without_rounding(column)
        found = levels.locate(column)
        placing.reject_values(found < 0, column, levels)
        if levels.name == self.risk:
            scores = column.row_amounts
            reason = f"{quote(column.name)} must hold risks from 0 to 1, as in the analysis. Divide percentages by 100"
            placing.reject((scores < 0) | (scores > 1), reason)
        return found

    def of(
        self,
        frame: pd.DataFrame,
        decimal: str | None = None,
        point_may_group: bool = False,
        otherwise: str | None = None,
    ) -> Applied:
        if otherwise not in (None, "A", "B"):
            raise InputError(f"otherwise is {otherwise!r}; it must be 'A' or 'B'.")
        placing = _Placing(frame, decimal, point_may_group or self.decimal == ",", otherwise is not None)
        if self.formula:
            found = [self._fitted(self.formula, placing)]
        else:
            found = [self._located(levels, placing) for levels in self.covariates]
        for condition in self.keep:  # the rule was made for these people alone
            if fold(condition.column) in map(fold, frame.columns):
                column = placing.column(condition.column, [condition.values])
                if condition.column == self.risk:
                    column = without_rounding(column)
                fails = condition.fails(column, ~placing.is_misfit, must_occur=False) | condition.fails_if_missing(
                    column
                )
                placing.reject(fails, f"the analysis kept only rows with {condition}")
        treat = np.where(placing.is_misfit, otherwise == "B", self.treat[tuple(found)])
        return Applied(np.where(treat, "B", "A"), int(placing.is_misfit.sum()))


def _levels_from_labels(names: list[str], labels: list[str]) -> list[Levels]:
    """For a file without `covariates`. Bins are known by the form of their labels."""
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


def treatments_in(content: Mapping[str, Any]) -> Treatments:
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
    risk = settings.get("score") if settings.get("score_is_risk", True) else None
    formula = Formula.from_description(content["fit"]) if content["format_version"] == _FITTED_VERSION else None
    return Treatments(tuple(covariates), treat.reshape(shape), tuple(keep), risk, settings.get("decimal"), formula)


def load_treatments(path: Path) -> Treatments:
    try:
        content = json.loads(path.read_bytes())
        if content["format"] != FORMAT:
            raise ValueError(f"its format is {content['format']!r}")
        if content["format_version"] > _FITTED_VERSION:
            raise InputError(f"It has format version {content['format_version']}. Upgrade predthresh_jax to read it.")
        return treatments_in(content)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (ValueError, KeyError, TypeError, IndexError) as error:
        raise InputError(f"{path} is not an analysis.json from predthresh analyze, or is damaged ({error}).") from error


def with_treatments(frame: pd.DataFrame, treatments: np.ndarray, column: str) -> pd.DataFrame:
    if fold(column) in map(fold, frame.columns):
        raise InputError(f"There is already a column {quote(column)}. Name the new one with --column (or column=).")
    result = frame.copy()
    result[column] = treatments
    return result


def _entry(field: Any) -> str:
    value = field.value if isinstance(field, Aliased) else field
    if isinstance(value, str):
        return inert(value)
    if isinstance(value, np.ndarray):  # a Parquet list
        return str(value.tolist())
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, Decimal):
        return f"{value:f}"
    if isinstance(value, float | np.floating) and value.is_integer() and abs(float(value)) < LONGEST_ID:
        return str(int(value))
    return tidy(value)


def as_typed(frame: pd.DataFrame) -> str:
    """CSV, in which only what a spreadsheet would run as a formula is changed."""
    fields = {number: list(map(_entry, frame.iloc[:, number].array)) for number in range(frame.shape[1])}
    return pd.DataFrame(fields).to_csv(index=False, header=list(map(_entry, frame.columns)), lineterminator="\n")
