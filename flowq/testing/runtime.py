"""The SDK's `Runtime`, `Blobs` and `ChannelLog` in one process's memory."""

import hashlib
import io
import threading
from collections import defaultdict
from collections.abc import Callable
from typing import Any, BinaryIO, NoReturn, TypeVar

from flowq.protocol.errors import FlowqError
from flowq.protocol.events import NodeNotice
from flowq.sdk.context import Context, place_of
from flowq.sdk.engines.interface import Engine, LoadOptions
from flowq.sdk.interfaces import Blobs, ChannelLog, Processor

T = TypeVar("T")


class MemoryBlobs:
    def __init__(self) -> None:
        self.content: dict[str, bytes] = {}

    def put(self, data: bytes) -> str:
        sha256 = hashlib.sha256(data).hexdigest()
        self.content[sha256] = data
        return sha256

    def put_stream(self, source: BinaryIO) -> tuple[str, int]:
        data = source.read()
        return self.put(data), len(data)

    def open(self, sha256: str) -> BinaryIO:
        if sha256 not in self.content:
            raise FileNotFoundError(sha256)
        return io.BytesIO(self.content[sha256])

    def touch(self, sha256: str) -> bool:
        return sha256 in self.content


class MemoryChannels:
    def __init__(self) -> None:
        self._messages: dict[tuple[str, str], list[bytes]] = defaultdict(list)
        self._changed = threading.Condition()

    def append(self, job: str, channel: str, message: bytes) -> None:
        with self._changed:
            self._messages[job, channel].append(message)
            self._changed.notify_all()

    def read(self, job: str, channel: str, after: int, wait: float) -> list[tuple[int, bytes]]:
        with self._changed:
            messages = self._messages[job, channel]
            self._changed.wait_for(lambda: len(messages) > after, wait)
            return list(enumerate(messages[after:], after + 1))


class MemoryRuntime:
    """Keeps every model that is loaded and every event that is sent."""

    def __init__(self, device: str = "cpu") -> None:
        self.device = device
        self.blobs: Blobs = MemoryBlobs()
        self.channels: ChannelLog = MemoryChannels()
        self.models: dict[str, Any] = {}
        self.events: list[dict[str, Any]] = []
        self.checks_left: int | None = None
        """How many more times `cancelled` says no, or None if it always does."""
        self.is_cancelled = False

    def model(self, name: str, load: Callable[[], T]) -> T:
        if name not in self.models:
            self.models[name] = load()
        model: T = self.models[name]
        return model

    def engine(self, model: Any, options: LoadOptions) -> Engine:
        _needs_a_slot()

    def processor(self, kind: str, weights: str) -> Processor:
        _needs_a_slot()

    def notify(self, ctx: Context, event: NodeNotice) -> None:
        _, node, key, _ = place_of(ctx)
        self.events.append({**event, "node_id": node, "key": key})

    def cancelled(self) -> bool:
        if self.checks_left is not None:
            self.is_cancelled = self.checks_left <= 0
            self.checks_left -= 1
        return self.is_cancelled


def _needs_a_slot() -> NoReturn:
    raise FlowqError("This built-in node runs a model, which only a slot can load. Test it with flowq.run.")
