"""Maximum regret for a batch of thresholds."""

from typing import TYPE_CHECKING

import numpy as np

from predthresh_jax._calls.agenda import Agenda, Entry, Question
from predthresh_jax._calls.reporting import reported, warn_of
from predthresh_jax._common import checks
from predthresh_jax._devices.settings import Settings
from predthresh_jax._errors import InputError
from predthresh_jax._maximize.choose import budget_for
from predthresh_jax._predictors.custom import PredictorLike, checked_predictor
from predthresh_jax._problem.problem import Problem, spec_of
from predthresh_jax._problem.spec import Spec
from predthresh_jax._types import DType, Method, Numbers, Over

if TYPE_CHECKING:
    import pandas as pd


def _checked_batch(spec: Spec, thresholds: Numbers) -> np.ndarray:
    """The user's thresholds as a validated array, `[batch]` or `[batch, cells]`."""
    batch = np.atleast_1d(checks.in_range("thresholds", thresholds, spec.highest_threshold, infinite=True, max_axes=2))
    if batch.shape[1:] not in ((), (spec.cells,)):
        raise InputError(
            f"thresholds has shape {batch.shape}; it must be [batch], each common to all cells, or "
            f"[batch, {spec.cells}], with one for each cell."
        )
    return batch


def regret_by_threshold(
    problem: Problem,
    predictor: PredictorLike,
    thresholds: Numbers,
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
) -> "pd.DataFrame":
    """Maximum regret for each of many thresholds t: max over states of Σ_x P(x) (max(g_x, 0) − g_x q_x(t_x)).

    This is the inner maximum of problem 16, or of 17 in the limit. g_x is the gain from B, and q_x the probability
    that the prediction is above the threshold. On the grid, one pass over the states serves the batch, or as much
    of it as memory allows. Simulations and the whole set take the thresholds one by one.

    By default only the paper's grid of states is searched, which can understate the worst case. For a real decision,
    pass `over="set"`.

    Args:
        problem: The cells, welfare, states and sample.
        predictor: Such as `Logit()`, or your own JAX function of (frequencies, weights, covariates).
        thresholds: `[batch]`, each common to all cells, or `[batch, cells]`. -inf is always B, and inf never B.
        over: "grid" maximises on the grid of states, as the paper does. "set" uses every allowed state.
        time_limit: Over the set, the seconds for all the thresholds together, 120 by default.
        reproducible: Count planned work in place of seconds, so that a busy machine gives the same numbers.
        method: "exact" sums over every possible sample, and "monte_carlo" simulates. "auto" is exact where it can be.
        draws: The number of simulated samples behind a reported value, 20,000 by default.
        seed: The seed of simulations and searches.
        dtype: "float64", or "float32", which is the default on TPUs.
        chunk_size: The most states or samples that a device holds at once. No result on a grid depends on it.
        progress: Show a bar. By default long runs do, on a terminal or in a notebook.

    Returns:
        A DataFrame with a row for each of the batch, in order. Its columns are `threshold` (a number, or a tuple
        with one for each cell), `value`, `std_error`, `status`, `upper` (over the set) and the worst `state`.

    Examples:
        This example stays on the grid, for speed. For a real decision, add `over="set"`.

        >>> import predthresh_jax as pt
        >>> table = pt.regret_by_threshold(pt.Problem([0, 1, 2, 3], welfare=0.5), pt.Linear(), [0.1, 0.3, 0.5])
        >>> table[["threshold", "value"]].round(4)
           threshold   value
        0        0.1  0.3875
        1        0.3  0.3000
        2        0.5  0.3375
    """
    import pandas as pd

    spec = spec_of(problem)
    settings = Settings(method=method, draws=draws, seed=seed, dtype=dtype, chunk_size=chunk_size, progress=progress)
    batch = _checked_batch(spec, thresholds)
    questions = [Question(np.full(spec.cells, each)) for each in batch]
    budget = budget_for(over, time_limit, reproducible)
    contest = Agenda([Entry(spec, checked_predictor(predictor), questions, settings, over, budget)])
    (results,) = contest.run(lambda choice: reported(choice, users_own=True))
    warn_of(results, settings)
    return pd.DataFrame(
        {
            "threshold": tuple(given) if batch.ndim == 2 else given,
            "value": result.value,
            "std_error": result.std_error,
            "status": result.status,
            **({"upper": result.upper} if over == "set" else {}),
            "state": tuple(result.state.tolist()),
        }
        for given, result in zip(batch.tolist(), results, strict=True)
    )
