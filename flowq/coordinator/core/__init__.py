"""Every decision of a leader, with no I/O, no clock and no thread. Start with `Core`, in `core.py`.

events.py, instructions.py   what comes in, and what goes out
jobs.py, run.py              which jobs are active; one run, from its first step to its end
states.py, invocations.py    the table of an invocation's states; an invocation and its node
lifecycle.py, stepping.py    the moves between those states; the steps of the kernel
reuse.py, retries.py         answering an invocation from the past; what a failure costs it
recorder.py, commits.py      rows and events for SQL; the one commit that is in flight
slots.py, tasks.py           who is alive; what each was sent
dispatch.py, signals.py      sending tasks and routing their reports; what those mean for a run
claims.py                    withdrawing tasks, and finding lost ones
progress.py, view.py         what watchers are told
invariants.py                what must hold between all of these
"""
