"""The public calls that vary the sample size."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from predthresh_jax._calls.reporting import reported, warn, warn_of
from predthresh_jax._common import checks
from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.effort import ONE_SIZE_ON_THE_GRID, ONE_SIZE_ON_THE_SET
from predthresh_jax._devices.settings import Settings
from predthresh_jax._errors import InputError
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._maximize.choose import nature_for
from predthresh_jax._minimize.game import Choice
from predthresh_jax._minimize.sample_size import cell_sizes_of, least_size
from predthresh_jax._predictors.base import Predictor
from predthresh_jax._predictors.custom import PredictorLike, checked_predictor
from predthresh_jax._problem.problem import Problem, spec_of
from predthresh_jax._problem.spec import Spec
from predthresh_jax._results.results import Regret, SampleSize
from predthresh_jax._types import DType, Method, Number, Numbers, Over

if TYPE_CHECKING:
    import pandas as pd

_BUDGET = Budget(20.0)  # the seconds for each sample size


def _at_one_size(spec: Spec, predictor: Predictor, thresholds: np.ndarray, over: Over, settings: Settings) -> Regret:
    """Maximum regret at the sample size of `spec`, found quickly: it simulates where a proof would be slow."""
    settings = replace(settings, effort=ONE_SIZE_ON_THE_SET if over == "set" else ONE_SIZE_ON_THE_GRID)
    nature = nature_for(Evaluator.build(spec, predictor, settings), over, _BUDGET, chooses=False)
    return reported(Choice(nature, thresholds))


def _scope(spec: Spec, over: Over | None) -> Over:
    return checks.choice("over", over or ("grid" if spec.region is None else "set"), ("grid", "set"))


def _in_the_limit(
    spec: Spec, predictor: Predictor, thresholds: np.ndarray, over: Over | None, settings: Settings
) -> float:
    """Maximum regret with unlimited data, or 0 for a predictor that needs a finite sample."""
    exact = replace(settings, method="auto", draws=None)
    try:
        return _at_one_size(replace(spec, sample=None), predictor, thresholds, _scope(spec, over), exact).value
    except InputError:
        return 0.0


def _curve(
    spec: Spec, predictor: PredictorLike, thresholds: np.ndarray, over: Over | None, settings: Settings
) -> Callable[[int], Regret]:
    """A cached function from a sample size to the rule's maximum regret at that size."""
    sizes = cell_sizes_of(spec)
    checked = checked_predictor(predictor)
    scope = _scope(spec, over)
    return cache(lambda n: _at_one_size(replace(spec, sample=sizes.with_size(n)), checked, thresholds, scope, settings))


def regret_by_sample_size(
    problem: Problem,
    predictor: PredictorLike,
    sizes: Numbers,
    thresholds: Numbers | None = None,
    *,
    over: Over | None = None,
    method: Method = "auto",
    draws: int | None = None,
    seed: int = 0,
    dtype: DType = None,
) -> "pd.DataFrame":
    """Maximum regret, the inner maximum of problem 16, at each of several sample sizes.

    Args:
        problem: The cells, welfare, states and sample.
        predictor: Such as `Logit()`, or your own JAX function of (frequencies, weights, covariates).
        sizes: Totals for a `RandomSample`. Otherwise mean cell sizes, in the proportions of the problem's sample.
        thresholds: One for all cells or one for each, and break-even by default. -inf always gives B, and inf never.
        over: "set", the default for `States`, or "grid".
        method: "exact" sums over every possible sample, and "monte_carlo" simulates. "auto" is exact where it can be.
        draws: The number of simulated samples behind a reported value, 20,000 by default.
        seed: The seed of simulations and searches.
        dtype: "float64", or "float32", which is the default on TPUs.

    Returns:
        A DataFrame with the columns `n`, `value`, `upper`, `std_error` and `status`.

    Examples:
        >>> import predthresh_jax as pt
        >>> table = pt.regret_by_sample_size(pt.Problem([0, 1], welfare=0.5), pt.Cell(), [10, 100])
        >>> table["value"].round(3).tolist()
        [0.038, 0.01]
    """
    import pandas as pd

    spec = spec_of(problem)
    settings = Settings(method=method, draws=draws, seed=seed, dtype=dtype)
    at = _curve(spec, predictor, spec.checked_thresholds(thresholds), over, settings)
    wanted = np.atleast_1d(checks.whole("sizes", sizes, 1)).tolist()
    warn_of([at(n) for n in wanted], settings)
    fields = ("value", "upper", "std_error", "status")
    return pd.DataFrame([{"n": n, **{name: getattr(at(n), name) for name in fields}} for n in wanted])


def sample_size_for(
    problem: Problem,
    predictor: PredictorLike,
    target: Number,
    thresholds: Numbers | None = None,
    *,
    most: int = 100_000,
    over: Over | None = None,
    method: Method = "auto",
    draws: int | None = None,
    seed: int = 0,
    dtype: DType = None,
) -> SampleSize:
    """The sample size from which maximum regret, the inner maximum of problem 16, stays within a target.

    Regret does not fall smoothly as the sample grows, because counts are whole numbers. One size may reach the target
    and the next miss it. So the answer is the first of a run of sizes that all reach it, and the later sizes at which
    regret should peak are checked too. If even unlimited data miss the target, sizes up to `most` are still tried.

    Args:
        problem: The cells, welfare, states and sample.
        predictor: Such as `Logit()`, or your own JAX function of (frequencies, weights, covariates).
        target: The most regret allowed. A proven size must have its upper bound within it, and a simulated one its
            value plus two standard errors.
        thresholds: One for all cells or one for each, and break-even by default. -inf always gives B, and inf never.
        most: The largest size to try. Sizes are as in `regret_by_sample_size`.
        over: "set", the default for `States`, or "grid".
        method: "exact" sums over every possible sample, and "monte_carlo" simulates. "auto" is exact where it can be.
        draws: The number of simulated samples behind a reported value, 20,000 by default.
        seed: The seed of simulations and searches.
        dtype: "float64", or "float32", which is the default on TPUs.

    Returns:
        A `SampleSize`, with the size as `n` and every size that was tried.

    Examples:
        >>> import predthresh_jax as pt
        >>> pt.sample_size_for(pt.Problem([0, 1], welfare=0.8, sample=pt.Stratified([1, 20])), pt.Cell(), 0.01).n
        321
    """
    spec = spec_of(problem)
    settings = Settings(method=method, draws=draws, seed=seed, dtype=dtype)
    target = checks.positive("target", target)
    most = checks.count("most", most, 1)
    checked = spec.checked_thresholds(thresholds)
    at = _curve(spec, predictor, checked, over, settings)
    in_limit = _in_the_limit(spec, checked_predictor(predictor), checked, over, settings)
    found = least_size(spec, checked, at, target, most, may_rise=in_limit > target)
    if in_limit > target:
        warn([f"With unlimited data maximum regret is at least {in_limit:.4g}, so it exceeds the target beyond most."])
    warn_of([at(n) for n in found.sizes.tolist()], settings)
    return found
