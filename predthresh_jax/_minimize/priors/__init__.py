"""Priors that are hard for every rule. Their Bayes regret is a lower bound, and their Bayes rule a rival."""
