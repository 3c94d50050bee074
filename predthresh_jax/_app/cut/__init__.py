"""Whom to treat by a score: read, weigh, fit, decide and report. It needs no JAX. Imports point down this list.

    run       `cut_score`, which takes those steps in order
    warnings  where the data contradict what the rule assumes
    result    `ScoreCut`, the public face of the findings
    report    the findings as an HTML page
    wording   the findings as sentences and display tables
    findings  `CutFindings`: what the rule gains, and how sure that is
    regret    the worst case, and a bound where there is one
    measures  a fixed rule's gain and accuracy, with intervals
    deciding  the rule that gains most
    cohort    the weighted rows, each with its score and its stakes
    rule      `ScoreRule`, which is stored and treats new rows
    stakes    what each person gains from B

Nothing is imported here, so that `apply` loads only `rule`.
"""
