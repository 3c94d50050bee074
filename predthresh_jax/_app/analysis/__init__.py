"""From counts to a recommended rule, and its reports. Imports point down this list.

    run             `analyze`: compare the rules, choose one, and apply it
    assumptions     the `Problem` that the counts and the options define
    rivals          each rule's worst case, with the effort going to those that can win
    many_cells      the same, beyond 24 cells
    on_score        whether a score is cut, the row of its cut, and warnings about it
    refutation      warnings where the counts refute the assumptions on the risks
    missingness     warnings on rows that were dropped for a missing value
    result          `Analysis`, the public face of the findings
    report, charts  the findings as an HTML page, and its figures
    export          the findings as JSON, and tables as CSV
    wording         the findings as sentences and display tables
    answers         the same, on each cell's treatment, a score, and these data
    cut_wording     the same, on the cut of a score
    regions         who gets B, in a few lines
    deferred        results that wait until they are read
    findings        `Findings`: the numbers, which all of the above read
    given_data      what treatments can lose within the intervals
    decision_curve  net benefit against the threshold
    intervals       confidence intervals for the risks of all cells at once
    applying        treatments for new rows
    options         command-line options, as keywords of `analyze`

Nothing is imported here, so that `options` loads without pandas or JAX.
"""
