"""The counting step of `analyze`: turn the rows that were read into numbers of people and events by cell.

intervals  simultaneous confidence intervals for the cells' risks
cells      `count_cells`
counts     `Counts`
score      the cells of a score, which have an edge at its best cut
"""
