"""Count: from the rows that were read to the people and events of each cell.

intervals  confidence intervals for the risks of all cells at once
cells      `count_cells`
counts     `Counts`
score      the cells of a score, which have an edge at its best cut
"""
