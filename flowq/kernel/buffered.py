"""Nodes that are called once for each key. Keys never wait for one another."""

from collections.abc import Callable, Iterator
from typing import Any

from flowq.graph.plan import Step
from flowq.kernel.actor import Actor
from flowq.kernel.ancestry import ancestors_in
from flowq.kernel.answers import Answer, Finished, Returned, Supplied, Yielded
from flowq.kernel.frames import ChunkSequence, CommittedFrames, FrameStream, LocalFrames
from flowq.kernel.messages import CLOSED, FAILED, Close
from flowq.kernel.outbox import Ready
from flowq.kernel.state import EvaluationState
from flowq.kernel.tracing import InvocationTracer
from flowq.protocol.values import SCALARS, Frame, Trail
from flowq.sdk.conversion import to_plain


class BufferedActor(Actor):
    """Calls its node if that runs in the coordinator. Otherwise it leaves each invocation in the outbox."""

    def __init__(self, state: EvaluationState, step: Step) -> None:
        super().__init__(state, step)
        descriptor = step.descriptor
        self._streams_frames = descriptor.generator or bool(descriptor.series)
        # A client may never push again, so an open stream must not keep a full window from growing.
        self._awaits = descriptor.runs_on == "worker"
        self._definition = state.definitions[descriptor.type] if descriptor.runs_on == "coordinator" else None
        self._in_series = dict.fromkeys(handle for handles in descriptor.series.values() for handle in handles)
        self._numbers_on = bool(descriptor.series) and step.shape.repeats_per_key
        self.unanswered: dict[Trail, Frame] = {}
        """With their inputs."""
        self._tracers: dict[Trail, InvocationTracer] = {}
        self._streams: dict[Trail, CommittedFrames] = {}
        self.sequences: dict[Trail, ChunkSequence] = {}
        self.redrawn: Callable[[Trail, Frame], Frame] | None = None
        """Where a redo has given some of its invocations new seeds, this puts them in."""

    def fire(self, trail: Trail, values: list[Any]) -> None:
        super().fire(trail, values)
        inputs = self.inputs(values)
        if self._definition is None:
            if self.redrawn:
                inputs = self.redrawn(trail, inputs)
            self.unanswered[trail] = inputs
            self.state.awaited += self._awaits
            ancestors = ancestors_in(self.step.descriptor, inputs) if self.step.descriptor.autosave else ()
            self.state.outbox.ready.append(Ready(self.step.id, trail, inputs, ancestors))
            if self._streams_frames:
                self._tracers[trail] = InvocationTracer(self.state, self.step, trail, inputs)
                self._streams[trail] = CommittedFrames(self, trail, self._conclude)
                self._begin(self._streams[trail])
        elif self._streams_frames:
            stream = LocalFrames(self, trail, self._conclude, inputs)
            stream.frames = self._local_frames(stream)
            self._begin(stream)
        else:
            self.state.enter(self.step)
            try:
                frame = self._as_frame(self._definition.function(**self._arguments(trail, inputs)))
            except Exception as error:
                self.record(trail, inputs, error)
                self._fail(trail)
            else:
                self._succeed(trail, frame)

    def answer(self, answer: Answer) -> None:
        trail = answer.trail
        stream = self._streams.get(trail)
        if isinstance(answer, (Returned, Finished)):
            if (inputs := self.unanswered.pop(trail, None)) is not None:
                self.state.awaited -= self._awaits
                self._end(answer, stream, inputs)
        elif isinstance(answer, Yielded) and stream:
            stream.add(answer.position, answer.frame and self._tracers[trail].traced(answer.frame))
        elif isinstance(answer, Supplied) and stream:
            stream.supply(answer.start, list(map(self._tracers[trail].traced, answer.frames)))

    def _end(self, answer: Returned | Finished, stream: CommittedFrames | None, inputs: Frame) -> None:
        if isinstance(answer, Finished):
            self.failed += answer.failed
            stream.end(answer.frames, answer.failed) if stream else self._fail(answer.trail)
            return
        if not SCALARS.issuperset(map(type, (frame := answer.frame).values())):
            frame = InvocationTracer(self.state, self.step, answer.trail, inputs).traced(frame)
        if stream:
            stream.add(0, frame, asked=True)
            stream.end(1, failed=False)
        else:
            self._succeed(answer.trail, frame)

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

    def _succeed(self, trail: Trail, frame: Frame) -> None:
        self.done += 1
        # Sent first, so that a large input which is passed on stays counted as the same value.
        self.send_singles(trail, frame)
        self.leave(trail)

    def _fail(self, trail: Trail) -> None:
        self.send_singles(trail, {}, self.failure_kind)
        self.leave(trail)

    def _begin(self, stream: FrameStream) -> None:
        if self._numbers_on:
            self._sequence(stream.trail[:-1]).join(stream.trail[-1], stream)
        else:
            stream.start(dict.fromkeys(self.step.descriptor.series, 0))

    def _conclude(self, stream: FrameStream, failed: bool) -> None:
        """All of a stream's frames are released."""
        trail, unsound = stream.trail, failed and self.failure_kind == FAILED
        self.state.observer.released(self.step, trail, stream.counts)
        self._streams.pop(trail, None)
        self._tracers.pop(trail, None)
        self._fail(trail) if failed else self._succeed(trail, stream.singles)
        if self._numbers_on:
            self.sequences[trail[:-1]].leave(unsound)
        elif failed and not stream.released:
            for handle in self._in_series:
                self.outlets[handle].send(self.failure_kind, trail)
        else:
            self.close_series(trail, stream.counts, unsound, stream.sized)

    def _sequence(self, key: Trail) -> ChunkSequence:
        return self.sequences.get(key) or ChunkSequence(self, key, self.sequences)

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
