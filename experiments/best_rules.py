"""How much does each step gain, from no data to the best rule, on the paper's design with increasing risks?"""

import time
from collections.abc import Callable
from typing import Any

import pandas as pd

import predthresh_jax as pt

PREDICTORS = [pt.Marginal(), pt.Linear(), pt.Logit(), pt.Classifier(), pt.Cell()]
slowest: dict[str, float] = {}


def timed(call: Callable, *arguments: Any) -> Any:
    start = time.perf_counter()
    result = call(*arguments)
    slowest[call.__name__] = max(slowest.get(call.__name__, 0), time.perf_counter() - start)
    return result


columns = {}
for welfare in (0.5, 0.2, [0.2, 0.4, 0.6, 0.8], [0.1, 0.3, 0.7, 0.9]):
    problem = pt.Problem([0, 1, 2, 3], welfare, states=pt.States(increasing=True), sample=pt.Stratified(10))
    searched = {
        f"searched thresholds, {type(predictor).__name__}": timed(pt.search_thresholds, problem, predictor).value
        for predictor in PREDICTORS
    }
    optimum = timed(pt.optimal_rule, problem)
    columns[str(welfare)] = {
        "no data": pt.no_data_regret(problem).value,
        "the paper's best": min(pt.minimax_thresholds(problem, predictor).value for predictor in PREDICTORS),
        **searched,
        "joint search": timed(pt.search_jointly, problem).value,
        "optimal rule": optimum.upper,
        "proven lower bound": optimum.lower,
    }

print("Maximum regret, exact on the grid")
print(pd.DataFrame(columns).round(5).to_string())
print("Slowest call, with compilation:", ", ".join(f"{name} {s:.1f} s" for name, s in slowest.items()))
