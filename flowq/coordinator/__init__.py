"""The process that evaluates jobs, places their work on slots, and commits what comes back.

`service` stands by until it gets the lease, and then leads. Leading has three parts:

- `core` decides. It takes typed events and gives typed instructions, and has no I/O, no clock and no thread.
- `evaluation` steps each job's kernel. That runs nodes' own code, which may block, so it is kept out of the core.
- `shell` carries the instructions out on SQL, Redis, the blob store and the evaluations, each on threads of its own,
  and feeds the answers back. So whatever is slow delays only what needs it.
"""
