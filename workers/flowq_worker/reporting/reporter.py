"""Sends tasks' signals in groups, from a thread, so that no call waits for Redis."""

import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from flowq.bus.connection import BusError
from flowq.bus.reports import Reports
from flowq.protocol.signals import NoticeSignal, Signal
from flowq.protocol.tasks import SPILL_BYTES, Report, encode
from flowq.sdk.interfaces import Blobs
from flowq_worker.running.held_task import HeldTask
from flowq_worker.slot.shared_state import SharedState

_INTERVAL = 0.025
_REPORT_SIGNALS = 1024
_REPORT_BYTES = 4 << 20
_MOST_UNSENT = 8
"""Reports."""


class Reporter:
    """Keeps what tasks have to tell the coordinator, in order, until Redis has taken it."""

    def __init__(self, reports: Reports, blobs: Blobs, shared: SharedState) -> None:
        self._reports, self._blobs, self._shared = reports, blobs, shared
        self._lock = threading.Lock()
        self._sending = threading.Lock()
        self._open: dict[HeldTask, int] = {}
        """The tasks that may have more to say, with the bytes of the signals that each has collected."""
        self._unsent: deque[tuple[HeldTask, Report, int]] = deque()
        self._active, self._urgent = threading.Event(), threading.Event()
        self.on_tick: Callable[[], None] = lambda: None
        """Called from the thread while any task is open."""
        threading.Thread(target=self._send_in_background, daemon=True).start()

    def add(self, held: HeldTask, *signals: Signal, size: int = 0) -> None:
        """Signals that are added together travel in one report, and so are committed together."""
        with self._lock:
            if held in self._open and (type(signals[0]) is not NoticeSignal or len(held.signals) < _REPORT_SIGNALS):
                held.signals += signals
                self._open[held] += size
                if self._open[held] >= _REPORT_BYTES or (size and len(held.signals) >= _REPORT_SIGNALS):
                    self._seal(held)

    def begin(self, held: HeldTask) -> None:
        with self._lock:
            self._open[held] = 0
        self._active.set()

    def _seal(self, held: HeldTask, **fields: Any) -> None:
        self._unsent.append((held, held.heading._replace(signals=held.signals, **fields), self._open[held]))
        held.signals, self._open[held] = [], 0

    def announce(self, held: HeldTask, **fields: Any) -> None:
        """Send a report with these fields at once. After one with an `ending`, the task is let go."""
        with self._lock:
            self._seal(held, **fields)
            is_small = "ending" in fields and len(self._unsent) == 1 and self._unsent[0][2] < SPILL_BYTES // 2
            if "ending" in fields:
                del self._open[held]
        # With Redis near, sending is quicker than waking the thread, which matters to a chain of brief tasks. After a
        # longer task it matters more that the next can begin without waiting for Redis to answer.
        is_brief = fields.get("slot_seconds", 0) < _INTERVAL
        if is_small and is_brief and not self._shared.round_trip and self._sending.acquire(blocking=False):
            with suppress(BusError):
                self._flush()
        if self._unsent:
            self._active.set()
            self._urgent.set()

    @property
    def is_full(self) -> bool:
        """Whoever makes results should wait, which also slows a generator down to what Redis takes."""
        return len(self._unsent) >= _MOST_UNSENT

    @property
    def is_empty(self) -> bool:
        return not (self._open or self._unsent)

    def _flush(self) -> None:
        """The caller has acquired `_sending`. Small reports share a round trip."""
        try:
            while self._unsent:
                messages: list[bytes] = []
                size = 0
                for _, report, weight in list(self._unsent):
                    if messages and size + weight > SPILL_BYTES:
                        break
                    messages.append(self._message(report))
                    size += len(messages[-1])
                self._reports.send_encoded(messages)
                for _ in messages:
                    held, report, _ = self._unsent.popleft()
                    if report.ending:
                        held.release()
        finally:
            self._sending.release()

    def _message(self, report: Report) -> bytes:
        if len(message := encode(report)) > SPILL_BYTES:
            # If the store fails, Redis may yet take it whole.
            with suppress(OSError):
                return encode(report._replace(signals=[], spilled=self._blobs.put(message)))
        return message

    def _send_in_background(self) -> None:
        while self._active.wait():
            self._urgent.wait(_INTERVAL)
            self._urgent.clear()
            self.on_tick()
            with self._lock:
                for held in self._open if not self._unsent else ():
                    if held.signals:
                        self._seal(held)
                if self.is_empty:
                    self._active.clear()
            self._sending.acquire()
            try:
                self._flush()
            except BusError:
                time.sleep(0.2)
