"""What does it cost not to know welfare, as in the paper's section 5, on its design with increasing risks?"""

from dataclasses import replace
from itertools import product

import pandas as pd

import predthresh_jax as pt

known = pt.Problem([0, 1, 2, 3], 0.5, states=pt.States(increasing=True), sample=pt.Stratified(10))
predictors = {"cell": pt.Cell(), "linear": pt.Linear(), "logit": pt.Logit()}

rows = {}
for responses, (name, predictor) in product([None, 40, 10, 3], predictors.items()):
    # With responses=None the planner learns U exactly, so that row is the worst case over known welfares.
    problem = replace(known, welfare=pt.UnknownWelfare(lower=0.2, upper=0.8, points=7, responses=responses))
    rows.setdefault(f"{responses} responses" if responses else "known", {})[name] = pt.max_regret(
        problem, predictor
    ).value

print("Maximum regret with U from 0.2 to 0.8 in each cell and τ = 1, exact on the grid")
print(pd.DataFrame(rows).T.round(4))
print(f"No data: {pt.no_data_regret(problem).value:.4f}")
