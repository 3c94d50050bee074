"""What is the worst case with a rare outcome, uneven cells and large samples? The numbers are illustrative."""

import predthresh_jax as pt

problem = pt.Problem(
    covariates=[45, 55, 65, 75],  # age
    welfare=1 - 0.0166,  # B pays above a risk of 1.66%
    shares=[0.35, 0.3, 0.22, 0.13],
    states=pt.States(upper=0.08, increasing=True),
    sample=pt.Stratified([900, 1200, 700, 250]),
)
print(pt.no_data_regret(problem), end="\n\n")
for predictor in (pt.Cell(), pt.Logit(loss="likelihood")):
    print(predictor)
    print(pt.regret_bounds(problem, predictor, tol=1e-6), end="\n\n")
