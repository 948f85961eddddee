"""An invocation's frames on their way out: numbered in order, and released only as its source's window allows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

from flowq.kernel.actor import Actor
from flowq.kernel.messages import Close
from flowq.kernel.outbox import FramesWanted
from flowq.kernel.windows import size_of
from flowq.protocol.values import Frame, Trail

_MOST_FETCHED = 256

Conclude: TypeAlias = Callable[["FrameStream", bool], None]
"""Called once all of a stream's frames are released, with whether its invocation failed."""


class FrameStream(ABC):
    """The frames of one invocation that makes items or chunks. It is a producer on its node's window."""

    def __init__(self, actor: Actor, trail: Trail, conclude: Conclude) -> None:
        self.actor, self.trail, self._conclude = actor, trail, conclude
        self.released = 0
        self.counts: dict[str, int] = {}
        self.singles: Frame = {}
        """Held until the end, since an invocation that fails gives none."""
        self.sized = False
        self._key = trail[: len(actor.step.shape.scope)]
        self._idle = False
        """It has begun, has not concluded, and is not waiting for room."""

    def start(self, counts: dict[str, int]) -> None:
        self.counts, self._idle = counts, True
        self._offer()

    def _offer(self) -> None:
        if self._idle:
            self._idle = False
            self.actor.state.producers.offer(self.actor.window, self.trail, self)

    @abstractmethod
    def produce(self, room: int) -> bool: ...

    def _release(self, frame: Frame) -> None:
        self.released += 1
        descriptor = self.actor.step.descriptor
        for series, handles in descriptor.series.items():
            if not frame.keys().isdisjoint(handles):
                self._send(series, (*self._key, self.counts[series]), frame)
                self.counts[series] += 1
        for handle in descriptor.singles:
            if handle in frame:
                self.singles[handle] = frame[handle]

    def _send(self, series: str, trail: Trail, frame: Frame) -> None:
        self.actor.send_item(series, trail, frame)


class LocalFrames(FrameStream):
    """A generator in the coordinator, which runs only as far as there is room."""

    frames: Iterator[Frame]

    def __init__(self, actor: Actor, trail: Trail, conclude: Conclude, inputs: dict[str, Any]) -> None:
        super().__init__(actor, trail, conclude)
        self.inputs = inputs

    def produce(self, room: int) -> bool:
        state = self.actor.state
        for _ in range(room):
            state.enter(self.actor.step)
            try:
                frame = next(self.frames, None)
            except Exception as error:
                self.actor.record(self.trail, self.inputs, error)
                self._conclude(self, True)
                return False
            if frame is None:
                self._conclude(self, False)
                return False
            self._release(frame)
            if state.expired():
                break
        return True

    def _send(self, series: str, trail: Trail, frame: Frame) -> None:
        """A built-in source fails one item by yielding an exception in place of a value."""
        actor = self.actor
        for value in frame.values():
            if isinstance(value, Exception):
                actor.record(
                    trail, {name: v for name, v in frame.items() if not isinstance(v, Exception)}, value, series
                )
                for handle in actor.step.descriptor.series[series]:
                    actor.outlets[handle].send(actor.failure_kind, trail)
                return
        actor.send_item(series, trail, frame)


class CommittedFrames(FrameStream):
    """A generator elsewhere, which never pauses. Frames beyond the window are forgotten, and asked for again."""

    def __init__(self, actor: Actor, trail: Trail, conclude: Conclude) -> None:
        super().__init__(actor, trail, conclude)
        self._kept: dict[int, tuple[Frame, int]] = {}
        """By position, with their sizes."""
        self._committed = self._largest = 0
        self._failed: bool | None = None
        self._asked: range | None = None
        self._reserved = 0
        """The keys of its node's window that are set aside for the frames that it has asked for."""

    def start(self, counts: dict[str, int]) -> None:
        self.counts, self._idle = counts, True
        if self._committed or self._failed is not None:
            self._offer()

    def add(self, position: int, frame: Frame | None, asked: bool = False) -> None:
        state = self.actor.state
        if position < self.released or position in self._kept:
            return
        if self._failed is None:
            self._committed = max(self._committed, position + 1)
        has_room = state.kept_frames < state.options.window and state.kept_bytes < state.byte_limit // 4
        if frame is not None and position < self._committed and (asked or has_room):
            self._kept[position] = frame, (size := size_of(frame))
            self._largest = max(self._largest, size)
            self.actor.window.largest_frame = max(self.actor.window.largest_frame, size)
            state.kept_frames += 1
            state.kept_bytes += size
        self._offer()

    def supply(self, start: int, frames: list[Frame]) -> None:
        for position, frame in enumerate(frames, start):
            self.add(position, frame, asked=True)
        if self._asked == range(start, start + len(frames)):
            self._stop_asking()
            self._offer()

    def _ask(self) -> None:
        """Its frames take their room at once. Otherwise one free key would have every stream of the node ask."""
        state, window = self.actor.state, self.actor.window
        most_bytes = state.byte_limit // 8
        fitting = most_bytes // self._largest if self._largest else 4
        self._asked = range(self.released, min(self.released + min(fitting or 1, _MOST_FETCHED), self._committed))
        expected_bytes = len(self._asked) * window.largest_frame or most_bytes
        self._reserved = max(len(self._asked), window.limit * expected_bytes // window.byte_limit)
        window.load += self._reserved
        state.awaited += 1
        state.outbox.wanted.append(FramesWanted(self.actor.step.id, self.trail, self.released, self._asked.stop))

    def _stop_asking(self) -> None:
        if self._asked is not None:
            self._asked = None
            self.actor.window.load -= self._reserved
            self.actor.state.awaited -= 1

    def end(self, frames: int, failed: bool) -> None:
        self._committed, self._failed = frames, failed
        self._offer()

    def produce(self, room: int) -> bool:
        state = self.actor.state
        while room and self.released in self._kept:
            frame, size = self._kept.pop(self.released)
            state.kept_frames -= 1
            state.kept_bytes -= size
            room -= 1
            self._release(frame)
        if self.released == self._committed and self._failed is not None:
            # Frames that it asked for may have come by themselves, and then the answer will find it gone.
            self._stop_asking()
            self._conclude(self, self._failed)
            return False
        if self.released in self._kept:
            return True
        if self.released < self._committed and self._asked is None:
            self._ask()
        self._idle = True
        return False


class ChunkSequence:
    """Under a chunk driver, one key's invocations take turns, so that numbering runs on in chunk order."""

    def __init__(self, actor: Actor, key: Trail, registry: "dict[Trail, ChunkSequence]") -> None:
        """It is listed in `registry` until every chunk has had its turn."""
        self._actor, self._key, self._registry = actor, key, registry
        registry[key] = self
        self._counts = dict.fromkeys(actor.step.descriptor.series, 0)
        self._waiting: dict[int, FrameStream | None] = {}
        self._turn = 0
        self._chunks: int | None = None
        self._busy = self._failed = False

    def join(self, chunk: int, stream: FrameStream | None, failed: bool = False) -> None:
        self._waiting[chunk] = stream
        self._failed |= failed
        self._advance()

    def leave(self, failed: bool) -> None:
        self._busy = False
        self._failed |= failed
        self._advance()

    def close(self, close: Close) -> None:
        self._chunks = close.children
        self._failed |= close.failed
        self._advance()

    def _advance(self) -> None:
        while not self._busy and self._turn in self._waiting:
            if (stream := self._waiting.pop(self._turn)) is not None:
                self._busy = True
                stream.start(self._counts)
            self._turn += 1
        if not self._busy and self._turn == self._chunks:
            del self._registry[self._key]
            self._actor.close_series(self._key, self._counts, self._failed)
