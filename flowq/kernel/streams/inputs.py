"""How a stream node reads its items."""

import asyncio
from collections.abc import AsyncIterator
from typing import Any

from flowq.kernel.messages import CLOSED, DROPPED, VALUE, Message
from flowq.kernel.streams.call import Abandoned, StreamCall
from flowq.protocol.errors import PermanentError, suggestion
from flowq.protocol.values import SCALARS, Frame
from flowq.sdk.conversion import from_plain
from flowq.sdk.streams import Envelope, trail_of

_MOST_UNUSED = 100_000
"""Of the items that a call has read and put in none of its own. With more, the call graph must evaluate it again."""


class StreamInputs:
    """The `flowq.Inputs` of one call. Drops, failures and closes pass on to the forwarding outputs as it meets them."""

    def __init__(self, call: StreamCall) -> None:
        self._call = call
        self._opened: Frame = {}
        """By input, the plain value of the item that the node is about to get, if that may hold an image."""

    async def _next(self, handle: str, gaps: bool = False) -> Envelope | None:
        call = self._call
        if handle not in call.node.definition.streams:
            streams = call.node.definition.streams
            raise PermanentError(f'{call.descriptor.type} has no stream "{handle}".{suggestion(handle, streams)}')
        if gaps:
            call.tolerant.add(handle)
        reader = call.readers.get(handle)
        yielded = False
        while reader is not None and not reader.ended and not call.returned:
            if yielded := not yielded and call.turn_is_over():
                await asyncio.sleep(0)
            elif (message := reader.take()) is None:
                # Items that only await their turn must not pause the source that the missing one may need.
                reader.weigh(0)
                await call.sleep()
                reader.weigh(int(not call.returned))
            elif (envelope := self._open(handle, message, gaps)) is not None:
                return envelope
        return None

    def _open(self, handle: str, message: Message, gaps: bool) -> Envelope | None:
        call = self._call
        kind, trail, payload = message
        actor = call.actor
        call.note_progress()
        if kind == VALUE:
            actor.state.observer.read(actor.step, call.parent, handle, trail, payload)
            if call.sources is not None:
                call.sources.on_read(handle, trail, payload)
                call.sources = call.sources if len(call.sources) <= _MOST_UNUSED else None
            for output, source in call.node.forwards.items():
                if source == handle:
                    call.undecided[output][trail] = None
            if call.tracer and type(payload) not in SCALARS:
                payload = self._opened[handle] = call.tracer.given(payload)
            value = payload if call.node.definition.plain else from_plain(payload, actor.state.runtime.blobs)
            return Envelope(value, *call.node.shapes[handle].split(trail))
        call.note_failure(handle, kind, payload)
        call.pass_through(handle, kind, trail, payload)
        if call.has_missed_items and not (call.node.forwards or call.counts):
            raise Abandoned
        if gaps and kind != CLOSED and len(trail) > len(call.parent):
            return Envelope(None, *call.node.shapes[handle].split(trail), "dropped" if kind == DROPPED else "failed")
        return None

    def _hand_over(self, handle: str) -> None:
        call = self._call
        if call.tracer and handle in self._opened:
            call.tracer.on_read(handle, self._opened.pop(handle))

    async def envelopes(self, handle: str, *, gaps: bool = False) -> AsyncIterator[Envelope]:
        while (envelope := await self._next(handle, gaps)) is not None:
            self._hand_over(handle)
            yield envelope

    async def stream(self, handle: str) -> AsyncIterator[Any]:
        while (envelope := await self._next(handle)) is not None:
            self._hand_over(handle)
            yield envelope.value

    async def any(self) -> AsyncIterator[tuple[str, Any]]:
        heads = {handle: await self._next(handle) for handle in self._call.node.definition.streams}
        while waiting := [(handle, head) for handle, head in heads.items() if head is not None]:
            handle, head = min(waiting, key=lambda pair: trail_of(pair[1]))
            self._hand_over(handle)
            yield handle, head.value
            heads[handle] = await self._next(handle)
