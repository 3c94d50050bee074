"""Predictors and ways of choosing thresholds, side by side."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, get_args

from predthresh_jax._calls.best_rule import game_of, no_data_regret, optimal_rule
from predthresh_jax._calls.contest import Contest, Entry, Predictors, Question, named_predictors
from predthresh_jax._calls.reporting import reported, warn_of
from predthresh_jax._devices.budget import TIME_LIMIT
from predthresh_jax._devices.settings import Settings
from predthresh_jax._errors import InputError
from predthresh_jax._maximize.choose import budget_for
from predthresh_jax._minimize.candidates import can_list_vectors, candidates_of, refuse_too_many
from predthresh_jax._problem import checks
from predthresh_jax._problem.kinds import Kind
from predthresh_jax._problem.problem import Problem, spec_of
from predthresh_jax._problem.results import OptimalRule, Regret, is_for_another_problem
from predthresh_jax._problem.spec import Spec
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
        refuse_too_many(listed)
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
    }


def _optimal_row(best: OptimalRule, over: Over) -> dict[str, object]:
    """Its value is the figure that it was chosen by."""
    row: dict[str, object] = {"predictor": "optimal rule", "way": "none"}
    if over == "set" and best.over == "set":
        row["upper"] = best.upper
    if best.by == "upper":
        return row | {"value": best.upper, "std_error": 0.0, "status": best.status}
    kind = Kind.SIMULATED_LOWER_BOUND if best.value_error else Kind.LOWER_BOUND
    return row | {"value": best.value, "std_error": best.value_error, "status": str(kind)}


def compare(
    problem: Problem,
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
) -> "pd.DataFrame":
    """Maximum regret for each predictor and way of choosing thresholds, as in the paper's Tables 2 to 5.

    The least row solves problem 16 for these predictors.

    Args:
        problem: The cells, welfare, states and sample.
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

    Returns:
        A DataFrame with a row for using no data, then one for each predictor and way. Its columns are
        `predictor`, `way`, `value`, `std_error`, `status`, `upper` (over the set), `thresholds` and `state`.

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

    spec, settings = spec_of(problem), Settings(method=method, draws=draws, seed=seed, dtype=dtype)
    questions, named = list(map(Question, _checked_ways(spec, ways, candidates))), named_predictors(predictors)
    budget = budget_for(over, time_limit)
    contest = Contest([Entry(spec, each, questions, settings, over, budget, candidates) for each in named.values()])
    if isinstance(optimal, OptimalRule) and is_for_another_problem(optimal, game_of(spec)):
        raise InputError("optimal was found for other welfare, shares, states or cell sizes. Give optimal=True.")
    seconds = TIME_LIMIT if time_limit is None else budget.seconds
    if not isinstance(optimal, OptimalRule) and checks.flag("optimal", optimal):
        on_set = over == "set" and spec.sizes is not None and spec.sizes.is_fixed
        optimal = optimal_rule(problem, over="set" if on_set else "grid", time_limit=seconds, seed=seed, dtype=dtype)
    rows = [_row("no data", "none", no_data_regret(problem, time_limit=seconds, dtype=dtype), over)]
    answers = contest.run(reported)
    warn_of([result for results in answers for result in results], settings)
    for name, results in zip(named, answers, strict=True):
        rows += [_row(name, str(asked.way), result, over) for asked, result in zip(questions, results, strict=True)]
    if not isinstance(optimal, OptimalRule):
        return pd.DataFrame(rows)
    table = pd.DataFrame([*rows, _optimal_row(optimal, over)])
    return table.assign(above_optimal=table["value"] - optimal.lower)
