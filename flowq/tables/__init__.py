"""Reads prompt tables as people save them. Start at `table.Table`.

`formats` picks a reader, which gives records of named cells:

- `delimited` and `workbook` for grids, whose header `header` finds;
- `lists` for lines of prompts, with `flag_lines` and `infotext`; `folders` for a folder;
- `json_table`, `yaml_table`, `toml_table` and `parquet` for objects. `shapes` finds the rows in a document, and
  `objects` the settings in and around each.

`columns` decides which cell is the prompt and which are settings, `cells` and `settings` parse their values, and
`doubts` tells the user where the table could mean something else.

Changing how a file is read
---------------------------
A job's keys are its rows' positions, and the coordinator reads a simple table again whenever the job resumes, perhaps
after an upgrade. So there are two sets of rules in the same code:

- The *first rules* are those of 0.1.0, misreads included. The coordinator reads a stored table by them for ever.
- Today's rules are what a new job gets. Each reading that differs is behind `TableSource.revise()`, which is false
  under the first rules, and otherwise records that it was used.

If none was used, both give the same rows, and the job stores only the table. Otherwise `Table.streams` is false, and
submission stores the rows themselves, which no later rule can change. So:

- Put any change to a row's number, prompt, settings or variables behind `source.revise()`. That includes a new name for
  a column, a new way to write a number, and accepting what was a bad row.
- A new format needs only `streams = False` on its reader, and `revise()` where it claims files that were read before.
- Notes and refusals in `doubts` need nothing, since the coordinator makes no survey.

tests/unit/tables/test_table_first_rules.py holds both sets of rules against the rows that 0.1.0 itself gave.
"""
