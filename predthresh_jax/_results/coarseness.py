"""Warnings that a grid is too coarse to hold the worst states, so that its maximum regret may be far too low."""

import math
from fractions import Fraction

import numpy as np

from predthresh_jax._common.rounding import simple_fractions
from predthresh_jax._problem.spec import Spec
from predthresh_jax._problem.welfare import UnknownWelfare
from predthresh_jax._states.region import SLACK
from predthresh_jax._states.states import MOST_POINTS

_WELFARE_STEPS = 4  # the fewest steps of unknown welfare across the range of a risk
_REACH = 5  # an advised bound on the risks is this many times as far from 0 or 1 as the threshold is


def grid_notes(spec: Spec, thresholds: np.ndarray | None = None) -> list[str]:
    """A warning for each way in which the grid of states is too coarse. `thresholds` are the user's own, if any."""
    notes = [welfare_note(spec)]
    if spec.region is not None:
        notes += [_links_note(spec), _threshold_note(spec, thresholds) or _sample_note(spec)]
    return [note for note in notes if note] + spec.space.grid_notes


def _steps(spec: Spec) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lowest risk, the highest risk and the step of each cell's grid, as three arrays."""
    lower, upper, points = np.array([(levels[0], levels[-1], len(levels)) for levels in spec.levels]).T
    return lower, upper, (upper - lower) / np.maximum(points - 1, 1)


def _points(span: float, step: float) -> int:
    return math.ceil(span / step) + 1


def _for_a_finer_grid(threshold: float, lower: float, upper: float) -> str:
    """A sentence of advice on making the grid from `lower` to `upper` fine enough for a threshold near 0 or 1.

    It suggests a bound on the risks only if that narrows the range, and more points only if so many are allowed.
    """
    room = min(threshold, 1 - threshold)
    reach = float(f"{_REACH * room:.2g}")
    settings = []
    if threshold < 0.5 and reach < upper:
        settings.append(f"States(upper={reach:.2g}) if you can bound the risks so")
    if threshold >= 0.5 and 1 - reach > lower:
        settings.append(f"States(lower={1 - reach:.12g}) if you can bound the risks so")
    if (points := _points(upper - lower, room / 2)) <= MOST_POINTS:
        settings.append(f"States(points={points})")
    return f"Set {', or '.join(settings)}, or use regret_bounds." if settings else "Use regret_bounds."


def _threshold_note(spec: Spec, thresholds: np.ndarray | None) -> str | None:
    """A warning if the grid's step exceeds the distance from break-even, or a given threshold, to 0 or 1, or None.

    Such a threshold needs grid points on both of its sides.
    """
    if not spec.welfare_known:
        return None
    lower, upper, step = _steps(spec)
    best = spec.default_thresholds
    for cuts in (best, best if thresholds is None else thresholds):
        room = np.minimum(cuts, 1 - cuts)
        coarse = (step > room + SLACK) & (spec.shares > 0) & (cuts > lower) & (cuts < upper)
        if coarse.any():
            cell = int(np.where(coarse, room, np.inf).argmin())
            remedies = _for_a_finer_grid(cuts[cell], lower[cell], upper[cell])
            return (
                f"The grid's step of {step[cell]:.3g} is too coarse for the threshold {cuts[cell]:.7g}, so the "
                f"maximum may be far too low. {remedies}"
            )
    return None


def _sample_note(spec: Spec) -> str | None:
    """A warning if the grid's step exceeds the standard error of a cell's estimate, or None.

    In a finite sample, the worst risks lie about one standard error from break-even.
    """
    lower, upper, step = _steps(spec)
    least, most = spec.break_even_range
    best = np.clip(np.clip(0.5, lower, upper), least, most)  # the possible break-even risk with most variance
    variance = np.zeros(spec.cells)
    if spec.sample is not None:
        variance += best * (1 - best) / np.maximum(spec.fit_weights, 1)
    if spec.responses is not None:
        variance += best * (1 - best) / np.asarray(spec.responses)
    noise = np.sqrt(variance)
    coarse = (step > noise + SLACK) & (noise > 0) & (spec.shares > 0) & (best >= lower) & (best <= upper)
    if not coarse.any():
        return None
    cell = int(np.where(coarse, noise, np.inf).argmin())
    return (
        f"The grid's step of {step[cell]:.3g} is too coarse for the sample size: estimates vary by about "
        f"{noise[cell]:.2g}, so the worst state may lie between its points. Set "
        f"States(points={_points(upper[cell] - lower[cell], noise[cell] / 2)}), narrow lower and upper, "
        "or use regret_bounds."
    )


def _links_note(spec: Spec) -> str | None:
    """A warning if the grid misses the edge of a restriction between two cells' risks, such as `max_step`, or None."""
    region = spec.convex_set()
    levels = spec.levels
    for i, j in region.links.pairs:
        limits = levels[i] + region.reach[i, j]
        limits = limits[(limits >= levels[j][0]) & (limits <= levels[j][-1])]
        reached = levels[j][np.searchsorted(levels[j], limits + SLACK) - 1]
        if (short := (limits - reached).max(initial=0)) <= SLACK:
            continue
        if not np.array_equal(levels[i], levels[j]):
            return (
                f"The grids of the linked cells {i} and {j} do not line up, so the grid misses the edge of the set by "
                f"up to {short:.3g}, and the maximum may be far too low. Give them the same step, or use regret_bounds."
            )
        step = region.reach[i, j]
        span = np.ptp(levels[j])
        kept = round(step - short, 12) + 0.0
        part = simple_fractions(np.array([step / span]), SLACK)[0]
        fix = (
            "" if np.isnan(part) else f"Set States(points={Fraction(part).limit_denominator().denominator + 1}), or use"
        )
        return (
            f"The grid rounds max_step={step:g} down to {kept:g}, so the maximum may be far too low. "
            f"{fix or 'Use'} regret_bounds."
        )
    return None


def welfare_note(spec: Spec) -> str | None:
    """A warning if the grid of unknown welfare is too coarse for the range of the risks, or None.

    Unknown welfare hurts most where it puts break-even among the allowed risks.
    """
    if not isinstance(spec.welfare, UnknownWelfare):
        return None
    least, most = spec.break_even_range
    lower, upper = spec.risk_range
    step = (most - least) / max(spec.welfare.points - 1, 1)
    coarse = (_WELFARE_STEPS * step > upper - lower + SLACK) & (spec.shares > 0)
    if not coarse.any():
        return None
    cell = int(coarse.argmax())
    return (
        f"The grid of unknown welfare has steps of {step[cell]:.3g}, too coarse for risks from {lower[cell]:.4g} to "
        f"{upper[cell]:.4g}, so the maximum may be far too low. Narrow UnknownWelfare's lower and upper or raise its "
        "points, or use regret_bounds on States(...)."
    )
