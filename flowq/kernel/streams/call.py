"""The state of one call of a stream node."""

import asyncio
from typing import Any

from flowq.graph.plan import Step
from flowq.kernel.actor import ReadingActor
from flowq.kernel.event_loop import SteppedLoop
from flowq.kernel.item_sources import ItemSources
from flowq.kernel.messages import CLOSED, FAILED
from flowq.kernel.readers import Reader
from flowq.kernel.tracing import StreamTracer
from flowq.protocol.values import Frame, Trail
from flowq.sdk.definition import Definition

_ITEMS_PER_TURN = 512


class Abandoned(BaseException):
    """Unwinds a call whose every output has already failed."""


class StreamNode:
    """What the calls of one stream node have in common."""

    def __init__(self, step: Step, definition: Definition) -> None:
        descriptor, self.definition = step.descriptor, definition
        self.shapes = {link.handle: link.shape for link in step.links if link.role == "stream"}
        self.forwards = {handle: out.source for handle, out in descriptor.outputs.items() if out.kind == "forward"}
        """By output, the input whose items it passes on."""
        kinds = [descriptor.outputs[handles[0]].kind for handles in descriptor.series.values()]
        self.regroups = bool(self.shapes) and kinds == ["iteration"]
        """Keys do not tell what went into its items, so that is recorded."""
        self.awake: dict[StreamCall, float] = {}
        """The calls that do not wait for the kernel, with the seconds since each last took or gave an item."""


class StreamCall:
    """One call of a stream node, for one parent: what it has read and given so far, and the means to wait."""

    task: "asyncio.Task[None]"
    """Held here, since the event loop holds a task only weakly."""

    def __init__(
        self,
        actor: ReadingActor,
        node: StreamNode,
        loop: SteppedLoop,
        parent: Trail,
        settings: Frame,
        readers: dict[str, Reader],
    ) -> None:
        self.actor, self.node, self.parent, self.settings, self.readers = actor, node, parent, settings, readers
        self.descriptor = actor.step.descriptor
        # flowq's own stream nodes only pass images on.
        self.tracer = None if node.definition.is_built_in else StreamTracer(actor.state, settings)
        self.undecided: dict[str, dict[Trail, None]] = {handle: {} for handle in node.forwards}
        """By forwarding output, the items that the node has read and neither forwarded nor dropped."""
        self.counts = dict.fromkeys(self.descriptor.series, 0)
        self.sources = ItemSources() if node.regroups else None
        self.singles: Frame = {}
        self.tolerant: set[str] = set()
        """The inputs that the node reads with `gaps`, and whose failed items it therefore handles itself."""
        self.has_missed_items = self.returned = False
        self._loop, self._items = loop, 0
        self._sleepers: list[asyncio.Future[None]] = []
        for reader in readers.values():
            reader.listener = self.wake
        node.awake[self] = 0

    def note_failure(self, handle: str, kind: int, payload: Any) -> None:
        if (kind == FAILED and handle not in self.tolerant) or (kind == CLOSED and payload.failed):
            self.has_missed_items = True

    def pass_through(self, handle: str, kind: int, trail: Trail, payload: Any) -> None:
        for output, source in self.node.forwards.items():
            if source == handle:
                self.actor.outlets[output].send(kind, trail, payload)

    def wake(self, _trail: Trail = ()) -> None:
        while self._sleepers:
            if not (sleeper := self._sleepers.pop()).done():
                sleeper.set_result(None)

    async def sleep(self) -> None:
        self._sleepers.append(sleeper := self._loop.create_future())
        self.node.awake.pop(self, None)
        try:
            await sleeper
        finally:
            self.note_progress()

    def note_progress(self) -> None:
        if not self.returned:
            self.node.awake[self] = 0

    def turn_is_over(self) -> bool:
        self._items += 1
        return self._items % _ITEMS_PER_TURN == 0 or self.actor.state.expired()
