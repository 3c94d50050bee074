"""From a user's file or DataFrame to counts per cell.

    options     command-line options, as keywords of `count_cells`
    counts      `count_cells`
    result      `Counts`
    fitting     a score from covariates, by logistic regression
    formula     its coefficients
    sampling    the weights that a kind of sample gives the rows
    new_rows    reading and writing the rows that a stored rule is applied to
    reading     the options for a table, and `read`
    rows        the rows that are used
    keep        which rows to keep
    outcomes    events and trials of each row
    missing     the people who were dropped for a missing value
    frequency   noticing a frequency table that was read as something else
    score       the cells of a score, and its best cut
    recoding    merged values, codes and a level for missing values
    levels      bins, orders and categories of a covariate
    table       `read_table`: the header and the rows of a file
    typed_files Stata and Parquet files, and folders of Parquet parts
    formats     kinds of file that are refused by name
    ragged      rows with too many or too few fields
    delimited   CSV and TSV files, as a grid
    workbook    xlsx files, as a grid
    grid        a file's fields before its header is known
    column      a column as its distinct values; missing values and numbers
    words       comparing names and values, and listing them in messages
    examples    the bundled mammography counts

Nothing is imported here, so that `options` loads without pandas.
"""
