"""How the data are drawn: a file for each kind of sample, and in `base` what the solvers ask of one."""
