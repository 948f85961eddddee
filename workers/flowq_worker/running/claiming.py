"""Claims tasks, and fetches the next task's inputs while the one before it runs."""

import logging
import os
import threading
import time
from collections import deque

from flowq.bus.claims import Claims
from flowq.bus.connection import BusError
from flowq.protocol.tasks import NEVER_BEGUN, Task, decode_task
from flowq_worker.reporting.reporter import Reporter
from flowq_worker.running.held_task import HeldTask
from flowq_worker.slot.shared_state import SharedState, Stage
from flowq_worker.storage.inputs import InputBlobs

log = logging.getLogger(__name__)

_HOLD_SECONDS = 1.0
"""With twice the slot's lead, how long a claimed task may wait for a late one before it is given back."""


class TaskClaimer:
    """Takes each task's claim, where it pays before the task's turn.

    Celery hands the child a task only when the last has returned, so the main process shows it the next one in a file.

    A claimed task cannot be taken back by the coordinator. So a slot claims ahead only where the round trip to Redis
    is worth hiding or it has a server to keep busy, and gives the task back by itself if the one before runs late.
    """

    def __init__(self, slot: str, claims: Claims, shared: SharedState, inputs: InputBlobs, reporter: Reporter) -> None:
        self._slot, self._claims, self._shared, self._inputs, self._reporter = slot, claims, shared, inputs, reporter
        self._lock = threading.Condition()
        self._seen: deque[str] = deque(maxlen=8)
        """The tasks whose claim has been tried."""
        self._ahead: HeldTask | None = None
        self.closed = False
        """The process is about to be replaced."""
        threading.Thread(target=self._look_ahead, args=(shared.open_pipe(),), daemon=True).start()

    @property
    def ahead(self) -> HeldTask | None:
        """The task that is claimed, and waits for the running one."""
        return self._ahead

    def take(self, task: Task) -> HeldTask | None:
        """The task is to run now. None if it was taken back."""
        with self._lock:
            if (held := self._ahead) and held.task.id == task.id:
                self._ahead = None
                self._lock.notify()
                held.set_stage(Stage.RUNNING)
                return held
            return self._claim(task, Stage.RUNNING)

    def _claim(self, task: Task, stage: Stage) -> HeldTask | None:
        """If Redis stays away, the coordinator sees an idle slot and sends the work again."""
        if task.id in self._seen or self._shared.draining or self.closed:
            return None
        self._seen.append(task.id)
        for _ in range(5):
            try:
                if not self._claims.claim(task.id):
                    return None
                self._reporter.begin(held := HeldTask(task, self._slot, self._shared, stage))
                return held
            except BusError:
                time.sleep(0.2)
        return None

    def _look_ahead(self, pipe: int) -> None:
        while os.read(pipe, 64):
            try:
                if payload := self._shared.read_bytes("next"):
                    self._prepare(decode_task(payload))
            except Exception:
                # The task meets the same fault when its turn comes, and is answered then.
                log.debug("The next task could not be prepared.", exc_info=True)

    def _prepare(self, task: Task) -> None:
        if task.id not in self._seen:
            self._inputs.fetch_ahead(task)
        if not self._shared.claims_ahead:
            return
        with self._lock:
            self._ahead = held = self._claim(task, Stage.AHEAD)
            until = time.monotonic() + _HOLD_SECONDS + 2 * self._shared.lead
            while held and self._ahead is held:
                if time.monotonic() > until or self._shared.draining or self.closed or held.is_cancelled():
                    self._ahead = None
                    self._reporter.announce(held, ending="done", detail=NEVER_BEGUN)
                else:
                    self._lock.wait(0.05)
