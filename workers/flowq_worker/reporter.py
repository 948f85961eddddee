"""Sends a task's signals in groups. A thread sends them while the next item runs, so none waits for a slow one."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from flowq.bus.connection import BusError
from flowq.bus.reports import Reports
from flowq.protocol.tasks import NoticeSignal, Report, Signal, Task

_INTERVAL = 0.025
_MAX_SIGNALS = 1024
_MAX_BYTES = 4 << 20


class Reporter:
    """Buffers what a task has to tell the coordinator, and sends it as reports on the Redis stream."""

    def __init__(self, slot: str, reports: Reports) -> None:
        self._slot, self._reports = slot, reports
        self._heading = Report(slot, "")
        self._signals: list[Signal] = []
        self._bytes = 0
        self._lock = threading.Lock()
        self._active = threading.Event()
        self._on_tick: Callable[[], None] = lambda: None
        threading.Thread(target=self._send_in_background, daemon=True).start()

    def begin(self, task: Task, on_tick: Callable[[], None]) -> None:
        """`on_tick` is called from the thread while the task runs."""
        with self._lock:
            self._heading, self._on_tick = Report(self._slot, task.id, task.job, task.node), on_tick
            self._signals.clear()
        self._active.set()

    def add(self, *signals: Signal, size: int = 0) -> None:
        """Signals that are added together travel in one report, and so are committed together."""
        if type(signals[0]) is not NoticeSignal or len(self._signals) < _MAX_SIGNALS:
            self._signals += signals
            self._bytes += size

    def flush_if_full(self) -> None:
        """Send now if much has piled up, which also slows a generator down to what Redis takes."""
        if len(self._signals) >= _MAX_SIGNALS or self._bytes >= _MAX_BYTES:
            self._send_retrying()

    def end(self, **ending: Any) -> None:
        self._active.clear()
        self._send_retrying(ending="done", **ending)

    def _send_retrying(self, **ending: Any) -> None:
        """Finished work is kept until Redis takes it."""
        while True:
            try:
                with self._lock:
                    return self._send(**ending)
            except BusError:
                time.sleep(0.2)

    def _send(self, **ending: Any) -> None:
        if (signals := self._signals[:]) or ending:
            self._reports.send(self._heading._replace(signals=signals, **ending))
            del self._signals[: len(signals)]
            self._bytes = 0

    def _send_in_background(self) -> None:
        while self._active.wait():
            time.sleep(_INTERVAL)
            with self._lock, suppress(BusError):
                if self._active.is_set():
                    self._on_tick()
                    self._send()
