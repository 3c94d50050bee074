"""A score that is fitted to the data: a logistic regression, kept as plain coefficients."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from predthresh_jax._app.data.column import Column
from predthresh_jax._app.data.levels import Levels
from predthresh_jax._app.data.new_rows import Placing
from predthresh_jax._app.data.rows import Rows
from predthresh_jax._app.data.words import tidy
from predthresh_jax._common.text import number

FITTED_NAME = "fitted risk"


class NumberTerm(NamedTuple):
    """A continuous covariate's term in a logistic regression."""

    name: str
    coefficient: float
    special: tuple[str, ...] = ()  # codes in the column that are not amounts, and are handled like missing values
    if_missing: float | None = None  # the log odds that such codes and missing values add. None if they are refused.

    def log_odds(self, column: Column) -> np.ndarray:
        """`[rows]`: this term's contribution to the log odds, or NaN for a value that it cannot use."""
        added = self.coefficient * column.row_amounts
        is_apart = column.missing | column.rows_with(self.special)
        return np.where(is_apart, np.nan if self.if_missing is None else self.if_missing, added)

    def described(self) -> dict[str, object]:
        return dict(zip(("name", "coefficient", "special_codes", "if_missing"), self, strict=True))

    def rows(self) -> list[tuple[str, float]]:
        missing = [] if self.if_missing is None else [(f"{self.name}: not recorded", self.if_missing)]
        return [(f"{self.name}, for each unit", self.coefficient), *missing]


class CategoryTerm(NamedTuple):
    """A categorical covariate's term in a logistic regression, with a coefficient for each level."""

    levels: Levels
    coefficients: np.ndarray  # [levels]

    @property
    def name(self) -> str:
        return self.levels.name

    def log_odds(self, column: Column) -> np.ndarray:
        return np.append(self.coefficients, np.nan)[self.levels.locate(column)]

    def described(self) -> dict[str, object]:
        return self.levels.described() | {"coefficients": self.coefficients}

    def rows(self) -> list[tuple[str, float]]:
        pairs = zip(self.levels.labels, self.coefficients.tolist(), strict=True)
        return [(f"{self.name}: {label}", coefficient) for label, coefficient in pairs]


def _term(given: Mapping[str, Any]) -> NumberTerm | CategoryTerm:
    if "coefficient" in given:
        if_missing = None if given["if_missing"] is None else float(given["if_missing"])
        return NumberTerm(tidy(given["name"]), float(given["coefficient"]), tuple(given["special_codes"]), if_missing)
    levels = Levels.from_description(given)
    return CategoryTerm(levels, np.array(given["coefficients"], float).reshape(len(levels.labels)))


class Formula(NamedTuple):
    """A fitted logistic regression, whose log odds are the intercept plus a term for each covariate."""

    intercept: float
    terms: tuple[NumberTerm | CategoryTerm, ...]
    penalty: float  # the ridge penalty, on half the sum of squared coefficients (numbers are standardised)
    folds: int

    @classmethod
    def from_description(cls, given: Mapping[str, Any]) -> "Formula":
        return cls(float(given["intercept"]), tuple(map(_term, given["terms"])), given["penalty"], given["folds"])

    def described(self) -> dict[str, object]:
        """The regression as a dictionary for JSON, which `from_description` reads back."""
        return self._asdict() | {"terms": [term.described() for term in self.terms]}

    def table(self) -> pd.DataFrame:
        rows = [("Intercept", self.intercept), *(row for term in self.terms for row in term.rows())]
        return pd.DataFrame([(name, number(value, 4)) for name, value in rows], columns=["Term", "Log odds"])

    def risks(self, by_term: Sequence[np.ndarray]) -> np.ndarray:
        """`[rows]`: the predicted risks, from each term's contribution to the log odds. NaN if a term is NaN."""
        return (1 + np.tanh((self.intercept + np.sum(by_term, 0)) / 2)) / 2

    def risks_in(self, rows: Rows, among: np.ndarray) -> np.ndarray:
        """The predicted risks of the rows in the mask `among`, or NaN for a row with an unusable covariate."""
        return self.risks([term.log_odds(rows.column(term.name).take(among)) for term in self.terms])

    def risks_of_new_rows(self, placing: Placing) -> np.ndarray:
        """The predicted risks of new rows. One with an unusable covariate is rejected in `placing`, and gets 0."""
        by_term = []
        for term in self.terms:
            levels = term.levels if isinstance(term, CategoryTerm) else None
            column = placing.column(term.name, levels.values if levels else ())
            by_term.append(term.log_odds(column))
            placing.reject_values(np.isnan(by_term[-1]), column, levels)
        return np.nan_to_num(self.risks(by_term))
