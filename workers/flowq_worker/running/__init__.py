"""Runs tasks, in a slot's child process.

Start at `runner`, which gets each task from Celery. `claiming` takes its claim, and `execution` calls the node, whose
`Context` reaches the slot through `runtime`. All calls are made on one thread, which comments call the nodes' thread.
`deadline` limits a call's time, and `clock` records where the slot's time goes.
"""
