"""What one job's actors share, and the outlets through which they send."""

from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

from flowq.graph.plan import Plan, Port, Root, Scope, Step
from flowq.kernel.ancestry import as_result
from flowq.kernel.event_loop import SteppedLoop
from flowq.kernel.matching import ABSENT
from flowq.kernel.messages import CLOSED, VALUE, Receiver
from flowq.kernel.observer import Observer
from flowq.kernel.outbox import Outbox, Result
from flowq.kernel.windows import FIXED_SIZE, LargeValues, ProducerQueue, Window, Windows
from flowq.protocol.errors import FlowqError
from flowq.protocol.jobs import JobOptions, OnError
from flowq.protocol.values import Trail
from flowq.sdk.definition import Definition
from flowq.sdk.interfaces import Runtime


class EvaluationState:
    """The job's settings, the queue of messages between its actors, their windows, and the outbox."""

    def __init__(
        self,
        plan: Plan,
        job: str,
        options: JobOptions,
        definitions: Mapping[str, Definition],
        runtime: Runtime,
        observer: Observer,
        byte_limit: int,
    ) -> None:
        self.job, self.options, self.definitions = job, options, definitions
        self.runtime, self.observer, self.byte_limit = runtime, observer, byte_limit
        self._steps = plan.steps
        self.outbox = Outbox()
        self.queue: deque[tuple[list[tuple[Receiver, int]], int, Trail, Any]] = deque()
        self.producers = ProducerQueue()
        self.large = LargeValues(byte_limit)
        self.node_windows = {
            step.id: Window(options.window, byte_limit, len(step.shape.levels), step.stage)
            for step in plan.steps.values()
        }
        self.windows: dict[Root, Windows] = {}
        """Those that a key of this root counts against."""
        self.awaited = 0
        """Answers that the caller owes. While there are any, a paused source is not a stall."""
        self.kept_frames = self.kept_bytes = 0
        """Of generators elsewhere: frames that have come, and have no room to go out yet."""
        self.maybe_ended: list[str] = []
        self.loop: SteppedLoop | None = None
        self.called_node = False
        self.has_ancestry = False
        """Some image has inherited something. Until then, no result need be searched for one."""
        self.expired: Callable[[], bool] = bool
        """Whether the caller wants this `advance` to end."""

    def enter(self, step: Step) -> None:
        """Its node's code is about to be called."""
        self.called_node = True
        self.observer.entering(step)

    def windows_of(self, levels: Scope) -> Windows:
        return tuple(dict.fromkeys(window for root in levels for window in self.windows[root]))

    def windows_behind(self, port: Port) -> Windows:
        """Those that can stop more values coming from this port: its sources', and the nearest worker nodes'."""
        found = list(self.windows_of(port.shape.levels if port.shape else ()))
        pending, seen = [port.node], {port.node}
        while pending:
            step = self._steps[pending.pop()]
            if step.descriptor.runs_on == "worker":
                found.append(self.node_windows[step.id])
            else:
                pending += (unseen := {link.source.node for link in step.links} - seen)
                seen |= unseen
        return tuple(dict.fromkeys(found))

    def policy(self, step: Step) -> OnError:
        return step.node.flowq.on_error or self.options.on_error


def overflow(step: Step, limit: str, amount: int) -> FlowqError:
    return FlowqError(
        f'Node "{step.id}" holds more than {amount:,} items that wait for another input ({limit}). '
        f"Split the job, avoid joining items to their own total, or raise {limit} "
        f"(--{limit.replace('_', '-')} on `flowq resume`)."
    )


class Outlet:
    """An output port at work. It counts what it sends, and so knows when it has sent everything."""

    __slots__ = ("_behind", "_owed", "_state", "last_trail", "last_value", "port", "receivers", "values")

    def __init__(self, state: EvaluationState, port: Port) -> None:
        self._state, self.port = state, port
        self._owed = [1, *(0 for _ in (port.shape.levels if port.shape else ()))]
        self._behind: Windows | None = None
        self.receivers: list[tuple[Receiver, int]] = []
        self.values = 0
        self.last_trail: Trail = ()
        self.last_value: Any = ABSENT
        """At the highest trail so far, whichever came last. A large one is not kept."""

    def _windows_behind(self) -> Windows:
        if self._behind is None:
            self._behind = self._state.windows_behind(self.port)
        return self._behind

    def send(self, kind: int, trail: Trail, payload: Any = None) -> None:
        owed, state, port = self._owed, self._state, self.port
        owed[len(trail)] -= 1
        if kind == VALUE:
            self.values += 1
            if port.result is not None:
                value = as_result(payload, port.result, trail) if state.has_ancestry else payload
                state.outbox.results.append(Result(port.node, trail, port.handle, value))
            if self.receivers and type(payload) not in FIXED_SIZE:
                state.large.add(payload, self._windows_behind)
            if trail >= self.last_trail:
                self.last_trail, self.last_value = trail, ABSENT if id(payload) in state.large.held else payload
        elif kind == CLOSED:
            owed[len(trail) + 1] += payload.children
        if self.receivers:
            state.queue.append((self.receivers, kind, trail, payload))
        if not any(owed):
            state.maybe_ended.append(port.node)

    @property
    def complete(self) -> bool:
        return not any(self._owed)
