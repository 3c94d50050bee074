"""From a table to a recommended rule: read, count, choose and present. Imports point down this list.

    run          `analyze`, which takes those steps in order
    result       `Analysis`, the public result
    presenting/  the findings as sentences, a page, JSON and tables
    applying     treatments for new rows, from that JSON
    choosing/    the problem, the rule, and warnings about it
    request      the options, as records
    counting/    the numbers of people and events in each cell

`_app/data/` does the reading. Nothing is imported here, so that `applying` loads without JAX.
"""
