"""What is given? The problem, its predictors and samples, and the types of results."""
