"""Stream nodes: one run for each parent, which sees that parent's items in token order.

Whatever a run does or raises, every item that reaches it is settled on every output.
"""

import asyncio
import contextvars
from collections.abc import AsyncIterator, Mapping, Sequence
from typing import Any

from flowq.graph.plan import Step
from flowq.kernel.actor import ReadingActor
from flowq.kernel.ancestry import SCORE, as_chosen, images_in
from flowq.kernel.event_loop import SteppedLoop, running_step
from flowq.kernel.item_sources import ItemSources, Read
from flowq.kernel.messages import CLOSED, DROPPED, FAILED, VALUE, Close, Message
from flowq.kernel.outbox import Pairing
from flowq.kernel.readers import Reader
from flowq.kernel.state import EvaluationState
from flowq.kernel.tracing import StreamTracer
from flowq.protocol.descriptors import INDEX
from flowq.protocol.errors import PermanentError, suggestion
from flowq.protocol.values import SCALARS, Frame, Trail
from flowq.sdk.conversion import from_plain, to_plain
from flowq.sdk.streams import Envelope

_ITEMS_PER_TURN = 512
_MOST_UNUSED = 100_000
"""Of the items that a call has read and put in none of its own. With more, the call graph must evaluate it again."""


class _Abandoned(BaseException):
    """Unwinds a run whose every output has already failed."""


class StreamActor(ReadingActor):
    """Starts a `StreamCall` of its node's coroutine for each parent."""

    def __init__(self, state: EvaluationState, step: Step) -> None:
        super().__init__(state, step)
        descriptor = step.descriptor
        self.definition = state.definitions[descriptor.type]
        self.shapes = {link.handle: link.shape for link in step.links if link.role == "stream"}
        self.forwards = {handle: out.source for handle, out in descriptor.outputs.items() if out.kind == "forward"}
        kinds = [descriptor.outputs[handles[0]].kind for handles in descriptor.series.values()]
        self.regroups = bool(self.shapes) and kinds == ["iteration"]
        """Keys do not tell what went into its items, so that is recorded."""
        self.awake: dict[StreamCall, float] = {}
        """The calls that do not wait for the kernel, with the seconds since each last took or gave an item."""

    def fire(self, trail: Trail, values: list[Any]) -> None:
        super().fire(trail, values)
        self.state.loop = self.state.loop or SteppedLoop(self.state.observer)
        StreamCall(self, self.state.loop, trail, self.inputs(values), self.readers(trail, values))


class StreamCall:
    """One call of a stream node, for one parent. The node gets it as both its `Inputs` and its `Outputs`."""

    def __init__(
        self, actor: StreamActor, loop: SteppedLoop, trail: Trail, settings: Frame, readers: dict[str, Reader]
    ) -> None:
        self._actor, self._loop, self._trail, self._settings, self._readers = actor, loop, trail, settings, readers
        self._descriptor = actor.step.descriptor
        # flowq's own stream nodes only pass images on.
        self._tracer = None if actor.definition.is_built_in else StreamTracer(actor.state, settings)
        self._undecided: dict[str, dict[Trail, None]] = {handle: {} for handle in actor.forwards}
        self._counts = dict.fromkeys(self._descriptor.series, 0)
        self._sources = ItemSources() if actor.regroups else None
        self._singles: Frame = {}
        self._opened: Frame = {}
        """By input, the plain value of the item that the node is about to get, if that may hold an image."""
        self._tolerant: set[str] = set()
        self._sleepers: list[asyncio.Future[None]] = []
        self._items = self._room = 0
        self._offered = self._tainted = self._returned = False
        for reader in readers.values():
            reader.listener = self._wake
        actor.awake[self] = 0
        context = contextvars.copy_context()
        context.run(running_step.set, actor.step)
        self._task = loop.create_task(self._run(), context=context)

    async def _run(self) -> None:
        actor, definition = self._actor, self._actor.definition
        error: BaseException | None = None
        try:
            settings = self._tracer.given(self._settings) if self._tracer else self._settings
            arguments = definition.arguments(settings, actor.state.runtime.blobs)
            if definition.context_parameter:
                arguments[definition.context_parameter] = actor.context(self._trail)
            await definition.function(self, self, **arguments)
        except _Abandoned:
            pass
        except (Exception, SystemExit, asyncio.CancelledError) as raised:
            error = raised
        # Outside the task, where an error of the kernel's own reaches its caller.
        actor.state.queue.append(([(self._wind_up, 0)], VALUE, self._trail, error))

    def _wind_up(self, _link: int, _kind: int, _trail: Trail, error: BaseException | None) -> None:
        actor = self._actor
        self._returned = True
        actor.awake.pop(self, None)
        if error is not None:
            actor.record(self._trail, self._settings, error)
        rest = DROPPED if error is None else actor.failure_kind
        for handle, trails in self._undecided.items():
            for trail in trails:
                actor.outlets[handle].send(rest, trail)
            trails.clear()
        unread = {handle for handle, reader in self._readers.items() if not reader.ended}

        def settle(handle: str, message: Message) -> None:
            kind, trail, payload = message
            if self._descriptor.singles:
                self._note(handle, kind, payload)
            if kind == CLOSED:
                self._pass_through(handle, CLOSED, trail, Close(payload.children, rest == FAILED))
            else:
                self._pass_through(handle, DROPPED if kind == DROPPED else rest, trail, None)
            if self._readers[handle].ended:
                unread.remove(handle)
                if not unread:
                    self._conclude(error)

        if not unread:
            self._conclude(error)
        for handle in sorted(unread):
            self._readers[handle].drain(lambda message, handle=handle: settle(handle, message))  # type: ignore[misc]

    def _conclude(self, error: BaseException | None) -> None:
        actor = self._actor
        kind = FAILED if self._tainted else VALUE if error is None else actor.failure_kind
        if error is None and self._tainted and not actor.forwards:
            actor.aborted += 1
        elif error is None:
            actor.done += 1
        actor.state.observer.returned(actor.step, self._trail)
        actor.send_singles(self._trail, self._singles, kind)
        actor.close_series(self._trail, self._counts, kind == FAILED)
        actor.leave(self._trail)

    def _note(self, handle: str, kind: int, payload: Any) -> None:
        if (kind == FAILED and handle not in self._tolerant) or (kind == CLOSED and payload.failed):
            self._tainted = True

    def _pass_through(self, handle: str, kind: int, trail: Trail, payload: Any) -> None:
        for output, source in self._actor.forwards.items():
            if source == handle:
                self._actor.outlets[output].send(kind, trail, payload)

    def _wake(self, _trail: Trail = ()) -> None:
        while self._sleepers:
            if not (sleeper := self._sleepers.pop()).done():
                sleeper.set_result(None)

    async def _sleep(self) -> None:
        self._sleepers.append(sleeper := self._loop.create_future())
        self._actor.awake.pop(self, None)
        try:
            await sleeper
        finally:
            self._note_progress()

    def _note_progress(self) -> None:
        if not self._returned:
            self._actor.awake[self] = 0

    def _turn_is_over(self) -> bool:
        self._items += 1
        return self._items % _ITEMS_PER_TURN == 0 or self._actor.state.expired()

    async def _next(self, handle: str, gaps: bool = False) -> Envelope | None:
        if handle not in self._actor.definition.streams:
            streams = self._actor.definition.streams
            raise PermanentError(f'{self._descriptor.type} has no stream "{handle}".{suggestion(handle, streams)}')
        if gaps:
            self._tolerant.add(handle)
        reader = self._readers.get(handle)
        yielded = False
        while reader is not None and not reader.ended and not self._returned:
            if yielded := not yielded and self._turn_is_over():
                await asyncio.sleep(0)
            elif (message := reader.take()) is None:
                # Items that only await their turn must not pause the source that the missing one may need.
                reader.weigh(0)
                await self._sleep()
                reader.weigh(int(not self._returned))
            elif (envelope := self._open(handle, message, gaps)) is not None:
                return envelope
        return None

    def _open(self, handle: str, message: Message, gaps: bool) -> Envelope | None:
        kind, trail, payload = message
        actor = self._actor
        self._note_progress()
        if kind == VALUE:
            actor.state.observer.read(actor.step, self._trail, handle, trail, payload)
            if self._sources is not None:
                self._sources.on_read(handle, trail, payload)
                self._sources = self._sources if len(self._sources) <= _MOST_UNUSED else None
            for output, source in actor.forwards.items():
                if source == handle:
                    self._undecided[output][trail] = None
            if self._tracer and type(payload) not in SCALARS:
                payload = self._opened[handle] = self._tracer.given(payload)
            value = payload if actor.definition.plain else from_plain(payload, actor.state.runtime.blobs)
            return Envelope(value, *actor.shapes[handle].split(trail))
        self._note(handle, kind, payload)
        self._pass_through(handle, kind, trail, payload)
        if self._tainted and not (actor.forwards or self._counts):
            raise _Abandoned
        if gaps and kind != CLOSED and len(trail) > len(self._trail):
            return Envelope(None, *actor.shapes[handle].split(trail), "dropped" if kind == DROPPED else "failed")
        return None

    def _hand_over(self, handle: str) -> None:
        if self._tracer and handle in self._opened:
            self._tracer.on_read(handle, self._opened.pop(handle))

    async def envelopes(self, handle: str, *, gaps: bool = False) -> AsyncIterator[Envelope]:
        while (envelope := await self._next(handle, gaps)) is not None:
            self._hand_over(handle)
            yield envelope

    async def stream(self, handle: str) -> AsyncIterator[Any]:
        while (envelope := await self._next(handle)) is not None:
            self._hand_over(handle)
            yield envelope.value

    async def any(self) -> AsyncIterator[tuple[str, Any]]:
        heads = {handle: await self._next(handle) for handle in self._actor.definition.streams}
        while waiting := [(handle, head) for handle, head in heads.items() if head is not None]:
            handle, head = min(waiting, key=lambda pair: _trail_of(pair[1]))
            self._hand_over(handle)
            yield handle, head.value
            heads[handle] = await self._next(handle)

    def _plain(self, value: Any) -> Any:
        if self._returned:
            raise PermanentError(f"{self._descriptor.type} gave an output after it had returned.")
        return value if self._actor.definition.plain else to_plain(value, self._actor.state.runtime.blobs)

    def _misuse(self, name: str, remedy: str) -> PermanentError:
        outputs = self._descriptor.outputs
        if name not in outputs and name not in self._counts:
            remedy = f"It has: {', '.join(outputs)}.{suggestion(name, outputs)}"
        return PermanentError(f'{self._descriptor.type} cannot give "{name}" that way. {remedy}')

    async def emit(self, handle: str, value: Any) -> None:
        if handle in self._descriptor.singles and handle not in self._singles:
            self._singles[handle] = self._tracer.gathered(self._plain(value)) if self._tracer else self._plain(value)
        elif handle in self._singles:
            raise self._misuse(handle, "It takes one value for each parent, and already has one.")
        elif (
            handle in self._counts and handle in self._descriptor.outputs and not self._descriptor.outputs[handle].group
        ):
            await self.emit_group(handle, {handle: value})
        else:
            raise self._misuse(handle, "Use forward() for a forwarded output, and emit_group() for a grouped one.")

    async def emit_from(self, handle: str, value: Any, items: Sequence[Read]) -> None:
        self._sources = None
        await self._emit_item(handle, {handle: value}, items)

    async def emit_group(self, group: str, values: Mapping[str, Any]) -> None:
        await self._emit_item(group, values, None)

    async def _emit_item(self, group: str, values: Mapping[str, Any], reads: Sequence[Read] | None) -> None:
        if group not in self._counts:
            raise self._misuse(group, "emit_group() takes the name of an iteration group.")
        for handle in values:
            if handle not in self._descriptor.series[group] or (handle == INDEX and self._descriptor.fills_index):
                raise self._misuse(handle, f'Give only the handles of "{group}", and leave "index" to flowq.')
        frame = self._tracer.emitted(self._plain(dict(values))) if self._tracer else self._plain(dict(values))
        while not self._room:
            if not self._offered:
                self._offered = True
                self._actor.state.producers.offer(self._actor.window, self._trail, self)
            await self._sleep()
        self._room -= 1
        trail = (*self._trail, self._counts[group])
        self._actor.state.observer.emitted(self._actor.step, group, trail, frame, reads)
        if self._sources is not None:
            reads = self._sources.take(frame)
        if reads is not None:
            self._actor.state.outbox.pairings.append(Pairing(self._actor.step.id, trail, {group: reads}))
        self._actor.send_item(group, trail, frame)
        self._counts[group] += 1
        self._note_progress()
        if self._turn_is_over():
            await asyncio.sleep(0)

    def produce(self, room: int) -> bool:
        self._room, self._offered = room, False
        self._wake()
        return False

    def _decide(self, handle: str, envelope: Envelope) -> Trail | None:
        if handle not in self._undecided:
            raise self._misuse(handle, "Only an output declared with flowq.forward() passes items on.")
        if envelope.status != "value":
            return None
        if (trail := _trail_of(envelope)) not in self._undecided[handle]:
            raise self._misuse(handle, f"The item {list(trail)} is already settled, or came from another input.")
        del self._undecided[handle][trail]
        self._note_progress()
        return trail

    async def forward(self, handle: str, envelope: Envelope, value: Any = ...) -> None:
        plain = self._plain(envelope.value if value is ... else value)
        if self._tracer and value is not ... and any(images_in(plain)):
            plain = self._tracer.forwarded(plain, self._plain(envelope.value))
        if (trail := self._decide(handle, envelope)) is not None:
            self._actor.outlets[handle].send(VALUE, trail, plain)

    @property
    def has_missed_items(self) -> bool:
        """For Best: something has failed that it got no gap for, such as a generator that stopped short."""
        return self._tainted

    async def forward_scored(self, handle: str, envelope: Envelope, score: float) -> None:
        """For Best: the item's images get the score in their manifest lines, and so do those made from them."""
        self._actor.state.has_ancestry = True
        await self.forward(handle, envelope, as_chosen(envelope.value, {SCORE: score}))

    async def abort(self, handle: str, envelope: Envelope) -> None:
        """For built-in nodes: the item depends on one whose failure is already recorded."""
        if (trail := self._decide(handle, envelope)) is not None:
            self._actor.outlets[handle].send(FAILED, trail)

    async def drop(self, handle: str, envelope: Envelope) -> None:
        if (trail := self._decide(handle, envelope)) is not None:
            self._actor.outlets[handle].send(DROPPED, trail)

    async def fail(self, handle: str, envelope: Envelope, error: str | Exception) -> None:
        plain = self._plain(envelope.value)
        if (trail := self._decide(handle, envelope)) is not None:
            self._actor.record(trail, self._settings | {self._actor.forwards[handle]: plain}, error, handle)
            self._actor.outlets[handle].send(self._actor.failure_kind, trail)


def _trail_of(envelope: Envelope) -> Trail:
    return envelope.key if envelope.chunk is None else (*envelope.key, envelope.chunk)
