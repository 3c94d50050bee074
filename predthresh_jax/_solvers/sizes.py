"""Maximum regret against the sample size."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from predthresh_jax._errors import InputError
from predthresh_jax._problem import checks
from predthresh_jax._problem.printing import Printable
from predthresh_jax._problem.problem import Problem, checked_problem
from predthresh_jax._problem.samples import MOST_OBSERVATIONS, RandomSample, Stratified
from predthresh_jax._solvers.engine import Engine
from predthresh_jax._solvers.game import Nature
from predthresh_jax._solvers.results import Regret
from predthresh_jax._solvers.samplers import cells_stand_apart
from predthresh_jax._solvers.samplers.listing import count_samples
from predthresh_jax._solvers.settings import Settings

if TYPE_CHECKING:
    import pandas as pd

_SECONDS = 20.0  # for each size
_EFFORT = 5e7
_MOST_LISTED = 1 << 17
_LONGEST_RUN = 200  # consecutive sizes to check
_MOST_PEAKS = 40  # to check after those
_HORIZON = 1_000_000  # sizes that are searched for peaks


@dataclass(frozen=True, eq=False, repr=False)
class SampleSize(Printable):
    """The sample size that reaches a target for maximum regret.

    Attributes:
        n: The size from which regret stayed at or below `target`, through `checked_to`.
        first: The least size found to reach it. Regret is a sawtooth, so larger sizes may miss it again.
        sizes: Every size tried, with its maximum regret in `values`.
        status: The weakest kind of number among the values.
    """

    n: int
    first: int
    checked_to: int
    target: float
    sizes: np.ndarray
    values: np.ndarray
    unit: str
    status: str

    def _sentence(self) -> str:
        earlier = f" It first gets there at {self.first:,}, and rises again." if self.first < self.n else ""
        peaks = " and at the highest peaks after it" * int(self.sizes[-1] > self.checked_to)
        claim = "No state was found with regret above" if "lower bound" in self.status else "Maximum regret is at most"
        return (
            f"{claim} {self.target:g} from n = {self.n:,} ({self.unit}), as checked at every size to "
            f"{self.checked_to:,}{peaks} ({self.status}).{earlier}"
        )

    def _columns(self) -> dict[str, Any]:
        return {"n": self.sizes, "maximum regret": self.values}


def _growth(problem: Problem) -> np.ndarray:
    """The observations that each cell gains when the size rises by one."""
    if isinstance(problem.sample, RandomSample):
        return problem.shares
    return np.ones(problem.cells) if problem.sample is None else problem._fit_weights / problem._fit_weights.mean()


def _with_size(problem: Problem, n: int) -> Problem:
    """`n` is the total of a random sample, and otherwise the mean cell size, in the problem's proportions."""
    if isinstance(problem.sample, RandomSample):
        return replace(problem, sample=RandomSample(n))
    weights = np.ones(problem.cells) if problem.sample is None else problem._fit_weights
    return replace(problem, sample=Stratified(np.maximum(np.round(n * weights / weights.mean()), weights > 0)))


def _sizes_to_check(problem: Problem, thresholds: np.ndarray, start: int) -> tuple[range, list[int]]:
    """Consecutive sizes from `start`, and the later ones at which regret is likeliest to rise again.

    A cell's tooth lasts until its threshold passes another count, which takes longer in a small cell and for
    a threshold near 0 or 1. Within a tooth, regret rises with the threshold's distance from midway between counts.
    """
    growth, cuts = _growth(problem), thresholds / problem._highest_threshold
    has_teeth = (growth > 0) & (cuts > 0) & (cuts < 1)
    growth, cuts, stakes = growth[has_teeth], cuts[has_teeth], (problem.shares * problem._stakes.slope)[has_teeth]
    if isinstance(problem.sample, RandomSample):  # random cell sizes smooth the teeth of the small cells away
        growth = np.ones(len(cuts))
    room = np.minimum(cuts, 1 - cuts)
    two_teeth = math.ceil((np.where(room == 0.5, 4, np.maximum(2 / room, 10)) / growth).max(initial=4))
    run = range(start, start + min(two_teeth, _LONGEST_RUN))
    last = min(2 * start + two_teeth, start + _HORIZON, int(MOST_OBSERVATIONS / _growth(problem).max()))
    sizes = np.arange(start, max(last, run.stop))
    height = np.zeros(len(sizes))
    for rate, cut, stake in zip(growth, cuts, stakes, strict=True):
        n = np.maximum(np.round(sizes * rate), 1)
        offset = np.abs((cut * n + 1e-9) % 1 - 0.5) / n
        height += stake * (0.17 * np.sqrt(cut * (1 - cut) / n) + 0.3 * offset)  # the normal approximation to regret
    is_peak = (height >= np.append(0, height[:-1])) & (height > np.append(height[1:], np.inf))
    is_peak &= (sizes >= run.stop) & ((sizes < start + two_teeth) | (height > height[: len(run)].max()))
    peaks = sizes[is_peak][np.argsort(-height[is_peak], kind="stable")[:_MOST_PEAKS]]
    return run, peaks.tolist()


def quick_worst(problem: Problem, predictor: Any, thresholds: np.ndarray, over: str, settings: Settings) -> Regret:
    """Maximum regret in seconds, by simulation where a proof would be slow."""
    slow = over == "set" and count_samples(problem) > _MOST_LISTED and not cells_stand_apart(problem, predictor)
    method = "monte_carlo" if slow and settings.method == "auto" else settings.method
    engine = Engine(problem, predictor, replace(settings, method=method, apart=True, search_draws=4096))
    seconds = _SECONDS if over == "set" else None
    return Nature(engine, over, None, seconds, _EFFORT).verdict(thresholds)


def _curve(
    problem: Problem, predictor: Any, thresholds: Any, over: str | None, settings: Settings
) -> Callable[[int], Regret]:
    cuts = checked_problem(problem)._thresholds(thresholds)
    scope = over or ("grid" if problem._region is None else "set")
    return cache(lambda n: quick_worst(_with_size(problem, n), predictor, cuts, scope, settings))


def regret_by_sample_size(
    problem: Problem,
    predictor: Any,
    sizes: Any,
    thresholds: Any = None,
    *,
    over: str | None = None,
    method: str = "auto",
    draws: int | None = None,
    seed: int = 0,
    dtype: Any = None,
) -> "pd.DataFrame":
    """Maximum regret at each of `sizes`, over the whole set unless `over="grid"`.

    A size is the total of a `RandomSample`. Otherwise it is the mean cell size, and cells keep the
    proportions of the problem's sample.
    """
    import pandas as pd

    at = _curve(problem, predictor, thresholds, over, Settings(method, draws, seed, dtype))
    wanted = np.atleast_1d(checks.whole("sizes", sizes, 1)).tolist()
    fields = ("value", "upper", "std_error", "status")
    return pd.DataFrame([{"n": n, **{name: getattr(at(n), name) for name in fields}} for n in wanted])


def sample_size_for(
    problem: Problem,
    predictor: Any,
    target: float,
    thresholds: Any = None,
    *,
    most: int = 100_000,
    over: str | None = None,
    method: str = "auto",
    draws: int | None = None,
    seed: int = 0,
    dtype: Any = None,
) -> SampleSize:
    """The sample size, up to `most`, from which maximum regret stays at or below `target`.

    Sizes are as in `regret_by_sample_size`. Regret is a sawtooth in the size, since thresholds fall between
    counts, so one size that reaches the target is not enough: the answer starts a run of them, and the later
    peaks of every cell's teeth are checked too. A proven size must have its upper bound within the target, and
    a simulated one two standard errors.
    """
    target, most = checks.positive("target", target), checks.count("most", most, 1)
    curve = _curve(problem, predictor, thresholds, over, Settings(method, draws, seed, dtype))
    seen: dict[int, Regret] = {}

    def reaches(n: int) -> bool:
        result = seen[n] = curve(n)
        return ((result.proven and result.upper) or result.value + 2 * result.std_error) <= target

    def out_of_reach(n: int) -> InputError:
        return InputError(
            f"target is {target:g}, and maximum regret is still {seen[n].value:.4g} at n = {n:,}. A wrong model or "
            "threshold keeps its regret at any size: see regret_bounds with sample=None, or raise most."
        )

    def first_after(misses: int, enough: int) -> int:
        """Bisect, for a size that reaches the target when the one before it does not."""
        while enough - misses > 1:
            middle = (misses + enough) // 2
            misses, enough = (misses, middle) if reaches(middle) else (middle, enough)
        return enough

    low, high = 0, 1
    while not reaches(high):
        if high == most:
            raise out_of_reach(high)
        low, high = high, min(4 * high, most)
    high = first_after(low, high)
    while high <= most:
        run, peaks = _sizes_to_check(problem, problem._thresholds(thresholds), high)
        checked = sorted({*run, *peaks, *(size for size in seen if size >= high)})
        if (low := next((size for size in reversed(checked) if not reaches(size)), 0)) == 0:
            break
        high = first_after(low, next((size for size in checked if size > low), low + 1))
    else:
        raise out_of_reach(low)
    first = below = min(size for size in list(seen) if reaches(size))
    while (below := below - 1) >= max(first - len(run), 1):
        first = below if reaches(below) else first
    sizes = np.array(sorted(seen))
    deciding = [seen[size].status for size in checked]
    unit = "in all" if isinstance(problem.sample, RandomSample) else "a cell, on average"
    values, status = np.array([seen[size].value for size in sizes]), max(deciding, key=len)
    return SampleSize(high, first, run[-1], target, sizes, values, unit, status)
