"""From counts to a recommended rule, and its reports. Imports point down this list.

    run          `analyze`: compare the rules, choose one, and apply it
    refutation   warnings where the counts refute the assumptions on the risks
    missingness  warnings on rows that were dropped for a missing value
    result       `Analysis`, the public face of the findings
    report       the findings as an HTML page
    export       the findings as JSON, and tables as CSV
    wording      the findings as sentences and display tables
    findings     `Findings`: the numbers, which all of the above read
    intervals    confidence intervals for the risks of all cells at once
    options      command-line options, as keywords of `analyze`

Nothing is imported here, so that `options` loads without pandas or JAX.
"""
