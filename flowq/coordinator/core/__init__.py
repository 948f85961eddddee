"""Every decision of a leader, with no I/O, no clock and no thread.

Start with `Core`, in `core.py`. `events` is what comes in and `instructions` what goes out. `context` is what all the
parts share, `commits` has the one commit that is in flight, and `invariants` says what must hold between turns.

Each folder imports only from those below it:

- `dispatching` and `monitoring`: tasks on their way to slots and back, and what operators are shown.
- `runs`: which jobs are active, and one run from its first step to its end.
- `lifecycle`: what moves a run's invocations from state to state.
- `recording`: the rows and events that a run adds to the pending commit.
- `invocations` and `slots`: the records of an invocation and of a slot.
"""
