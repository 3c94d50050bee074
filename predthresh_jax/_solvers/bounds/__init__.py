"""The worst case over the whole convex set, by the strongest method that applies."""

import contextlib
import time

import numpy as np

from predthresh_jax._problem.highs import SolverError
from predthresh_jax._solvers.bounds.boxes import bound_by_boxes, can_bound
from predthresh_jax._solvers.bounds.bracket import Bracket
from predthresh_jax._solvers.bounds.cellwise import bound_own_counts
from predthresh_jax._solvers.bounds.hunt import EFFORT, hunt
from predthresh_jax._solvers.bounds.patterns import bound_affine, bound_classifier
from predthresh_jax._solvers.chunks import EmptyGridError
from predthresh_jax._solvers.engine import Engine
from predthresh_jax._solvers.samplers import reads_own_counts
from predthresh_jax._solvers.samplers.base import Limit
from predthresh_jax._solvers.samplers.exact import Exact
from predthresh_jax._solvers.sweep import worst_on_grid

_FIRST_TRY = 0.7  # of the time: a proof that has not closed by then leaves the rest to the search


def _affine_map(engine: Engine) -> tuple[np.ndarray, np.ndarray]:
    """Read the matrix and the intercept off the predictor, on the host in float64."""
    cells, fitter = engine.problem.cells, engine.sampler.fitter
    predictions = fitter.model.on_host(np.eye(cells, cells + 1), fitter.weights[:, None])
    return predictions[:, :-1] - predictions[:, -1:], predictions[:, -1]


def _prove(bracket: Bracket) -> None:
    engine, sampler, model = bracket.engine, bracket.engine.sampler, bracket.engine.sampler.fitter.model
    if isinstance(sampler, Limit):
        if model.affine:
            bound_affine(bracket, *_affine_map(engine))
        elif model.rules is not None:
            bound_classifier(bracket, model.rules)
        return
    if reads_own_counts(engine.problem, engine.predictor):
        bound_own_counts(bracket)
    if not bracket.is_done and isinstance(sampler, Exact) and can_bound(sampler):
        bound_by_boxes(bracket, sampler)


def tighten(bracket: Bracket, effort: float = EFFORT) -> None:
    """Leave the bracket with at least one state, and as narrow as its time and tolerance allow."""
    bracket.prove(bracket.engine.problem._most_regret(bracket.thresholds))
    if bracket.engine.problem._welfare_known:
        deadline, bracket.deadline = bracket.deadline, time.monotonic() + _FIRST_TRY * bracket.seconds_left
        with contextlib.suppress(SolverError):  # the bounds so far still hold
            _prove(bracket)
        bracket.deadline = deadline
    if not bracket.is_closed and (quick := bracket.engine.quick):
        with contextlib.suppress(EmptyGridError):
            bracket.offer(worst_on_grid(quick, bracket.thresholds).states)
    if not bracket.is_closed:
        hunt(bracket, effort)
