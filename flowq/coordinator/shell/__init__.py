"""Carries out the core's instructions, and decides nothing. `loop` has the threads; the other modules have none.

So the simulator uses `sql`, `redis` and the evaluator as they are, on a real SQLite and a model of Redis.
"""
