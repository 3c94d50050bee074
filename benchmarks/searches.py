"""How bad are the states that the search finds, and how long does it take? For benchmark.py."""

import time
from typing import TYPE_CHECKING, Any
from unittest import mock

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
PROOF_SECONDS, LONG_SECONDS = 6, 360  # to try for a proof, and for a search six times as long as the default


def _problem(levels: list[int], n: int, increasing: bool) -> "Problem":
    import predthresh_jax as pt

    covariates = np.indices(levels).reshape(len(levels), -1).T
    return pt.Problem(covariates, 0.5, states=pt.States(increasing=increasing), sample=pt.Stratified(n))


def _model(name: str) -> Any:
    import predthresh_jax as pt

    return {"linear": pt.Linear(), "logistic": pt.Logit("likelihood"), "lasso": pt.Logit("likelihood", lasso=0.01)}[
        name
    ]


def worst_found(levels: list[int], n: int, increasing: bool, model: str) -> dict:
    import predthresh_jax as pt

    start = time.perf_counter()
    found = pt.regret_bounds(_problem(levels, n, increasing), _model(model))
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "lower": found.lower, "error": found.std_error, "near": found.restarts_near_best}


def part_reached(seed: int, number: int) -> dict:
    """By the search alone, of a proven maximum if there is one, and otherwise of a much longer search's."""
    from search_designs import design

    import predthresh_jax as pt

    name, *rule = design(seed, number)

    def in_state_of(result: "pt.Regret") -> float:
        """On the same draws for both, if it is simulated."""
        return pt.regret(*rule, result.state, welfare=result.welfare, sampled=result.sampled, seed=2).value

    without_proofs = mock.patch("predthresh_jax._maximize.on_set.prove")
    start = time.perf_counter()
    with without_proofs:
        found = pt.regret_bounds(*rule)
    seconds = time.perf_counter() - start
    with mock.patch("predthresh_jax._maximize.on_set.search", wraps=_only_a_start):
        best = pt.regret_bounds(*rule, time_limit=PROOF_SECONDS)
    if not best.proven:
        with without_proofs:
            best = pt.regret_bounds(*rule, time_limit=LONG_SECONDS, seed=1)
    value, most = in_state_of(found), in_state_of(best)
    part = value / most if most > 1e-9 else 1.0
    return {"name": name, "seconds": seconds, "value": value, "part": part, "proven": best.proven}


def _only_a_start(bracket: Any, budget: Any, random: np.random.Generator) -> None:
    space = bracket.evaluator.spec.space
    bracket.offer(space.states(space.starts(8, random)))


def step_seconds(covariates: int, link: str) -> dict:
    """Of a jump and of a climb on all the cells, once compiled."""
    from predthresh_jax._devices.budget import Budget
    from predthresh_jax._devices.runtime import Runtime
    from predthresh_jax._maximize.search.landscapes import regression_landscape
    from predthresh_jax._maximize.search.walk import Fall, Phase, Walk
    from predthresh_jax._problem.problem import spec_of

    spec, random = spec_of(_problem([2] * covariates, 4, True)), np.random.default_rng(0)
    walk = Walk(Runtime("float32"), regression_landscape(spec, spec.default_thresholds, link), cost=spec.cells)
    points, moves = spec.space.starts(16, random), 768
    seconds = {}
    for kind in ("jump", "climb"):
        for _ in range(2):  # the first run compiles
            start = time.perf_counter()
            walk.run(points, [Phase(kind == "climb", moves, Fall(0.004, 0.001), Fall(0.2, 0.02))], random, Budget())
            seconds[kind] = (time.perf_counter() - start) / moves / len(points)
    return seconds
