"""Sets Python up for a process that runs a coordinator."""

import ctypes
import gc
import sys
from contextlib import suppress

from flowq.garbage import resume_collection

_M_ARENA_MAX = -8


def tune_process() -> None:
    # Most of what a job holds is freed by reference counting, so cycles are looked for seldom.
    gc.freeze()
    resume_collection()
    gc.set_threshold(100_000, 3, 3)
    # A commit lets go of the interpreter's lock dozens of times, and waits this long each time a busy job has it.
    sys.setswitchinterval(0.001)
    # glibc gives each thread a heap that never shrinks. Only one thread runs at a time here, so they can share one.
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)
