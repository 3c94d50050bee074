"""How many people were dropped for a missing value, and from which cells."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from predthresh_jax._app.data.column import Column
from predthresh_jax._app.data.levels import Levels
from predthresh_jax._app.data.outcomes import is_total, people_or_nan
from predthresh_jax._errors import InputError

_CENSORING = (
    "Censoring is not missing at random: an early event is recorded, while a person without one must stay to the end, "
    "so dropping those who left overstates the risk. If outcomes are missing because follow-up ended, give "
    "--any-missing (in Python, any_missing=True)."
)
_WITH_TIMES = "If you have the times of follow-up, predthresh cut can use them to cut a score."
ASK_FOR_TIMES = (
    "Everyone needs a time: that of the event, or else that of their last contact. If all without the event were "
    "followed to the horizon, fill that in. Dropping those rows would overstate the risk."
)
_CHANCE_DIFFERENCE = 1e-3  # the p-value below which dropped rows differ from the rest


class MissingOutcomesError(InputError):
    """Outcomes are missing, and no option says what to assume of them."""


def on_censoring(fits: bool = False, has_capacity: bool = False) -> str:
    """Advice for an error or a warning on censored outcomes, with the options that must change to allow for them.

    `fits` and `has_capacity` say whether --fit and --capacity were given.
    """
    changes = []
    if fits:
        changes.append("name a few of the columns in --by in place of --fit, with --bin for any that has many values")
    if has_capacity:
        changes.append("leave out --capacity")
    if not changes:
        return f"{_CENSORING} {_WITH_TIMES}"
    return f"{_CENSORING} That works on cells and not on a cut, so also {', and '.join(changes)}. {_WITH_TIMES}"


def on_dropped_rows(events: np.ndarray, people: np.ndarray, is_dropped: np.ndarray) -> list[str]:
    """Return a warning if the event rate in the dropped rows differs clearly from the rest, by Fisher's exact test."""
    from scipy.stats import hypergeom

    dropped, everyone = int(people[is_dropped].sum()), int(people.sum())
    seen, in_all = int(events[is_dropped].sum()), int(events.sum())
    if dropped in (0, everyone):
        return []
    by_chance = hypergeom(everyone, in_all, dropped)
    if 2 * min(by_chance.cdf(seen), by_chance.sf(seen - 1)) > _CHANCE_DIFFERENCE:
        return []
    return [
        f"Of the {dropped:,} people who were dropped for a missing value, {seen / dropped:.1%} had the event, against "
        f"{(in_all - seen) / (everyone - dropped):.1%} of the rest. So they are not like the others, and the result "
        "may not hold for people like them."
    ]


@dataclass(frozen=True, eq=False)
class Missing:
    """Counts of the people who were dropped for a missing value, by what they lack."""

    outcomes: np.ndarray  # [cells]: people who lack only the outcome
    outside_cells: int  # Such people in a category that has no cell, since no one in it has an outcome.
    unplaced: int  # People who lack a covariate, or a value that a condition tests.
    unplaced_columns: tuple[str, ...]  # The columns that they lack.
    uncounted_rows: int  # Rows that do not say how many people they hold.
    has_unplaced_outcomes: bool = False  # Whether some of the unplaced lack the outcome, which a fitted score needs.

    @property
    def assumed_at_random(self) -> bool:
        """Whether missingness at random is assumed, because someone who may belong to a cell was dropped."""
        return bool(self.outcomes.any() or self.unplaced or self.uncounted_rows)


def lacking_only_outcome(by: list[Column], needed: list[Column], size: Column | None, lost: np.ndarray) -> np.ndarray:
    """[rows]: whether each row was dropped (`lost`) only for lack of an outcome, and holds some people.

    `needed` are the other required columns, and `size` counts a row's people. Rows of totals in `by` are left out.
    """
    found = lost.copy()
    for column in needed:
        found &= ~column.missing
    if size is not None and found.any():
        for column in by:
            found &= ~is_total(column)
        with suppress(InputError):  # Alone, these rows may not show the decimal mark. `count_missing` has the rest too.
            found[found] = people_or_nan(size.take(found.copy())) > 0
    return found


def count_missing(
    factors: list[Levels],
    by: list[Column],
    tested: list[Column],
    size: Column | None,
    rows: np.ndarray,
    lost: np.ndarray,
) -> Missing:
    """Count the people who were dropped for a missing value, by cell where their cell is known.

    `lost` masks the dropped rows, and `rows` the used ones, from which the `factors` of the covariates `by` were made.
    `tested` are the other columns that conditions test, and `size` has the people in a row, if that is not 1.
    """
    shape = tuple(len(factor.labels) for factor in factors)
    if not lost.any():
        return Missing(np.zeros(math.prod(shape), dtype=np.int64), 0, 0, (), 0)
    both = rows | lost  # The rows that are used help to settle each column's decimal mark.
    among = lost[both]
    levels = np.array([factor.locate(column.take(both))[among] for factor, column in zip(factors, by, strict=True)])
    people = np.ones(lost.sum()) if size is None else people_or_nan(size.take(both))[among]
    if size is not None:
        for column, level in zip(by, levels, strict=True):
            people[is_total(column.take(lost)) & (level < 0)] = 0  # They are in other rows too.
    uncounted = np.isnan(people)
    people[uncounted] = 0
    needed = [column for column, factor in zip(by, factors, strict=True) if not factor.has_apart]
    gaps = {column.name: column.missing[lost] & (people > 0) for column in [*needed, *tested]}
    unplaced = np.any(list(gaps.values()), axis=0)
    inside = ~unplaced & (levels >= 0).all(0)
    cells = np.ravel_multi_index(tuple(levels[:, inside]), shape)
    return Missing(
        outcomes=np.bincount(cells, people[inside], math.prod(shape)).astype(np.int64),
        outside_cells=int(people[~unplaced & ~inside].sum()),
        unplaced=int(people[unplaced].sum()),
        unplaced_columns=tuple(name for name, gap in gaps.items() if gap.any()),
        uncounted_rows=int(uncounted.sum()),
    )


def count_unplaced(
    columns: list[Column], outcome: Column, size: Column | None, lost: np.ndarray, cells: int
) -> Missing:
    """Count the people in the dropped (`lost`) rows, assigning none of them to a cell.

    It is for cells that are ranges of a fitted risk score, which those rows never get, whichever value they lack.
    """
    people = np.ones(lost.sum()) if size is None else people_or_nan(size)[lost]
    lacking = tuple(column.name for column in columns if (column.missing[lost] & (people > 0)).any())
    return Missing(
        outcomes=np.zeros(cells, np.int64),
        outside_cells=0,
        unplaced=int(np.nansum(people)),
        unplaced_columns=lacking,
        uncounted_rows=int(np.isnan(people).sum()),
        has_unplaced_outcomes=outcome.name in lacking,
    )
