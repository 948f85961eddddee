"""A call's timeout. An alarm interrupts Python code; the main process kills a child that is stuck in native code."""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager

from flowq_worker.slot.shared_state import SharedState

_KILL_AFTER = 2.0
_LOAD_SECONDS = 1800.0


class TimedOut(BaseException):
    """Not an `Exception`, so that a node's own handlers let it pass."""


class Deadline:
    """Raises TimedOut in a node that overruns, and tells the watchdog when to kill one that does not stop."""

    def __init__(self, shared: SharedState) -> None:
        self._shared = shared
        self._task = ""
        signal.signal(signal.SIGALRM, self._on_alarm)

    def _on_alarm(self, *_: object) -> None:
        if self._task:
            raise TimedOut

    def start(self, task: str, seconds: float) -> None:
        self._task = task
        signal.setitimer(signal.ITIMER_REAL, min(seconds, 1e8))
        self._shared.set_running(task, time.monotonic() + seconds + _KILL_AFTER)

    def stop(self) -> float:
        """Returns the seconds that were left."""
        task, self._task = self._task, ""
        if not task:
            return 0
        self._shared.set_running(task)
        return max(signal.setitimer(signal.ITIMER_REAL, 0)[0], 1e-3)

    @contextmanager
    def suspended(self, limit: float | None = _LOAD_SECONDS) -> Iterator[None]:
        """For time that is not the item's own, such as a model's load."""
        task, left = self._task, self.stop()
        if task and limit:
            self.start(task, limit)
        try:
            yield
        finally:
            if task:
                self.start(task, left)
