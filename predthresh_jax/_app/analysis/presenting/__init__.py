"""The presenting step of `analyze`: the findings as sentences, a page, JSON and tables. Imports point down this list.

export          JSON and CSV
report          the HTML page
by_score        a `Decision` that is the cut of a score
by_cells        a `Decision` by cell, and one by region, for many cells
charts          the page's figures
wording         the sentences and display tables that every kind of decision shares
answers         sentences and tables on an existing score, the confidence intervals and the decision curve
decision        `Decision`: the descriptions that each kind of decision must provide
findings        `Findings`: the numbers, which all of the above read
regions         who gets B, in a few lines
given_data      what fixed treatments can lose within the confidence intervals
decision_curve  net benefit against the threshold
"""
