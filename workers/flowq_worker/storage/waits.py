"""The nodes' thread's waits for the blob store, which end when their task is cancelled.

A request on a silent connection outlasts the time that a cancelled task gets, and the watchdog would then kill the
process, and its models with it.
"""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

from flowq.protocol.errors import Cancelled
from flowq_worker.running.clock import SlotClock
from flowq_worker.slot.shared_state import TRANSFER

T = TypeVar("T")

_POLL_SECONDS = 0.1


class StoreWaits:
    """Makes the nodes' thread's requests cancellable. Another thread just waits, as it may work for another task."""

    def __init__(self, clock: SlotClock, is_local: bool) -> None:
        self._clock, self._is_local = clock, is_local
        # One is in use at a time. The others are for requests that were left to run out.
        self._threads = ThreadPoolExecutor(16, "store")

    def result(self, request: Future[T], is_cancelled: Callable[[], bool]) -> T:
        with self._clock.during(TRANSFER):
            while self._clock.is_on_nodes_thread and not (request.done() or wait([request], _POLL_SECONDS).done):
                if is_cancelled():
                    raise Cancelled
            return request.result()

    def call(self, request: Callable[[], T], is_cancelled: Callable[[], bool]) -> T:
        """A folder has no connection to lose, and answers sooner than a thread would wake."""
        if self._is_local or not self._clock.is_on_nodes_thread:
            with self._clock.during(TRANSFER):
                return request()
        return self.result(self._threads.submit(request), is_cancelled)
