"""Calls a buffered node's function, of whatever kind, and gives its frames as checked plain data."""

import asyncio
import functools
import inspect
from collections.abc import AsyncGenerator, Awaitable, Iterator
from typing import Any, TypeVar

from flowq.protocol.errors import PermanentError
from flowq.protocol.values import Frame, Values
from flowq.sdk.context import Context, batch_context
from flowq.sdk.conversion import Deferral, to_plain
from flowq.sdk.definition import Definition
from flowq.sdk.frames import FrameTally
from flowq.sdk.interfaces import Blobs

T = TypeVar("T")


@functools.cache
def _loop() -> asyncio.AbstractEventLoop:
    """One for the process, so that a client kept with `ctx.model` stays usable from call to call."""
    return asyncio.new_event_loop()


def _wait(awaitable: Awaitable[T]) -> T:
    task = asyncio.ensure_future(awaitable, loop=_loop())
    try:
        return _loop().run_until_complete(task)
    finally:
        # A timeout or a cancellation interrupts the loop, and the call must not go on during the next one.
        if task.cancel():
            _loop().run_until_complete(asyncio.wait([task], timeout=1))


def _iterate(generator: AsyncGenerator[Any, Any]) -> Iterator[Any]:
    try:
        while True:
            yield _wait(anext(generator))
    except StopAsyncIteration:
        return
    finally:
        _wait(generator.aclose())


def _call(definition: Definition, arguments: Values, ctx: Context) -> Any:
    if definition.context_parameter:
        arguments[definition.context_parameter] = ctx
    given = definition.function(**arguments)
    return _wait(given) if inspect.iscoroutine(given) else given


def _frame(definition: Definition, given: object, tally: FrameTally | None, blobs: Blobs | Deferral) -> Frame:
    if definition.outputs is None:
        return {"output": to_plain(given, blobs)}
    frame: Frame = to_plain((tally or FrameTally(definition.descriptor)).add(definition.frame(given)), blobs)
    return frame


def frames_of(
    definition: Definition, inputs: Values, ctx: Context, blobs: Blobs, deferral: Deferral | None = None
) -> Iterator[Frame]:
    """A generator's frames as it yields them, or a plain function's one. With a `deferral`, nothing is stored."""
    given = _call(definition, definition.arguments(inputs, blobs), ctx)
    if not definition.generator:
        yield _frame(definition, given, None, deferral or blobs)
        return
    tally = FrameTally(definition.descriptor)
    for each in _iterate(given) if inspect.isasyncgen(given) else given:
        yield _frame(definition, each, tally, deferral or blobs)


def kept_frame(definition: Definition, result: object, deferral: Deferral) -> Frame:
    """The frame of a result that a batched call kept before it failed."""
    return _frame(definition, result, None, deferral)


def call_batch(
    definition: Definition,
    inputs: list[Values],
    contexts: list[Context],
    blobs: Blobs,
    deferral: Deferral | None = None,
) -> list[Frame]:
    """One frame for each invocation. They must agree on all inputs that the batch does not vary."""
    batch = definition.descriptor.batch
    assert batch
    each = [definition.arguments(one, blobs) for one in inputs]
    varying = {name: [one[name] if name in one else definition.default(name) for one in each] for name in batch.over}
    given = _call(definition, each[0] | varying, batch_context(contexts))
    if not isinstance(given, list | tuple) or len(given) != len(inputs):
        gave = f"{len(given)} results" if isinstance(given, list | tuple) else f"a {type(given).__name__}"
        raise PermanentError(
            f"{definition.type} was called with a batch of {len(inputs)} and returned {gave}. "
            "Return a list with one result for each, in order."
        )
    return [_frame(definition, one, None, deferral or blobs) for one in given]
