"""`flowq.NodeTester`, with which users test their nodes without a farm.

Start with `tester`, which calls a node with the same code as a slot. `runtime` stands in for the slot's models, blobs
and channels, and `streams` runs a stream node in the real kernel.
"""
