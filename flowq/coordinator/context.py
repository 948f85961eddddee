"""What every run in a leader's term shares."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, TypeVar

from flowq.coordinator.pending import PendingCommit
from flowq.placement.scheduler import Scheduler
from flowq.sdk.interfaces import Blobs, ChannelLog
from flowq.store.database import Database, Unavailable, reason

log = logging.getLogger(__name__)

T = TypeVar("T")


class Stopped(BaseException):
    """The coordinator was told to stop while it waited for the database."""


@dataclass
class LeaderContext:
    database: Database
    blobs: Blobs
    channels: ChannelLog
    stop: threading.Event
    pending: PendingCommit = field(default_factory=PendingCommit)
    scheduler: Scheduler = field(default_factory=Scheduler)
    counters: Counter[str] = field(default_factory=Counter)
    threads: ThreadPoolExecutor = field(default_factory=lambda: ThreadPoolExecutor(32))
    now: float = field(default_factory=time.monotonic)

    def retrying(self, attempt: Callable[[], T]) -> T:
        """Without SQL nothing may go forward, so wait for it. The slots finish what they have meanwhile."""
        failures = 0
        while True:
            try:
                return attempt()
            except Unavailable as error:
                if failures % 30 == 0:
                    log.warning("The database is unavailable (%s). Waiting for it.", reason(error))
                if self.stop.wait(min(0.05 * failures, 1)):
                    raise Stopped from None
                failures += 1

    def ask(self, query: Callable[..., T], *arguments: Any) -> T:
        def attempt() -> T:
            with self.database.read() as connection:
                return query(connection, *arguments)

        return self.retrying(attempt)
