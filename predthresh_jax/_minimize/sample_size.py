"""The least sample size from which maximum regret stays within a target."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from predthresh_jax._errors import InputError
from predthresh_jax._problem.samples.base import MOST_OBSERVATIONS, CellSizes
from predthresh_jax._problem.samples.stratified import Stratified
from predthresh_jax._problem.spec import Spec
from predthresh_jax._results.kinds import weakest
from predthresh_jax._results.results import Regret, SampleSize, kind_of

_LONGEST_RUN = 200  # the most consecutive sizes to check
_MOST_PEAKS = 40  # the most later sizes to check, at predicted peaks of regret
_LARGE_SIZES = 6  # how many sizes to check up to the largest allowed, if unlimited data would miss the target
_HORIZON = 1_000_000  # how many sizes ahead those peaks are sought
# In the normal approximation, a cell's maximum regret is about this many standard errors, plus this much of the
# distance from its threshold to midway between two counts.
_BY_ERROR = 0.17
_BY_OFFSET = 0.3


def cell_sizes_of(spec: Spec) -> CellSizes:
    """The distribution of the problem's cell sizes. A problem with unlimited data gets cells of equal size."""
    return spec.sizes or cell_sizes_of(replace(spec, sample=Stratified(1)))


def _sizes_to_check(spec: Spec, thresholds: np.ndarray, start: int) -> tuple[range, list[int]]:
    """The sample sizes at which to confirm that regret stays low: a run from `start`, and its likely later peaks.

    Maximum regret is a sawtooth in the sample size. A cell's tooth lasts until its threshold passes another count,
    which takes longer in a small cell and for a threshold near 0 or 1.
    """
    cell_sizes = cell_sizes_of(spec)
    cuts = thresholds / spec.highest_threshold
    # The observations that each cell gains with a size. Random sizes smooth the teeth of small cells away.
    growth = cell_sizes.expected / cell_sizes.expected.mean() if cell_sizes.is_fixed else 1.0 * (spec.shares > 0)
    largest = int(MOST_OBSERVATIONS / growth.max())
    has_teeth = (growth > 0) & (cuts > 0) & (cuts < 1)
    growth = growth[has_teeth]
    cuts = cuts[has_teeth]
    stakes = (spec.shares * spec.stakes.slope)[has_teeth]
    room = np.minimum(cuts, 1 - cuts)
    two_teeth = math.ceil((np.where(room == 0.5, 4, np.maximum(2 / room, 10)) / growth).max(initial=4))
    run = range(start, start + min(two_teeth, _LONGEST_RUN))
    sizes = np.arange(start, max(min(2 * start + two_teeth, start + _HORIZON, largest), run.stop))
    height = np.zeros(len(sizes))
    for rate, cut, stake in zip(growth, cuts, stakes, strict=True):
        n = np.maximum(np.round(sizes * rate), 1)
        offset = np.abs((cut * n + 1e-9) % 1 - 0.5) / n
        height += stake * (_BY_ERROR * np.sqrt(cut * (1 - cut) / n) + _BY_OFFSET * offset)
    is_peak = (height >= np.append(0, height[:-1])) & (height > np.append(height[1:], np.inf))
    is_peak &= (sizes >= run.stop) & ((sizes < start + two_teeth) | (height > height[: len(run)].max()))
    return run, sizes[is_peak][np.argsort(-height[is_peak], kind="stable")[:_MOST_PEAKS]].tolist()


def least_size(
    spec: Spec, thresholds: np.ndarray, at: Callable[[int], Regret], target: float, most: int, may_rise: bool
) -> SampleSize:
    """Find the least sample size, up to `most`, from which maximum regret stays within `target`.

    `at` gives the maximum regret at a size, and should cache it. Noise can hide a bias, so that regret dips and then
    rises for good. If it `may_rise` in that way, large sizes are checked too.
    """
    seen: dict[int, Regret] = {}

    def reaches(n: int) -> bool:
        result = seen[n] = at(n)
        return ((result.proven and result.upper) or result.value + 2 * result.std_error) <= target

    def out_of_reach(n: int) -> InputError:
        return InputError(
            f"target is {target:g}, and maximum regret is still {seen[n].value:.4g} at n = {n:,}. If it is still "
            "falling, raise most or the target, which is in the units of welfare. But a wrong model or threshold, "
            "missing outcomes or a shift keep their regret at any size: see regret_bounds with sample=None."
        )

    def first_after(misses: int, enough: int) -> int:
        """Bisect between a size that `misses` the target and one that is `enough`, for a size where it is crossed."""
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
        run, peaks = _sizes_to_check(spec, thresholds, high)
        large = np.geomspace(high, most, _LARGE_SIZES).round().astype(int).tolist() if may_rise else []
        checked = sorted({*run, *peaks, *large, *(size for size in seen if size >= high)})
        if (low := next((size for size in reversed(checked) if not reaches(size)), 0)) == 0:
            break
        high = first_after(low, next((size for size in checked if size > low), low + 1))
    else:
        raise out_of_reach(low)
    first = below = min(size for size in list(seen) if reaches(size))
    while (below := below - 1) >= max(first - len(run), 1):
        first = below if reaches(below) else first
    sizes = np.array(sorted(seen))
    status = str(weakest(kind_of(seen[size]) for size in checked))
    values = np.array([seen[size].value for size in sizes])
    return SampleSize(high, first, run[-1], target, sizes, values, cell_sizes_of(spec).unit, status)
