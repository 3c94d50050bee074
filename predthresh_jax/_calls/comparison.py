"""Predictors and ways of choosing thresholds, side by side."""

import itertools
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, get_args

import numpy as np

from predthresh_jax._calls.agenda import Agenda, Entry, Predictors, Question, named_predictors
from predthresh_jax._calls.best_rule import game_of, no_data_regret, optimal_rule
from predthresh_jax._calls.reporting import reported, warn_of
from predthresh_jax._common import checks
from predthresh_jax._devices.budget import TIME_LIMIT
from predthresh_jax._devices.checkpoint import digest
from predthresh_jax._devices.settings import Settings
from predthresh_jax._errors import InputError
from predthresh_jax._maximize.choose import budget_for
from predthresh_jax._minimize.candidates import can_list_vectors, candidates_of, refuse_too_many
from predthresh_jax._predictors.base import Predictor, reads_welfare
from predthresh_jax._problem.problem import Problem, spec_of
from predthresh_jax._problem.spec import Spec
from predthresh_jax._problem.welfare import Payoffs, UnknownWelfare
from predthresh_jax._results.kinds import Kind
from predthresh_jax._results.results import OptimalRule, Regret, is_for_another_problem
from predthresh_jax._states.states import States
from predthresh_jax._types import DType, Method, Numbers, Over, Way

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


def _row(name: str, way: str, result: Regret, over: Over) -> dict[str, object]:
    return {
        "predictor": name,
        "way": way,
        "value": result.value,
        "std_error": result.std_error,
        "status": result.status,
        **({"upper": result.upper} if over == "set" else {}),
        "thresholds": tuple(result.thresholds.tolist()),
        "state": tuple(result.state.round(6).tolist()),
        **({"states_tried": result.states_tried, "hardly_searched": result.hardly_searched} if over == "set" else {}),
    }


def _optimal_row(best: OptimalRule, over: Over) -> dict[str, Any]:
    """Its value is the figure that it was chosen by."""
    row: dict[str, object] = {"predictor": "optimal rule", "way": "none"}
    if over == "set":
        row["hardly_searched"] = False  # its own notes say what time cut short
    if over == "set" and best.over == "set":
        row["upper"] = best.upper
    if best.by == "upper":
        return row | {"value": best.upper, "std_error": 0.0, "status": best.status}
    kind = Kind.SIMULATED_LOWER_BOUND if best.value_error else Kind.LOWER_BOUND
    return row | {"value": best.value, "std_error": best.value_error, "status": str(kind)}


def _printing_every_column(table: "pd.DataFrame") -> "pd.DataFrame":
    """To fit a terminal, pandas hides the middle columns, which hold the values. This table wraps instead.

    It stays a plain DataFrame, since pandas does not take one of a subclass as equal to a plain one.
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
    """The same for problems whose fits and passes can be shared. None for one that shares with no other."""
    if not spec.welfare_known or not spec.space.is_plain:
        return None
    states = checks.arguments_of(spec.states) if isinstance(spec.states, States) else spec.states
    columns = None if spec.frame is None else repr(spec.frame.dtypes.to_dict())
    return digest((spec.covariates, spec.shares, states, type(spec.sample).__name__, spec.fit_weights, columns))


def _sharing(specs: Sequence[Spec], over: Over) -> list[list[int]]:
    """The problems' positions, in groups that differ only in welfare. Over the set, each is on its own."""
    groups: dict[str | int, list[int]] = {}
    for position, spec in enumerate(specs):
        groups.setdefault((over == "grid" and _all_but_welfare(spec)) or position, []).append(position)
    return list(groups.values())


def _sharing_a_model(predictor: Predictor, group: list[int]) -> list[list[int]]:
    return [[position] for position in group] if reads_welfare(predictor) else [group]


def _known_welfare(spec: Spec) -> np.ndarray | Payoffs:
    assert not isinstance(spec.welfare, UnknownWelfare)  # such a problem shares with no other
    return spec.welfare


def _with_optimal(rows: list[dict[str, Any]], best: OptimalRule | None, over: Over) -> list[dict[str, Any]]:
    if best is None:
        return rows
    return [row | {"above_optimal": row["value"] - best.lower} for row in (*rows, _optimal_row(best, over))]


def _optimal_for(
    problem: Problem, given: bool | OptimalRule, over: Over, seconds: float, settings: Settings
) -> OptimalRule | None:
    if isinstance(given, OptimalRule):
        return given
    if not given:
        return None
    sizes = spec_of(problem).sizes
    scope: Over = "set" if over == "set" and sizes is not None and sizes.is_fixed else "grid"
    return optimal_rule(
        problem,
        over=scope,
        time_limit=seconds,
        seed=settings.seed,
        dtype=settings.dtype,
        chunk_size=settings.chunk_size,
    )


def compare(
    problem: Problem | Iterable[Problem],
    predictors: Predictors | None = None,
    *,
    ways: Way | Sequence[Way] | None = None,
    candidates: Numbers | None = None,
    optimal: bool | OptimalRule = False,
    over: Over = "grid",
    time_limit: float | None = None,
    method: Method = "auto",
    draws: int | None = None,
    seed: int = 0,
    dtype: DType = None,
    chunk_size: int | None = None,
) -> "pd.DataFrame":
    """Maximum regret for each predictor and way of choosing thresholds, as in the paper's Tables 2 to 5.

    The least row solves problem 16 for these predictors.

    Args:
        problem: The cells, welfare, states and sample. Or a sequence of problems. On the grid, those that differ only
            in known welfare share their fits and their passes.
        predictors: One, a list, or a dict from names to predictors. The paper's five by default.
        ways: Among "default" (best if risks were known), "common" and "specific" (`minimax_thresholds` on
            `candidates`) and "searched". By default the first three, with "searched" for "specific" where
            the vectors are too many.
        candidates: The thresholds to choose among, 0.1 to 0.9 by default.
        optimal: True, or a result of `optimal_rule`, adds a row for the best of all rules and a column
            `above_optimal`: each value less the lower bound on that rule's. It is found over the set if `over`
            says so and the cell sizes are fixed.
        over: Judge the rules on the "grid" or on the whole "set".
        time_limit: Over the set, seconds for each predictor, and for the optimal rule (120).
        method: "exact" sums over every possible sample, and "monte_carlo" simulates. "auto" is exact where it can be.
        draws: The number of simulated samples behind a reported value, 20,000 by default.
        seed: The seed of simulations and searches.
        dtype: "float64", or "float32", which is the default on TPUs.
        chunk_size: The most states or samples that a device holds at once. No result on a grid depends on it.

    Returns:
        A DataFrame with a row for using no data, then one for each predictor and way. Its columns are
        `predictor`, `way`, `value`, `std_error`, `status`, `upper` (over the set), `thresholds` and `state`. Over the
        set, `states_tried` and `hardly_searched` say how far each search got, as in `Regret`. For a sequence, it has
        those rows for each problem in turn, and a first column `problem` with its position.

    Examples:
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
    settings = Settings(method=method, draws=draws, seed=seed, dtype=dtype, chunk_size=chunk_size)
    asked = [_checked_ways(spec, ways, candidates) for spec in specs]
    named = named_predictors(predictors)
    budget = budget_for(over, time_limit)
    if not isinstance(optimal, OptimalRule):
        optimal = checks.flag("optimal", optimal)
    elif any(is_for_another_problem(optimal, game_of(spec)) for spec in specs):
        raise InputError("optimal was found for other welfare, shares, states or cell sizes. Give optimal=True.")

    entries = []
    owners = []  # for each question: its problem's position, its predictor's name and its way
    for (name, predictor), group in itertools.product(named.items(), _sharing(specs, over)):
        for first, *others in _sharing_a_model(predictor, group):
            questions = [Question(way) for way in asked[first]]
            questions += [Question(way, _known_welfare(specs[other])) for other in others for way in asked[other]]
            entries.append(Entry(specs[first], predictor, questions, settings, over, budget, candidates))
            owners += [(position, name, way) for position in (first, *others) for way in asked[position]]
    contest = Agenda(entries)

    seconds = TIME_LIMIT if time_limit is None else budget.seconds
    best = [_optimal_for(each, optimal, over, seconds, settings) for each in problems]
    rows = [[_row("no data", "none", no_data_regret(each, time_limit=seconds, dtype=dtype), over)] for each in problems]
    results = list(itertools.chain(*contest.run(reported)))
    warn_of(results, settings)
    for (position, name, way), result in zip(owners, results, strict=True):
        rows[position].append(_row(name, way, result, over))

    own_rows = [_with_optimal(*each, over) for each in zip(rows, best, strict=True)]
    if isinstance(problem, Problem):
        return _printing_every_column(pd.DataFrame(own_rows[0]))
    numbered = [{"problem": position, **row} for position, each in enumerate(own_rows) for row in each]
    return _printing_every_column(pd.DataFrame(numbered))
