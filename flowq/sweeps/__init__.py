"""Turns the options of `flowq generate` into an ordinary workflow, which the coordinator runs like any other.

Start at `sweep.Sweep`. The command, the API and the clients all fill in `request.GenerateOptions`, which gives
`options.SweepOptions`. A Sweep reads those with `flags`, takes its rows from a source in `rows`, and puts each through
`checks`. Then `building` makes the workflow, `saving` writes it to a file, and `describing` and `dry_run` say what it
will generate. `paths` decides which files all of these may read.
"""
