"""Which of several rules loses least over the whole set? Imports point down this list.

    best_rule    for `optimal_rule`: the rules of blocks, the plain rules, and a Bayes rule
    few_cells    for `analyze`: each predictor, with thresholds that are chosen in three ways
    many_cells   for `analyze`: the plain rules alone
    plain_rules  the built-in predictors that suit the states
    tuning       quick ways to choose a predictor's thresholds
    hard_priors  the states in which rules get a quick look, and a bound on every rule from below
    tournament   the steps that all three share: enter rules, and judge the leader until it stays ahead
    rival        one rule, and what is known of it so far

`_devices/effort.py` says how much time each step gets.
"""
