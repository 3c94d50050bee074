"""The predictors: a file for each family, and in `base` what the solvers ask of one."""
