"""What a load tells the slot that waits for it. Outside a slot, nobody listens."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from flowq.protocol.errors import Cancelled
from flowq_worker.models.cache import ModelCache
from flowq_worker.running.clock import SlotClock
from flowq_worker.running.deadline import Deadline
from flowq_worker.slot.shared_state import TRANSFER, SharedState

Progress = Callable[[float], None]
"""Takes the part that is done. It is called several times a second, and may raise `Cancelled`."""


class LoadListener:
    """Engines tell it of downloads, and of weights that need room. This one ignores both."""

    @contextmanager
    def downloading(self, what: str) -> Iterator[Progress]:
        yield lambda _: None

    def make_room(self, size_bytes: int) -> None:
        """Weights of this size are about to go to the device."""


LISTENER: ContextVar[LoadListener] = ContextVar("listener", default=LoadListener())  # noqa: B039 (it has no state)


class SlotListener(LoadListener):
    """Shows a download in the slot's heartbeat, and keeps it out of the item's time, the load's, and their limits."""

    def __init__(
        self,
        shared: SharedState,
        clock: SlotClock,
        deadline: Deadline,
        models: ModelCache,
        cancelled: Callable[[], bool],
    ) -> None:
        self._shared, self._clock, self._deadline = shared, clock, deadline
        self._models, self._cancelled = models, cancelled
        self.download_seconds = 0.0
        """Of the running task."""
        self.is_downloading = False

    @contextmanager
    def downloading(self, what: str) -> Iterator[Progress]:
        def progress(done: float) -> None:
            if self._cancelled() or self._shared.draining:
                raise Cancelled
            self._shared.write("download", [what, round(done, 3)])

        before, self.is_downloading = self._clock.totals[TRANSFER], True
        try:
            with self._deadline.suspended(None), self._clock.during(TRANSFER):
                yield progress
        finally:
            self.download_seconds += self._clock.totals[TRANSFER] - before
            self.is_downloading = False
            self._shared.write("download", None)

    def make_room(self, size_bytes: int) -> None:
        self._models.make_room(size_bytes)
