"""Where to cut a score. `predthresh analyze` and `ThresholdClassifier` share all of it.

    classifier  `ThresholdClassifier`
    guarantee   the worst case of choosing a cut that way, and a bound on it
    doubts      warnings that a score does not order the risks, or was fitted to these outcomes
    cuts        every cut's gain in the data, the best one, and those that may be best
    tally       the people and events at each value of a score

Only the first two need JAX.
"""
