"""What every node does in a running job: match its inputs, pass on drops and closes, and keep its counts."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from flowq.graph.aliases import event_without_aliases
from flowq.graph.plan import DONE, Port, Root, Step
from flowq.graph.wiring import accepts_none
from flowq.kernel.matching import ABSENT, Matcher
from flowq.kernel.messages import CLOSED, DROPPED, FAILED, VALUE, Close, Receiver
from flowq.kernel.outbox import Failure
from flowq.kernel.readers import Reader
from flowq.kernel.state import EvaluationState, Outlet, overflow
from flowq.kernel.windows import is_small
from flowq.protocol.descriptors import INDEX
from flowq.protocol.errors import StorageUnavailable, describe
from flowq.protocol.tracebacks import traceback_text
from flowq.protocol.values import Frame, Trail
from flowq.sdk.context import Context

_CONSTANTS = "nodetool.constant."


class Actor:
    """One node in one evaluation. Its `Matcher` calls `fire`, `skip` and `close`; subclasses say what firing does."""

    def __init__(self, state: EvaluationState, step: Step) -> None:
        self.state, self.step = state, step
        self.depth = len(step.shape.levels)
        self.done = self.failed = self.dropped = self.aborted = 0
        self.running = 0
        self.started = self.ended = False
        self.sizes: dict[str, list[int]] = defaultdict(lambda: [0, 0])
        """For each series: how many parents are known to have how many children in all."""
        self.failure_kind: int = DROPPED if state.policy(step) == "skip" else FAILED

        ports = step.ports or {DONE: Port(step.id, DONE, {}, step.shape)}
        self.outlets = {handle: Outlet(state, port) for handle, port in ports.items()}
        self.window = state.node_windows[step.id]
        for name in step.descriptor.series:
            state.windows[Root(step.id, name)] = (self.window,)
        windows = [state.windows_of(step.shape.levels[:depth]) for depth in range(self.depth + 1)]
        self.windows = windows[-1]
        self._large_inputs: dict[Trail, list[Any]] = {}

        links = list(enumerate(step.links))
        required: dict[str, tuple[int, ...]] = defaultdict(tuple)
        self._lists: dict[str, list[tuple[int, str]]] = defaultdict(list)
        for number, link in links:
            if not link.optional:
                required[link.handle] += (number,)
            if link.role in ("list", "element", "elements"):
                self._lists[link.handle].append((number, link.role))
        self._plain = [(number, link.handle) for number, link in links if link.role == "value"]
        self._control = [number for number, link in links if link.role == "control"]
        depths = [min(len(link.shape.levels), self.depth) for link in step.links]
        self.matcher = Matcher(
            self, depths, list(required.values()), windows, state.large, state.options.max_pending_keys
        )
        self.matchers = [self.matcher]

    def connect(self, actors: Mapping[str, "Actor"]) -> None:
        """Every actor exists now, also those of later steps."""

    def on_ended(self) -> None:
        """Every one of its keys has a value, or is dropped or failed."""

    def receiver(self, link: int) -> Receiver:
        return self.matcher.receive

    def fire(self, trail: Trail, values: list[Any]) -> None:
        """The invocation holds its key and its inputs until `leave`."""
        state = self.state
        state.observer.fired(self.step, trail, values)
        self.running += 1
        for window in self.windows:
            window.load += 1
        if state.large.held and (large := list(filter(state.large.hold, values))):
            self._large_inputs[trail] = large
        if not self.started:
            self.started = True
            state.outbox.started.append(self.step.id)

    def leave(self, trail: Trail) -> None:
        self.running -= 1
        for window in self.windows:
            window.load -= 1
        if self._large_inputs:
            for value in self._large_inputs.pop(trail, ()):
                self.state.large.release(value)

    def skip(self, kind: int, trail: Trail) -> None:
        self.count_skip(kind)
        for outlet in self.outlets.values():
            outlet.send(kind, trail)

    def count_skip(self, kind: int) -> None:
        if kind == DROPPED:
            self.dropped += 1
        else:
            self.aborted += 1

    def close(self, trail: Trail, close: Close) -> None:
        for outlet in self.outlets.values():
            outlet.send(CLOSED, trail, close)

    def discard(self, values: list[Any]) -> None:
        for value in values:
            if type(value) is Reader:
                value.drain()

    def overflow(self) -> Exception:
        return overflow(self.step, "max_pending_keys", self.state.options.max_pending_keys)

    def inputs(self, values: list[Any]) -> dict[str, Any]:
        """Saved values, then edges, then a control event's properties."""
        inputs = self.step.settings.copy()
        for number, handle in self._plain:
            if values[number] is not ABSENT:
                inputs[handle] = values[number]
        for handle, members in self._lists.items():
            if present := [(values[number], role) for number, role in members if values[number] is not ABSENT]:
                inputs[handle] = self._listed(handle, present)
        for number in self._control:
            inputs |= event_without_aliases(self.step.descriptor.type, values[number])
        return inputs

    def _listed(self, handle: str, present: list[tuple[Any, str]]) -> Any:
        value, role = present[0]
        if role == "list":
            whole = type(value) is list or (value is None and accepts_none(self.step.descriptor.inputs[handle].type))
            return value if whole else [value]
        return [
            item
            for value, role in present
            for item in (value if role == "elements" and type(value) is list else [value])
        ]

    def context(self, trail: Trail) -> Context:
        state = self.state
        return Context(
            state.runtime, state.job, state.options.seed or 0, self.step.id, *self.step.shape.split(trail), 1
        )

    def record(self, trail: Trail, inputs: dict[str, Any], error: BaseException | str, handle: str = "") -> None:
        """Note the failure of an item that the coordinator itself ran."""
        if isinstance(error, StorageUnavailable):
            raise error
        self.failed += 1
        text = error if isinstance(error, str) else describe(error)
        definition = self.state.definitions.get(self.step.descriptor.type)
        is_users = definition is not None and not definition.is_built_in
        traceback = traceback_text(error) if is_users and not isinstance(error, str) else ""
        self.state.outbox.failures.append(Failure(self.step.id, trail, inputs, text, handle, traceback))

    def send_item(self, series: str, trail: Trail, frame: Frame) -> None:
        """One item of an iteration group or chunk stream. A sibling that the frame leaves out is dropped."""
        descriptor = self.step.descriptor
        for handle in descriptor.series[series]:
            if handle in frame:
                self.outlets[handle].send(VALUE, trail, frame[handle])
            elif handle == INDEX and descriptor.fills_index:
                self.outlets[handle].send(VALUE, trail, trail[-1])
            else:
                self.outlets[handle].send(DROPPED, trail)

    def close_series(self, key: Trail, counts: dict[str, int], failed: bool, sized: bool = False) -> None:
        for series, handles in self.step.descriptor.series.items():
            if not sized:
                self.note_size(series, counts[series])
            for handle in handles:
                self.outlets[handle].send(CLOSED, key, Close(counts[series], failed))

    def note_size(self, series: str, children: int) -> None:
        size = self.sizes[series]
        size[0] += 1
        size[1] += children

    def send_singles(self, trail: Trail, frame: Frame, kind: int = VALUE) -> None:
        """The end of an invocation: the values that `frame` holds, or one verdict for all."""
        outlets = self.outlets
        for handle in self.step.descriptor.singles:
            if kind == VALUE and handle in frame:
                outlets[handle].send(VALUE, trail, frame[handle])
            else:
                outlets[handle].send(kind or DROPPED, trail)
        if DONE in outlets:
            outlets[DONE].send(kind, trail)

    def values_sent(self) -> dict[str, int]:
        return {handle: outlet.values for handle, outlet in self.outlets.items()}

    def take_result(self) -> Frame | None:
        """For the `node_update` that ends it."""
        result = {}
        for handle, outlet in self.outlets.items():
            value, outlet.last_value = outlet.last_value, ABSENT
            if value is not ABSENT and handle != DONE and is_small(value):
                result[handle] = value
        return None if self.step.node.is_input or self.step.node.type.startswith(_CONSTANTS) else result

    @property
    def finished(self) -> bool:
        return not self.running and all(outlet.complete for outlet in self.outlets.values())


class ReadingActor(Actor):
    """Runs once for each parent, and gets a Reader for each of its stream inputs."""

    early_weight = 1
    """How much an item counts against its source's window while the node waits to hear from its other inputs."""

    def __init__(self, state: EvaluationState, step: Step) -> None:
        super().__init__(state, step)
        self._streams = {number: link for number, link in enumerate(step.links) if link.role == "stream"}
        self._stream_windows = {number: state.windows_of(link.shape.levels) for number, link in self._streams.items()}
        self.open_readers: dict[int, dict[Trail, Reader]] = {
            number: {} for number, link in self._streams.items() if len(link.shape.levels) > self.depth
        }

    def receiver(self, link: int) -> Receiver:
        return self._route if link in self.open_readers else self.matcher.receive

    def _route(self, link: int, kind: int, trail: Trail, payload: Any) -> None:
        if len(trail) + (kind == CLOSED) <= self.depth:
            self.matcher.receive(link, kind, trail, payload)
            return
        parent, readers = trail[: self.depth], self.open_readers[link]
        if (reader := readers.get(parent)) is None:
            reader = Reader(parent, readers, self._stream_windows[link], self.state.large)
            reader.weigh(self.early_weight)
            reader.add(kind, trail, payload)
            self.matcher.receive(link, VALUE, parent, reader)
        else:
            reader.add(kind, trail, payload)
            self.check_held(len(reader.items))

    def check_held(self, items: int) -> None:
        if items > (limit := self.state.options.max_pending_messages_per_key):
            raise overflow(self.step, "max_pending_messages_per_key", limit)

    def readers(self, trail: Trail, values: list[Any]) -> dict[str, Reader]:
        readers = {}
        for number, link in self._streams.items():
            if (value := values[number]) is ABSENT:
                readers[link.handle] = Reader.of_one(DROPPED, trail, None)
            elif number in self.open_readers:
                readers[link.handle] = value
            else:
                readers[link.handle] = Reader.of_one(VALUE, trail[: len(link.shape.levels)], value)
        return readers

    def leave(self, trail: Trail) -> None:
        super().leave(trail)
        self.state.maybe_ended.append(self.step.id)
