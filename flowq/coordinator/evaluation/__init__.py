"""Steps one job's kernel: on a thread of the coordinator, or in a process of its own if it runs users' code."""
