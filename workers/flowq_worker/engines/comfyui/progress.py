"""ComfyUI's WebSocket. It only shows progress and saves waits: the queue and the history say what happened."""

import json
import math
import time
from contextlib import ExitStack, suppress
from typing import NamedTuple

import httpx
from websockets.exceptions import WebSocketException
from websockets.sync.client import ClientConnection, connect

_RETRY_SECONDS, _ANSWER_SECONDS = 30.0, 10.0
_ENDINGS = ("execution_success", "execution_error", "execution_interrupted")
_PREVIEW, _PREVIEW_WITH_METADATA = 1, 4


class Notice(NamedTuple):
    """A sign of life from the prompt that is running."""

    prompt_id: str
    ended: bool = False
    progress: tuple[float, float] | None = None
    preview: bytes = b""


class ProgressSocket:
    """Without it, as behind a proxy that passes none, the work goes on by polling."""

    def __init__(self, url: httpx.URL, client_id: str) -> None:
        scheme, path = url.scheme.replace("http", "ws"), f"{url.path.rstrip('/')}/ws"
        self._address = str(url.copy_with(scheme=scheme, path=path, params={"clientId": client_id}))
        self._stack = ExitStack()
        self._socket: ClientConnection | None = None
        self._tried_at, self._due_at = -math.inf, math.inf
        self._running = ""
        """A preview names no prompt, but comes after a message that does."""

    @property
    def is_open(self) -> bool:
        return self._socket is not None

    def open(self) -> None:
        if self._socket or time.monotonic() < self._tried_at + _RETRY_SECONDS:
            return
        self._tried_at, self._running = time.monotonic(), ""
        with suppress(OSError, WebSocketException):
            # No pings, because a server that is loading a checkpoint answers them too late.
            opening = connect(
                self._address,
                proxy=None,
                max_size=None,
                max_queue=None,
                ping_interval=None,
                open_timeout=5,
                close_timeout=0.2,
            )
            self._socket = self._stack.enter_context(opening)

    def close(self) -> None:
        """The next `open` tries at once."""
        self._socket, self._tried_at, self._due_at = None, -math.inf, math.inf
        self._stack.close()

    def expect_message(self) -> None:
        """The server announces each prompt that it queues. A socket that stays silent after that is replaced.

        A proxy can drop a connection unnoticed. And when ComfyUI notices late that a client's earlier socket has
        closed, it forgets the present one.
        """
        self._due_at = min(self._due_at, time.monotonic() + _ANSWER_SECONDS)

    def receive(self, seconds: float) -> Notice | None:
        """None if there was none in that time."""
        until = time.monotonic() + seconds
        while self._socket:
            try:
                message = self._socket.recv(max(until - time.monotonic(), 0))
            except TimeoutError:
                if time.monotonic() > self._due_at:
                    self.close()
                    self.open()
                return None
            except (OSError, WebSocketException):
                self.close()
                return None
            self._due_at = math.inf
            # Custom nodes send messages of their own, in any shape.
            with suppress(ValueError, LookupError, TypeError):
                return self._read(message)
        time.sleep(seconds)
        return None

    def _read(self, message: str | bytes) -> Notice:
        if isinstance(message, bytes):
            start = {_PREVIEW: 8, _PREVIEW_WITH_METADATA: 8 + int.from_bytes(message[4:8])}[int.from_bytes(message[:4])]
            return Notice(self._running, preview=message[start:])
        event = json.loads(message)
        kind, data = event["type"], event["data"]
        self._running = str(data["prompt_id"])
        if kind == "progress":
            return Notice(self._running, progress=(float(data["value"]), float(data["max"])))
        return Notice(self._running, kind in _ENDINGS or (kind == "executing" and data["node"] is None))
