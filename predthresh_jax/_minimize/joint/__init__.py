"""Search a predictor's parameters and the thresholds together.

`search.py` sets a tuned rule against rules that are not tuned. Where every sample can be listed, `exact.py` tunes it by
exact gradients of the regret in `smoothed.py`. Elsewhere `sampled.py` trains it as in deep learning, with the planner's
steps in `training.py` and nature's states in `pool.py`.
"""
