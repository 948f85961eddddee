"""Tells the coordinator when a node does nothing but wait on a channel, since its slot may be needed to end that."""

import threading
import time
from collections.abc import Callable

from flowq.sdk.interfaces import ChannelLog

_BLOCKED_SECONDS = 1.5
_ASYNC_SECONDS = 30.0
"""An async node may be listening while it awaits other things, so it gets longer, and must be using no CPU."""
_IDLE_CPU = 0.1
_REPEAT_SECONDS = 0.5


class WatchedChannels:
    """A `ChannelLog` that calls `on_wait` with the channel's name, again and again, through a long silence."""

    def __init__(self, channels: ChannelLog, on_wait: Callable[[str], None]) -> None:
        self._channels, self._on_wait, self._nodes_thread = channels, on_wait, threading.get_ident()
        self._silent_since = self._cpu_then = self._read_at = self._told_at = 0.0

    def append(self, job: str, channel: str, message: bytes) -> None:
        self._channels.append(job, channel, message)
        self._read_at = 0.0

    def read(self, job: str, channel: str, after: int, wait: float) -> list[tuple[int, bytes]]:
        if (now := time.monotonic()) - self._read_at > wait:
            self._silent_since, self._cpu_then = now, time.process_time()
        messages = self._channels.read(job, channel, after, wait)
        now = time.monotonic()
        self._read_at = 0.0 if messages else now
        if not messages and now - self._told_at > _REPEAT_SECONDS and self._is_blocked(now - self._silent_since):
            self._told_at = now
            self._on_wait(channel)
        return messages

    def _is_blocked(self, silence: float) -> bool:
        if threading.get_ident() == self._nodes_thread:
            return silence > _BLOCKED_SECONDS
        return silence > _ASYNC_SECONDS and time.process_time() - self._cpu_then < _IDLE_CPU * silence
