"""A leader's term: the loop that feeds the core, and the threads around it."""

import logging
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from queue import Empty, SimpleQueue
from typing import Any, TypeVar, get_args

from flowq.blobs import BlobStore
from flowq.bus.claims import Fenced
from flowq.coordinator.core import instructions
from flowq.coordinator.core.core import Core
from flowq.coordinator.core.events import CoreEvent, StopRequested
from flowq.coordinator.core.instructions import Log, LookUpInstruction, StepDown, WriterInstruction
from flowq.coordinator.evaluation.process import ForkServer
from flowq.coordinator.shell import sql, store
from flowq.coordinator.shell.evaluators import Evaluators
from flowq.coordinator.shell.redis import LeaderBus
from flowq.coordinator.shell.threads import Inbox, ThreadGroup
from flowq.protocol.liveness import Liveness
from flowq.store.database import reason, retrying
from flowq.store.leadership import Lease
from flowq.store.rows import Changes

log = logging.getLogger("flowq.coordinator")

T = TypeVar("T")

_WATCH_SECONDS = 0.1
_STOP_SECONDS = 5.0
_REDIS_CALL_SECONDS = 120.0
"""Every call on Redis has a timeout of seconds, so one that takes this long is stuck."""


class Stopped(BaseException):
    """The term ended while a thread waited for the database."""


class _Renew:
    """For the thread that commits, which alone uses the lease."""


class LeaderLoop:
    """Gives the core each batch of events, and hands its instructions to the threads that carry them out.

    The loop itself waits for nothing but the next event. Beside it, a watchdog has the lease renewed and the liveness
    probe answered for as long as the loop keeps turning, and holds the nodes in the coordinator to their time limit.
    """

    def __init__(
        self,
        core: Core,
        lease: Lease,
        bus: LeaderBus,
        blobs: BlobStore,
        forks: ForkServer,
        liveness: Liveness,
        stop: threading.Event,
    ) -> None:
        self._core, self._lease, self._bus, self._liveness, self._stop = core, lease, bus, liveness, stop
        inbox: Inbox = SimpleQueue()
        self._inbox, self._ended = inbox, threading.Event()
        self._turned_at = self._renewed_at = time.monotonic()
        self._renewing = False
        self._checks = ThreadPoolExecutor(64, "blob check")
        self._evaluators = Evaluators(inbox, blobs, bus.channels, forks)
        self._writer: ThreadGroup[WriterInstruction | _Renew] = ThreadGroup("SQL writer", inbox, self._write)
        self._on_redis: list[ThreadGroup[instructions.RedisInstruction]] = [
            ThreadGroup(f"Redis {name}", inbox, bus.carry_out) for name in ("reader", "tasks", "upkeep")
        ]
        groups: dict[Any, ThreadGroup[Any] | Evaluators] = {
            instructions.WriterInstruction: self._writer,
            instructions.LookUpInstruction: ThreadGroup("SQL look-up", inbox, self._look_up, 4),
            instructions.StoreInstruction: ThreadGroup(
                "blob store", inbox, lambda work: store.carry_out(blobs, work, self._checks.map), 8
            ),
            instructions.ReadReports: self._on_redis[0],
            instructions.TaskInstruction: self._on_redis[1],
            instructions.UpkeepInstruction: self._on_redis[2],
            instructions.EvaluationInstruction: self._evaluators,
        }
        self._groups = list(groups.values())
        self._routes: dict[type, Callable[[Any], None]] = {
            kind: group.submit for kinds, group in groups.items() for kind in get_args(kinds) or [kinds]
        }
        self._routes |= {Log: _log, StepDown: _step_down}

    def lead(self) -> None:
        """Returns when told to stop. Raises Deposed or Fenced when another has taken over."""
        threading.Thread(target=self._watch, name="watchdog", daemon=True).start()
        try:
            self._turn([])
            while not self._stop.is_set():
                self._turn(self._next_events())
            self._turn([StopRequested()])
            deadline = time.monotonic() + _STOP_SECONDS
            while not self._core.has_stopped and time.monotonic() < deadline:
                self._turn(self._next_events())
        finally:
            self._ended.set()
            for group in self._groups:
                group.close()
            self._checks.shutdown(wait=False, cancel_futures=True)

    def _next_events(self) -> list[CoreEvent]:
        try:
            posted = [self._inbox.get(timeout=max(self._core.wake_at - time.monotonic(), 0.001))]
        except Empty:
            return []
        events = []
        for event in posted + [self._inbox.get() for _ in range(self._inbox.qsize())]:
            if isinstance(event, BaseException):
                raise event
            events.append(event)
        return events

    def _turn(self, events: Iterable[CoreEvent]) -> None:
        self._turned_at = time.monotonic()
        for instruction in self._core.handle(events, self._turned_at, time.time()):
            self._routes[type(instruction)](instruction)

    def _write(self, work: WriterInstruction | _Renew) -> CoreEvent | None:
        if not isinstance(work, _Renew):
            return self._retrying(lambda: sql.write(self._lease, work))
        self._retrying(lambda: self._lease.commit(Changes(), self._lease.cursor) if self._is_turning() else None)
        self._renewing = False
        return None

    def _look_up(self, instruction: LookUpInstruction) -> CoreEvent:
        return self._retrying(lambda: sql.look_up(self._lease.database, instruction))

    def _retrying(self, attempt: Callable[[], T]) -> T:
        """Without SQL nothing may go forward, so wait for it. The slots finish what they have meanwhile."""

        def wait(failures: int, error: Exception) -> None:
            if failures % 30 == 0:
                log.warning("The database is unavailable (%s). Waiting for it.", reason(error))
            if self._ended.wait(min(0.05 * failures, 1)) or self._stop.is_set():
                raise Stopped from None

        if self._ended.is_set():
            raise Stopped
        return retrying(attempt, wait)

    def _is_turning(self) -> bool:
        now = time.monotonic()
        stuck = any(now - (group.busy_since or now) > _REDIS_CALL_SECONDS for group in self._on_redis)
        return not stuck and now - self._turned_at < self._lease.seconds / 2

    def _watch(self) -> None:
        looked_at, warned = time.monotonic(), False
        while not self._ended.wait(_WATCH_SECONDS):
            earlier, looked_at = looked_at, time.monotonic()
            # Capped, since the whole process may have been frozen.
            self._evaluators.enforce_limits(min(looked_at - earlier, 1))
            if not self._is_turning():
                if not warned and looked_at - self._turned_at > self._lease.seconds and looked_at - earlier < 1:
                    warned = True
                    log.error("The coordinator is stuck. It lets its lease run out, and fails its liveness probe.")
                continue
            warned = False
            self._liveness.alive_for(self._lease.seconds)
            if not self._renewing and looked_at - self._renewed_at > self._lease.seconds / 10:
                self._renewing, self._renewed_at = True, looked_at
                self._writer.submit(_Renew())


def _log(line: Log) -> None:
    log.log(line.level, "%s", line.text, extra=line.about, exc_info=line.error)


def _step_down(_: StepDown) -> None:
    raise Fenced
