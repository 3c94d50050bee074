"""Bounds on the regret of fixed treatments, over the allowed risks that the counts do not refute.

They play no part in choosing the rule.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from predthresh_jax._app.analysis.counting.counts import Counts
from predthresh_jax._app.analysis.counting.intervals import population_intervals
from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.settings import Settings
from predthresh_jax._maximize.verdict import verdict_on
from predthresh_jax._minimize.no_data import nature_without_data
from predthresh_jax._problem.spec import Spec
from predthresh_jax._states.states import States

_SECONDS = 4.0  # the budget for the proofs, which usually take a few hundredths of a second


class GivenData(NamedTuple):
    """Confidence intervals for the cells' risks, and the most that fixed treatments can lose within them."""

    low: np.ndarray  # [cells]: the simultaneous intervals, narrowed by the assumptions
    high: np.ndarray
    in_doubt: np.ndarray  # [cells]: whether break-even lies inside the interval
    losses: dict[str, float]  # proven bounds on regret, by the name of the treatments
    uses_assumptions: bool  # False if the assumptions leave no risks in the intervals


def given_data(counts: Counts, spec: Spec, treatments: Mapping[str, np.ndarray]) -> GivenData:
    """Bound the regret of each of the `treatments[cells]` (True for B), within the risks' confidence intervals."""
    low, high = population_intervals(counts, spec)
    region = spec.convex_set()
    least, most, (is_possible,) = region.trimmed(
        np.maximum(low, region.lower)[None], np.minimum(high, region.upper)[None]
    )
    allowed = replace(region, lower=least[0], upper=most[0]) if is_possible else States(lower=low, upper=high)
    within = replace(spec, states=allowed)
    fixed = {name: np.where(treat, -np.inf, np.inf) for name, treat in treatments.items()}
    if counts.has_many_cells:  # a looser bound, which takes each cell's worst risk separately
        losses = {name: within.most_regret(thresholds) for name, thresholds in fixed.items()}
    else:
        budget = Budget(_SECONDS).made_reproducible()
        nature = nature_without_data(within, Settings(dtype="float64"), budget, chooses=False)
        losses = {name: float(verdict_on(nature, thresholds).upper) for name, thresholds in fixed.items()}
    low, high = within.risk_range
    best = spec.default_thresholds
    return GivenData(
        low, high, (low < best) & (best < high), {k: round(v, 10) for k, v in losses.items()}, bool(is_possible)
    )
