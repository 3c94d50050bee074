"""The predictors: a file for each family, and in `base` the interface that the solvers need."""
