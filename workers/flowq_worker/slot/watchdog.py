"""A slot's watchdog. It runs in the main process, so the lease holds and cancellation works whatever a node does."""

import logging
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn

from flowq.bus.claims import Claims
from flowq.bus.connection import Bus, BusError, failure_text
from flowq.bus.queues import queue_key
from flowq.bus.reports import Reports
from flowq.protocol.tasks import Ending, Report
from flowq.protocol.workers import WorkerSetup
from flowq_worker.slot.heartbeats import HeartbeatSender, SlotStatus
from flowq_worker.slot.shared_state import WAITING, Held, Running, SharedState, Stage, clean_up_slot, kill_child

log = logging.getLogger(__name__)

_BEAT_SECONDS = 0.4
_GRACE_SECONDS = 5.0
"""How long a cancelled task has to stop by itself, which keeps the slot's models loaded."""

_RECONNECT_SECONDS, _STUCK_SECONDS = 4.0, 20.0
"""A slot that is idle while tasks wait in its queue first connects anew, which keeps its models, then starts afresh."""


def _alive(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    return True


class Watchdog:
    """Keeps the coordinator informed of a slot, and stops work that has to stop.

    One thread sends heartbeats and checks that the held tasks' claims stand. One kills a child that ignores its
    timeout or a cancellation, and ends the slot once it has drained. One ends the slot if the supervisor dies.
    """

    def __init__(
        self, setup: WorkerSetup, bus: Bus, celery_state: Any, before_exit: Callable[[], None] = lambda: None
    ) -> None:
        self._setup, self._celery, self._before_exit = setup, celery_state, before_exit
        self._claims, self._reports = Claims(bus), Reports(bus)
        self._bus, self._queue = bus, queue_key(bus, setup.name)
        self._stuck: tuple[int, float] | None = None
        """How many tasks it had taken when it was first seen idle with tasks in its queue, and when that was."""
        self._reconnected_at = -1
        """How many tasks it had taken when it last connected anew for that reason."""
        self._failure: type[Exception] | None = None
        """How Redis has failed since it last worked."""
        self._send_lock, self._exit_lock = threading.Lock(), threading.Lock()
        self._shared = SharedState(setup.folder)
        self._heartbeats = HeartbeatSender(setup, bus, self._shared, self._reports)
        self._consuming = False
        self._unsent: deque[Report] = deque()
        self._cancelled = ("", 0.0)
        """The running task that was cancelled, and since when it has been both."""
        self._pipe = self._shared.open_pipe()
        os.set_blocking(self._pipe, False)
        self._drain_deadline: float | None = None
        self._wakeup = threading.Event()

    def start(self) -> None:
        # Three threads, so that a Redis that hangs delays neither a kill nor the slot's end.
        for loop in (self._heartbeat_loop, self._enforce_loop, self._exit_with_supervisor):
            threading.Thread(target=self._run_or_exit, args=(loop,), daemon=True).start()

    def consuming(self) -> None:
        self._consuming = True
        self._wakeup.set()

    def drain(self) -> None:
        self._drain_deadline = self._drain_deadline or time.monotonic() + self._setup.drain_seconds
        self._shared.drain()

    def received(self, payload: bytes) -> None:
        """Celery has the next task. The child can prepare it meanwhile, if it has inputs or the slot claims ahead."""
        is_next = self._celery.active_requests or self._shared.feeds_server  # It may come between two others.
        if is_next and (self._shared.claims_ahead or b"sha256" in payload):
            with suppress(OSError):
                self._shared.write_bytes("next", payload)
                os.write(self._pipe, b".")

    def crashed(self, task: str, detail: str) -> None:
        self._end(task, "crashed", detail)

    def revoked(self, task: str) -> None:
        self._end(task, "revoked")

    def _end(self, task: str, ending: Ending, detail: str = "") -> None:
        self._unsent.append(Report(self._setup.name, task, ending=ending, detail=detail))
        self._wakeup.set()

    def _run_or_exit(self, loop: Any) -> None:
        try:
            loop()
        except BaseException:
            log.exception("The slot's watchdog failed.")
            self._exit()

    def _running(self) -> Running | None:
        running = self._shared.running
        return running if running.task and _alive(running.pid) else None

    def _state(self) -> SlotStatus:
        self._heartbeats.read_announcement(pid := self._shared.running.pid)
        if self._drain_deadline is not None:
            return "draining"
        return "ready" if self._consuming and pid and _alive(pid) else "starting"

    def _heartbeat_loop(self) -> None:
        while True:
            self._wakeup.clear()
            try:
                with self._send_lock:
                    self._exchange()
            except BusError as error:
                self._stuck = None
                if type(error) is not self._failure:
                    log.warning("Redis is failing (%s). Going on when it works.", failure_text(error))
                self._failure = type(error)
            else:
                if self._failure:
                    log.info("Redis works again.")
                self._failure = None
            if self._stuck:
                self._recover_queue(*self._stuck)
            self._wakeup.wait(_BEAT_SECONDS)

    def _exchange(self) -> None:
        # Before anything that a full server refuses.
        held = self._shared.held()
        gone = self._claims.withdrawn([each.task for each in held]) if held else set()
        for each in held:
            if each.task in gone:
                self._shared.cancel(each)
        self._send_reports()
        self._heartbeats.send(self._state())
        if held or self._heartbeats.published != "ready" or not self._bus.redis.exists(self._queue):
            self._stuck = None
        elif not self._stuck or self._stuck[0] != self._celery.all_total_count[0]:
            self._stuck = self._celery.all_total_count[0], time.monotonic()

    def _recover_queue(self, taken: int, since: float) -> None:
        if time.monotonic() - since > _STUCK_SECONDS:
            log.warning("The slot has stopped taking tasks, so it starts afresh.")
            self._exit()
        # Only once, or the messages that each new connection takes off the queue would put off the restart for ever.
        if time.monotonic() - since > _RECONNECT_SECONDS and taken != self._reconnected_at:
            log.warning("No task reaches the slot although some wait for it, so it connects to Redis anew.")
            self._reconnected_at = taken
            self._bus.primary.drop_connections()

    def _send_reports(self) -> None:
        while self._unsent:
            self._reports.send(self._unsent[0])
            self._unsent.popleft()

    def _enforce_loop(self) -> None:
        seen, revoked, child = "", "", 0
        while True:
            time.sleep(0.1 if self._heartbeats.published == "ready" and self._drain_deadline is None else 0.01)
            now, running = time.monotonic(), self._running()
            # Only once for each change, or a Redis that is away would be asked a hundred times a second.
            if (state := self._state()) != seen:
                seen = state
                self._wakeup.set()
            living = pid if (pid := self._shared.running.pid) and _alive(pid) else 0
            if living != child:
                kill_child(child)
                child = living
            held = self._shared.held()
            self._end_orphans([each for each in held if each.pid != living and not _alive(each.pid)])
            if self._drain_deadline is not None and (not held or now > self._drain_deadline):
                self._exit()
            if running is None or not (current := next((each for each in held if each.task == running.task), None)):
                continue
            if running.task in self._celery.revoked and running.task != revoked:
                self.revoked(revoked := running.task)
            # Only once that is sent: if the task's own ending came first, its items would simply run again.
            if running.task == revoked and not self._unsent:
                self._shared.cancel(current)
            is_cancelled = self._shared.is_cancelled(current.place, running.task)
            if is_cancelled and self._cancelled[0] != running.task:
                self._cancelled = running.task, now
            if running.deadline and now > running.deadline:
                self._end(running.task, "timeout")
                self._kill(running, "it ignored its timeout")
            elif self._cancelled[0] == running.task and now > self._cancelled[1] + _GRACE_SECONDS:
                self._end(running.task, "done")
                self._kill(running, "it ignored a cancellation")

    def _end_orphans(self, orphans: list[Held]) -> None:
        """Their process has died. Celery tells of the task that was running, and the others cost nothing.

        If none was running, it died behind a call, which must not go on for ever.
        """
        was_running = any(each.stage == Stage.RUNNING for each in orphans)
        for each in orphans:
            if each.stage == Stage.BEHIND and not was_running:
                self._end(each.task, "crashed", "while its results were being stored")
            elif each.stage != Stage.RUNNING:
                self._end(each.task, "done")
            self._shared.set_stage(each.place, None)
        if was_running:
            self._shared.set_times(list(self._shared.seconds()), WAITING, time.monotonic())

    def _kill(self, running: Running, reason: str) -> None:
        log.warning("Killing the task %s, since %s. The slot's models will load again.", running.task, reason)
        kill_child(running.pid)

    def _exit_with_supervisor(self) -> None:
        os.read(0, 1)
        self._exit()

    def _exit(self) -> NoReturn:
        """Hand back what the slot holds, if Redis answers quickly, and end with every process of the slot."""

        def deregister() -> None:
            self._send_lock.acquire()  # For good: no heartbeat may follow.
            with suppress(BusError):
                self._send_reports()
                self._heartbeats.deregister()

        self._exit_lock.acquire()  # A second thread that comes here must not exit before the first has deregistered.
        thread = threading.Thread(target=deregister, daemon=True)
        thread.start()
        thread.join(0.5)
        self._before_exit()
        clean_up_slot(self._setup.folder)
        os.killpg(0, signal.SIGKILL)
        os._exit(1)
