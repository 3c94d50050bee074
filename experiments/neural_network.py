"""How much can a small network lose, if it is trained on each sample from fresh random weights?"""

import predthresh_jax as pt

problem = pt.Problem([0, 1, 2, 3], welfare=0.5, states=pt.States(increasing=True), sample=pt.Stratified(10))
table = pt.compare(problem, [pt.Network(), pt.Boosting(), pt.Logit(), pt.Cell()], ways=["default", "common"])
print(table[["predictor", "way", "value", "std_error", "status"]].to_string(index=False))
