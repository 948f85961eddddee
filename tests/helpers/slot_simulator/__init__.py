"""A seeded farm in simulated time: the real core and the real evaluator, with model slots and servers in memory.

farm.py      what a test drives, and the loop around the core
jobs.py      stages, the workflow that they make, and what became of a job
slots.py     a slot that loads models, takes time, and reports
servers.py   SQL, Redis and the evaluators, as the core's instructions see them
clock.py     simulated time
checks.py    what must hold after a turn
"""

from slot_simulator.farm import Farm
from slot_simulator.jobs import Stage, shuffled

__all__ = ["Farm", "Stage", "shuffled"]
