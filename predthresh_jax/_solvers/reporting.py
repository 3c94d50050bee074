"""Turn an evaluation into a result, with warnings where it could mislead."""

import os
import sys
import warnings
from typing import Any

import numpy as np

import predthresh_jax
from predthresh_jax._errors import AccuracyWarning
from predthresh_jax._problem.resolution import grid_notes
from predthresh_jax._solvers.engine import Engine, Evaluation
from predthresh_jax._solvers.fitting import Fitter
from predthresh_jax._solvers.results import Regret
from predthresh_jax.kernels._arrays import tie_tolerance

_PACKAGE = os.path.dirname(predthresh_jax.__file__) + os.sep
_LARGEST_TIE = 1e-3  # as a part of the threshold


def warn(notes: tuple[str, ...]) -> None:
    """Issue warnings that point at the user's line."""
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    for note in notes:
        warnings.warn(note, AccuracyWarning, stacklevel=level)


def fit_notes(fitter: Fitter, unconverged: int) -> list[str]:
    notes = [f"{unconverged:,} model fits did not converge; their last iterates were used."] * bool(unconverged)
    if fitter.model.needs_float64 and fitter.runtime.dtype != np.float64:
        notes.append(
            "In float32, a logit on several covariates can be far off for samples near separation. Confirm "
            "the result with dtype='float64'."
        )
    if fitter.model.snapshot and fitter.model.snapshot.loses_digits and fitter.runtime.dtype == np.float64:
        notes.append(
            "The predictor reads or returns float32 values, whose rounding may decide ties. Keep its constants in "
            "NumPy arrays, or pass them through Parametric."
        )
    return notes


def tie_notes(engine: Engine, thresholds: np.ndarray) -> list[str]:
    """Whether what float32 takes for a tie is a sizeable part of a threshold."""
    room, tie = np.minimum(thresholds, 1 - thresholds), tie_tolerance(engine.sampler.precision)
    fine = thresholds[(room > 0) & (room < tie / _LARGEST_TIE) & (engine.problem.shares > 0)]
    if engine.sampler.precision == np.float64 or not engine.problem._welfare_known or not fine.size:
        return []
    return [
        f"In float32, a prediction within {tie:g} of its threshold is a tie, which is too coarse for the threshold "
        f"{fine[0]:.6g}. Use dtype='float64'."
    ]


def result_of(
    engine: Engine,
    found: Evaluation,
    thresholds: np.ndarray,
    over: str,
    notes: list[str] | None = None,
    given: bool = False,
    **more: Any,
) -> Regret:
    coarse = grid_notes(engine.problem, thresholds if given else None) if over == "grid" else []
    notes = [*coarse, *(notes or [])]
    notes += fit_notes(engine.sampler.fitter, found.unconverged) + tie_notes(engine, thresholds)
    if engine.settings.draws is not None and not engine.simulates:
        notes.append("No draws were needed, since the samples could be listed. method='monte_carlo' forces them.")
    warn(tuple(notes))
    return Regret(
        value=round(found.value, 15),
        state=found.state,
        by_cell=found.by_cell,
        thresholds=thresholds,
        treated=found.treated,
        method=engine.sampler.method,
        over=over,
        predictor=engine.predictor,
        std_error=found.std_error,
        welfare=found.welfare,
        unconverged=found.unconverged,
        notes=tuple(notes),
        **more,
    )
