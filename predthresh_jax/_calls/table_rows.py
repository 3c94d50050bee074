"""The rows of `compare`'s table, in parts that are computed together."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

from predthresh_jax._calls.agenda import Agenda
from predthresh_jax._calls.best_rule import GAP, best_of_all_rules, least_without_data
from predthresh_jax._calls.reporting import reported
from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.settings import Settings
from predthresh_jax._problem.spec import Spec
from predthresh_jax._results.kinds import Kind
from predthresh_jax._results.results import OptimalRule, Regret
from predthresh_jax._types import By, Over

Row = dict[str, Any]


class Part(NamedTuple):
    """Rows of `compare`'s table that are computed together, with their warnings. Each holds its problem's index."""

    rows: list[Row]
    notes: tuple[str, ...] = ()
    is_simulated: bool = False


class Place(NamedTuple):
    """The labels of one row of `compare`'s table: the problem's index, the predictor, and how thresholds are chosen."""

    problem: int
    predictor: str
    way: str


def _row(place: Place, result: Regret, over: Over) -> Row:
    return {
        **place._asdict(),
        "value": result.value,
        "std_error": result.std_error,
        "status": result.status,
        **({"upper": result.upper} if over == "set" else {}),
        "thresholds": tuple(result.thresholds.tolist()),
        "state": tuple(result.state.round(6).tolist()),
        **({"states_tried": result.states_tried, "hardly_searched": result.hardly_searched} if over == "set" else {}),
    }


def _optimal_row(position: int, best: OptimalRule, over: Over) -> Row:
    """The row of `compare`'s table for the optimal rule of problem number `position`.

    Its `value` is the rule's upper bound or its worst case found, as `best.by` says. `lower` bounds every rule.
    """
    row: Row = {**Place(position, "optimal rule", "none")._asdict(), "lower": best.lower}
    if over == "set":
        row["hardly_searched"] = False  # its own notes say what the time limit cut short
    if over == "set" and best.over == "set":
        row["upper"] = best.upper
    if best.by == "upper":
        return row | {"value": best.upper, "std_error": 0.0, "status": best.status}
    kind = Kind.SIMULATED_LOWER_BOUND if best.value_error else Kind.LOWER_BOUND
    row["state"] = tuple(best.state.round(6).tolist())
    return row | {"value": best.value, "std_error": best.value_error, "status": str(kind)}


def _part(places: Sequence[Place], results: Sequence[Regret], over: Over) -> Part:
    return Part(
        rows=[_row(place, result, over) for place, result in zip(places, results, strict=True)],
        notes=tuple(note for result in results for note in result.notes),
        is_simulated=any(result.method == "monte_carlo" for result in results),
    )


def part_of_entry(agenda: Agenda, number: int, places: Sequence[Place], over: Over) -> Part:
    """Compute the table rows of the agenda's entry `number`, which is one predictor's. `places` labels them."""
    return _part(places, agenda.answer(number, reported), over)


def part_without_data(position: int, spec: Spec, over: Over, settings: Settings, budget: Budget) -> Part:
    result = least_without_data(spec, Settings(dtype=settings.dtype), budget)
    return _part([Place(position, "no data", "none")], [result], over)


def part_of_optimal(position: int, spec: Spec, over: Over, settings: Settings, budget: Budget, by: By) -> Part:
    scope: Over = "set" if over == "set" and spec.sizes is not None and spec.sizes.is_fixed else "grid"
    own = Settings(seed=settings.seed, dtype=settings.dtype, chunk_size=settings.chunk_size)
    best = best_of_all_rules(spec, scope, by, GAP, own, budget)
    return Part([_optimal_row(position, best, over)], best.notes)


def _with_optimal_last(rows: list[Row]) -> list[Row]:
    """Move the optimal rule's row, if any, to the end of one problem's rows, and add the column `above_optimal`.

    That column is each row's maximum regret less the lower bound on minimax regret.
    """
    optimal = next((row for row in rows if "lower" in row), None)
    if optimal is None:
        return rows
    others = [row for row in rows if row is not optimal]
    last = {column: entry for column, entry in optimal.items() if column != "lower"}
    return [row | {"above_optimal": row["value"] - optimal["lower"]} for row in (*others, last)]


def rows_in_order(parts: Sequence[Part], problems: int, given: OptimalRule | None, over: Over) -> list[Row]:
    """All the rows of `compare`'s table, by problem. `given` is an optimal rule from the user, which gets a row too."""
    by_problem = [[] if given is None else [_optimal_row(position, given, over)] for position in range(problems)]
    for row in itertools.chain.from_iterable(part.rows for part in parts):
        by_problem[row["problem"]].append(row)
    return [row for rows in by_problem for row in _with_optimal_last(rows)]
