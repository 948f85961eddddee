"""Reads prompt tables as people save them. Start at `table.Table`.

`formats` picks a reader (`delimited`, `json_table` or `workbook`), which gives records of named cells. `columns`
decides which cell is the prompt and which are settings, and `settings` parses their values.
"""
