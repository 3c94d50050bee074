"""The choosing step of `analyze`: pick a rule from the counts and the assumptions, and warn of reasons to doubt it.

choice       `choose`, which compares rules by maximum regret, unless a score was cut
entrants     the predictors to compare
on_score     the maximum regret of a score's cut, and warnings about the score
refutation   warnings where the counts refute the assumptions on the risks
missingness  warnings on rows that were dropped for a missing value
assumptions  the `Problem` that the counts and the options define
deferred     results that are computed when they are first read
"""
