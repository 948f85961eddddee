"""The states of an invocation that runs on a slot, and every legal move between them.

The usual way is NEW, READY, SENT, SUCCEEDED. In a resumed job, or for a node with a cache, LOOKING_UP comes first, and
often ends it. Whatever goes wrong with a task leads from SENT back to READY, if need be by way of RETRYING.
"""

from enum import IntEnum
from typing import Final


class State(IntEnum):
    NEW = 0
    """The kernel has asked for it, and it waits for its turn to be looked up."""
    LOOKING_UP = 1
    """SQL is being asked for this job's earlier outcome, or for the cache's."""
    CACHE_HIT = 2
    """The cache has a result, whose blobs are being checked, or whose frames await their turn to be recorded."""
    HELD = 3
    """It must run, but its node's large values have filled the window."""
    READY = 4
    """It is in one of placement's queues."""
    SENT = 5
    """It is in a task."""
    RETRYING = 6
    """An attempt has failed. It waits for that to be committed, and for a pause."""
    DEFERRED = 7
    """It must run, but fail-fast has opened the circuit of its node and model, and tries others first."""
    SUCCEEDED = 8
    FAILED = 9


NEW, LOOKING_UP, CACHE_HIT, HELD, READY, SENT, RETRYING, DEFERRED, SUCCEEDED, FAILED = State

# Anything that must run may succeed without being in a task, since a slot that was given up for lost can still report.
# It goes straight to SENT when an earlier leader's task is adopted.
# One that was only to ask a slot which weights it has goes back to LOOKING_UP once they are known.
# One that is READY fails if it needs what no server has, on a farm that no other can join.
TRANSITIONS: Final[dict[State, frozenset[State]]] = {
    NEW: frozenset({LOOKING_UP, HELD, READY, DEFERRED, FAILED}),
    LOOKING_UP: frozenset({CACHE_HIT, HELD, READY, DEFERRED, SUCCEEDED, FAILED}),
    CACHE_HIT: frozenset({HELD, READY, DEFERRED, SUCCEEDED, FAILED}),
    HELD: frozenset({READY, SENT, DEFERRED, SUCCEEDED}),
    READY: frozenset({LOOKING_UP, HELD, SENT, DEFERRED, SUCCEEDED, FAILED}),
    SENT: frozenset({LOOKING_UP, HELD, READY, RETRYING, DEFERRED, SUCCEEDED, FAILED}),
    RETRYING: frozenset({READY, DEFERRED, SUCCEEDED}),
    DEFERRED: frozenset({LOOKING_UP, HELD, READY, SENT, SUCCEEDED, FAILED}),
    SUCCEEDED: frozenset(),
    FAILED: frozenset(),
}

MUST_RUN: Final = frozenset({HELD, READY, SENT, RETRYING, DEFERRED})
"""Nothing stored answers it, so a slot's result may."""


class IllegalTransition(Exception):
    """A fault in flowq itself. It fails the job, and no other."""
