"""How a stream node emits new items, and forwards, drops or fails those that it has read."""

import asyncio
from collections.abc import Mapping, Sequence
from typing import Any

from flowq.kernel.ancestry import SCORE, as_chosen, images_in
from flowq.kernel.item_sources import Read
from flowq.kernel.messages import DROPPED, FAILED, VALUE
from flowq.kernel.outbox import Pairing
from flowq.kernel.streams.call import StreamCall
from flowq.protocol.descriptors import INDEX
from flowq.protocol.errors import PermanentError, suggestion
from flowq.protocol.values import Trail
from flowq.sdk.conversion import to_plain
from flowq.sdk.streams import Envelope, trail_of


class StreamOutputs:
    """The `flowq.Outputs` of one call. It is also a `Producer`: a new item waits for room in the node's window."""

    def __init__(self, call: StreamCall) -> None:
        self._call, self._room, self._offered = call, 0, False

    def _plain(self, value: Any) -> Any:
        call = self._call
        if call.returned:
            raise PermanentError(f"{call.descriptor.type} gave an output after it had returned.")
        return value if call.node.definition.plain else to_plain(value, call.actor.state.runtime.blobs)

    def _misuse(self, name: str, remedy: str) -> PermanentError:
        call = self._call
        outputs = call.descriptor.outputs
        if name not in outputs and name not in call.counts:
            remedy = f"It has: {', '.join(outputs)}.{suggestion(name, outputs)}"
        return PermanentError(f'{call.descriptor.type} cannot give "{name}" that way. {remedy}')

    async def emit(self, handle: str, value: Any) -> None:
        call = self._call
        if handle in call.descriptor.singles and handle not in call.singles:
            call.singles[handle] = call.tracer.gathered(self._plain(value)) if call.tracer else self._plain(value)
        elif handle in call.singles:
            raise self._misuse(handle, "It takes one value for each parent, and already has one.")
        elif handle in call.counts and handle in call.descriptor.outputs and not call.descriptor.outputs[handle].group:
            await self.emit_group(handle, {handle: value})
        else:
            raise self._misuse(handle, "Use forward() for a forwarded output, and emit_group() for a grouped one.")

    async def emit_from(self, handle: str, value: Any, items: Sequence[Read]) -> None:
        self._call.sources = None
        await self._emit_item(handle, {handle: value}, items)

    async def emit_group(self, group: str, values: Mapping[str, Any]) -> None:
        await self._emit_item(group, values, None)

    async def _emit_item(self, group: str, values: Mapping[str, Any], reads: Sequence[Read] | None) -> None:
        call = self._call
        if group not in call.counts:
            raise self._misuse(group, "emit_group() takes the name of an iteration group.")
        for handle in values:
            if handle not in call.descriptor.series[group] or (handle == INDEX and call.descriptor.fills_index):
                raise self._misuse(handle, f'Give only the handles of "{group}", and leave "index" to flowq.')
        frame = call.tracer.emitted(self._plain(dict(values))) if call.tracer else self._plain(dict(values))
        while not self._room:
            if not self._offered:
                self._offered = True
                call.actor.state.producers.offer(call.actor.window, call.parent, self)
            await call.sleep()
        self._room -= 1
        trail = (*call.parent, call.counts[group])
        call.actor.state.observer.emitted(call.actor.step, group, trail, frame, reads)
        if call.sources is not None:
            reads = call.sources.take(frame)
        if reads is not None:
            call.actor.state.outbox.pairings.append(Pairing(call.actor.step.id, trail, {group: reads}))
        call.actor.send_item(group, trail, frame)
        call.counts[group] += 1
        call.note_progress()
        if call.turn_is_over():
            await asyncio.sleep(0)

    def produce(self, room: int) -> bool:
        self._room, self._offered = room, False
        self._call.wake()
        return False

    def _decide(self, handle: str, envelope: Envelope) -> Trail | None:
        call = self._call
        if handle not in call.undecided:
            raise self._misuse(handle, "Only an output declared with flowq.forward() passes items on.")
        if envelope.status != "value":
            return None
        if (trail := trail_of(envelope)) not in call.undecided[handle]:
            raise self._misuse(handle, f"The item {list(trail)} is already settled, or came from another input.")
        del call.undecided[handle][trail]
        call.note_progress()
        return trail

    async def forward(self, handle: str, envelope: Envelope, value: Any = ...) -> None:
        call = self._call
        plain = self._plain(envelope.value if value is ... else value)
        if call.tracer and value is not ... and any(images_in(plain)):
            plain = call.tracer.forwarded(plain, self._plain(envelope.value))
        if (trail := self._decide(handle, envelope)) is not None:
            call.actor.outlets[handle].send(VALUE, trail, plain)

    @property
    def has_missed_items(self) -> bool:
        """For Best: something has failed that it got no gap for, such as a generator that stopped short."""
        return self._call.has_missed_items

    async def forward_scored(self, handle: str, envelope: Envelope, score: float) -> None:
        """For Best: the item's images get the score in their manifest lines, and so do those made from them."""
        self._call.actor.state.has_ancestry = True
        await self.forward(handle, envelope, as_chosen(envelope.value, {SCORE: score}))

    async def abort(self, handle: str, envelope: Envelope) -> None:
        """For built-in nodes: the item depends on one whose failure is already recorded."""
        if (trail := self._decide(handle, envelope)) is not None:
            self._call.actor.outlets[handle].send(FAILED, trail)

    async def drop(self, handle: str, envelope: Envelope) -> None:
        if (trail := self._decide(handle, envelope)) is not None:
            self._call.actor.outlets[handle].send(DROPPED, trail)

    async def fail(self, handle: str, envelope: Envelope, error: str | Exception) -> None:
        call = self._call
        plain = self._plain(envelope.value)
        if (trail := self._decide(handle, envelope)) is not None:
            call.actor.record(trail, call.settings | {call.node.forwards[handle]: plain}, error, handle)
            call.actor.outlets[handle].send(call.actor.failure_kind, trail)
