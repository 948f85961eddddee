"""Reads prompt tables as people save them. Start at `table.Table`.

A reader in `formats` turns a file into records of named cells, and `source` has the types that it takes and gives.
`columns` then decides which cell is the prompt and which are settings, with `mapping` for `--map`. `cells` and
`settings` parse the values. `checks` reports bad rows, and where a table could mean something else.

The readers share `text` (encodings), `grids` (headers and quoting), `documents` (rows in nested data) and
`other_tools` (what A1111, kohya and others write). `styles` reads a style file through the same readers.

Changing how a file is read
---------------------------
A job's keys are its rows' positions, and the coordinator reads a simple table again whenever the job resumes, perhaps
after an upgrade. So there are two sets of rules in the same code:

- The *first rules* are those of 0.1.0, misreads included. The coordinator reads a stored table by them for ever.
- Today's rules are what a new job gets. Each reading that differs is behind `TableSource.use_new_rule()`, which is
  false under the first rules, and otherwise records that it was used.

If none was used, both give the same rows, and the job stores only the table. Otherwise `Table.suits_coordinator` is
false, and submission stores the rows themselves, which no later rule can change. So:

- Put any change to a row's number, prompt, settings or variables behind `source.use_new_rule()`. That includes a new
  name for a column, a new way to write a number, and accepting what was a bad row.
- A new format needs nothing: its rows are stored, and the first rules never choose it.
- Notes and refusals in `checks` need nothing, since the coordinator makes no survey.

tests/unit/tables/test_table_first_rules.py holds both sets of rules against the rows that 0.1.0 itself gave.
"""
