"""The search for bad states on many cells, as benchmark.py measures it."""

import time
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from predthresh_jax import Problem

MANY_CELLS = [  # the levels of each covariate, people in a cell, whether risks increase, and the model
    ([4, 4, 3], 10, True, "linear"),
    ([2] * 6, 10, False, "linear"),
    ([2] * 8, 4, False, "linear"),
    ([2] * 8, 4, True, "linear"),
    ([2] * 10, 4, False, "logistic"),
    ([2] * 10, 4, False, "lasso"),
    ([2] * 12, 2, True, "logistic"),
]


def _problem(levels: list[int], n: int, increasing: bool) -> "Problem":
    import predthresh_jax as pt

    covariates = np.indices(levels).reshape(len(levels), -1).T
    return pt.Problem(covariates, 0.5, states=pt.States(increasing=increasing), sample=pt.Stratified(n))


def worst_found(levels: list[int], n: int, increasing: bool, model: str) -> dict:
    import predthresh_jax as pt

    models = {"linear": pt.Linear(), "logistic": pt.Logit("likelihood"), "lasso": pt.Logit("likelihood", lasso=0.01)}
    predictor, start = models[model], time.perf_counter()
    found = pt.regret_bounds(_problem(levels, n, increasing), predictor)
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "lower": found.lower, "error": found.std_error, "near": found.restarts_near_best}


def step_seconds(covariates: int, link: str) -> dict:
    """Of a jump and of a climb on all the cells, once compiled."""
    from predthresh_jax._devices.budget import Budget
    from predthresh_jax._devices.runtime import Runtime
    from predthresh_jax._maximize.search.terrains import regression_terrain
    from predthresh_jax._maximize.search.walk import Fall, Phase, Walk
    from predthresh_jax._problem.problem import spec_of

    spec, random = spec_of(_problem([2] * covariates, 4, True)), np.random.default_rng(0)
    walk = Walk(Runtime("float32"), regression_terrain(spec, spec.default_thresholds, link), cost=spec.cells)
    points, moves = spec.space.starts(16, random), 768
    seconds = {}
    for kind in ("jump", "climb"):
        for _ in range(2):  # the first run compiles
            start = time.perf_counter()
            walk.run(points, [Phase(kind == "climb", moves, Fall(0.004, 0.001), Fall(0.2, 0.02))], random, Budget())
            seconds[kind] = (time.perf_counter() - start) / moves / len(points)
    return seconds
