"""The attributes of a Dataset that give an account of how its table was read."""

FORM = "table_form"  # how the file was split into cells
ROWS = "table_rows"  # how many rows were used, and why the others were not
COLUMNS = "table_columns"  # what became of each column
OFFSET = "utc_offset"  # the hours that the heading of the times states
