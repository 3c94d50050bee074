"""Which rule is best? The outer minimum of problem 16, over thresholds, predictors, or all rules."""
