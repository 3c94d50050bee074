"""Decision curves (Vickers and Elkin, 2006): net benefit against the threshold, and a bound on what is lost."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from predthresh_jax._app.analysis.counting.counts import Counts
from predthresh_jax._devices.budget import Budget
from predthresh_jax._devices.threads import cores, in_order
from predthresh_jax._maximize.proofs.cellwise import bound_own_frequencies
from predthresh_jax._problem.spec import Spec

_RARE = 0.05  # below this risk, steps of 0.01 are too coarse
_ACCURACY = 0.004  # the tolerance of the bound, in standard errors of a cell's frequency
_SECONDS = 0.5  # the budget for each threshold, after which its bound still holds but is less tight
_TIE = 1e-12  # the tolerance for ties: as in the dcurves package, a risk at the threshold is treated


def _thresholds(counts: Counts, spec: Spec) -> np.ndarray:
    """The decision curve's thresholds: steps of 0.01, and finer ones if the event is rare or break-even is low."""
    steps = np.arange(1, 100)
    overall = max(counts.events.sum(), 1) / counts.n.sum()
    rare = [risk for risk in (overall, spec.default_thresholds.min()) if 0 < risk < _RARE]
    finer = [steps * 10 ** (np.floor(np.log10(risk)) - 1) for risk in rare]
    return np.unique(np.concatenate([steps / 100, *finer]).round(12))


def _guarantee(spec: Spec, threshold: float) -> float:
    """A proven bound on the maximum regret, in net benefit, of comparing each cell's frequency with `threshold`."""
    at = replace(spec, welfare=np.array(1 - threshold), states=spec.convex_set())
    cuts = np.full(spec.cells, threshold)
    tolerance = _ACCURACY * spec.shares @ spec.standard_errors(cuts)
    budget = Budget(_SECONDS).made_reproducible().start()
    return bound_own_frequencies(at, cuts, tolerance, budget)[2] / (1 - threshold)


def _without_links(spec: Spec) -> Spec:
    """A smaller problem that drops the constraints between cells, and merges cells of the same size and bounds.

    Without the constraints such cells have the same worst case, so one stands for them all. A bound on the result's
    maximum regret is looser, but still holds for the original.
    """
    traits = np.column_stack(np.broadcast_arrays(spec.fit_weights, *spec.risk_range, spec.missing, spec.shift))
    _, firsts, kinds = np.unique(traits, axis=0, return_index=True, return_inverse=True)
    shares = np.bincount(kinds.ravel(), spec.shares)
    part = spec.part(firsts, linked=False)
    return replace(part, shares=shares, states=replace(part.convex_set(), shares=shares))


def decision_curve(counts: Counts, spec: Spec, treat: np.ndarray) -> pd.DataFrame:
    """A table of net benefit in the data at each threshold, with a bound on what cell frequencies lose there.

    The curves are for treating all, treating none, cell frequencies, any predicted risk, and the recommended treatments
    `treat[cells]`, which stay the same at every threshold.
    """
    thresholds = _thresholds(counts, spec)

    def net_benefit(risks: np.ndarray, people: np.ndarray, events: np.ndarray) -> np.ndarray:
        order = np.argsort(risks)
        first = np.searchsorted(risks[order], thresholds - _TIE)
        true, false = (np.append(each[order][::-1].cumsum()[::-1], 0)[first] for each in (events, people - events))
        return (true - false * thresholds / (1 - thresholds)) / people.sum()

    risks = {"all": np.ones(spec.cells), "none": np.zeros(spec.cells), "rule": 1.0 * treat, "cells": counts.frequencies}
    curves = {name: net_benefit(each, counts.n, counts.events) for name, each in risks.items()}
    if (score := counts.score) is not None and score.tally.holds_risks:
        curves["score"] = net_benefit(score.tally.values, score.tally.people, score.tally.events)
    bounded = _without_links(spec) if counts.has_many_cells else spec
    guarantees = list(in_order(partial(_guarantee, bounded), thresholds, cores()))
    return pd.DataFrame({"threshold": thresholds, **curves, "cells_lose_at_most": guarantees})
