"""Threads that carry out instructions, and post the answers to the leader's loop."""

import threading
import time
from collections.abc import Callable
from queue import SimpleQueue
from typing import Generic, TypeAlias, TypeVar

from flowq.coordinator.core.events import CoreEvent

T = TypeVar("T")

Inbox: TypeAlias = "SimpleQueue[CoreEvent | BaseException]"
"""An exception ends the leader's term."""


class ThreadGroup(Generic[T]):
    """With one thread, the work is done in order.

    Unlike the standard library's pools, these never keep the process alive: one may be stuck for good.
    """

    def __init__(self, name: str, inbox: Inbox, perform: Callable[[T], CoreEvent | None], size: int = 1) -> None:
        self._inbox, self._perform, self._size = inbox, perform, size
        self._work: SimpleQueue[T | None] = SimpleQueue()
        self.busy_since: float | None = None
        """Meaningful with one thread."""
        for _ in range(size):
            threading.Thread(target=self._run, name=name, daemon=True).start()

    def submit(self, work: T) -> None:
        self._work.put(work)

    def _run(self) -> None:
        while (work := self._work.get()) is not None:
            self.busy_since = time.monotonic()
            try:
                answer: CoreEvent | BaseException | None = self._perform(work)
            except BaseException as error:
                answer = error
            self.busy_since = None
            if answer is not None:
                self._inbox.put(answer)
            # Or the last commit's rows would be held until there is another.
            del work, answer

    def close(self) -> None:
        """They end once they have done what was submitted."""
        for _ in range(self._size):
            self._work.put(None)
