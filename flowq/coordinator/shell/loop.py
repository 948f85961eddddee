"""A leader's term: the loop that feeds the core, and the threads around it."""

import functools
import logging
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from queue import Empty, Queue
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
from flowq.coordinator.shell.threads import ParallelMap, Threads, WorkQueue
from flowq.protocol.liveness import Liveness
from flowq.store.database import reason, retrying
from flowq.store.leadership import Lease
from flowq.store.rows import Changes

log = logging.getLogger("flowq.coordinator")

T = TypeVar("T")

_WATCH_SECONDS = 0.1
_STOP_SECONDS = 5.0
_SLOW_COMMIT_SECONDS = 5.0
_REDIS_CALL_SECONDS = 120.0
"""Every call on Redis has a timeout of seconds, so one that takes this long is stuck."""


class Stopped(BaseException):
    """The term ended while a thread waited for the database."""


class _Renew:
    """For the thread that commits, which alone uses the lease."""


class LeaderLoop:
    """Gives the core its events, and hands its instructions to the queues that carry them out.

    The core takes one turn at a time, under a lock, on whichever thread has brought an answer: waking another thread
    would take longer than most turns do. The main thread only gives it a turn when time has passed. Beside them, a
    watchdog has the lease renewed and the liveness probe answered for as long as turns are taken, and holds the nodes
    in the coordinator to their time limit.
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
        on_sql: Callable[[bool], None] = lambda notifies: None,
    ) -> None:
        """`on_sql` is told after each commit and listing whether a job in it has an address to notify."""
        self._on_sql = on_sql
        self._core, self._lease, self._bus, self._liveness, self._stop = core, lease, bus, liveness, stop
        self._lock, self._ended, threads = threading.Lock(), threading.Event(), Threads(self._post)
        self._alarms: Queue[BaseException | None] = Queue()
        """Wakes the main thread, with an error if the term must end. Not a SimpleQueue, whose `get` waits for ever in
        Python 3.11 if its time runs out while a signal is handled."""
        self._sleeps_until = 0.0
        self._turned_at = self._renewed_at = time.monotonic()
        self._renewing = False
        self._sql_error = ""
        """Why the last attempt on the database failed, if it has since the current commit began."""
        self._complaints: WorkQueue[str] = WorkQueue(threads, functools.partial(bus.obstacles.publish, leading=True))
        self._complained_at = 0.0
        self._evaluators = Evaluators(threads, blobs, bus.channels, forks)
        self._writer: WorkQueue[WriterInstruction | _Renew] = WorkQueue(threads, self._write)
        self._on_redis = reader, tasks, upkeep = [WorkQueue(threads, bus.carry_out) for _ in range(3)]
        # A folder answers at once, and many threads would only compete for the interpreter.
        each = map if blobs.is_local else ParallelMap(threads, 64)
        on_store = functools.partial(store.carry_out, blobs, each=each)
        queues: dict[Any, Callable[[Any], None]] = {
            WriterInstruction: self._writer.submit,
            LookUpInstruction: WorkQueue(threads, self._look_up, width=4, owner=_owner).submit,
            instructions.StoreInstruction: WorkQueue(threads, on_store, width=8, owner=_owner).submit,
            instructions.ReadReports: reader.submit,
            instructions.TaskInstruction: tasks.submit,
            instructions.UpkeepInstruction: upkeep.submit,
            instructions.EvaluationInstruction: self._evaluators.submit,
            Log: _log,
            StepDown: _step_down,
        }
        self._routes = {kind: route for kinds, route in queues.items() for kind in get_args(kinds) or [kinds]}

    def lead(self) -> None:
        """Returns when told to stop. Raises Deposed or Fenced when another has taken over."""
        threading.Thread(target=self._watch, name="watchdog", daemon=True).start()
        try:
            while not self._stop.is_set():
                self._tick()
            self._turn([StopRequested()])
            deadline = time.monotonic() + _STOP_SECONDS
            while not self._core.has_stopped and time.monotonic() < deadline:
                self._tick()
        finally:
            with self._lock:
                self._ended.set()
            self._evaluators.close()

    def _tick(self) -> None:
        self._turn([])
        self._sleeps_until = self._core.wake_at
        with suppress(Empty):
            if error := self._alarms.get(timeout=max(self._sleeps_until - time.monotonic(), 0.001)):
                raise error

    def _post(self, answer: CoreEvent | BaseException) -> None:
        if isinstance(answer, BaseException):
            self._alarms.put(answer)
            return
        self._turn([answer])
        if self._core.wake_at < self._sleeps_until:
            self._sleeps_until = 0
            self._alarms.put(None)

    def _turn(self, events: Iterable[CoreEvent]) -> None:
        with self._lock:
            if self._ended.is_set():
                return
            self._turned_at = time.monotonic()
            try:
                for instruction in self._core.handle(events, self._turned_at, time.time()):
                    self._routes[type(instruction)](instruction)
            except BaseException as error:
                # Before the lock is let go: after half a turn, nothing more may be committed.
                self._alarms.put(error)
                self._ended.set()

    def _write(self, work: WriterInstruction | _Renew) -> CoreEvent | None:
        self._sql_error = ""
        if not isinstance(work, _Renew):
            answer = self._retrying(lambda: sql.write(self._lease, work))
            self._on_sql(sql.notifies(work, answer))
            return answer
        self._retrying(lambda: self._lease.commit(Changes(), self._lease.cursor) if self._is_turning() else None)
        self._renewing = False
        return None

    def _look_up(self, instruction: LookUpInstruction) -> CoreEvent:
        return self._retrying(lambda: sql.look_up(self._lease.database, instruction))

    def _retrying(self, attempt: Callable[[], T]) -> T:
        """Without SQL nothing may go forward, so wait for it. The slots finish what they have meanwhile."""

        def wait(failures: int, error: Exception) -> None:
            self._sql_error = reason(error)
            if failures % 30 == 0:
                log.warning("The database is unavailable (%s). Waiting for it.", reason(error))
            if self._ended.wait(min(0.05 * failures, 1)) or self._stop.is_set():
                raise Stopped from None

        if self._ended.is_set():
            raise Stopped
        return retrying(attempt, wait)

    def _is_turning(self) -> bool:
        now = time.monotonic()
        stuck = any(now - (queue.busy_since or now) > _REDIS_CALL_SECONDS for queue in self._on_redis)
        return not stuck and now - self._turned_at < self._lease.seconds / 2

    def _watch(self) -> None:
        looked_at, warned = time.monotonic(), False
        while not self._ended.wait(_WATCH_SECONDS):
            earlier, looked_at = looked_at, time.monotonic()
            if not self._is_turning():
                if not warned and looked_at - self._turned_at > self._lease.seconds and looked_at - earlier < 1:
                    warned = True
                    log.error("The coordinator is stuck. It lets its lease run out, and fails its liveness probe.")
                continue
            warned = False
            # Capped, since the whole process may have been frozen.
            self._evaluators.enforce_limits(min(looked_at - earlier, 1))
            self._liveness.alive_for(self._lease.seconds)
            self._complain_of_database(looked_at)
            if not self._renewing and looked_at - self._renewed_at > self._lease.seconds / 10:
                self._renewing, self._renewed_at = True, looked_at
                self._writer.submit(_Renew())

    def _complain_of_database(self, now: float) -> None:
        waited = now - (self._writer.busy_since or now)
        is_due = now - self._complained_at > 1 and self._complaints.busy_since is None
        if is_due and waited > (1 if self._sql_error else _SLOW_COMMIT_SECONDS):
            self._complained_at = now
            self._complaints.submit(self._sql_error or "it is slow to answer")


def _owner(instruction: LookUpInstruction | instructions.StoreInstruction) -> str | int | None:
    """The job or the evaluation that waits for it."""
    match instruction:
        case instructions.LoadJob(job=job) | instructions.FetchReport(job=job):
            return job
        case instructions.SpillTask(task):
            return task.job
        case instructions.IdentifyStore() | instructions.DiscardBlobs():
            return None
    return instruction.evaluation


def _log(line: Log) -> None:
    log.log(line.level, "%s", line.text, extra=line.about, exc_info=line.error)


def _step_down(_: StepDown) -> None:
    raise Fenced
