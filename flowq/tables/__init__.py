"""Reads prompt tables as people save them. Start at `table.Table`.

`formats` picks a reader, which gives records of named cells:

- `delimited` and `workbook` for grids, whose header `header` finds;
- `lists` for lines of prompts, with `flag_lines` and `infotext`; `folders` for a folder;
- `json_table`, `yaml_table`, `toml_table` and `parquet` for objects. `shapes` finds the rows in a document, and
  `objects` the settings in and around each.

`columns` decides which cell is the prompt and which are settings, `cells` and `settings` parse their values, and
`doubts` tells the user where the table could mean something else.
"""
