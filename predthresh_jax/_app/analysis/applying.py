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
from predthresh_jax._app.data.keep import Condition
from predthresh_jax._app.data.levels import Levels, bin_labels
from predthresh_jax._app.data.score import scores_in, without_rounding
from predthresh_jax._app.data.words import find_column, fold, listing, plural, quote, tidy
from predthresh_jax._errors import InputError
from predthresh_jax._text import inert

FORMAT, FORMAT_VERSION = "predthresh_jax analysis", 1


class Treatments(NamedTuple):
    covariates: tuple[Levels, ...]
    treat: np.ndarray  # with an axis for each covariate
    keep: tuple[Condition, ...] = ()
    score: str | None = None
    decimal: str | None = None  # as given for the data that were analysed

    def of(self, frame: pd.DataFrame, decimal: str | None = None, point_may_group: bool = False) -> np.ndarray:
        """[rows]: "A" or "B"."""

        def column_named(name: str, values: Iterable[Iterable[str]]) -> Column:
            """It is read as the analysis read it, so that no row's treatment depends on the others."""
            series = frame.iloc[:, find_column(name, list(frame.columns), lambda i: frame.iloc[:, i])]
            has_signs = bool({"+", "-"} & set(itertools.chain(*values)))
            column = Column.from_series(name, series, decimal, point_may_group or self.decimal == ",", has_signs)
            return without_rounding(column) if name == self.score else column

        found = []
        for levels in self.covariates:
            column = column_named(levels.name, levels.values)
            found.append(levels.locate(column))
            if (outside := found[-1] < 0).any():
                code = column.codes[outside.argmax()]
                value = "missing" if code < 0 else quote(column.values[code])
                _refuse(frame, outside, f"{quote(levels.name)} is {value}, and its levels are {listing(levels.labels)}")
            if levels.name == self.score and (scored := found[-1] < len(levels.labels) - levels.has_apart).any():
                scores_in(column.take(scored))
        for condition in self.keep:  # the rule was made for these people alone
            if fold(condition.column) in map(fold, frame.columns):
                column = column_named(condition.column, [condition.values])
                fails = condition.fails(column, np.ones(len(frame), bool), must_occur=False)
                if (fails := fails | condition.fails_if_missing(column)).any():
                    _refuse(frame, fails, f"the analysis kept only rows with {condition}")
        return np.where(self.treat[tuple(found)], "B", "A")


def _refuse(frame: pd.DataFrame, rows: np.ndarray, reason: str) -> None:
    more = f" The same goes for {plural(rows.sum() - 1, 'more row')}." * int(rows.sum() > 1)
    raise InputError(f"No cell fits {place(frame.index, int(rows.argmax()))}: {reason}.{more}")


def described(levels: Levels) -> dict[str, object]:
    """For the JSON."""
    return {
        "name": levels.name,
        "labels": levels.labels,
        "values": levels.values,
        "edges": levels.edges,
        "last_takes_missing": levels.has_apart,
        "special_codes": levels.special,
    }


def _levels(given: Mapping[str, Any]) -> Levels:
    edges = None if given["edges"] is None else np.array(given["edges"], float)
    values, apart = tuple(map(tuple, given["values"])), (given["last_takes_missing"], tuple(given["special_codes"]))
    return Levels(given["name"], np.zeros(0), tuple(given["labels"]), None, edges, values, *apart)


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
        covariates = list(map(_levels, content["covariates"]))
    else:
        covariates = _levels_from_labels(content["settings"]["by"], [cell["label"] for cell in content["cells"]])
    treat = np.array([cell["treat"] for cell in content["cells"]])
    if treat.dtype != bool:
        raise ValueError("treat is not true or false")
    keep = (Condition(column, sign, tuple(values)) for column, sign, values in content["settings"].get("keep", ()))
    shape = [len(levels.labels) for levels in covariates]
    score, decimal = map(content["settings"].get, ("score", "decimal"))
    return Treatments(tuple(covariates), treat.reshape(shape), tuple(keep), score, decimal)


def load_treatments(path: Path) -> Treatments:
    try:
        content = json.loads(path.read_bytes())
        if content["format"] != FORMAT:
            raise ValueError(f"its format is {content['format']!r}")
        if content["format_version"] > FORMAT_VERSION:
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
