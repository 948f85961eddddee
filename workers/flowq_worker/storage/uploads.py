"""The stage behind the call: encodes, hashes and stores a call's images while the next call runs."""

import logging
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass

from flowq.protocol.errors import Cancelled, StorageUnavailable
from flowq.protocol.logs import redacted
from flowq.protocol.values import Trail
from flowq.sdk.conversion import PendingReference
from flowq.sdk.interfaces import Blobs
from flowq_worker.running.held_task import HeldTask
from flowq_worker.slot.shared_state import SharedState

log = logging.getLogger(__name__)

_MOST_BYTES = 64 << 20
"""The most that results may take while they wait to be stored, not counting the last call's."""
_MOST_TASKS = 8
_GIVE_UP_SECONDS = 600.0
"""A host that alone cannot reach the store must not keep its images from the others for ever."""
_UPLOADS, _ENCODERS = 8, 2
_HEAD_START, _LARGE_BYTES = 0.02, 1 << 20
"""A large picture waits this long, so that the slot has the interpreter to itself while it begins its next call."""


def _lower_priority() -> None:
    """Where cores are few, the thread that feeds the card must not queue behind an encoder."""
    if sys.platform == "linux":  # Elsewhere, a priority is the whole process's.
        with suppress(OSError):
            os.nice(10)


def _memory_of(value: object) -> int:
    """Roughly, in bytes."""
    if isinstance(value, PendingReference):
        return value.memory
    if isinstance(value, dict | list):
        return 256 + sum(map(_memory_of, value.values() if isinstance(value, dict) else value))
    return 32 + (len(value) if isinstance(value, str | bytes) else 0)


@dataclass(slots=True, eq=False)
class _Step:
    """Something to do for a task once these images are stored, and all its earlier steps are done."""

    action: Callable[[BaseException | None], None]
    trail: Trail
    unstored: int
    bytes: int
    error: BaseException | None = None


class Uploader:
    """Stores images on threads, and then does what was waiting for them, in each task's order.

    A store that fails is tried again with the same bytes, so no image is drawn twice for that. What waits here is
    bounded: once `is_full`, the slot begins no further call.
    """

    def __init__(self, blobs: Blobs, shared: SharedState) -> None:
        self._blobs, self._shared = blobs, shared
        self._threads = ThreadPoolExecutor(_UPLOADS, "upload", _lower_priority)
        self._encoders = threading.Semaphore(_ENCODERS)
        self._lock = threading.Lock()
        self._steps: dict[HeldTask, deque[_Step]] = {}
        self._bytes = self._last_call_bytes = self._failing = 0

    def begin_call(self) -> None:
        self._last_call_bytes = 0

    def after(
        self,
        held: HeldTask,
        references: list[PendingReference],
        action: Callable[[BaseException | None], None],
        trail: Trail = (),
        value: object = None,
    ) -> None:
        """`action` gets the first error in storing these, if any. With nothing to wait for, it is called at once.

        `value` is the result that they are part of, which is kept meanwhile.
        """
        if not references and held not in self._steps:
            action(None)
            return
        step = _Step(action, trail, len(references), _memory_of(value))
        with self._lock:
            self._steps.setdefault(held, deque()).append(step)
            self._bytes += step.bytes
            self._last_call_bytes += step.bytes
            self._do_due_steps(held)
        for reference in references:
            self._threads.submit(self._store, held, step, reference)

    def has_work_for(self, held: HeldTask) -> bool:
        return held in self._steps

    @property
    def is_full(self) -> bool:
        """The last call's images are left out, or a large batch would have to be stored before the next began."""
        return self._bytes - self._last_call_bytes > _MOST_BYTES or len(self._steps) > _MOST_TASKS

    def _store(self, held: HeldTask, step: _Step, reference: PendingReference) -> None:
        try:
            if held.is_cancelled():
                raise Cancelled
            if reference.memory > _LARGE_BYTES:
                time.sleep(_HEAD_START)
            with self._encoders:
                reference.encode()
            self._upload(held, step, reference)
        except BaseException as error:
            step.error = step.error or error
        with self._lock:
            step.unstored -= 1
            self._do_due_steps(held)

    def _upload(self, held: HeldTask, step: _Step, reference: PendingReference) -> None:
        give_up_at, pause, failing = time.monotonic() + _GIVE_UP_SECONDS, 0.1, False
        try:
            while True:
                try:
                    return reference.store(self._blobs)
                except StorageUnavailable as error:
                    if time.monotonic() > give_up_at:
                        raise
                    if not failing:
                        failing = True
                        about = {"job": held.task.job, "node": held.task.node, "key": list(step.trail)}
                        text = redacted(str(error))
                        log.warning("%s. The picture is kept, and tried again.", text.rstrip("."), extra=about)
                        self._note_trouble(1, text)
                time.sleep(pause)
                pause = min(2 * pause, 2)
                if held.is_cancelled():
                    raise Cancelled
        finally:
            if failing:
                self._note_trouble(-1)

    def _note_trouble(self, change: int, error: str = "") -> None:
        """The heartbeat carries it, so that the job can say what it is waiting for."""
        with self._lock:
            self._failing += change
            if self._failing == (change > 0):
                try:
                    self._shared.write("trouble", error)
                except OSError as fault:
                    log.warning("The slot's own folder cannot be written: %s", fault)

    def _do_due_steps(self, held: HeldTask) -> None:
        steps = self._steps[held]
        while steps and not steps[0].unstored:
            step = steps.popleft()
            self._bytes -= step.bytes
            step.action(step.error)
        # Only now, since the nodes' thread takes a task without steps to have had all its actions.
        if not steps:
            del self._steps[held]
