"""Risk as a function of the score: the closest fit that keeps its order, and a band that holds the truth."""

from typing import NamedTuple

import numpy as np

from predthresh_jax._app.scores.cuts import short_number
from predthresh_jax._app.scores.tally import ONE_SIDE, Tally

_BAND_GROUPS = 64  # of the scores, with equally many people
_STEPS = 3  # toward a limit whose own risk sets the weights' effect


class RiskCurve(NamedTuple):
    """A step function. A score at an edge is in the step above it, and the first and the last step never end."""

    edges: np.ndarray  # [steps - 1]
    risks: np.ndarray  # [steps]

    @classmethod
    def fitted(cls, tally: Tally, rises: bool) -> "RiskCurve":
        """The weighted isotonic fit. It is above a break-even just where that break-even's best cut gives B."""
        from scipy.optimize import isotonic_regression

        fit = isotonic_regression(tally.events / tally.people, weights=tally.people, increasing=rises)
        starts = fit.blocks[:-1]
        edges = [short_number(tally.values[start - 1], tally.values[start]) for start in starts[1:]]
        return cls(np.array(edges), (np.add.reduceat(tally.events, starts) / np.add.reduceat(tally.people, starts)))

    def at(self, scores: np.ndarray) -> np.ndarray:
        return self.risks[np.searchsorted(self.edges, scores, "right")]


class Band(NamedTuple):
    """At some of the scores."""

    scores: np.ndarray
    low: np.ndarray
    high: np.ndarray


def _windows(groups: int) -> tuple[np.ndarray, np.ndarray]:
    """The starts and the ends of runs of 1, 2, 4 and so on groups, each of which overlaps the next by half."""
    found = set()
    for length in (2**power for power in range(groups.bit_length() + 1)):
        for start in range(0, groups, max(length // 2, 1)):
            found.add((start, min(start + length, groups)))
    starts, ends = np.array(sorted(found)).T
    return starts, ends


def _limits(tally: Tally, by_outcome: np.ndarray, squares: np.ndarray, chance: float) -> tuple[np.ndarray, np.ndarray]:
    """Clopper and Pearson's, for runs with these sums. Each fails with that chance."""
    from scipy.special import betaincinv

    hefts = tally.hefts_of(by_outcome, squares)
    low = high = by_outcome[1] / by_outcome.sum(0)
    for _ in range(_STEPS):
        others, events = by_outcome / hefts.at(low)
        low = np.minimum(low, np.nan_to_num(betaincinv(events, others + 1, chance), nan=0))
        others, events = by_outcome / hefts.at(high)
        high = np.maximum(high, np.nan_to_num(betaincinv(events + 1, others, 1 - chance), nan=1))
    return low, high


def band_of(tally: Tally, rises: bool) -> Band:
    """It holds at all its scores together in 95% of samples, if the score orders the risks.

    The risk at a score is at least the mean of any run of safer scores, and at most that of any run of riskier ones.
    """
    groups = tally.groups(_BAND_GROUPS)
    grouped = tally.grouped(groups)
    starts, ends = _windows(len(grouped.values))

    def in_windows(by_group: np.ndarray) -> np.ndarray:
        so_far = np.pad(by_group.cumsum(1), ((0, 0), (1, 0)))
        return (so_far[:, ends] - so_far[:, starts]).clip(0)

    low, high = _limits(tally, in_windows(grouped.by_outcome), in_windows(grouped.all_squares), ONE_SIDE / len(starts))
    least = tally.values[np.searchsorted(groups, grouped.values, "left")]
    greatest = tally.values[np.searchsorted(groups, grouped.values, "right") - 1]
    scores = np.union1d(least, greatest[-1:])
    is_below, is_above = greatest[ends - 1] <= scores[:, None], least[starts] >= scores[:, None]
    is_safer, is_riskier = (is_below, is_above) if rises else (is_above, is_below)
    return Band(scores, np.where(is_safer, low, 0).max(1), np.where(is_riskier, high, 1).min(1))
