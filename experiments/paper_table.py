"""What does one block of the paper's Table 5 hold? Change the problem, and the rest follows."""

import predthresh_jax as pt

problem = pt.Problem(
    covariates=[0, 1, 2, 3],
    welfare=[0.1, 0.3, 0.7, 0.9],
    states=pt.States(increasing=True),
    sample=pt.Stratified(10),
)
table = pt.compare(problem)
print(table[["predictor", "way", "value", "status", "thresholds"]].to_string(index=False))
