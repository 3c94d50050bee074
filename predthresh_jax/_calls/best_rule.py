"""The public calls that choose a rule. Those that need optax import it when they run."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from predthresh_jax._calls.reporting import announced, reported, warn
from predthresh_jax._common import checks
from predthresh_jax._devices.budget import TIME_LIMIT, Budget
from predthresh_jax._devices.checkpoint import digest
from predthresh_jax._devices.settings import Settings
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._maximize.choose import budget_for, nature_for
from predthresh_jax._minimize.candidates import best_candidates, candidates_of, refuse_too_many, with_candidate_notes
from predthresh_jax._minimize.no_data import best_without_data
from predthresh_jax._minimize.rule_on_grid import best_on_grid
from predthresh_jax._predictors.averages import Cell, Kernel
from predthresh_jax._predictors.base import Predictor
from predthresh_jax._predictors.custom import PredictorLike, checked_predictor
from predthresh_jax._problem.problem import Problem, spec_of
from predthresh_jax._problem.spec import Spec
from predthresh_jax._results.results import OptimalRule, Regret, plausible_maximum
from predthresh_jax._states.states import States
from predthresh_jax._types import By, DType, Method, Numbers, Over, StrPath

if TYPE_CHECKING:
    import optax

    from predthresh_jax._minimize.joint.search import Entrant

GAP = 0.01  # the default relative gap between the bounds at which `optimal_rule` stops
_SAME_REGRET = 1e-12  # regrets that are this close differ only by rounding


def no_data_regret(
    problem: Problem, *, time_limit: float = TIME_LIMIT, reproducible: bool = False, dtype: DType = None
) -> Regret:
    """The minimax regret of giving each cell one treatment without data (sections 2.2 and 2.3).

    It holds over the whole set of states, with all its restrictions.

    Args:
        problem: The cells, welfare and states. Its sample is not used.
        time_limit: After this many seconds, the best treatments so far are returned with a note.
        reproducible: Count planned work in place of seconds, so that a busy machine gives the same numbers.
        dtype: "float64", or "float32", which is the default on TPUs.

    Returns:
        A `Regret` whose `thresholds` are −inf where the best choice is B, and inf where it is A.

    Examples:
        >>> import predthresh_jax as pt
        >>> best = pt.no_data_regret(pt.Problem([0, 1], welfare=[0.2, 0.9]))
        >>> round(best.value, 6), best.thresholds.tolist()
        (0.15, [inf, -inf])
    """
    settings = Settings(dtype=dtype)
    budget = Budget.of_limit(time_limit, reproducible)
    return announced(least_without_data(spec_of(problem), settings, budget), settings)


def least_without_data(spec: Spec, settings: Settings, budget: Budget) -> Regret:
    """The minimax regret with no data, and its treatments: `no_data_regret` without issuing warnings."""
    return replace(reported(best_without_data(spec, settings, budget)), method="no_data")


def minimax_thresholds(
    problem: Problem,
    predictor: PredictorLike,
    candidates: Numbers | None = None,
    common: bool = False,
    *,
    over: Over = "grid",
    time_limit: float | None = None,
    reproducible: bool = False,
    method: Method = "auto",
    draws: int | None = None,
    seed: int = 0,
    dtype: DType = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    checkpoint: StrPath | None = None,
) -> Regret:
    """The thresholds with the least maximum regret, exactly, among all vectors of candidates.

    This is problem 16 for one predictor, as the paper solves it in section 4. By default only the paper's grid of
    states is searched, which can understate the worst case. For a real decision, pass `over="set"`.

    Args:
        problem: The cells, welfare, states and sample.
        predictor: Such as `Logit()`, or your own JAX function of (frequencies, weights, covariates).
        candidates: The thresholds to choose among: 0.1, …, 0.9, or 0.5, …, 1.5 with `UnknownWelfare`.
        common: Whether all cells must have the same threshold.
        over: "grid" judges thresholds on the grid of states, as the paper does. "set" uses every allowed state.
        time_limit: Over the set, the best result so far is returned after this many seconds, 120 by default.
        reproducible: Count planned work in place of seconds, so that a busy machine gives the same numbers.
        method: "exact" sums over every possible sample, and "monte_carlo" simulates. "auto" is exact where it can be.
        draws: The number of simulated samples behind a reported value, 20,000 by default.
        seed: The seed of simulations and searches.
        dtype: "float64", or "float32", which is the default on TPUs.
        chunk_size: The most states or samples that a device holds at once. No result on a grid depends on it.
        progress: Show a bar. By default long runs do, on a terminal or in a notebook.
        checkpoint: A file that keeps the progress of a long run, from which the same call resumes.

    Returns:
        A `Regret` with the best `thresholds` and their worst case. Of equally good vectors, the nearest to
        break-even wins.

    Examples:
        This example stays on the grid, for speed. For a real decision, add `over="set"`.

        >>> import predthresh_jax as pt
        >>> best = pt.minimax_thresholds(pt.Problem([0, 1], welfare=[0.2, 0.9]), pt.Cell())
        >>> best.value, best.thresholds.tolist()
        (0.0, [0.8, 0.1])
    """
    spec = spec_of(problem)
    common = checks.flag("common", common)
    listed = candidates_of(spec, candidates)
    if not common:
        refuse_too_many(listed, "Use search_thresholds, fewer candidates, or common=True.")
    settings = Settings(
        method=method,
        draws=draws,
        seed=seed,
        dtype=dtype,
        chunk_size=chunk_size,
        progress=progress,
        checkpoint=checkpoint,
    )
    evaluator = Evaluator.build(spec, checked_predictor(predictor), settings)
    budget = budget_for(over, time_limit, reproducible)
    nature = nature_for(evaluator, over, budget, call=("minimax_thresholds", listed, common))
    choice = best_candidates(nature, listed, common=common)
    return announced(reported(with_candidate_notes(choice, candidates, common)), settings)


def search_thresholds(
    problem: Problem,
    predictor: PredictorLike,
    *,
    common: bool = False,
    optimizer: "optax.GradientTransformation | None" = None,
    restarts: int = 8,
    steps: int = 150,
    over: Over = "grid",
    time_limit: float | None = None,
    reproducible: bool = False,
    method: Method = "auto",
    draws: int | None = None,
    seed: int = 0,
    dtype: DType = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    checkpoint: StrPath | None = None,
) -> Regret:
    """Search all real thresholds for a low maximum regret, by gradient descent on an ever less smoothed regret.

    This is problem 16 for one predictor. By default only the paper's grid of states is searched, which can understate
    the worst case. For a real decision, pass `over="set"`.

    Args:
        problem: The cells, welfare, states and sample.
        predictor: Such as `Logit()`, or your own JAX function of (frequencies, weights, covariates).
        common: Whether all cells must have the same threshold. It is found on ever finer lists, with no descent.
        optimizer: Any optax optimiser. By default Adam with a decaying learning rate.
        restarts: The number of descents that run side by side.
        steps: The length of each descent. It runs again whenever new worst states are found.
        over: "grid" judges thresholds on the grid of states, as the paper does. "set" uses every allowed state.
        time_limit: Over the set, the best result so far is returned after this many seconds, 120 by default.
        reproducible: Count planned work in place of seconds, so that a busy machine gives the same numbers.
        method: "exact" sums over every possible sample, and "monte_carlo" simulates. "auto" is exact where it can be.
        draws: The number of simulated samples behind a reported value, 20,000 by default.
        seed: The seed of simulations and searches.
        dtype: "float64", or "float32", which is the default on TPUs.
        chunk_size: The most states or samples that a device holds at once. No result on a grid depends on it.
        progress: Show a bar. By default long runs do, on a terminal or in a notebook.
        checkpoint: A file that keeps the progress of a long run, from which the same call resumes.

    Returns:
        A `Regret` with the `thresholds` found, and the descent's objective as `trace`. `value` is the maximum
        regret with no smoothing. It is never above that of `minimax_thresholds` (with `common=True` beyond 7 cells)
        or, unless it is `common`, of break-even. It is not proven least.

    Examples:
        This example stays on the grid, for speed. For a real decision, use `over="set"`.

        >>> import predthresh_jax as pt
        >>> problem = pt.Problem([0, 1], welfare=[0.25, 0.65], sample=pt.Stratified(5))
        >>> found = pt.search_thresholds(problem, pt.Marginal())
        >>> found.value <= pt.minimax_thresholds(problem, pt.Marginal()).value
        True
    """
    from predthresh_jax._minimize.thresholds import search, search_common, threshold_descent

    descent = threshold_descent(optimizer, restarts=restarts, steps=steps)
    settings = Settings(
        method=method,
        draws=draws,
        seed=seed,
        dtype=dtype,
        chunk_size=chunk_size,
        progress=progress,
        checkpoint=checkpoint,
    )
    evaluator = Evaluator.build(spec_of(problem), checked_predictor(predictor), settings)
    common = checks.flag("common", common)
    call = ("search_thresholds", "common") if common else "search_thresholds"
    nature = nature_for(evaluator, over, budget_for(over, time_limit, reproducible), call=call)
    return announced(reported(search_common(nature) if common else search(nature, descent)), settings)


def search_jointly(
    problem: Problem,
    predictor: Predictor | None = None,
    *,
    optimizer: "optax.GradientTransformation | None" = None,
    restarts: int = 2,
    steps: int = 150,
    over: Over = "grid",
    time_limit: float | None = None,
    reproducible: bool = False,
    method: Method = "auto",
    draws: int | None = None,
    seed: int = 0,
    dtype: DType = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Regret:
    """Tune a predictor's parameters and the thresholds together, for a low maximum regret.

    This is problem 16 for a family Φ of predictors. By default only the paper's grid of states is searched, which can
    understate the worst case. For a real decision, pass `over="set"`.

    Args:
        problem: The cells, welfare, states and sample.
        predictor: Where to start: a `Kernel`, a `Parametric` of your own, a `Logit` with a penalty, or None for kernel
            weights. A `Randomised` has its widths tuned too.
        optimizer: Any optax optimiser, restarted for each descent. By default Adam with a decaying learning rate.
        restarts: The number of descents that run side by side.
        steps: The length of each descent. It runs again whenever new worst states are found.
        over: "grid" judges rules on the grid of states, as the paper does. "set" uses every allowed state.
        time_limit: Over the set, the best result so far is returned after this many seconds, 120 by default.
        reproducible: Count planned work in place of seconds, so that a busy machine gives the same numbers.
        method: "exact" sums over every possible sample, and "monte_carlo" simulates. "auto" is exact where it can be.
        draws: The number of simulated samples behind a reported value, 20,000 by default.
        seed: The seed of simulations and searches.
        dtype: "float64", or "float32", which is the default on TPUs.
        chunk_size: The most states or samples that a device holds at once. No result on a grid depends on it.
        progress: Show a bar. By default long runs do, on a terminal or in a notebook.

    Returns:
        A `Regret` whose `predictor` is an ordinary one, and whose `value` is its maximum regret with `thresholds`.
        It is never above that of `search_thresholds` for the predictor given, or for `Cell()` if that is a kernel.
        A note says so if one of those is the rule returned. `hard_states` are those in which the rule is weakest.

    Examples:
        This example stays on the grid, for speed. For a real decision, use `over="set"` and `regret_bounds`.

        >>> import predthresh_jax as pt
        >>> problem = pt.Problem([0, 1], welfare=0.5, states=pt.States(increasing=True), sample=pt.Stratified(4))
        >>> found = pt.search_jointly(problem)
        >>> found.value < pt.max_regret(problem, pt.Cell()).value
        True
    """
    from predthresh_jax._minimize.joint.search import entrants_for

    spec = spec_of(problem)
    settings = Settings(method=method, draws=draws, seed=seed, dtype=dtype, chunk_size=chunk_size, progress=progress)
    budget = budget_for(over, time_limit, reproducible)
    start = None if predictor is None else checked_predictor(predictor)
    entrants = entrants_for(spec, start, settings, over, budget, optimizer=optimizer, restarts=restarts, steps=steps)
    best = _best_of(entrants)
    if isinstance(best.predictor, Cell):  # return it as a kernel, the family that was searched
        best = replace(best, predictor=Kernel(np.eye(spec.cells)))
    return announced(replace(best, trace=entrants[0].choice.trace), settings)


def _best_of(entrants: "Sequence[Entrant]") -> Regret:
    """The worst case of the rule whose maximum regret is least, allowing for search and simulation error.

    Ties go to the later rule. One that is already known to lose more than the best is not evaluated.
    """
    results: dict[int, Regret] = {}
    for number, entrant in sorted(enumerate(entrants), key=lambda pair: pair[1].least_regret):
        if entrant.least_regret <= min(map(plausible_maximum, results.values()), default=np.inf) + _SAME_REGRET:
            results[number] = replace(reported(entrant.choice), hard_states=entrant.hard_states.risks)
    return min((results[number] for number in sorted(results, reverse=True)), key=plausible_maximum)


def optimal_rule(
    problem: Problem,
    *,
    over: Over = "grid",
    by: By = "upper",
    gap: float = GAP,
    time_limit: float = TIME_LIMIT,
    reproducible: bool = False,
    seed: int = 0,
    dtype: DType = None,
    chunk_size: int | None = None,
) -> OptimalRule:
    """The minimax-regret rule: problem 16 for all functions of the counts, randomised ones included.

    By default only the paper's grid of states is searched, which can understate the worst case. For a real decision,
    pass `over="set"`.

    Args:
        problem: The cells, known welfare, states and a finite sample.
        over: "grid" lists every sample, so it can handle only about ten people a cell. "set" judges the rule on the
            whole set of states, takes `Stratified` cells of any size and number, and gives a deterministic version too.
        by: Over the set, whether rules compete on their proven bounds, "upper", or on their worst cases found,
            "value". With many small cells the second often gives a better rule with no useful guarantee.
        gap: The solver of each zero-sum game stops when its bounds are within this fraction of each other. Over the
            set, `upper` is further from `lower`, and much further if more than five cells restrict each other's risks.
        time_limit: After about this many seconds, the bounds so far are returned. Compiling is not counted.
        reproducible: Count planned work in place of seconds, so that a busy machine gives the same numbers.
        seed: The seed of the states that the games start from, and of simulations and searches.
        dtype: "float64", or "float32", which is the default on TPUs.
        chunk_size: The most states or samples that a device holds at once. No result on a grid depends on it.

    Returns:
        An `OptimalRule`: the `rule`, its worst case found, a proven bound on that, and a lower bound for every rule
        with the least favourable prior that gives it.

    Examples:
        This example stays on the grid, for speed. For a real decision, add `over="set"`.

        >>> import predthresh_jax as pt
        >>> best = pt.optimal_rule(pt.Problem([0], welfare=0.5, sample=pt.Stratified(1)))
        >>> round(best.upper, 2), best.rule([[0], [1]]).round(1).tolist()
        (0.06, [[0.0], [1.0]])
    """
    settings = Settings(seed=seed, dtype=dtype, chunk_size=chunk_size)
    gap = checks.positive("gap", gap)
    by = checks.choice("by", by, ("upper", "value"))
    budget = Budget.of_limit(time_limit, reproducible)
    over = checks.choice("over", over, ("grid", "set"))
    best = best_of_all_rules(spec_of(problem), over, by, gap, settings, budget)
    warn(best.notes)
    return best


def best_of_all_rules(spec: Spec, over: Over, by: By, gap: float, settings: Settings, budget: Budget) -> OptimalRule:
    """The minimax-regret rule among all functions of the counts: `optimal_rule` without issuing warnings."""
    if over == "grid":
        best = best_on_grid(spec, replace(settings, method="exact"), gap, budget.start())
    else:
        from predthresh_jax._minimize.tournament.best_rule import best_on_set  # imports SciPy

        best = best_on_set(spec, by, settings, gap, budget.start())
    return replace(best, _game=game_of(spec))


def game_of(spec: Spec) -> str:
    """A hash of what determines the optimal rule: welfare, shares, sample and set of states, but not its grid."""
    region = spec.region
    sizes = spec.sizes
    states = spec.own_states if region is None else (spec.risk_range, region.links[:2], region.mean)
    shape = (spec.states.near_logit, spec.states.sparse) if isinstance(spec.states, States) else None
    return digest((spec.stakes, 1.0 * spec.fit_weights, sizes and sizes.is_fixed, states, shape, spec.space.mismatch))
