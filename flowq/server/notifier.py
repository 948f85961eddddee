"""Tells waiting event streams of new events. One thread listens for all, so an idle stream holds none."""

import asyncio
import time
from collections.abc import AsyncGenerator, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from anyio import CapacityLimiter, to_thread

from flowq.bus.connection import BusError
from flowq.bus.events import Events
from flowq.farm.direct import DirectFarm
from flowq.farm.direct.follower import Follower
from flowq.protocol.errors import FlowqError
from flowq.protocol.events import Event
from flowq.store import browsing

_LISTEN_SECONDS = 0.2
_CHECK_SECONDS = 0.5
_PAUSE_SECONDS = 0.03
"""Between two wakeups, so that a busy job's readers take its events in batches."""


def _next_batch(batches: Iterator[list[Event]]) -> list[Event] | None:
    return next(filter(None, batches), None)


@dataclass(slots=True)
class _Subscribers:
    position: bytes = b"0-0"
    wakeups: dict[Follower, asyncio.Event] = field(default_factory=dict)


class EventNotifier:
    """Wakes the event streams of a job when it may have new events.

    A stream subscribes, and reads the events itself through its `Follower`. One task blocks on the Redis streams of all
    subscribed jobs, and also polls SQL, so a stream still moves while Redis is down.
    """

    def __init__(self, farm: DirectFarm) -> None:
        self._farm = farm
        self._jobs: dict[str, _Subscribers] = {}
        self._task: asyncio.Task[None] | None = None
        self._own_thread = CapacityLimiter(1)
        self.readers = CapacityLimiter(8)
        """The streams' own threads, so that they can neither starve other requests nor be starved."""
        self.closing = False
        """Set when the server is stopping, which ends every stream."""

    async def stream(self, job_id: str, follower: Follower, heartbeat: float) -> AsyncGenerator[list[Event]]:
        """Batches of events, until the job or the server stops. After `heartbeat` quiet seconds, an empty one."""
        with self._subscribe(job_id, follower) as wakeup:
            while not (follower.finished or self.closing):
                wakeup.clear()
                batches = follower.poll(0)
                while batch := await to_thread.run_sync(_next_batch, batches, limiter=self.readers):
                    yield batch
                while follower.idle and not (wakeup.is_set() or follower.finished):
                    try:
                        async with asyncio.timeout(heartbeat):
                            await wakeup.wait()
                    except TimeoutError:
                        yield []

    @contextmanager
    def _subscribe(self, job_id: str, follower: Follower) -> Iterator[asyncio.Event]:
        subscribers = self._jobs.setdefault(job_id, _Subscribers())
        subscribers.wakeups[follower] = asyncio.Event()
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._run())
        try:
            yield subscribers.wakeups[follower]
        finally:
            del subscribers.wakeups[follower]
            if not subscribers.wakeups:
                del self._jobs[job_id]

    async def _run(self) -> None:
        checked = 0.0
        while self._jobs:
            positions = {job_id: subscribers.position for job_id, subscribers in self._jobs.items()}
            moved = await to_thread.run_sync(self._listen, positions, limiter=self._own_thread)
            active = None
            # Redis may be down, and some events never pass through it.
            if time.monotonic() - checked > _CHECK_SECONDS:
                active, checked = await to_thread.run_sync(self._active, limiter=self._own_thread), time.monotonic()
            for job_id, subscribers in self._jobs.items():
                subscribers.position = moved.get(job_id, subscribers.position)
                for follower, wakeup in subscribers.wakeups.items():
                    behind = active is not None and active.get(job_id, float("inf")) > follower.seq
                    if job_id in moved or behind or self.closing:
                        wakeup.set()
            await asyncio.sleep(_PAUSE_SECONDS)

    def _listen(self, positions: dict[str, bytes]) -> dict[str, bytes]:
        with suppress(BusError):
            if bus := self._farm.bus():
                return Events(bus).moved(positions, _LISTEN_SECONDS)
        time.sleep(_LISTEN_SECONDS)
        return {}

    def _active(self) -> dict[str, int] | None:
        with suppress(FlowqError):
            return self._farm.ask(browsing.last_seqs, retry_seconds=0.01)
        return None
