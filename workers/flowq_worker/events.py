"""Celery's monitoring events, which Flower shows."""

import functools
import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import Full, Queue
from typing import Any

from celery.events.dispatcher import EventDispatcher
from celery.events.event import group_from

log = logging.getLogger(__name__)

_unsent: Queue[Callable[[], object]] = Queue(1000)


class BackgroundDispatcher(EventDispatcher):
    """Sends from a thread. Celery sends from the loop that hands tasks to the child, a round trip at a time."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options | {"buffer_group": None, "on_send_buffered": None})
        _start_thread()

    def send(self, type: str, *arguments: Any, **fields: Any) -> None:
        if not self.groups or group_from(type) in self.groups:
            with suppress(Full):
                _unsent.put_nowait(functools.partial(super().send, type, *arguments, **fields))


@functools.cache
def _start_thread() -> None:
    def send_all() -> None:
        while True:
            try:
                _unsent.get()()
            except Exception:
                log.debug("A monitoring event was lost.", exc_info=True)

    threading.Thread(target=send_all, daemon=True).start()
