"""Runs a plan by lineage. Events go in and invocations come out; sockets live elsewhere."""
