"""How well can any rule do with a few people in each of many cells? python benchmarks/thin_cells.py"""

import time

import numpy as np

import predthresh_jax as pt

THIN_DESIGNS = {  # the levels of each covariate, the people in a cell, and the states, for U = 0.5
    "1,000 x 1, increasing": ((1000,), 1, pt.States(increasing=True)),
    "12 x 100, increasing": ((12,), 100, pt.States(increasing=True)),
    "32 x 32 x 1, increasing": ((32, 32), 1, pt.States(increasing=True)),
    "1,000 x 1, max_step=0.001": ((1000,), 1, pt.States(max_step=0.001)),
    "12 binary x 1, sparse=2": ((2,) * 12, 1, pt.States(sparse=2)),
    "12 binary x 1, near_logit=0.1": ((2,) * 12, 1, pt.States(near_logit=0.1)),
}


def best_thin_rule(name: str, by: str) -> dict:
    start = time.perf_counter()
    levels, people, states = THIN_DESIGNS[name]
    covariates = np.indices(levels).reshape(len(levels), -1).T
    best = pt.optimal_rule(pt.Problem(covariates, 0.5, states=states, sample=pt.Stratified(people)), over="set", by=by)
    return {
        "seconds": time.perf_counter() - start,
        "lower": best.lower,
        "value": best.value,
        "error": best.value_error,
        "upper": best.upper,
        "rule": repr(best.rule).split(", for cells")[0],
    }


if __name__ == "__main__":
    for design in THIN_DESIGNS:
        for choice in ("value", "upper"):
            print(design, choice, best_thin_rule(design, choice), flush=True)
