"""Confidence intervals for the risks of all cells at once."""

import numpy as np
from scipy.special import betaincinv

from predthresh_jax._app.analysis.counting.counts import Counts
from predthresh_jax._problem.spec import Spec
from predthresh_jax.kernels._shapes import Mismatch, population_range

CONFIDENCE = 0.95  # the customary level


def joint_intervals(
    events: np.ndarray, n: np.ndarray, confidence: float = CONFIDENCE, choices: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """The ends `[cells]` of exact (Clopper-Pearson) intervals that all hold with at least this probability.

    The cells are independent, so each of the k that have people gets confidence ** (1 / k). The others get [0, 1].
    If the outcomes picked the cells among so many `choices`, the intervals hold for all of those at once.
    """
    tail = (1 - confidence ** (1 / max(int(np.count_nonzero(n)), 1))) / 2 / choices
    others = n - events
    low = np.where(events > 0, betaincinv(np.maximum(events, 1), others + 1, tail), 0.0)
    high = np.where(others > 0, betaincinv(events + 1, np.maximum(others, 1), 1 - tail), 1.0)
    return low, high


def sampled_intervals(counts: Counts) -> tuple[np.ndarray, np.ndarray]:
    """A score's best cut is an edge of its cells, and could have been at any of its values."""
    cuts = counts.cuts
    return joint_intervals(counts.events, counts.n, choices=len(cuts.tally.values) - 1 if cuts else 1)


def population_intervals(counts: Counts, spec: Spec) -> tuple[np.ndarray, np.ndarray]:
    """`sampled_intervals`, widened where the population may differ from those who were sampled."""
    mismatch = Mismatch(np.asarray(spec.missing), np.asarray(spec.shift))
    return population_range(mismatch, *sampled_intervals(counts))
