"""Open the checkpoint of a call. What identifies the work is part of the stored format, and must not change."""

import numpy as np

from predthresh_jax._common import checks
from predthresh_jax._devices.checkpoint import Checkpoint, Identity, digest, layout_of
from predthresh_jax._errors import InputError
from predthresh_jax._evaluate.chunks import Grid
from predthresh_jax._evaluate.evaluator import Evaluator
from predthresh_jax._predictors.base import name_of
from predthresh_jax._problem.spec import Spec
from predthresh_jax._states.region import Region
from predthresh_jax._types import PyTree

_PROBES = 256  # samples whose predictions tell one predictor from another


def _as_stored(spec: Spec, region: Region) -> tuple:
    """The set of states in the form that a checkpoint's hash uses, which must stay the same to the last digit.

    It is (lower bounds, upper bounds, dense table of reach, linked pairs, shares, mean). The table tightens the bounds.
    """
    lower, upper = (checks.per_cell(name, getattr(spec.states, name), spec.cells) for name in ("lower", "upper"))
    lower, upper = (lower - region.reach).max(1), (upper[:, None] + region.reach).min(0)
    return np.minimum(lower, upper), upper, region.reach, region.links.pairs, region.shares, region.mean


def open_checkpoint(evaluator: Evaluator, grid: Grid, call: PyTree) -> Checkpoint | None:
    """Open the checkpoint for this work on the grid, or return None if none was asked for.

    `call` is the call's name, and those of its arguments that are not in the evaluator.
    """
    spec = grid.spec
    settings = evaluator.settings
    runtime = grid.runtime
    model = evaluator.model
    if settings.checkpoint is None:
        return None
    if model.host:
        raise InputError("checkpoint cannot be used with an Estimator, since it keeps states and not the model's fits.")
    probes = np.random.default_rng(0).integers(0, 11, (spec.cells, _PROBES)) / 10
    states = spec.own_states if spec.region is None else (_as_stored(spec, spec.region), grid.levels)
    work: list[tuple] = [
        (call, spec.covariates, spec.stakes, states, repr(spec.sample), spec.fit_weights),
        (name_of(evaluator.predictor), model.fit, evaluator.sampler.fitter(probes)[0].round(5) + 0.0),
        (evaluator.sampler.method, settings.draws, settings.seed, runtime.dtype.name),
    ]
    if model.dice is not None:
        work.append(model.dice)
    layout = layout_of(grid.size, len(runtime.devices), runtime.hosts)
    identity = Identity(digest(work), model.snapshot.digest if model.snapshot else "")
    return Checkpoint(settings.checkpoint, identity, layout)
