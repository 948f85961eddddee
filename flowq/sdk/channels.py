"""Named channels, on which a job's running nodes coordinate across hosts. Nothing on them is stored or replayed."""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Generator
from typing import Any, Self

from flowq.protocol.errors import Cancelled, PermanentError
from flowq.protocol.values import pack, unpack
from flowq.sdk.conversion import from_plain, to_plain
from flowq.sdk.interfaces import Runtime
from flowq.sdk.schemas import converter_for

CLOSED = b""
_POLL_SECONDS = 0.25


class _Done(Awaitable[None]):
    """Lets an async node await a call that has already finished."""

    def __await__(self) -> Generator[None, None, None]:
        yield from ()


class Subscription:
    """A channel's messages from the first, for `for` or `async for`. It ends when the channel is closed."""

    def __init__(self, runtime: Runtime, job: str, channel: str, type: Any, timeout: float | None) -> None:
        self._runtime, self._job, self._channel, self._timeout = runtime, job, channel, timeout
        self._convert = converter_for(type)
        self._position = 0
        self._unread: deque[bytes] = deque()

    def _fetch(self, since: float) -> None:
        if self._runtime.cancelled():
            raise Cancelled
        if self._timeout is not None and time.monotonic() - since > self._timeout:
            raise TimeoutError(f'No message on the channel "{self._channel}" for {self._timeout:g} s.')
        for number, message in self._runtime.channels.read(self._job, self._channel, self._position, _POLL_SECONDS):
            if number != self._position + 1:
                raise PermanentError(f'This subscriber fell too far behind on the channel "{self._channel}".')
            self._position = number
            self._unread.append(message)

    def _take(self, end: type[Exception]) -> Any:
        if self._unread[0] == CLOSED:
            raise end
        value = from_plain(unpack(self._unread.popleft()), self._runtime.blobs)
        return self._convert(value) if self._convert else value

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Any:
        since = time.monotonic()
        while not self._unread:
            self._fetch(since)
        return self._take(StopIteration)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Any:
        since = time.monotonic()
        while not self._unread:
            await asyncio.to_thread(self._fetch, since)
        return self._take(StopAsyncIteration)


class Channels:
    """A job's named channels, on which its running nodes send each other messages across hosts.

    Every subscriber gets every message. `publish` and `close` work with or without `await`.
    """

    def __init__(self, runtime: Runtime, job: str) -> None:
        self._runtime, self._job = runtime, job

    def publish(self, channel: str, message: Any) -> _Done:
        """Send a message, which may be any value that can travel between nodes."""
        self._runtime.channels.append(self._job, channel, pack(to_plain(message, self._runtime.blobs)))
        return _Done()

    def close(self, channel: str) -> _Done:
        """End the channel's subscriptions, once they have read the earlier messages."""
        self._runtime.channels.append(self._job, channel, CLOSED)
        return _Done()

    def subscribe(self, channel: str, *, type: Any = Any, timeout: float | None = None) -> Subscription:
        """Read the channel from its first message. Each message is converted to `type`.

        A silence of more than `timeout` seconds raises `TimeoutError`.
        """
        return Subscription(self._runtime, self._job, channel, type, timeout)
