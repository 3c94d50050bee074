"""From a table of people, or of counts, to the counts of each cell."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from predthresh_jax._app.data.column import Column
from predthresh_jax._app.data.fitting import Covariate, fitted_score
from predthresh_jax._app.data.formula import FITTED_NAME
from predthresh_jax._app.data.keep import Keep, parse_keep
from predthresh_jax._app.data.levels import MOST_CELLS, Levels, ways_past
from predthresh_jax._app.data.missing import count_missing, count_unplaced, lacking_only_outcome
from predthresh_jax._app.data.outcomes import (
    COUNT_HINT,
    check_totals,
)
from predthresh_jax._app.data.recoding import Recoding
from predthresh_jax._app.data.result import Counts
from predthresh_jax._app.data.rows import Data, Roles, Rows, load, names_needed, rows_of
from predthresh_jax._app.data.score import (
    Cutting,
    ScoreCells,
    cells_at_best_cut,
    refuse_recoding,
    score_cells,
    score_of,
    without_rounding,
)
from predthresh_jax._app.data.words import as_list, fold, listing, quote
from predthresh_jax._errors import InputError, TooLargeError
from predthresh_jax._types import Numbers

Bins: TypeAlias = Mapping[str, Numbers]  # a covariate's edges
Order: TypeAlias = Mapping[str, Iterable[object]]  # a covariate's categories, from first to last
Values: TypeAlias = Mapping[str, Iterable[object]]  # some of a covariate's values, or lists of them
_Masks: TypeAlias = tuple[np.ndarray, np.ndarray]
_Made = TypeVar("_Made")


def count_cells(
    data: Data,
    *,
    outcome: str,
    by: str | Sequence[str] = (),
    trials: str | None = None,
    count: str | None = None,
    event: object = None,
    drop_missing: bool = False,
    bins: Bins | None = None,
    keep: Keep | None = None,
    order: Order | None = None,
    columns: Sequence[str] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    non_events: str | None = None,
    merge: Values | None = None,
    own_level: Values | None = None,
    category: str | Sequence[str] = (),
    score: str | None = None,
    break_even: float = 0.5,
    any_missing: bool = False,
    cutting: Cutting | None = None,
    fit: str | Sequence[str] = (),
    seed: int = 0,
    most_cells: int = MOST_CELLS,
) -> Counts:
    """Count the people and the events in each combination of the covariates. `analyze` describes the arguments.

    A `score` is the last covariate, with an edge at `break_even`. With `cutting` it is the only one, and has an edge at
    its best cut too. The covariates to `fit` make such a score.
    """
    covariates = [*as_list(by), *([] if score is None else [score]), *as_list(fit)]
    if fold(outcome) in map(fold, as_list(fit)):
        raise InputError(f"--fit names the outcome, {quote(outcome)}. A score must not be made from what it predicts.")
    roles = Roles(outcome, covariates, trials, count, non_events, event)
    _check_options(roles, decimal)
    recodings = _recodings(covariates, bins, order, merge, own_level, category)
    conditions = parse_keep(keep)
    table = load(data, names_needed(roles, conditions), columns=columns, encoding=encoding, sheet=sheet)
    optional = {key for key, recoding in recodings.items() if recoding.apart is not None}
    rows = rows_of(table, roles, conditions, optional, drop_missing or any_missing, decimal)
    if as_list(fit):
        counts = _by_fitted_score(rows, recodings, cutting or Cutting(), break_even, seed)
    else:
        counts = _by_cell(rows, recodings, _ScoreOptions(score, break_even, cutting), any_missing, most_cells)
    return replace(
        counts,
        rows_read=len(table.frame) + sum(table.dropped.values()),
        dropped={**table.dropped, **rows.dropped},
        notes=(*table.notes, *counts.notes),
        warnings=tuple(rows.misreadings),
        keep=(*conditions, *counts.keep),
        decimal=decimal,
    )


class _ScoreOptions(NamedTuple):
    name: str | None
    break_even: float
    cutting: Cutting | None


def _by_fitted_score(
    rows: Rows, recodings: dict[str, Recoding], cutting: Cutting, break_even: float, seed: int
) -> Counts:
    covariates = [Covariate(rows.columns[key], recoding, rows.dtypes[key]) for key, recoding in recodings.items()]
    events, people, event = rows.outcomes
    fitted = fitted_score(covariates, rows.is_used, people, events, seed)
    tally = fitted.tally
    scored = pd.DataFrame({FITTED_NAME: tally.values, "people": tally.people, "events": tally.events})
    counts = count_cells(
        scored, outcome="events", trials="people", score=FITTED_NAME, break_even=break_even, cutting=cutting
    )
    assert counts.score is not None
    return replace(
        counts,
        event=event,
        notes=fitted.notes,
        missing=count_unplaced(list(rows.columns.values()), rows.size, rows.is_lost, len(counts.n)),
        score=counts.score._replace(formula=fitted.formula),
    )


def _cells_of_score(rows: Rows, column: Column, recoding: Recoding, score: _ScoreOptions, masks: _Masks) -> ScoreCells:
    refuse_recoding(column.name, recoding)
    used, (events, people, _) = rows.is_used, rows.outcomes
    if score.cutting:
        return cells_at_best_cut(column.take(used), people, events, score.cutting, score.break_even)

    def cells_among(mask: np.ndarray) -> ScoreCells:
        everyone = np.ones(mask.sum())  # Of a row with no outcome, it matters only that someone is in it.
        everyone[used[mask]] = people
        return score_cells(column.take(mask), everyone, used[mask], recoding, score.break_even)

    return _from_either(masks, cells_among)


def _by_cell(
    rows: Rows, recodings: dict[str, Recoding], score: _ScoreOptions, any_missing: bool, most_cells: int
) -> Counts:
    """With no account of the table."""
    used, outcome = rows.is_used, rows.column(rows.roles.outcome)
    by = {key: rows.columns[key] for key in recodings}
    optional = {key for key, recoding in recodings.items() if recoding.apart is not None}
    needed = [column for key, column in rows.columns.items() if key not in optional and column is not outcome]
    given_size = None if rows.roles.size is None else rows.column(rows.roles.size)
    everyone = used | lacking_only_outcome(list(by.values()), needed, given_size, rows.is_lost)
    # People with no outcome make levels if they may have any risk. Otherwise they only fill a bin that would be empty.
    masks = (everyone, used) if any_missing else (used, everyone)
    scored = None
    if score.name is not None:
        key = fold(score.name)
        if not score.cutting:
            by[key] = without_rounding(by[key])
        scored = _cells_of_score(rows, by[key], recodings[key], score, masks)
        recodings = recodings | {key: scored.recoding}

    def levels_among(key: str, mask: np.ndarray) -> Levels:
        found = recodings[key].levels(by[key], mask, rows.dtypes[key], most_cells)
        return replace(found, codes=found.codes[used[mask]])

    factors = [_from_either(masks, partial(levels_among, key)) for key in by]
    shape = _shape(factors, most_cells)
    row_events, row_people, event = rows.outcomes
    notes = [*(scored.notes if scored else ()), *(check_totals(factors, row_events, row_people) if rows.size else ())]
    cells = np.ravel_multi_index([factor.codes for factor in factors], shape)
    n, events = (np.bincount(cells, each, math.prod(shape)).astype(np.int64) for each in (row_people, row_events))

    layout = list(zip(factors, np.unravel_index(np.arange(len(n)), shape), strict=True))
    levels = {factor.name: tuple(factor.labels[i] for i in at) for factor, at in layout}
    labels = tuple(", ".join(f"{name}: {levels[name][i]}" for name in levels) for i in range(len(n)))
    features = [(name, x[at]) for factor, at in layout for name, x in factor.features().items()]
    covariates = np.column_stack([x for _, x in features])
    for array in (n, events, covariates):
        array.setflags(write=False)
    tested = [column for key, column in rows.columns.items() if key not in map(fold, rows.roles.names)]
    missing = count_missing(factors, list(by.values()), tested, rows.size, used, rows.is_lost)
    if empty := [labels[i] for i in np.flatnonzero(n + missing.outcomes == 0)]:
        notes.append(f"No one is in {listing(empty)}.")
    if unseen := [labels[i] for i in np.flatnonzero((n == 0) & (missing.outcomes > 0))]:
        notes.append(f"Every outcome is missing in {listing(unseen)}.")
    if events.sum() in (0, n.sum()):
        notes.append(f"{'Everyone' if events.any() else 'No one'} has the event ({event}).")
    return Counts(
        by=tuple(levels),
        labels=labels,
        levels=levels,
        n=n,
        events=events,
        covariates=covariates,
        features=tuple(name for name, _ in features),
        ordered={factor.name: factor.scores is not None for factor in factors},
        event=event,
        rows_read=0,
        dropped={},
        notes=tuple(notes),
        missing=missing,
        warnings=(),
        factors=tuple(replace(factor, codes=factor.codes[:0].copy()) for factor in factors),
        keep=tuple(scored.limits if scored else ()),
        score=score_of(scored, factors, cells, row_people, row_events, score.break_even) if scored else None,
    )


def _from_either(masks: _Masks, make: Callable[[np.ndarray], _Made]) -> _Made:
    """What the rows in the first mask make, or those in the second if the first are refused."""
    first, second = masks
    if (first != second).any():
        with suppress(InputError):
            return make(first)
    return make(second)


def _check_options(roles: Roles, decimal: object) -> None:
    if roles.non_events is not None and (roles.trials, roles.count) != (None, None):
        raise InputError("--non-events does not go with --trials or --count. Each says how many people a row has.")
    if roles.non_events is not None and roles.event is not None:
        raise InputError("--event does not go with --non-events, where the outcome is the number of events.")
    if roles.trials is not None and roles.count is not None:
        raise InputError(
            "--count does not go with --trials. Give --count if the outcome says who had the event, and --trials "
            "if it is the number of events."
        )
    if not roles.covariates:
        raise InputError("--by must name at least one column, unless there is a --score or --fit.")
    folded = [fold(name) for name in roles.names]
    if twice := [name for name in roles.names if folded.count(fold(name)) > 1]:
        raise InputError(
            f"Column {quote(twice[0])} is named twice among --outcome, --by, --score, --fit, --trials and --count."
        )
    if roles.trials is not None and roles.event is not None:
        raise InputError(f"--event does not go with --trials, where the outcome is the number of events. {COUNT_HINT}")
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ',', not {decimal!r}.")


def _by_covariate(option: str, given: Mapping[str, object] | None, by: list[str]) -> dict[str, list[object]]:
    """An option's lists under the folded names of their covariates."""
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{option} must map a column's name to a list, and is {given!r}.")
    found = {}
    for name, values in (given or {}).items():
        if fold(name) not in map(fold, by):
            raise InputError(f"{option} names {quote(name)}, which is not among --by or --fit: {listing(by)}.")
        if fold(name) in found:
            raise InputError(f"{option} names {quote(name)} twice.")
        found[fold(name)] = as_list(values)
    return found


def _recodings(
    by: list[str],
    bins: Bins | None,
    order: Order | None,
    merge: Values | None,
    own_level: Values | None,
    category: object,
) -> dict[str, Recoding]:
    """By the folded name of each covariate."""
    edges, orders = _by_covariate("--bin", bins, by), _by_covariate("--order", order, by)
    merges, apart = _by_covariate("--merge", merge, by), _by_covariate("--own-level", own_level, by)
    codes = _by_covariate("--category", dict.fromkeys(as_list(category), ()), by)
    groups = {  # one list, or a list of lists
        key: [given]
        if all(len(as_list(item)) == 1 for item in given) and not any(isinstance(item, list) for item in given)
        else list(map(as_list, given))
        for key, given in merges.items()
    }
    return {
        k: Recoding(edges.get(k), orders.get(k), groups.get(k, ()), apart.get(k), k in codes) for k in map(fold, by)
    }


def _shape(factors: list[Levels], most: int) -> tuple[int, ...]:
    shape = tuple(len(factor.labels) for factor in factors)
    if math.prod(shape) > most:
        sizes = " by ".join(f"{len(factor.labels)} of {quote(factor.name)}" for factor in factors)
        raise TooLargeError(
            f"The covariates make {math.prod(shape):,} cells ({sizes}), and the limit is {most:,}. Use "
            f"fewer covariates, wider bins (--bin) or fewer values (--keep).{ways_past(most)}"
        )
    return shape
