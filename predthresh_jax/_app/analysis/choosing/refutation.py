"""Whether the counts refute what was assumed of the risks, and what the rule then loses."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from predthresh_jax._app.analysis.choosing.assumptions import states_of
from predthresh_jax._app.analysis.counting.counts import Counts
from predthresh_jax._app.analysis.counting.intervals import CONFIDENCE, population_intervals
from predthresh_jax._app.data.words import listing, plural
from predthresh_jax._common.text import number, percent
from predthresh_jax._devices.settings import Settings
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._predictors.base import Predictor
from predthresh_jax._problem.spec import Spec
from predthresh_jax._results.results import Regret
from predthresh_jax._states.near_logit import NearLogit
from predthresh_jax._states.region import SLACK, Region
from predthresh_jax._states.state_list import StateList
from predthresh_jax._states.states import States

_OPTIONS = {"lower": "--lower", "upper": "--upper", "increasing": "--increasing", "max_step": "--max-step"}
_MOST_PAIRS = 1000  # the most pairs of conflicting cells that are examined, the clearest first
_ROUNDING = 1e-6  # the allowance for float32 rounding in a regret


class _Conflict(NamedTuple):
    """A constraint that the confidence intervals violate: a bound on one cell's risk, or on the difference of two."""

    cells: tuple[int, ...]
    demand: str  # the constraint, in words
    excess: float  # the amount by which it is violated


def refutations(counts: Counts, spec: Spec) -> list[str]:
    """A warning for each assumption on the risks, or minimal set of them, that the counts refute.

    Assumptions are refuted if they leave no state inside the simultaneous confidence intervals.
    """
    low, high = population_intervals(counts, spec)
    explained: list[tuple[set[str], set[tuple[int, ...]]]] = []
    sentences = []
    for names in _sets_of_assumptions(states_of(spec)):
        states = States(**{name: getattr(spec.states, name) for name in names})
        region = replace(spec, states=states).convex_set("analyze")
        known = {cells for fewer, found in explained if fewer < set(names) for cells in found}
        if conflicts := [each for each in _conflicts(region, low, high) if each.cells not in known]:
            explained.append((set(names), {conflict.cells for conflict in conflicts}))
            sentences.append(_sentence(names, conflicts, counts, low, high))
    shape = spec.space.shape
    if isinstance(shape, NearLogit) and not shape.meets(low, high):
        sentences.append(
            f"The counts refute --near-logit {shape.delta:g}: no risks that near a logit model lie in exact "
            f"intervals that hold jointly at {CONFIDENCE:.0%}."
        )
    return sentences


def _sets_of_assumptions(states: States) -> Iterator[tuple[str, ...]]:
    """Every non-empty subset of the names of the assumptions that were made, the smallest first."""
    made = [name for name in _OPTIONS if np.any(getattr(states, name) != getattr(States(), name))]
    for size in range(1, len(made) + 1):
        yield from combinations(made, size)


def _conflicts(region: Region, low: np.ndarray, high: np.ndarray) -> Iterator[_Conflict]:
    """Yield each constraint of `region` that no risks in the intervals from `low` to `high` can meet.

    The region's limits already account for every chain of linked cells, so no conflict involves more than two cells.
    """
    for cell, (least, most) in enumerate(zip(region.lower, region.upper, strict=True)):
        if low[cell] > most + SLACK:
            yield _Conflict((cell,), f"its risk is assumed to be at most {percent(most)}", low[cell] - most)
        if high[cell] < least - SLACK:
            yield _Conflict((cell,), f"its risk is assumed to be at least {percent(least)}", least - high[cell])
    excess = low - high[:, None] - region.reach
    pairs = np.argwhere(excess > SLACK)
    for below, above in pairs[np.argsort(-excess[*pairs.T], kind="stable")[:_MOST_PAIRS]].tolist():
        reach = region.reach[below, above]
        limit = f"at most {100 * reach:.4g} points above" if reach else "no higher than"
        yield _Conflict((above, below), f"the first risk is assumed to be {limit} the second", excess[below, above])


def _sentence(
    names: tuple[str, ...], conflicts: list[_Conflict], counts: Counts, low: np.ndarray, high: np.ndarray
) -> str:
    """The warning that the counts refute the assumptions in `names`, with the clearest conflict as evidence."""
    worst = max(conflicts, key=lambda conflict: conflict.excess)
    options = " and ".join(_OPTIONS[name] for name in names)
    if len(names) > 1:
        options += " together"
    evidence = " and ".join(
        f"{counts.labels[cell]!r} has {plural(counts.events[cell], 'event')} in {counts.n[cell]:,} "
        f"(a risk of {number(100 * low[cell])}% to {number(100 * high[cell])}%)"
        for cell in worst.cells
    )
    others = sorted({cell for conflict in conflicts for cell in conflict.cells} - set(worst.cells))
    also = f" Also in conflict: {listing([counts.labels[cell] for cell in others])}." if others else ""
    return (
        f"The counts refute {options}: no allowed risks lie in exact intervals that hold jointly at "
        f"{CONFIDENCE:.0%}. {evidence}, but {worst.demand}.{also}"
    )


def observed_loss(counts: Counts, spec: Spec, predictor: Predictor, rule: Regret, settings: Settings) -> list[str]:
    """A warning if the rule's regret, with the observed frequencies as true risks, is above its stated maximum."""
    if rule.method == "monte_carlo":  # simulate as for the maximum, so that the two are comparable
        settings = replace(settings, method="monte_carlo")
    else:
        settings = replace(settings, draws=None)
    found = Evaluator.build(spec, predictor, settings).evaluate(StateList.of(counts.frequencies), rule.thresholds)
    loss = float(found.by_cell[counts.n > 0].sum())  # an empty cell has no observed risk
    if loss <= rule.value + 2 * math.hypot(found.std_error, rule.std_error) + _ROUNDING:
        return []
    error = f" (simulated, standard error {number(found.std_error, 1)})" if found.std_error else ""
    return [
        f"If the true risks are the observed ones, the recommended rule loses {number(loss)}{error}, which is more "
        f"than its stated maximum regret of {number(rule.value)}."
    ]
