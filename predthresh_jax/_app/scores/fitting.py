"""Make a score from covariates, by logistic regression with a ridge penalty.

People are assigned to cross-validation folds, and each is scored by the fit to the other folds. A row of counts is
split among the folds, and the rows of one person stay together.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from predthresh_jax._app.data.column import Column
from predthresh_jax._app.data.levels import MOST_LINKED_CELLS, Levels
from predthresh_jax._app.data.recoding import Recoding
from predthresh_jax._app.data.rows import Rows
from predthresh_jax._app.data.words import listing, plural, quote, tidy
from predthresh_jax._app.scores.formula import CategoryTerm, Formula, NumberTerm
from predthresh_jax._app.scores.sampling import WeighedRows
from predthresh_jax._app.scores.tally import Tally
from predthresh_jax._errors import InputError

_FOLDS = 5
_PENALTIES = (1000.0, 100.0, 10.0, 1.0)  # ridge penalties. The one with the best out-of-fold likelihood is used.
_PLENTY = 100  # with this many of the rarer outcome for each coefficient, the least penalty is as good as any
_MANY_LEVELS = 50  # a text column with more levels than this may be an ID or a date, and not categorical
_FEW_PEOPLE = 10  # such a column is refused if its levels average fewer people than this
_MANY_REPEATS = 0.1  # the share of duplicate rows that brings a warning
_CHANCE_REPEATS = 0.01  # no such warning if independent covariates would give a row more duplicates than this
_MOST_STEPS = 1000
_TOLERANCE = 1e-6
_MOST_DENSE = 1 << 26  # the most entries of a dense design matrix. A larger one is kept sparse.


class _Covariate(NamedTuple):
    column: Column
    recoding: Recoding
    dtype: object


class Fitted(NamedTuple):
    """A score fitted by logistic regression, with its cross-validated predictions."""

    formula: Formula
    risks: np.ndarray  # [rows]: the predictions of the fit to all the rows
    tally: Tally  # the outcomes, ranked by their out-of-fold scores and put on the scale of `risks`
    counts: np.ndarray  # [2, folds, rows]: each fold's people without the event and with it
    log_odds: np.ndarray  # [folds, rows], from the fit that leaves out that fold
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


class _Numbers(NamedTuple):
    """A continuous covariate, standardised. A missing value is imputed by the mean, and has an indicator column too."""

    name: str
    values: np.ndarray  # [rows], with NaN where there is none
    mean: float
    spread: float
    special: tuple[str, ...]

    def design(self) -> Any:
        from scipy import sparse

        is_missing = np.isnan(self.values)
        standard = np.where(is_missing, 0, (self.values - self.mean) / self.spread)
        return sparse.csr_array(np.column_stack([standard, is_missing] if is_missing.any() else [standard]))

    def term(self, coefficients: np.ndarray) -> tuple[NumberTerm, float]:
        """The fitted term in the column's own units, and the amount that unstandardising adds to the intercept."""
        slope = float(coefficients[0] / self.spread)
        if_missing = float(coefficients[1] + slope * self.mean) if len(coefficients) > 1 else None
        return NumberTerm(self.name, slope, self.special, if_missing), -slope * self.mean


class _Categories(NamedTuple):
    levels: Levels

    def design(self) -> Any:
        from scipy import sparse

        return sparse.eye_array(len(self.levels.labels), format="csr")[self.levels.codes]

    def term(self, coefficients: np.ndarray) -> tuple[CategoryTerm, float]:
        return CategoryTerm(replace(self.levels, codes=np.zeros(0, int)), coefficients), 0.0


def _encoded(covariate: _Covariate, rows: np.ndarray, people: np.ndarray) -> _Numbers | _Categories:
    """A covariate in the mask `rows`, encoded for regression: numbers as continuous, unless made categorical."""
    column = covariate.column.take(rows)
    recoding = covariate.recoding
    special = tuple(map(tidy, recoding.apart or ()))
    recorded = column.take(~column.missing & ~column.rows_with(special))
    is_plain = replace(recoding, apart=None) == Recoding() and not isinstance(covariate.dtype, pd.CategoricalDtype)
    if not is_plain or recorded.is_text:
        levels = recoding.levels(covariate.column, rows, covariate.dtype, MOST_LINKED_CELLS)
        if is_plain and len(levels.labels) > max(_MANY_LEVELS, people.sum() / _FEW_PEOPLE):
            raise InputError(
                f"Column {quote(column.name)} has {len(levels.labels):,} different texts, as an ID or a date would, so "
                "most new rows would get no score. Leave it out, make it a number, or confirm it with --category."
            )
        return _Categories(levels)
    if (is_text := np.isnan(recorded.amounts)).any():
        raise InputError(
            f"Column {quote(column.name)} has numbers and also {listing(recorded.values[is_text].tolist())}. Correct "
            "the text, name it in --own-level, or make all the values categories with --category."
        )
    values = NumberTerm(column.name, 1.0, special).log_odds(column)
    weights = people * ~np.isnan(values) + 1e-300
    mean = float(np.average(np.nan_to_num(values), weights=weights))
    spread = float(np.sqrt(np.average(np.nan_to_num(values - mean) ** 2, weights=weights)))
    return _Numbers(column.name, values, mean, spread if len(set(recorded.amounts)) > 1 else np.inf, special)


def _dealt(counts: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """`[folds, rows]`: each row's count of people split among the folds, in rotation after the rows are shuffled."""
    order = random.permutation(len(counts))
    ends = np.empty(len(counts), np.int64)
    ends[order] = counts[order].astype(np.int64).cumsum()
    folds = np.arange(_FOLDS)[:, None]
    return (ends + folds) // _FOLDS - (ends - counts.astype(np.int64) + folds) // _FOLDS


def _dealt_by_person(sample: WeighedRows, persons: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """`[2, folds, rows]`: the counts by outcome split into folds, with all the rows of a person in one fold.

    People who ever have the event are assigned first, so that each fold gets some.
    """
    has_event = np.bincount(persons, sample.counts[1]) > 0
    order = np.lexsort([random.random(len(has_event)), ~has_event])
    fold_of_person = np.argsort(order) % _FOLDS
    return sample.counts[:, None] * (fold_of_person[persons] == np.arange(_FOLDS)[:, None])


def _on_repeats(columns: Sequence[Column], sample: WeighedRows) -> tuple[str, ...]:
    """A warning if rows are copies of each other far more often than their columns' own repeats explain."""
    rows = sample.counts.shape[1]
    if sample.persons is not None or sample.counts.sum(0).max() > 1:
        return ()
    by_chance = rows * np.prod([((np.bincount(column.codes + 1) / rows) ** 2).sum() for column in columns])
    if by_chance > _CHANCE_REPEATS:
        return ()
    copies = int(pd.DataFrame(dict(enumerate(column.codes for column in columns))).duplicated().sum())
    if copies < _MANY_REPEATS * rows:
        return ()
    return (
        f"{copies:,} of the {rows:,} rows repeat the covariates of another row, far more than chance explains. If a "
        "person has several rows, the model recognises them in other folds, so its gain is overstated and may be "
        "none. Name the column that identifies each person, with predthresh cut --id.",
    )


def _regression(design: Any, others: np.ndarray, events: np.ndarray, penalty: float) -> Any:
    """A ridge logistic regression, fitted to each row's weighted counts of non-events (`others`) and events."""
    try:
        from sklearn.linear_model import LogisticRegression
    except ImportError as error:
        raise InputError('--fit needs scikit-learn. Install it with pip install ".[sklearn]".') from error

    outcomes, rows = np.nonzero([others, events])
    model = LogisticRegression(max_iter=_MOST_STEPS, tol=_TOLERANCE)
    if "alpha" in model.get_params():  # from scikit-learn 1.10
        model.set_params(alpha=penalty)
    else:
        model.set_params(C=1 / penalty)
    return model.fit(design[rows], outcomes, sample_weight=np.array([others, events])[outcomes, rows])


def _out_of_fold(design: Any, others: np.ndarray, events: np.ndarray, penalty: float) -> np.ndarray:
    """`[folds, rows]`: the log odds from the fit that leaves out each fold.

    `others` and `events` are the weighted counts of non-events and events, `[folds, rows]`.
    """
    fits = (
        _regression(design, np.delete(others, fold, 0).sum(0), np.delete(events, fold, 0).sum(0), penalty)
        for fold in range(_FOLDS)
    )
    return np.array([fit.decision_function(design) for fit in fits])


def fitted_score(read: Rows, recodings: Mapping[str, Recoding], sample: WeighedRows, seed: int) -> Fitted:
    """Fit a ridge logistic regression on the covariates in `recodings`, with a cross-validated penalty.

    `sample` holds the counts and weights of the rows of `read` that are in use.
    """
    from scipy import sparse
    from scipy.special import log_expit

    covariates = [_Covariate(read.columns[key], recoding, read.dtypes[key]) for key, recoding in recodings.items()]
    rows = read.is_used
    rarer = int(sample.people_by_outcome.min())
    if rarer < _FOLDS:
        raise InputError(f"--fit needs {_FOLDS} people with the event and {_FOLDS} without, and one group has {rarer}.")
    weights = sample.weights * (sample.counts.sum() / sample.weighted.sum())  # 1 on average, as the penalty expects
    people = (weights * sample.counts).sum(0)
    encoded = [_encoded(covariate, rows, people) for covariate in covariates]
    parts = [each.design() for each in encoded]
    design = sparse.hstack(parts, format="csr")
    if not (design.max(0) - design.min(0)).count_nonzero():
        raise InputError("Every --fit column is constant in the rows used, so no score can be made from them.")
    if np.prod(design.shape) <= _MOST_DENSE:
        design = design.toarray()

    random = np.random.default_rng(seed)
    if sample.persons is None:
        dealt = np.stack([_dealt(counts, random) for counts in sample.counts])
    else:
        dealt = _dealt_by_person(sample, sample.persons, random)
    dealt_others, dealt_events = dealt * np.broadcast_to(weights, sample.counts.shape)[:, None]
    penalties = _PENALTIES[-1:] if rarer >= _PLENTY * design.shape[1] else _PENALTIES
    tried = {penalty: _out_of_fold(design, dealt_others, dealt_events, penalty) for penalty in penalties}

    def likelihood(penalty: float) -> float:
        return (dealt_events * log_expit(tried[penalty]) + dealt_others * log_expit(-tried[penalty])).sum()

    penalty = max(tried, key=likelihood)
    final = _regression(design, dealt_others.sum(0), dealt_events.sum(0), penalty)
    by_covariate = np.split(final.coef_[0], np.cumsum([part.shape[1] for part in parts])[:-1])
    terms, offsets = zip(*(each.term(own) for each, own in zip(encoded, by_covariate, strict=True)), strict=True)
    formula = Formula(float(final.intercept_[0] + sum(offsets)), terms, penalty, _FOLDS)

    out_of_fold = sample.tally(tried[penalty], dealt)
    categories = [
        f"{quote(t.name)} ({plural(len(t.coefficients), 'level')})" for t in terms if isinstance(t, CategoryTerm)
    ]
    notes = (f"These were fitted as categories: {', '.join(categories)}.",) if categories else ()
    risks = formula.risks_in(read, rows)
    tally = out_of_fold.on_scale_of(risks, people)
    warnings = _on_repeats([each.column.take(rows) for each in covariates], sample)
    return Fitted(formula, risks, tally, dealt, tried[penalty], notes, warnings)
