"""How to make a score, and where to cut it. `cut`, `analyze` and `ThresholdClassifier` share it.

    classifier  `ThresholdClassifier`
    folds       its scores of rows that a model has not seen, on the scale of the model that is kept
    scorer      `welfare_scorer`, and which class is the event
    welfare     a user's welfare, and a cut's worst case and bound as a `Regret`
    fitting     a score from covariates, by logistic regression
    formula     its coefficients
    sampling    the weights that a kind of sample gives the rows
    follow_up   those weights where people leave before the horizon, and checks of the follow-up
    worst_case  the most that choosing this way is found to lose
    bounds      the most that it can lose
    phrases     the sentences about a cut that `cut` and `analyze` share
    doubts      warnings that a score does not order the risks, or was fitted to these outcomes
    curve       risk as a function of the score, and a band about it
    cuts        every cut's gain in the data, the best one, and those that may be best
    tally       the people and events at each value of a score

From `fitting` down, nothing imports JAX, so that the command `cut` starts quickly.
"""
