"""Find the state in which a rule's regret is largest: the inner maximum of problem 16, over a grid or the whole set."""
