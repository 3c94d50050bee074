"""`compare`: a table of maximum regret for several predictors and ways of choosing thresholds."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np

from predthresh_jax._calls.agenda import Agenda, Entry, Predictors, Question, named_predictors
from predthresh_jax._calls.best_rule import game_of
from predthresh_jax._calls.given_rule import checked_starts
from predthresh_jax._calls.kept_rows import KeptRows, identity_of
from predthresh_jax._calls.reporting import UNUSED_DRAWS
from predthresh_jax._calls.table_rows import (
    Part,
    Place,
    part_of_entry,
    part_of_optimal,
    part_without_data,
    rows_in_order,
)
from predthresh_jax._common import checks
from predthresh_jax._devices.budget import TIME_LIMIT, Budget
from predthresh_jax._devices.checkpoint import digest
from predthresh_jax._devices.settings import Settings
from predthresh_jax._errors import InputError, warn
from predthresh_jax._maximize.choose import budget_for
from predthresh_jax._minimize.candidates import can_list_vectors, candidates_of, refuse_too_many
from predthresh_jax._predictors.base import Predictor, reads_welfare
from predthresh_jax._problem.problem import Problem, spec_of
from predthresh_jax._problem.spec import Spec
from predthresh_jax._problem.welfare import Payoffs, UnknownWelfare
from predthresh_jax._results.results import OptimalRule, is_for_another_problem
from predthresh_jax._states.state_list import StateList
from predthresh_jax._states.states import States
from predthresh_jax._types import By, DType, Method, Numbers, Over, StrPath, Way

if TYPE_CHECKING:
    import pandas as pd


def _checked_ways(spec: Spec, ways: Way | Sequence[Way] | None, candidates: Numbers | None) -> list[Way]:
    listed = candidates_of(spec, candidates)
    if ways is None:
        ways = ["default", "common", "specific" if can_list_vectors(listed) or candidates is not None else "searched"]
    checked: list[Way] = checks.one_or_several(ways)
    for way in checked:
        checks.choice("ways", way, get_args(Way))
    if candidates is not None and not {"common", "specific"} & set(checked):
        raise InputError(f"candidates is {checks.show(candidates)}, but only 'common' and 'specific' use them.")
    if "specific" in checked:
        refuse_too_many(listed, "Give fewer candidates, or ways=['default', 'common', 'searched'].")
    return checked


def _printing_every_column(table: "pd.DataFrame") -> "pd.DataFrame":
    """Make this DataFrame wrap when it prints, where pandas would hide the middle columns, and return it.

    The middle columns hold the values. A subclass would not do, since pandas does not take one as equal to a plain
    DataFrame.
    """

    def to_string(*given: Any, **options: Any) -> str | None:
        return type(table).to_string(table, *given, **options | {"max_cols": options.get("max_cols") or None})

    vars(table)["to_string"] = to_string
    return table


def _checked_problems(given: Problem | Iterable[Problem]) -> list[Problem]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        return [given]
    problems = list(given)
    if not problems:
        raise InputError("problem is an empty sequence; give a Problem, or several.")
    return problems


def _all_but_welfare(spec: Spec) -> str | None:
    """A hash of the problem without its welfare. Problems with equal hashes can share fits and passes over the grid.

    It is None for a problem that can share with no other.
    """
    if not spec.welfare_known or not spec.space.is_plain:
        return None
    states = checks.arguments_of(spec.states) if isinstance(spec.states, States) else spec.states
    columns = None if spec.frame is None else repr(spec.frame.dtypes.to_dict())
    return digest((spec.covariates, spec.shares, states, type(spec.sample).__name__, spec.fit_weights, columns))


def _sharing(specs: Sequence[Spec], over: Over) -> list[list[int]]:
    """Group the problems' indices so that a group's differ only in welfare. With `over="set"`, none are grouped."""
    groups: dict[str | int, list[int]] = {}
    for position, spec in enumerate(specs):
        groups.setdefault((over == "grid" and _all_but_welfare(spec)) or position, []).append(position)
    return list(groups.values())


def _sharing_a_model(predictor: Predictor, group: list[int]) -> list[list[int]]:
    """Split a group of problem indices into single ones if the predictor's fit depends on welfare."""
    return [[position] for position in group] if reads_welfare(predictor) else [group]


def _known_welfare(spec: Spec) -> np.ndarray | Payoffs:
    assert not isinstance(spec.welfare, UnknownWelfare)  # such a problem shares with no other
    return spec.welfare


def _checked_optimal(optimal: object, specs: Sequence[Spec]) -> By | OptimalRule | None:
    """Validate the `optimal` argument of `compare`.

    Return the user's own rule, or the criterion by which to find one ("upper" or "value"), or None if none is wanted.
    """
    if isinstance(optimal, OptimalRule):
        if any(is_for_another_problem(optimal, game_of(spec)) for spec in specs):
            raise InputError("optimal was found for other welfare, shares, states or cell sizes. Give optimal=True.")
        return optimal
    if isinstance(optimal, str) and optimal == "value":
        return "value"
    return "upper" if checks.flag("optimal", optimal) else None


def _starts_for(spec: Spec, starts: Numbers | None, ways: Sequence[Way], over: Over) -> StateList | None:
    if starts is None:
        return None
    if over != "set" or list(ways) != ["default"]:
        raise InputError("starts needs over='set' and ways='default'. For other thresholds, give it to regret_bounds.")
    return checked_starts(spec, starts)


def compare(
    problem: Problem | Iterable[Problem],
    predictors: Predictors | None = None,
    *,
    ways: Way | Sequence[Way] | None = None,
    candidates: Numbers | None = None,
    optimal: bool | Literal["value"] | OptimalRule = False,
    no_data: bool = True,
    over: Over = "grid",
    time_limit: float | None = None,
    reproducible: bool = False,
    starts: Numbers | None = None,
    method: Method = "auto",
    draws: int | None = None,
    seed: int = 0,
    dtype: DType = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    checkpoint: StrPath | None = None,
) -> "pd.DataFrame":
    """Maximum regret for each predictor and way of choosing thresholds, as in the paper's Tables 2 to 5.

    The row with the least value solves problem 16 for these predictors. By default only the paper's grid of states is
    searched, which can understate the worst case. For a real decision, pass `over="set"`.

    Args:
        problem: The cells, welfare, states and sample. Or a sequence of problems. On the grid, those that differ only
            in known welfare share their fits and their passes over the states.
        predictors: One, a list, or a dict from names to predictors. The paper's five by default.
        ways: How to choose thresholds: "default" (best if risks were known), "common" or "specific" (the best of
            `candidates`, one for all cells or one for each), or "searched" (as `search_thresholds`). By default the
            first three, with "searched" in place of "specific" if there are too many vectors of candidates.
        candidates: The thresholds to choose among, 0.1 to 0.9 by default.
        optimal: True, or a result of `optimal_rule`, adds a row for the best of all rules and a column
            `above_optimal`: each value less the lower bound on that rule's. It is found over the set if `over`
            says so and the cell sizes are fixed. "value" finds it as `optimal_rule(by="value")` does.
        no_data: Whether to give the row for using no data, which can be slow to find on thousands of cells.
        over: "grid" judges the rules on the grid of states, as the paper does. "set" uses every allowed state.
        time_limit: Over the set, the seconds for each predictor, and for the optimal rule, 120 by default.
        reproducible: Count planned work in place of seconds, so that a busy machine gives the same numbers.
        starts: Starting states for the search, as for `regret_bounds`. They need `over="set"` and `ways="default"`.
        method: "exact" sums over every possible sample, and "monte_carlo" simulates. "auto" is exact where it can be.
        draws: The number of simulated samples behind a reported value, 20,000 by default.
        seed: The seed of simulations and searches.
        dtype: "float64", or "float32", which is the default on TPUs.
        chunk_size: The most states or samples that a device holds at once. No result on a grid depends on it.
        progress: Show a bar. By default long runs do, on a terminal or in a notebook.
        checkpoint: A file that keeps the finished rows, from which the same call resumes.

    Returns:
        A DataFrame with a row for using no data, then one for each predictor and way. Its columns are
        `predictor`, `way`, `value`, `std_error`, `status`, `upper` (over the set), `thresholds` and `state`. Over the
        set, `states_tried` and `hardly_searched` say how far each search got, as in `Regret`. For a sequence, it has
        those rows for each problem in turn, and a first column `problem` with its position.

    Examples:
        This example stays on the grid, for speed. For a real decision, add `over="set"`.

        >>> import predthresh_jax as pt
        >>> table = pt.compare(pt.Problem([0, 1, 2, 3], welfare=0.5), pt.Linear())
        >>> table[["predictor", "way", "value"]].round(4)
          predictor       way   value
        0   no data      none  0.5000
        1    linear   default  0.3375
        2    linear    common  0.3000
        3    linear  specific  0.2875
    """
    import pandas as pd

    problems = _checked_problems(problem)
    specs = list(map(spec_of, problems))
    settings = Settings(method=method, draws=draws, seed=seed, dtype=dtype, chunk_size=chunk_size, progress=progress)
    asked = [_checked_ways(spec, ways, candidates) for spec in specs]
    named = named_predictors(predictors)
    budget = budget_for(over, time_limit, reproducible)
    wanted = _checked_optimal(optimal, specs)
    no_data = checks.flag("no_data", no_data)
    suspects = [_starts_for(spec, starts, its_ways, over) for spec, its_ways in zip(specs, asked, strict=True)]

    entries = []
    places = []  # for each entry, where its answers go in the table
    for (name, predictor), group in itertools.product(named.items(), _sharing(specs, over)):
        for first, *others in _sharing_a_model(predictor, group):
            questions = [Question(way) for way in asked[first]]
            questions += [Question(way, _known_welfare(specs[other])) for other in others for way in asked[other]]
            entry = Entry(specs[first], predictor, questions, settings, over, budget, candidates, suspects[first])
            entries.append(entry)
            places.append([Place(position, name, way) for position in (first, *others) for way in asked[position]])
    agenda = Agenda(entries)

    own_budget = budget if over == "set" else Budget.of_limit(TIME_LIMIT, reproducible)  # a grid has no time limit
    jobs: dict[str, Callable[[], Part]] = {}
    for position, spec in enumerate(specs):
        if isinstance(wanted, str):
            jobs[f"optimal {position}"] = partial(part_of_optimal, position, spec, over, settings, own_budget, wanted)
        if no_data:
            jobs[f"no data {position}"] = partial(part_without_data, position, spec, over, settings, own_budget)
    for number, its_places in enumerate(places):
        jobs[f"entry {number}"] = partial(part_of_entry, agenda, number, its_places, over)

    kept = KeptRows()
    if checkpoint is not None:
        arguments = {
            "jobs": list(jobs),
            "places": places,
            "candidates": [candidates_of(spec, candidates) for spec in specs],
            "optimal": wanted == "value",
            "starts": [None if each is None else each.risks for each in suspects],
            "search": (over, float(budget.seconds), budget.is_reproducible),
            "settings": (settings.method, settings.draws, settings.seed, str(settings.dtype), settings.chunk_size),
        }
        kept.resume(checkpoint, identity_of(specs, agenda.evaluators, arguments))
    parts = kept.finish(jobs, settings.progress)
    has_unused_draws = draws is not None and not any(part.is_simulated for part in parts)
    warn([*(note for part in parts for note in part.notes), *[UNUSED_DRAWS] * has_unused_draws])

    given = wanted if isinstance(wanted, OptimalRule) else None
    table = pd.DataFrame(rows_in_order(parts, len(problems), given, over))
    return _printing_every_column(table.drop(columns="problem") if isinstance(problem, Problem) else table)
