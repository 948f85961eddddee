"""What moves a run's invocations from state to state. Every move is a method of `Lifecycle`.

`reuse` and `weight_checks` answer an invocation from SQL or the cache. `tasks` and `signals` follow it on a slot, and
`retries` decides what a failure costs it. `answers` holds the outcomes that the kernel has yet to be told.
"""
