"""Read a user's file or DataFrame, and choose the rows that are used.

    new_rows     reading and writing the rows that a stored rule is applied to
    reading      the options for a table, and `read`
    rows         the rows that are used
    keep         which rows to keep
    outcomes     events and trials of each row
    missing      the people who were dropped for a missing value, and advice on them
    frequency    detecting a frequency table that was read as something else
    recoding     merged values, codes and a level for missing values
    levels       bins, orders and categories of a covariate
    table        `read_table`: the header and the rows of a file
    typed_files  Stata and Parquet files, and folders of Parquet parts
    formats      kinds of file that are refused by name
    delimited    CSV and TSV files
    workbook     xlsx files
    raw_rows     a file's fields before its header is known
    column       a column as its distinct values, and missing values
    numerals     numbers written as text
    words        comparing names and values, and listing them in messages
    examples     the bundled mammography counts

Nothing is imported here, so that `words` loads without pandas.
"""
