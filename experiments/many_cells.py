"""How much can a regression lose on 24 to 48 cells with increasing risks, where no grid can go?"""

from itertools import product

import numpy as np

import predthresh_jax as pt

print(f"{'design':10} {'sample':10} {'predictor':10} {'lower':>7} {'error':>7} {'upper':>7}  kind")
for shape, sample, predictor in product(
    [(6, 4), (4, 3, 3), (4, 4, 3)], [None, pt.Stratified(10)], [pt.Linear(), pt.Logit()]
):
    covariates = np.indices(shape).reshape(len(shape), -1).T
    problem = pt.Problem(covariates, welfare=0.5, states=pt.States(increasing=True), sample=sample)
    worst = pt.regret_bounds(problem, predictor, time_limit=40, draws=4000 if sample else None)
    print(
        f"{' x '.join(map(str, shape)):10} {'10 a cell' if sample else 'limit':10} {type(predictor).__name__:10} "
        f"{worst.lower:7.4f} {worst.std_error:7.4f} {worst.upper:7.4f}  {worst.status}",
        flush=True,
    )
