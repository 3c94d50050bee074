"""The public calls that evaluate a given rule."""

from dataclasses import replace

import numpy as np

from predthresh_jax._calls.reporting import announced, fit_notes, reported, result_of, warn
from predthresh_jax._common import checks
from predthresh_jax._common.placement import Work
from predthresh_jax._devices.budget import FULL_SEARCH, Budget
from predthresh_jax._devices.runtime import Runtime
from predthresh_jax._devices.settings import DEFAULT_DRAWS, Settings
from predthresh_jax._errors import InputError
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._evaluate.fitting import Fitter, count_unconverged
from predthresh_jax._maximize.choose import grid_nature
from predthresh_jax._maximize.on_set import SetNature
from predthresh_jax._maximize.worst_case import WorstCase
from predthresh_jax._minimize.game import Choice
from predthresh_jax._predictors.custom import PredictorLike, checked_predictor
from predthresh_jax._problem.problem import Problem, spec_of
from predthresh_jax._problem.spec import Spec
from predthresh_jax._problem.welfare import UnknownWelfare, fixed_at
from predthresh_jax._results.coarseness import welfare_note
from predthresh_jax._results.results import Regret
from predthresh_jax._states.space import StateSpace
from predthresh_jax._states.state_list import StateList
from predthresh_jax._states.states import States
from predthresh_jax._types import DType, Method, Number, Numbers, StrPath
from predthresh_jax.kernels._arrays import tie_tolerance

_ROUNDED = 2e-6  # how far a starting state may be outside the set, since tables round their states


def predict(
    problem: Problem,
    predictor: PredictorLike,
    frequencies: Numbers,
    *,
    sizes: Numbers | None = None,
    dtype: DType = None,
    chunk_size: int | None = None,
) -> np.ndarray:
    """A predictor's estimates φ_x(ψ) of the risks, from the cell frequencies of a sample ψ (section 2.2).

    The fit weights are the problem's cell sizes, or its shares in the limit. For a model with randomness of its own,
    the result is a simulated mean, and a warning says so.

    Args:
        problem: The cells, welfare, states and sample.
        predictor: Such as `Logit()`, or your own JAX function of (frequencies, weights, covariates).
        frequencies: `[..., cells]`, for one sample or many.
        sizes: For a `RandomSample`, the observed cell sizes. By default the expected ones.
        dtype: "float64", or "float32", which is the default on TPUs.
        chunk_size: The most states or samples that a device holds at once.

    Returns:
        Predictions of the same shape as `frequencies`.

    Examples:
        >>> import predthresh_jax as pt
        >>> pt.predict(pt.Problem([0, 1, 2], welfare=0.5), pt.Linear(), [0.1, 0.5, 0.6]).round(6).tolist()
        [0.15, 0.4, 0.65]
    """
    spec = spec_of(problem)
    given = checks.in_range("frequencies", frequencies, max_axes=None)
    if given.shape[-1:] != (spec.cells,):
        raise InputError(f"frequencies is {checks.show(given)}; its last axis must have the {spec.cells} cells.")
    weights = spec.fit_weights
    if sizes is not None:
        if spec.sizes is None or spec.sizes.is_fixed:
            raise InputError(f"sizes is {checks.show(sizes)}, but only a RandomSample leaves the sizes open.")
        weights = checks.per_cell("sizes", checks.whole("sizes", sizes, 0), spec.cells).astype(float)
        if weights.sum() != (total := round(spec.fit_weights.sum())):
            raise InputError(f"sizes is {checks.show(sizes)}; it must sum to the sample's {total}.")
    runtime = Runtime.of(Settings(dtype=dtype, chunk_size=chunk_size))
    fitter = Fitter(runtime, checked_predictor(predictor), spec, weights)
    fitter = fitter.placed(Work(given.size / spec.cells * fitter.cost))
    fits, repeats = fitter.averaged(given.reshape(-1, spec.cells).T)
    notes = []
    if repeats > 1:
        cause = "the order of people or on a seed" if fitter.host else "a random key"
        notes.append(f"The fit depends on {cause}. This is the mean of {repeats} simulated.")
    warn([*notes, *fit_notes(fitter, count_unconverged(fits.failures))])
    return fits.predictions.T.reshape(given.shape)


def _checked_sampled(space: StateSpace, risks: np.ndarray, sampled: Numbers) -> np.ndarray:
    if space.samples_population:
        raise InputError(f"sampled is {checks.show(sampled)}, but the problem has no missing or shift.")
    checked = checks.per_cell("sampled", checks.in_range("sampled", sampled), len(risks))
    least, most = (each[:, 0] for each in space.sampled_ends(risks[:, None]))
    if (outside := np.abs(checked - checked.clip(least, most)) > tie_tolerance(np.float32)).any():
        cell = outside.argmax()
        raise InputError(
            f"sampled is {checked[cell]:g} in cell {cell}, but for its risk of {risks[cell]:g}, missing and shift "
            f"allow only {least[cell]:g} to {most[cell]:g}."
        )
    return checked


def regret(
    problem: Problem,
    predictor: PredictorLike,
    thresholds: Numbers | None = None,
    state: Numbers | None = None,
    *,
    welfare: Numbers | None = None,
    sampled: Numbers | None = None,
    method: Method = "auto",
    draws: int | None = None,
    seed: int = 0,
    dtype: DType = None,
    chunk_size: int | None = None,
) -> Regret:
    """Regret in one state: Σ_x P(x) (max(g_x, 0) − g_x q_x), which is equation 15.

    g_x is the gain from B, and q_x the probability that the prediction is above the threshold.

    Args:
        problem: The cells, welfare, states and sample.
        predictor: Such as `Logit()`, or your own JAX function of (frequencies, weights, covariates).
        thresholds: One number or one a cell, or -inf for always B, or inf for never B. None is break-even.
        state: The true risks. They need not lie in the problem's state space.
        welfare: With `UnknownWelfare`, the state's U_xB. By default the worst on its grid.
        sampled: With `missing` or `shift`, the risks that samples come from. By default nature picks them, and the
            result is that of `regret_bounds` for this one state.
        method: "exact" sums over every possible sample, and "monte_carlo" simulates. "auto" is exact where it can be.
        draws: The number of simulated samples behind a reported value, 20,000 by default.
        seed: The seed of simulations and searches.
        dtype: "float64", or "float32", which is the default on TPUs.
        chunk_size: The most states or samples that a device holds at once.

    Returns:
        A `Regret`, with its `value`, each cell's part `by_cell`, and q as `treated`.

    Examples:
        >>> import predthresh_jax as pt
        >>> problem = pt.Problem([0], welfare=0.8, sample=pt.Stratified(10))
        >>> round(pt.regret(problem, pt.Cell(), thresholds=0.2, state=0.3).value, 6)
        0.038278
    """
    spec = spec_of(problem)
    settings = Settings(method=method, draws=draws, seed=seed, dtype=dtype, chunk_size=chunk_size)
    if state is None:
        raise InputError("state is missing. Give the true risks by name, as state=[...], or after the thresholds.")
    risks = checks.per_cell("state", checks.in_range("state", state), spec.cells)
    if welfare is not None:
        if not isinstance(spec.welfare, UnknownWelfare):
            raise InputError(f"welfare is {checks.show(welfare)}, but the problem's welfare is already known.")
        true = checks.per_cell("welfare", checks.in_range("welfare", welfare), spec.cells)
        spec = replace(spec, welfare=fixed_at(spec.welfare, true))
    checked = spec.checked_thresholds(thresholds)
    note = welfare_note(spec)
    evaluator = Evaluator.build(spec, checked_predictor(predictor), settings)
    if sampled is None and not spec.space.samples_population:
        fixed = replace(evaluator, spec=replace(spec, states=States(1, risks, risks)))
        found = reported(Choice(SetNature(fixed, Budget(FULL_SEARCH), chooses=False), checked))
        return announced(replace(found, over="sampled"), settings)
    if evaluator.simulates:
        work = evaluator.sampler.state_work(settings.draws or DEFAULT_DRAWS)
        evaluator = evaluator.placed(Work(work, programs=2))
    drawn_from = risks if sampled is None else _checked_sampled(spec.space, risks, sampled)
    in_state = WorstCase.at(evaluator.evaluate(StateList(risks[None], drawn_from[None]), checked))
    if note:
        in_state = in_state.noting(note)
    return announced(result_of(evaluator, checked, in_state, "state"), settings)


def max_regret(
    problem: Problem,
    predictor: PredictorLike,
    thresholds: Numbers | None = None,
    *,
    method: Method = "auto",
    draws: int | None = None,
    seed: int = 0,
    dtype: DType = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    checkpoint: StrPath | None = None,
) -> Regret:
    """The largest regret over the grid of states: the inner maximum of problem 16, or of 17 in the limit.

    A grid can understate the worst case. For a real decision use `regret_bounds`, which covers the whole set of states.

    Args:
        problem: The cells, welfare, states and sample.
        predictor: Such as `Logit()`, or your own JAX function of (frequencies, weights, covariates).
        thresholds: One for all cells or one for each, and break-even by default. -inf always gives B, and inf never.
        method: "exact" sums over every possible sample, and "monte_carlo" simulates. "auto" is exact where it can be.
        draws: The number of simulated samples behind a reported value, 20,000 by default.
        seed: The seed of simulations and searches.
        dtype: "float64", or "float32", which is the default on TPUs.
        chunk_size: The most states or samples that a device holds at once. No result on a grid depends on it.
        progress: Show a bar. By default long runs do, on a terminal or in a notebook.
        checkpoint: A file that keeps the progress of a long run, from which the same call resumes.

    Returns:
        A `Regret` with the maximum as `value`. Among equally bad states, `state` is the first in the grid's order.

    Examples:
        >>> import predthresh_jax as pt
        >>> pt.max_regret(pt.Problem([0, 1, 2, 3], welfare=0.5), pt.Linear()).value
        0.3375
    """
    spec = spec_of(problem)
    checked = spec.checked_thresholds(thresholds)
    settings = Settings(
        method=method,
        draws=draws,
        seed=seed,
        dtype=dtype,
        chunk_size=chunk_size,
        progress=progress,
        checkpoint=checkpoint,
    )
    nature = grid_nature(Evaluator.build(spec, checked_predictor(predictor), settings), call=("max_regret", checked))
    return announced(reported(Choice(nature, checked), users_own=True), settings)


def checked_starts(spec: Spec, starts: Numbers) -> StateList:
    """Validate the user's starting states for a search, and move into the set any that miss it only by rounding."""
    risks = np.atleast_2d(checks.in_range("starts", starts, max_axes=2))
    if risks.shape[1] != spec.cells:
        raise InputError(f"starts has shape {risks.shape}; its last axis must have the {spec.cells} cells.")
    found = []
    is_near = spec.convex_set().contains(risks, _ROUNDED)
    for number, state in enumerate(risks):
        found.append(spec.space.states_near(state[None], _ROUNDED))
        if not is_near[number] or not len(found[-1]):
            raise InputError(
                f"starts[{number}] is {checks.show(state)}, which is not in the problem's set of states. Leave it "
                "out, or give it to regret, which takes any state."
            )
    return StateList.joined(found)


def regret_bounds(
    problem: Problem,
    predictor: PredictorLike,
    thresholds: Numbers | None = None,
    tol: Number | None = None,
    *,
    time_limit: float = FULL_SEARCH,
    reproducible: bool = False,
    starts: Numbers | None = None,
    method: Method = "auto",
    draws: int | None = None,
    seed: int = 0,
    dtype: DType = None,
    chunk_size: int | None = None,
) -> Regret:
    """The most that a rule can lose over the whole set of states, as a lower and an upper bound.

    This is the inner maximum of problem 16, with no grid.

    Args:
        problem: The cells, welfare, states and sample.
        predictor: Such as `Logit()`, or your own JAX function of (frequencies, weights, covariates).
        thresholds: One for all cells or one for each, and break-even by default. -inf always gives B, and inf never.
        tol: The absolute gap between the bounds that counts as a proof. By default 1e-4, or less where a rare
            outcome or a large sample makes all regrets small.
        time_limit: A search plans for this many seconds, and then returns the bounds so far. Compiling is not counted.
        reproducible: Count planned work in place of seconds, so that a busy machine gives the same numbers.
        starts: Starting states `[states, cells]` in the set, such as the worst ones for another model. The result is
            at least as bad as the worst of them, up to simulation error. The time to score them is not counted.
        method: "exact" sums over every possible sample, and "monte_carlo" simulates. "auto" is exact where it can be.
        draws: The number of simulated samples behind a reported value, 20,000 by default.
        seed: The seed of simulations and searches.
        dtype: "float64", or "float32", which is the default on TPUs.
        chunk_size: The most states or samples that a device holds at once.

    Returns:
        A `Regret`. `lower` is the regret in `state`, the worst state found, and has a `std_error` if it is simulated.
        `upper` is a proven bound, but may be only the most that any rule could lose. If `upper_is_simulated`, it fails
        with a chance of one in a billion. `proven` says whether the two came within `tol`.

    Examples:
        >>> import predthresh_jax as pt
        >>> round(pt.regret_bounds(pt.Problem([0, 1, 2, 3], welfare=0.5), pt.Linear()).upper, 4)
        0.375
    """
    spec = spec_of(problem)
    settings = Settings(method=method, draws=draws, seed=seed, dtype=dtype, chunk_size=chunk_size)
    checked = spec.checked_thresholds(thresholds)
    evaluator = Evaluator.build(spec, checked_predictor(predictor), settings)
    tolerance = None if tol is None else checks.positive("tol", tol)
    nature = SetNature(evaluator, Budget.of_limit(time_limit, reproducible), tolerance, chooses=False)
    if starts is not None:
        nature.suspect(checked_starts(spec, starts), checked)
    return announced(reported(Choice(nature, checked)), settings)
