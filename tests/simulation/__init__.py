"""A whole farm in one thread and in simulated time, driven by one seed. `python -m simulation --help` runs it.

Real: the coordinator's core, its SQL and Redis adapters, the evaluator and kernel, the nodes, and all of `flowq.store`
on SQLite in memory. Models: Redis (which a test holds to a real server), slots, the blob store, threads and the clock.
"""
