"""Every decision of a leader, with no I/O, no clock and no thread.

Start with `Core`, in `core.py`. The other modules are:

- `events` and `instructions`: what comes in, and what goes out.
- `jobs` and `run`: which jobs are active, and one run from its first step to its end.
- `stepping` and `answers`: the steps of a job's kernel, and what it has yet to be told.
- `states`, `invocations` and `lifecycle`: the table of an invocation's states, its record, and its moves.
- `reuse` and `retries`: answering an invocation from the past, and what a failure costs it.
- `recorder` and `commits`: rows and events for SQL, and the one commit that is in flight.
- `slots` and `tasks`: who is alive, and what each was sent.
- `dispatch`, `signals` and `claims`: sending tasks, taking in their reports, and withdrawing or recovering them.
- `spills`: tasks and reports that are too large for Redis.
- `progress` and `view`: what watchers are told.
- `context` and `invariants`: what all of these share, and what must hold between them.
"""
