"""An invocation's frames on their way out: numbered in order, and released only as its source's window allows."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from flowq.kernel.messages import Close
from flowq.protocol.values import Frame, Trail

if TYPE_CHECKING:
    from flowq.kernel.buffered import BufferedActor, Invocation

_FETCH = 256


class FrameStream(ABC):
    def __init__(self, actor: "BufferedActor", trail: Trail) -> None:
        self.actor, self.trail = actor, trail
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

    def __init__(self, actor: "BufferedActor", trail: Trail, inputs: dict[str, Any]) -> None:
        super().__init__(actor, trail)
        self.inputs = inputs

    def produce(self, room: int) -> bool:
        for _ in range(room):
            try:
                frame = next(self.frames, None)
            except Exception as error:
                self.actor.record(self.trail, self.inputs, error)
                self.actor.conclude(self, failed=True)
                return False
            if frame is None:
                self.actor.conclude(self, failed=False)
                return False
            self._release(frame)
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

    def __init__(self, actor: "BufferedActor", trail: Trail, invocation: "Invocation") -> None:
        super().__init__(actor, trail)
        self._invocation = invocation
        self._kept: dict[int, Frame] = {}
        self._committed = 0
        self._failed: bool | None = None
        self._asked: range | None = None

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
        if frame is not None and position < self._committed and (asked or state.kept_frames < state.options.window):
            self._kept[position] = frame
            state.kept_frames += 1
        self._offer()

    def supply(self, positions: range, frames: list[Frame]) -> None:
        for position, frame in zip(positions, frames, strict=True):
            self.add(position, frame, asked=True)
        if positions == self._asked:
            self._asked = None
            self.actor.state.awaited -= 1
            self._offer()

    def end(self, frames: int, failed: bool) -> None:
        self._committed, self._failed = frames, failed
        self._offer()

    def produce(self, room: int) -> bool:
        state = self.actor.state
        while room and self.released in self._kept:
            state.kept_frames -= 1
            room -= 1
            self._release(self._kept.pop(self.released))
        if self.released == self._committed and self._failed is not None:
            self.actor.conclude(self, self._failed)
            return False
        if self.released in self._kept:
            return True
        if self.released < self._committed and self._asked is None:
            self._asked = range(self.released, min(self.released + _FETCH, self._committed))
            state.awaited += 1
            state.outbox.wanted.append((self._invocation, self._asked))
        self._idle = True
        return False


class ChunkSequence:
    """Under a chunk driver, one key's invocations take turns, so that numbering runs on in chunk order."""

    def __init__(self, actor: "BufferedActor", key: Trail) -> None:
        self._actor, self._key = actor, key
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
            del self._actor.sequences[self._key]
            self._actor.close_series(self._key, self._counts, self._failed)
