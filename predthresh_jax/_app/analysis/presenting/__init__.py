"""Present: the findings as sentences, a page, JSON and tables. Imports point down this list.

export          JSON and CSV
report          the HTML page
by_score        a `Decision` that is the cut of a score
by_cells        a `Decision` by cell, and one by region, for many cells
charts          the page's figures
wording         the sentences and display tables that every kind of decision shares
answers         the same, on an existing score and on these data
decision        `Decision`: what each kind must say of itself
findings        `Findings`: the numbers, which all of the above read
regions         who gets B, in a few lines
given_data      what treatments can lose within the intervals
decision_curve  net benefit against the threshold
"""
