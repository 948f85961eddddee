"""Starts and ends a stream node's calls. Whatever one does or raises, every item gets a state on every output."""

import asyncio
import contextvars
from functools import partial
from typing import Any

from flowq.graph.plan import Step
from flowq.kernel.actor import ReadingActor
from flowq.kernel.event_loop import SteppedLoop, running_step
from flowq.kernel.messages import CLOSED, DROPPED, FAILED, VALUE, Close, Message
from flowq.kernel.state import EvaluationState
from flowq.kernel.streams.call import Abandoned, StreamCall, StreamNode
from flowq.kernel.streams.inputs import StreamInputs
from flowq.kernel.streams.outputs import StreamOutputs
from flowq.protocol.values import Trail


class StreamActor(ReadingActor):
    """Runs its node's coroutine once for each parent, as a task of the evaluation's event loop."""

    def __init__(self, state: EvaluationState, step: Step) -> None:
        super().__init__(state, step)
        self._node = StreamNode(step, state.definitions[step.descriptor.type])
        self.awake = self._node.awake

    def fire(self, trail: Trail, values: list[Any]) -> None:
        super().fire(trail, values)
        loop = self.state.loop = self.state.loop or SteppedLoop(self.state.observer)
        call = StreamCall(self, self._node, loop, trail, self.inputs(values), self.readers(trail, values))
        context = contextvars.copy_context()
        context.run(running_step.set, self.step)
        call.task = loop.create_task(_run(call), context=context)


async def _run(call: StreamCall) -> None:
    actor, definition = call.actor, call.node.definition
    error: BaseException | None = None
    try:
        settings = call.tracer.given(call.settings) if call.tracer else call.settings
        arguments = definition.arguments(settings, actor.state.runtime.blobs)
        if definition.context_parameter:
            arguments[definition.context_parameter] = actor.context(call.parent)
        await definition.function(StreamInputs(call), StreamOutputs(call), **arguments)
    except Abandoned:
        pass
    except (Exception, SystemExit, asyncio.CancelledError) as raised:
        error = raised
    # Outside the task, where an error of the kernel's own reaches its caller.
    actor.state.queue.append(([(partial(_wind_up, call), 0)], VALUE, call.parent, error))


def _wind_up(call: StreamCall, _link: int, _kind: int, _trail: Trail, error: BaseException | None) -> None:
    """The node has returned. What it has not decided or not yet read is dropped, or fails with it."""
    actor = call.actor
    call.returned = True
    call.node.awake.pop(call, None)
    if error is not None:
        actor.record(call.parent, call.settings, error)
    rest = DROPPED if error is None else actor.failure_kind
    for handle, trails in call.undecided.items():
        for trail in trails:
            actor.outlets[handle].send(rest, trail)
        trails.clear()
    unread = {handle for handle, reader in call.readers.items() if not reader.ended}

    def settle(handle: str, message: Message) -> None:
        kind, trail, payload = message
        if call.descriptor.singles:
            call.note_failure(handle, kind, payload)
        if kind == CLOSED:
            call.pass_through(handle, CLOSED, trail, Close(payload.children, rest == FAILED))
        else:
            call.pass_through(handle, DROPPED if kind == DROPPED else rest, trail, None)
        if call.readers[handle].ended:
            unread.remove(handle)
            if not unread:
                _conclude(call, error)

    if not unread:
        _conclude(call, error)
    for handle in sorted(unread):
        call.readers[handle].drain(lambda message, handle=handle: settle(handle, message))  # type: ignore[misc]


def _conclude(call: StreamCall, error: BaseException | None) -> None:
    actor = call.actor
    kind = FAILED if call.has_missed_items else VALUE if error is None else actor.failure_kind
    if error is None and call.has_missed_items and not call.node.forwards:
        actor.aborted += 1
    elif error is None:
        actor.done += 1
    actor.state.observer.returned(actor.step, call.parent)
    actor.send_singles(call.parent, call.singles, kind)
    actor.close_series(call.parent, call.counts, kind == FAILED)
    actor.leave(call.parent)
