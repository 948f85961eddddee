"""Turns the options of `flowq generate` into an ordinary workflow.

`sweep.Sweep` checks `options.SweepOptions` against the table, `building.build` makes the workflow from it, and
`describing` says what that will generate. The coordinator runs it like any other.
"""
