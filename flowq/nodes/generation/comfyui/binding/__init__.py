"""Binds one item to its workflow: the graph to send, the files to upload, and the record of what ran.

Start at `writing`, whose `bind` is a pure function. `refusals` has what it refuses, and `doubts` what it warns of.
"""
