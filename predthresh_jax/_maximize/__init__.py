"""Which state is worst for this rule? The inner maximum of problem 16, over a grid or the whole set."""
