"""Risk as a function of the score: the isotonic regression, and a simultaneous confidence band."""

from typing import NamedTuple

import numpy as np

from predthresh_jax._app.scores.cuts import edge_below, nearest_in_gap
from predthresh_jax._app.scores.tally import ONE_SIDE, Tally

_BAND_GROUPS = 64  # quantile groups of the scores, from which the band is built
_TIE = 1e-10  # a risk within this of a break-even does not count as above it


class RiskCurve(NamedTuple):
    """Risk as a step function of the score. A score at an edge is in the step above, and the ends are unbounded."""

    edges: np.ndarray  # [steps - 1]
    risks: np.ndarray  # [steps]

    @classmethod
    def fitted(cls, tally: Tally, rises: bool, census: Tally | None = None) -> "RiskCurve":
        """The weighted isotonic regression of the outcomes on the score, increasing if `rises`.

        It is above a break-even exactly where the best cut for that break-even gives B. Its edges are those of `Cuts`
        with the same `census`, the tally of everyone whose score is known.
        """
        from scipy.optimize import isotonic_regression

        fit = isotonic_regression(tally.events / tally.people, weights=tally.people, increasing=rises)
        starts = fit.blocks[:-1]
        edges = [edge_below(tally.values[start], (census or tally).values) for start in starts[1:]]
        risks = np.add.reduceat(tally.events, starts) / np.add.reduceat(tally.people, starts)
        return cls(np.array(edges), risks.clip(0, 1))

    def following_the_score(self, tally: Tally, break_evens: np.ndarray) -> "RiskCurve":
        """This increasing curve, adjusted between the observed scores for a score that is itself a predicted risk.

        It is unchanged at the tally's values. Where it steps past one of the sorted `break_evens` in a gap between
        them, it now does so at the score in that gap that is nearest to the break-even.
        """
        edges: list[float] = []
        risks = [self.risks[0]]
        for edge, low, high in zip(self.edges, self.risks[:-1], self.risks[1:], strict=True):
            passed = break_evens[(low <= break_evens + _TIE) & (break_evens + _TIE < high)]
            place = np.searchsorted(tally.values, edge)
            cuts = [nearest_in_gap(tally.values[place - 1], tally.values[place], each) for each in passed]
            edges += np.maximum.accumulate(cuts or [edge]).tolist()
            risks += [*(passed[:-1] + passed[1:]) / 2, high]
        has_width = np.diff([-np.inf, *edges, np.inf]) > 0
        return RiskCurve(np.unique(edges), np.array(risks)[has_width])

    def at(self, scores: np.ndarray) -> np.ndarray:
        return self.risks[np.searchsorted(self.edges, scores, "right")]


class Band(NamedTuple):
    scores: np.ndarray
    low: np.ndarray
    high: np.ndarray


def _windows(groups: int) -> tuple[np.ndarray, np.ndarray]:
    """The starts and the ends of windows of 1, 2, 4 and so on groups, each of which overlaps the next by half."""
    found = set()
    for length in (2**power for power in range(groups.bit_length() + 1)):
        for start in range(0, groups, max(length // 2, 1)):
            found.add((start, min(start + length, groups)))
    starts, ends = np.array(sorted(found)).T
    return starts, ends


def band_of(tally: Tally, rises: bool) -> Band:
    """A simultaneous 95% confidence band for the risk at some quantiles of the score, if risk is monotone in it.

    It uses Clopper-Pearson limits for windows of scores, with a Bonferroni correction. The risk at a score is at least
    the mean of any window of safer scores, and at most that of any window of riskier ones.
    """
    groups = tally.groups(_BAND_GROUPS)
    grouped = tally.grouped(groups)
    starts, ends = _windows(len(grouped.values))

    def in_windows(by_group: np.ndarray) -> np.ndarray:
        so_far = np.pad(by_group.cumsum(1), ((0, 0), (1, 0)))
        return (so_far[:, ends] - so_far[:, starts]).clip(0)

    sums = (in_windows(grouped.by_outcome), in_windows(grouped.all_squares))
    low, high = tally.risk_limits(*sums, ONE_SIDE / len(starts))
    least = tally.values[np.searchsorted(groups, grouped.values, "left")]
    greatest = tally.values[np.searchsorted(groups, grouped.values, "right") - 1]
    scores = np.union1d(least, greatest[-1:])
    is_below, is_above = greatest[ends - 1] <= scores[:, None], least[starts] >= scores[:, None]
    is_safer, is_riskier = (is_below, is_above) if rises else (is_above, is_below)
    return Band(scores, np.where(is_safer, low, 0).max(1), np.where(is_riskier, high, 1).min(1))
