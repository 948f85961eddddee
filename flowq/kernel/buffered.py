"""Nodes that are called once for each key. Keys never wait for one another."""

from collections.abc import Iterator
from typing import Any

from flowq.graph.plan import Step
from flowq.kernel.actor import Actor
from flowq.kernel.frames import ChunkSequence, CommittedFrames, FrameStream, LocalFrames
from flowq.kernel.messages import CLOSED, FAILED, Close
from flowq.kernel.state import EvaluationState
from flowq.kernel.windows import charge
from flowq.protocol.values import Frame, Trail
from flowq.sdk.conversion import to_plain


class Invocation:
    """One call that someone outside the kernel runs. Answers may be repeated or late: the first ending counts."""

    __slots__ = ("_stream", "actor", "ended", "inputs", "trail")

    def __init__(self, actor: "BufferedActor", trail: Trail, inputs: dict[str, Any]) -> None:
        self.actor, self.trail, self.inputs = actor, trail, inputs
        self.ended = False
        self._stream = CommittedFrames(actor, trail, self) if actor.streams_frames else None
        if self._stream:
            actor.begin(self._stream)

    @property
    def step(self) -> Step:
        return self.actor.step

    def returned(self, frame: Frame) -> None:
        """A plain function's one frame is committed."""
        if self._stream:
            if not self.ended:
                self._stream.add(0, frame, asked=True)
                self.finished(1)
        elif self._end():
            self.actor.succeed(self.trail, frame)

    def yielded(self, position: int, frame: Frame | None = None) -> None:
        """A generator's frames are committed up to this one. Without `frame`, the kernel asks for it in its turn."""
        if self._stream:
            self._stream.add(position, frame)

    def supply(self, positions: range, frames: list[Frame]) -> None:
        """Answer a request in the outbox's `wanted`."""
        if self._stream:
            self._stream.supply(positions, frames)

    def finished(self, frames: int, failed: bool = False) -> None:
        """It has ended for good, with that many frames committed."""
        if not self._end():
            return
        self.actor.failed += failed
        if self._stream:
            self._stream.end(frames, failed)
        else:
            self.actor.fail(self.trail)

    def _end(self) -> bool:
        if self.ended:
            return False
        self.ended = True
        self.actor.state.awaited -= self.actor.awaits
        return True


class BufferedActor(Actor):
    def __init__(self, state: EvaluationState, step: Step) -> None:
        super().__init__(state, step)
        descriptor = step.descriptor
        self.streams_frames = descriptor.generator or bool(descriptor.series)
        # A client may never push again, so an open stream must not keep a full window from growing.
        self.awaits = descriptor.runs_on == "worker"
        self._definition = state.definitions[descriptor.type] if descriptor.runs_on == "coordinator" else None
        self._in_series = {handle for handles in descriptor.series.values() for handle in handles}
        self._numbers_on = bool(descriptor.series) and step.shape.repeats_per_key
        self.sequences: dict[Trail, ChunkSequence] = {}

    def fire(self, trail: Trail, values: list[Any]) -> None:
        super().fire(trail, values)
        for window in self.windows:
            window.load += 1
        inputs = self.inputs(values)
        if self._definition is None:
            self.state.awaited += self.awaits
            self.state.outbox.ready.append(Invocation(self, trail, inputs))
        elif self.streams_frames:
            stream = LocalFrames(self, trail, inputs)
            stream.frames = self._local_frames(stream)
            self.begin(stream)
        else:
            try:
                frame = self._as_frame(self._definition.function(**self._arguments(trail, inputs)))
            except Exception as error:
                self.record(trail, inputs, error)
                self.fail(trail)
            else:
                self.succeed(trail, frame)

    def _arguments(self, trail: Trail, inputs: dict[str, Any]) -> dict[str, Any]:
        assert self._definition
        arguments = self._definition.arguments(inputs, self.state.runtime.blobs)
        if name := self._definition.context_parameter:
            arguments[name] = self.context(trail)
        return arguments

    def _as_frame(self, given: object) -> Frame:
        assert self._definition
        frame: Any = self._definition.frame(given)
        if self._definition.plain:
            return frame  # type: ignore[no-any-return]
        blobs = self.state.runtime.blobs
        return {
            name: value if isinstance(value, Exception) else to_plain(value, blobs) for name, value in frame.items()
        }

    def _local_frames(self, stream: LocalFrames) -> Iterator[Frame]:
        assert self._definition
        arguments = self._arguments(stream.trail, stream.inputs)
        if self._definition.size and not self._numbers_on:
            stream.sized, size = True, self._definition.size(arguments)
            for series in self.step.descriptor.series:
                self.note_size(series, size)
        given = self._definition.function(**arguments)
        for each in given if self._definition.generator else [given]:
            yield self._as_frame(each)

    def succeed(self, trail: Trail, frame: Frame) -> None:
        self.done += 1
        self.running -= 1
        for window in self.windows:
            window.load -= 1
        self.send_singles(trail, frame)

    def fail(self, trail: Trail) -> None:
        self.running -= 1
        charge(self.windows, -1)
        self.send_singles(trail, {}, self.failure_kind)

    def begin(self, stream: FrameStream) -> None:
        if self._numbers_on:
            self._sequence(stream.trail[:-1]).join(stream.trail[-1], stream)
        else:
            stream.start(dict.fromkeys(self.step.descriptor.series, 0))

    def conclude(self, stream: FrameStream, failed: bool) -> None:
        """All of a stream's frames are released."""
        trail, unsound = stream.trail, failed and self.failure_kind == FAILED
        self.fail(trail) if failed else self.succeed(trail, stream.singles)
        if self._numbers_on:
            self.sequences[trail[:-1]].leave(unsound)
        elif failed and not stream.released:
            for handle in self._in_series:
                self.outlets[handle].send(self.failure_kind, trail)
        else:
            self.close_series(trail, stream.counts, unsound, stream.sized)

    def _sequence(self, key: Trail) -> ChunkSequence:
        if key not in self.sequences:
            self.sequences[key] = ChunkSequence(self, key)
        return self.sequences[key]

    def skip(self, kind: int, trail: Trail) -> None:
        if self._numbers_on and len(trail) == self.depth:
            self.count_skip(kind)
            self.send_singles(trail, {}, kind)
            self._sequence(trail[:-1]).join(trail[-1], None, kind == FAILED)
        else:
            super().skip(kind, trail)

    def close(self, trail: Trail, close: Close) -> None:
        if self._numbers_on and len(trail) == self.depth - 1:
            for handle, outlet in self.outlets.items():
                if handle not in self._in_series:
                    outlet.send(CLOSED, trail, close)
            self._sequence(trail).close(close)
        else:
            super().close(trail, close)
