"""The public calls that choose a rule. `calls` describes the keywords that they share."""

from dataclasses import replace
from typing import Any

from predthresh_jax._problem import checks
from predthresh_jax._problem.problem import Problem, checked_problem
from predthresh_jax._solvers.engine import Engine
from predthresh_jax._solvers.game import TIME_LIMIT, Nature
from predthresh_jax._solvers.minimax import best_candidates, candidate_notes, candidates_of, refuse_too_many
from predthresh_jax._solvers.no_data import best_without_data
from predthresh_jax._solvers.results import Regret
from predthresh_jax._solvers.rules import OptimalRule
from predthresh_jax._solvers.settings import Settings
from predthresh_jax._storage import StrPath


def no_data_regret(problem: Problem, *, time_limit: float = TIME_LIMIT, dtype: Any = None) -> Regret:
    """The minimax regret of giving each cell one treatment without data (sections 2.2 and 2.3).

    It holds over the whole set of states, with all its restrictions. The thresholds are −inf where the best
    choice is B and inf where it is A. After `time_limit` seconds it gives the best treatments so far, with a note.
    """
    seconds = checks.positive("time_limit", time_limit)
    return replace(best_without_data(checked_problem(problem), Settings(dtype=dtype), seconds), method="no_data")


def minimax_thresholds(
    problem: Problem,
    predictor: Any,
    candidates: Any = None,
    common: bool = False,
    *,
    over: str = "grid",
    time_limit: float | None = None,
    method: str = "auto",
    draws: int | None = None,
    seed: int = 0,
    dtype: Any = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    checkpoint: StrPath | None = None,
) -> Regret:
    """The thresholds with the least maximum regret, exactly, among all vectors of `candidates`.

    Candidates default to 0.1, …, 0.9 (0.5, …, 1.5 with `UnknownWelfare`), and `common` asks for one
    threshold for all cells. Of equally good vectors, the nearest to the default thresholds wins.
    `over="set"` judges them on the whole convex set, within `time_limit` seconds (120 by default).
    """
    ladder = candidates_of(checked_problem(problem), candidates)
    engine = Engine(problem, predictor, Settings(method, draws, seed, dtype, chunk_size, progress, checkpoint))
    nature = Nature(engine, over, time_limit=time_limit)
    if not checks.flag("common", common):
        refuse_too_many(ladder)
    engine.keep_checkpoint(("minimax_thresholds", ladder, common))
    thresholds, notes = best_candidates(nature, ladder, common)
    return nature.verdict(thresholds, notes + (candidate_notes(problem) if candidates is None else []))


def search_thresholds(
    problem: Problem,
    predictor: Any,
    *,
    optimizer: Any = None,
    restarts: int = 8,
    steps: int = 150,
    over: str = "grid",
    time_limit: float | None = None,
    method: str = "auto",
    draws: int | None = None,
    seed: int = 0,
    dtype: Any = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    checkpoint: StrPath | None = None,
) -> Regret:
    """Good thresholds among all real numbers, by annealed gradient descent from several restarts.

    `value` is the maximum regret of the hard rule. It is never above that of the default thresholds or of
    `minimax_thresholds` (with `common=True` beyond 7 cells), but is not proven least. `optimizer` is any
    optax optimiser, run for `steps` steps each time that worst states are added; `trace` has its objective.
    """
    from predthresh_jax._solvers.search import search  # imports optax

    restarts, steps = checks.count("restarts", restarts, 1), checks.count("steps", steps, 1)
    engine = Engine(problem, predictor, Settings(method, draws, seed, dtype, chunk_size, progress, checkpoint))
    nature = Nature(engine, over, time_limit=time_limit)
    engine.keep_checkpoint("search_thresholds")
    return search(nature, optimizer, restarts, steps)


def search_jointly(
    problem: Problem,
    predictor: Any = None,
    *,
    optimizer: Any = None,
    restarts: int = 2,
    steps: int = 150,
    method: str = "auto",
    draws: int | None = None,
    seed: int = 0,
    dtype: Any = None,
    chunk_size: int | None = None,
) -> Regret:
    """Tune a predictor's parameters and the thresholds together, against the grid.

    `predictor` is where to start: a `Kernel`, a `Parametric` of your own, or None for kernel weights. The
    result's `predictor` is an ordinary one, and `value` is its maximum regret with `thresholds`.
    """
    from predthresh_jax._solvers.joint import search_both  # imports optax

    restarts, steps = checks.count("restarts", restarts, 1), checks.count("steps", steps, 1)
    settings = Settings(method, draws, seed, dtype, chunk_size)
    return search_both(checked_problem(problem), predictor, settings, optimizer, restarts, steps)


def optimal_rule(
    problem: Problem,
    *,
    gap: float = 0.01,
    time_limit: float = TIME_LIMIT,
    dtype: Any = None,
    chunk_size: int | None = None,
) -> OptimalRule:
    """The minimax-regret rule over the grid, among all functions of the counts, randomised ones included.

    It stops when `upper` is within the fraction `gap` of `lower`, or after `time_limit` seconds. Both bounds
    hold either way.
    """
    from predthresh_jax._solvers.optimal import solve

    settings = Settings("exact", dtype=dtype, chunk_size=chunk_size)
    gap, time_limit = checks.positive("gap", gap), checks.positive("time_limit", time_limit)
    return solve(checked_problem(problem), settings, gap, time_limit)
