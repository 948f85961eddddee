"""Celery's monitoring events, which Flower shows."""

import functools
import logging
import math
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from queue import Full, Queue
from typing import Any

from celery.events.dispatcher import EventDispatcher
from celery.events.event import group_from

log = logging.getLogger(__name__)

_TASKS = "task"
_FLUSH_SECONDS = 0.2
_MOST_UNSENT = 1000

_unsent: Queue[Callable[[], object]] = Queue(_MOST_UNSENT)
_counting = threading.Lock()


class BackgroundDispatcher(EventDispatcher):
    """Sends from a thread, and gathers the events of tasks that follow each other closely into one message.

    Celery sends from the loop that hands tasks to the child, a round trip at a time. A task has three events, which
    sent singly cost more CPU than all the rest of a short task. No setting changes either, so this class is given to
    the app as its `dispatcher_cls`.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        buffering = {"buffer_group": [_TASKS], "buffer_limit": sys.maxsize, "on_send_buffered": None}
        super().__init__(*arguments, **options | buffering)
        self._gathered, self._flushed_at = 0, -math.inf
        _start_thread()

    def send(self, type: str, *arguments: Any, **fields: Any) -> None:
        group = group_from(type)
        if self.groups and group not in self.groups:
            return  # Celery would drop it too, but only after the thread had been woken between two tasks.
        with suppress(Full):
            if group != _TASKS:
                _unsent.put_nowait(functools.partial(super().send, type, *arguments, **fields))
            elif self._gathered < _MOST_UNSENT:
                super().send(type, *arguments, **fields)
                with _counting:
                    if not self._gathered:
                        _unsent.put_nowait(self._flush_in_turn)
                    self._gathered += 1

    def _flush_in_turn(self) -> None:
        time.sleep(max(self._flushed_at + _FLUSH_SECONDS - time.monotonic(), 0))
        with _counting:
            self._gathered, self._flushed_at = 0, time.monotonic()
        self.flush(errors=False)


@functools.cache
def _start_thread() -> None:
    def send_all() -> None:
        while True:
            try:
                _unsent.get()()
            except Exception:
                log.debug("A monitoring event was lost.", exc_info=True)

    threading.Thread(target=send_all, daemon=True).start()
