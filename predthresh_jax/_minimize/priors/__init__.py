"""Nearly least favourable priors. Their Bayes regret bounds minimax regret below, and their Bayes rule competes."""
