"""How good is the best rule at real sample sizes, with increasing risks?"""

import time

import numpy as np

import predthresh_jax as pt

DESIGNS = {  # the levels of each covariate, for 100 people a cell and U = 0.5
    "4 cells of 100": (4,),
    "mammography": None,  # five ages, 546 people, U = 0.8
    "12 cells of 100": (12,),
    "4 x 3 cells of 100": (4, 3),
}


def problem_of(name: str) -> pt.Problem:
    increasing, shape = pt.States(increasing=True), DESIGNS[name]
    if shape is None:
        people = pt.mammography("age")["masses"].to_numpy()
        return pt.Problem(range(len(people)), 0.8, people / people.sum(), increasing, pt.Stratified(people))
    return pt.Problem(np.indices(shape).reshape(len(shape), -1).T, 0.5, states=increasing, sample=pt.Stratified(100))


def best_rule(name: str) -> dict:
    start = time.perf_counter()
    best = pt.optimal_rule(problem_of(name), over="set")
    return {
        "seconds": time.perf_counter() - start,
        "lower": best.lower,
        "upper": best.upper,
        "status": best.status,
        "deterministic": best.deterministic_upper,
        "worth": best.worth_in_data,
    }


def cell_frequencies(name: str) -> dict:
    found = pt.search_thresholds(problem_of(name), pt.Cell(), over="set", time_limit=15)
    return {"value": found.value, "status": found.status}


def joint_search(name: str, over: str) -> dict:
    start = time.perf_counter()
    found = pt.search_jointly(problem_of(name), over=over)
    return {"seconds": time.perf_counter() - start, "value": found.value, "status": found.status}


if __name__ == "__main__":
    for design in DESIGNS:
        print(design, best_rule(design), "cell frequencies:", cell_frequencies(design), flush=True)
