"""Simultaneous confidence intervals for the cells' risks."""

import numpy as np
from scipy.special import betaincinv

from predthresh_jax._app.analysis.counting.counts import Counts
from predthresh_jax._problem.spec import Spec
from predthresh_jax.kernels._shapes import Mismatch, population_range

CONFIDENCE = 0.95  # the customary confidence level


def joint_intervals(
    events: np.ndarray, n: np.ndarray, confidence: float = CONFIDENCE, choices: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Simultaneous exact (Clopper-Pearson) confidence intervals for the cells' risks, as (low, high), each `[cells]`.

    The cells are independent, so each of the k that have people gets the level confidence ** (1 / k), which is Šidák's
    correction. The others get [0, 1]. If the outcomes were used to pick the cells from several `choices`, a Bonferroni
    correction makes the intervals hold for all of those at once.
    """
    tail = (1 - confidence ** (1 / max(int(np.count_nonzero(n)), 1))) / 2 / choices
    others = n - events
    low = np.where(events > 0, betaincinv(np.maximum(events, 1), others + 1, tail), 0.0)
    high = np.where(others > 0, betaincinv(events + 1, np.maximum(others, 1), 1 - tail), 1.0)
    return low, high


def sampled_intervals(counts: Counts) -> tuple[np.ndarray, np.ndarray]:
    """Simultaneous confidence intervals (low, high) for the risks of the sampled people in each cell.

    If a score's best cut is an edge of the cells, the intervals allow for its selection among all possible cuts.
    """
    cuts = counts.cuts
    return joint_intervals(counts.events, counts.n, choices=len(cuts.tally.values) - 1 if cuts else 1)


def population_intervals(counts: Counts, spec: Spec) -> tuple[np.ndarray, np.ndarray]:
    """Simultaneous confidence intervals (low, high) for the population's risk in each cell.

    They are `sampled_intervals`, widened where missing outcomes or a shift let the population differ from the sample.
    """
    mismatch = Mismatch(np.asarray(spec.missing), np.asarray(spec.shift))
    return population_range(mismatch, *sampled_intervals(counts))
