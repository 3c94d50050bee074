"""Choose: from the counts and the assumptions to a rule, and the reasons to doubt it.

choice       `choose`, which holds a tournament, unless a score was cut
entrants     the predictors to compare
on_score     the row of a score's cut, and warnings about the score
refutation   warnings where the counts refute the assumptions on the risks
missingness  warnings on rows that were dropped for a missing value
assumptions  the `Problem` that the counts and the options define
deferred     results that wait until they are read
"""
