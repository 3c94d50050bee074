"""The public calls that evaluate a given rule.

They share these keywords with the calls that choose one:

    method: "auto" is exact wherever the samples can be listed, and otherwise "monte_carlo".
    draws, seed: Of a simulation. The reported value has `draws` fresh draws, 20,000 by default.
    dtype: "float64" (the default except on TPUs) or "float32".
    chunk_size: States held at once on each device. No result depends on it.
    progress: Show a bar. By default long runs do, on a terminal or in a notebook.
    checkpoint: A file that keeps the progress of a long run, and from which the same call resumes.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from predthresh_jax._errors import InputError
from predthresh_jax._problem import checks
from predthresh_jax._problem.models import checked_predictor
from predthresh_jax._problem.problem import Problem, checked_problem
from predthresh_jax._problem.resolution import welfare_note
from predthresh_jax._problem.samples import RandomSample
from predthresh_jax._problem.welfare import UnknownWelfare
from predthresh_jax._solvers.engine import Engine
from predthresh_jax._solvers.fitting import Fitter
from predthresh_jax._solvers.game import TIME_LIMIT, Nature
from predthresh_jax._solvers.reporting import fit_notes, result_of, warn
from predthresh_jax._solvers.results import Regret
from predthresh_jax._solvers.runtime import Runtime
from predthresh_jax._solvers.settings import Settings, checked_dtype
from predthresh_jax._storage import StrPath


def predict(problem: Problem, predictor: Any, frequencies: Any, *, sizes: Any = None, dtype: Any = None) -> np.ndarray:
    """Predictions `[..., cells]` from cell frequencies `[..., cells]`.

    The fit weights are the problem's cell sizes, or its shares in the limit. For a `RandomSample`, `sizes`
    gives the observed cell sizes, which default to the expected ones.
    """
    cells, weights = checked_problem(problem).cells, problem._fit_weights
    given = checks.in_range("frequencies", frequencies, max_axes=None)
    if given.shape[-1:] != (cells,):
        raise InputError(f"frequencies is {checks.show(given)}; its last axis must have the {cells} cells.")
    if sizes is not None:
        if not isinstance(problem.sample, RandomSample):
            raise InputError(f"sizes is {checks.show(sizes)}, but only a RandomSample leaves the sizes open.")
        weights = checks.per_cell("sizes", checks.whole("sizes", sizes, 0), cells).astype(float)
        if weights.sum() != problem.sample.n:
            raise InputError(f"sizes is {checks.show(sizes)}; it must sum to the sample's {problem.sample.n}.")
    fitter = Fitter(Runtime(checked_dtype(dtype)), checked_predictor(predictor), problem, weights)
    predictions, stalled = fitter(given.reshape(-1, cells).T)
    warn(tuple(fit_notes(fitter, stalled)))
    return predictions.T.reshape(given.shape)


def regret(
    problem: Problem,
    predictor: Any,
    thresholds: Any,
    state: Any,
    *,
    welfare: Any = None,
    method: str = "auto",
    draws: int | None = None,
    seed: int = 0,
    dtype: Any = None,
) -> Regret:
    """Regret in one `state` of risks: Σ_x P(x) (max(g_x, 0) − g_x q_x), equation 15.

    g_x is the gain from B, and q_x the probability of choosing it. The state need not lie in the problem's
    state space. With `UnknownWelfare`, `welfare` gives the state's U_xB, which defaults to the worst on
    its grid.
    """
    cells = checked_problem(problem).cells
    risks = checks.per_cell("state", checks.in_range("state", state), cells)
    if welfare is not None:
        if problem._welfare_known:
            raise InputError(f"welfare is {checks.show(welfare)}, but the problem's welfare is already known.")
        true = checks.per_cell("welfare", checks.in_range("welfare", welfare), cells)
        problem = replace(problem, welfare=UnknownWelfare(true, true, 1, problem.welfare.responses))
    cuts = problem._thresholds(thresholds)
    engine = Engine(problem, predictor, Settings(method, draws, seed, dtype))
    note = welfare_note(problem)
    return result_of(engine, engine.evaluate(risks, cuts), cuts, "state", [note] if note else [])


def max_regret(
    problem: Problem,
    predictor: Any,
    thresholds: Any = None,
    *,
    method: str = "auto",
    draws: int | None = None,
    seed: int = 0,
    dtype: Any = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    checkpoint: StrPath | None = None,
) -> Regret:
    """The largest regret over the grid of states.

    Thresholds default to those that would be best if risks were known. Among equally bad states, the first
    in the grid's order is named.

    >>> import predthresh_jax as pt
    >>> pt.max_regret(pt.Problem([0, 1, 2, 3], welfare=0.5), pt.Linear()).value
    0.3375
    """
    cuts = checked_problem(problem)._thresholds(thresholds)
    engine = Engine(problem, predictor, Settings(method, draws, seed, dtype, chunk_size, progress, checkpoint))
    engine.keep_checkpoint(("max_regret", cuts))
    return Nature(engine).verdict(cuts, given=True)


def regret_bounds(
    problem: Problem,
    predictor: Any,
    thresholds: Any = None,
    tol: float | None = None,
    *,
    time_limit: float = TIME_LIMIT / 2,
    method: str = "auto",
    draws: int | None = None,
    seed: int = 0,
    dtype: Any = None,
) -> Regret:
    """Bounds on the supremum of regret over the whole convex set of states.

    `lower` is the regret in `state`, and `upper` is proven. `proven` says whether they came within `tol`;
    if not, or after `time_limit` seconds, both still hold. `tol` is absolute. Its default is 1e-4,
    or less where a rare outcome or a large sample makes all regrets small.

    >>> import predthresh_jax as pt
    >>> round(pt.regret_bounds(pt.Problem([0, 1, 2, 3], welfare=0.5), pt.Linear()).upper, 4)
    0.375
    """
    cuts = checked_problem(problem)._thresholds(thresholds)
    engine = Engine(problem, predictor, Settings(method, draws, seed, dtype))
    return Nature(engine, "set", tol, time_limit).verdict(cuts)
