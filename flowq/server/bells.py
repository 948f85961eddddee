"""Tells waiting event streams when their job has news. One thread listens for all, so an idle stream holds none."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from anyio import CapacityLimiter, to_thread

from flowq.bus.connection import BusError
from flowq.bus.events import Events
from flowq.farm.direct import DirectFarm
from flowq.farm.follower import Follower
from flowq.protocol.errors import FlowqError
from flowq.store import browsing

_LISTEN_SECONDS = 0.2
_CHECK_SECONDS = 0.5
_REST_SECONDS = 0.03
"""Between two rings, so that a busy job's readers take its events in batches."""


@dataclass(slots=True)
class _Watched:
    position: bytes = b"0-0"
    bells: dict[Follower, asyncio.Event] = field(default_factory=dict)


class Bells:
    def __init__(self, farm: DirectFarm) -> None:
        self._farm = farm
        self._jobs: dict[str, _Watched] = {}
        self._task: asyncio.Task[None] | None = None
        self._own_thread = CapacityLimiter(1)
        self.readers = CapacityLimiter(8)
        """The streams' own threads, so that they can neither starve other requests nor be starved."""
        self.closing = False

    @contextmanager
    def bell(self, job_id: str, follower: Follower) -> Iterator[asyncio.Event]:
        watched = self._jobs.setdefault(job_id, _Watched())
        watched.bells[follower] = asyncio.Event()
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._ring())
        try:
            yield watched.bells[follower]
        finally:
            del watched.bells[follower]
            if not watched.bells:
                del self._jobs[job_id]

    async def _ring(self) -> None:
        checked = 0.0
        while self._jobs:
            positions = {job_id: watched.position for job_id, watched in self._jobs.items()}
            moved = await to_thread.run_sync(self._listen, positions, limiter=self._own_thread)
            active = None
            # Redis may be down, and some events never pass through it.
            if time.monotonic() - checked > _CHECK_SECONDS:
                active, checked = await to_thread.run_sync(self._active, limiter=self._own_thread), time.monotonic()
            for job_id, watched in self._jobs.items():
                watched.position = moved.get(job_id, watched.position)
                for follower, bell in watched.bells.items():
                    behind = active is not None and active.get(job_id, float("inf")) > follower.seq
                    if job_id in moved or behind or self.closing:
                        bell.set()
            await asyncio.sleep(_REST_SECONDS)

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
