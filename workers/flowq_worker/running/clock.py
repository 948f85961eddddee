"""Where a slot's time goes."""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from flowq_worker.slot.shared_state import WAITING, SharedState


class SlotClock:
    """Charges each moment of the nodes' thread to one phase, and shows the totals to the watchdog."""

    def __init__(self, shared: SharedState) -> None:
        self._shared, self._thread = shared, (os.getpid(), threading.get_ident())
        self.totals = list(shared.seconds())
        """By phase, up to the last change of phase. They go on from those of an earlier process."""
        self._phase, self._since = WAITING, time.monotonic()
        self.enter(WAITING)

    @property
    def is_on_nodes_thread(self) -> bool:
        return (os.getpid(), threading.get_ident()) == self._thread

    def enter(self, phase: int) -> float:
        """Returns the time."""
        now = time.monotonic()
        self.totals[self._phase] += now - self._since
        self._phase, self._since = phase, now
        self._shared.set_times(self.totals, phase, now)
        return now

    @contextmanager
    def during(self, phase: int) -> Iterator[None]:
        """On another thread or in a forked child this does nothing, since the card does not wait for that."""
        if not self.is_on_nodes_thread:
            yield
            return
        earlier = self._phase
        self.enter(phase)
        try:
            yield
        finally:
            self.enter(earlier)
