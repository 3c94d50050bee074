"""How far is the empirical-welfare rule's bound from its worst case, as the outcome gets rarer?"""

import numpy as np
import pandas as pd

import predthresh_jax as pt

BREAK_EVENS = (0.005, 0.02, 0.1, 0.2, 0.5, 0.9, 0.99)
DESIGNS = {  # the covariates, the states and the people in a cell
    "200 cells of 25, in a line": (range(200), pt.States(increasing=True), 25),
    "10 × 10 cells of 50": (list(np.ndindex(10, 10)), pt.States(increasing=True), 50),
    "8 binary covariates, sparse=2, 20 a cell": (list(np.ndindex(*[2] * 8)), pt.States(sparse=2), 20),
}

rows = []
for name, (covariates, states, people) in DESIGNS.items():
    for break_even in BREAK_EVENS:
        problem = pt.Problem(covariates, 1 - break_even, states=states, sample=pt.Stratified(people))
        worst = pt.regret_bounds(problem, pt.EmpiricalWelfare(), time_limit=10)
        rows.append({"design": name, "break_even": break_even, "found": worst.value, "bound": worst.upper})
table = pd.DataFrame(rows)
print(table.assign(ratio=table["bound"] / table["found"]).to_string(index=False, float_format="{:.3g}".format))
