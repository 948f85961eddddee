"""What `Table.survey` finds in its pass over a whole table. None of it changes a row.

`survey` gathers the use of each column, `bad_rows` reports the rows that cannot be read, and `ambiguities` says where
the table could mean something else.
"""
