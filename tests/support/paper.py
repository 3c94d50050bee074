"""The design of the paper's section 4."""

import predthresh_jax as pt

WELFARES = [0.5, 0.2, [0.2, 0.4, 0.6, 0.8], [0.1, 0.3, 0.7, 0.9]]


def design(welfare=0.5, increasing=False, n=None, **states):
    sample = pt.Stratified(n) if n else None
    return pt.Problem([0, 1, 2, 3], welfare, states=pt.States(increasing=increasing, **states), sample=sample)
