"""Which slot runs what next. It knows no server and no clock, so a simulator can drive it.

The coordinator adds each ready invocation to a `ReadyQueue` of its job's `JobShare`, and opens a `SlotState` for each
slot that may get work. `Scheduler.place` then picks a job, asks `AffinityPolicy` for a queue and a slot, and returns
`PlacedTask`s. The coordinator sends those, and calls `release` when each has ended.
"""
