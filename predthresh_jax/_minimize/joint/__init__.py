"""Search a predictor's parameters and the thresholds together.

`search.py` compares a tuned rule with untuned ones. Where every sample can be listed, `exact.py` tunes it by exact
gradients of the regret in `smoothed.py`. Elsewhere `sampled.py` uses adversarial training on simulated samples, with
the planner's gradient steps in `training.py` and nature's states in `pool.py`.
"""
