"""How near the best rule does `search_jointly` take a network? Seeded, uneven designs, for benchmark.py."""

import time
from typing import Any

import numpy as np

# The levels of each covariate, the break-even risk, the restriction, and the least and the most people in a cell.
JOINT_DESIGNS = {
    "30 increasing cells of 20": ((30,), 0.5, {"increasing": True}, (20, 20)),
    "10 increasing cells": ((10,), 0.35, {"increasing": True}, (10, 150)),
    "50 increasing cells": ((50,), 0.2, {"increasing": True}, (3, 40)),
    "7 x 4 increasing cells": ((7, 4), 0.45, {"increasing": True}, (5, 50)),
    "24 smooth cells": ((24,), 0.25, {"max_step": 0.04}, (5, 60)),
    "20 increasing cells, break-even 5%": ((20,), 0.05, {"increasing": True}, (30, 300)),
}
HIDDEN = (64, 64)
JUDGING_SEED = 101


def _problem(name: str, seed: int) -> Any:
    import predthresh_jax as pt

    levels, break_even, restriction, (least, most) = JOINT_DESIGNS[name]
    cells = np.array(list(np.ndindex(*levels)))
    random = np.random.default_rng([seed, len(cells)])
    sizes = np.exp(random.uniform(np.log(least), np.log(most), len(cells))).round().astype(int)
    shares = None if least == most else random.dirichlet(np.full(len(cells), 3.0))
    return pt.Problem(cells, 1 - break_even, shares, pt.States(**restriction), pt.Stratified(sizes))


def _network(cells: int, break_even: float) -> Any:
    """Two hidden layers of tanh units give each cell's log odds. Inputs and outputs are centred on break-even."""
    import jax
    import jax.numpy as jnp

    import predthresh_jax as pt

    def network(layers: list, frequencies: Any, weights: Any) -> Any:
        errors = jnp.sqrt(break_even * (1 - break_even) / weights)
        hidden = 2 * jnp.tanh((frequencies - break_even) / errors / 8)
        for matrix, bias in layers[:-1]:
            hidden = jnp.tanh(hidden @ matrix + bias)
        matrix, bias = layers[-1]
        return jax.nn.sigmoid(hidden @ matrix + bias + np.log(break_even / (1 - break_even)))

    random = np.random.default_rng(0)
    shapes = zip((cells, *HIDDEN), (*HIDDEN, cells), strict=True)
    layers = [(random.normal(size=shape) / np.sqrt(shape[0]), np.zeros(shape[1])) for shape in shapes]
    return pt.Parametric(network, layers)


def joint_values(name: str, seed: int) -> dict:
    """The tuned network's regret by its own verdict and by a search with another seed, and the best rule's."""
    import predthresh_jax as pt

    problem = _problem(name, seed)
    start = time.perf_counter()
    found = pt.search_jointly(problem, _network(len(problem.covariates), JOINT_DESIGNS[name][1]), over="set")
    seconds = time.perf_counter() - start
    afresh = pt.regret_bounds(problem, found.predictor, found.thresholds, seed=JUDGING_SEED)
    best = pt.optimal_rule(problem, over="set", by="value")
    return {"seconds": seconds, "own": found.value, "afresh": afresh.value, "best": best.value, "notes": found.notes}
