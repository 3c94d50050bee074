"""Which of several rules loses least over the whole set? Imports point down this list.

    best_rule    for `optimal_rule`: the rules of blocks, the built-in predictors, and a Bayes rule
    few_cells    for `analyze`: each predictor, with thresholds that are chosen in three ways
    many_cells   for `analyze`: predictors without a search of their thresholds
    plain_rules  the built-in predictors that suit the states
    tuning       quick ways to choose a predictor's thresholds
    hard_priors  nearly least favourable priors: states to screen rules in, and a lower bound for every rule
    tournament   the steps that all three share: screen rules, and search the leader's worst case until it stays ahead
    rival        one rule, and what is known of it so far

`_devices/effort.py` says how much time each step gets.
"""
