"""How to make a score, and where to cut it. `cut`, `analyze` and `ThresholdClassifier` share it.

    classifier  `ThresholdClassifier`
    folds       a model's out-of-fold scores, on the scale of its fit to all the rows
    scorer      `welfare_scorer`, and which class is the event
    welfare     a user's welfare, and a cut's worst case and bound as a `Regret`
    fitting     a score from covariates, by logistic regression
    formula     that regression's coefficients
    sampling    the weights that a kind of sample gives the rows
    follow_up   inverse probability of censoring weights, and checks of the follow-up
    worst_case  a simulated search for the maximum regret of the empirically best cut
    bounds      upper bounds on that regret
    phrases     the sentences about a cut that `cut` and `analyze` share
    doubts      warnings that a score does not order the risks, or was fitted to these outcomes
    curve       risk as a function of the score, and a band about it
    cuts        every cut's gain in the data, the best one, and those that may be best
    tally       the people and events at each value of a score

From `fitting` down, nothing imports JAX, so that the command `cut` starts quickly.
"""
