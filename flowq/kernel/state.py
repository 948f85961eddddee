"""What one job's actors share: its settings, the queue between them, and the lists that the caller empties."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from flowq.graph.plan import Port, Root, Scope, Step
from flowq.kernel.loop import SteppedLoop
from flowq.kernel.messages import CLOSED, VALUE, Receiver
from flowq.kernel.windows import ProducerQueue, Windows
from flowq.protocol.errors import FlowqError
from flowq.protocol.jobs import JobOptions, OnError
from flowq.protocol.values import Trail
from flowq.sdk.definition import Definition
from flowq.sdk.interfaces import Runtime

if TYPE_CHECKING:
    from flowq.kernel.actor import Actor
    from flowq.kernel.buffered import Invocation


@dataclass(frozen=True, slots=True)
class Failure:
    """An item that failed in the coordinator."""

    step: Step
    trail: Trail
    inputs: dict[str, Any]
    error: str
    handle: str = ""
    """Where a node fails items one by one, the output on which it did."""


class Outbox:
    def __init__(self) -> None:
        self.ready: list[Invocation] = []
        """Invocations for someone else to run."""
        self.wanted: list[tuple[Invocation, range]] = []
        """Committed frames that were not kept, and whose turn has come."""
        self.results: list[tuple[Port, Trail, Any]] = []
        self.failures: list[Failure] = []
        self.pairings: list[tuple[Step, Trail, dict[str, Any]]] = []
        """What a Cross joined. Under a parent: its held sides' trails. Under a pair: the left trail from there on."""
        self.notices: list[dict[str, Any]] = []
        """Display-only events."""
        self.started: list[Actor] = []
        self.ended: list[Actor] = []


class EvaluationState:
    def __init__(self, job: str, options: JobOptions, definitions: Mapping[str, Definition], runtime: Runtime) -> None:
        self.job = job
        self.options = options
        self.definitions = definitions
        self.runtime = runtime
        self.outbox = Outbox()
        self.queue: deque[tuple[list[tuple[Receiver, int]], int, Trail, Any]] = deque()
        self.producers = ProducerQueue()
        self.windows: dict[Root, Windows] = {}
        self.awaited = 0
        """Answers that the caller owes. While there are any, a paused source is not a stall."""
        self.kept_frames = 0
        self.maybe_ended: list[Actor] = []
        self.loop: SteppedLoop | None = None

    def windows_of(self, levels: Scope) -> Windows:
        return tuple(dict.fromkeys(window for root in levels for window in self.windows[root]))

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

    __slots__ = ("_actor", "_owed", "_state", "port", "receivers", "values")

    def __init__(self, state: EvaluationState, actor: "Actor", port: Port) -> None:
        self._state, self._actor, self.port = state, actor, port
        self._owed = [1, *(0 for _ in (port.shape.levels if port.shape else ()))]
        self.receivers: list[tuple[Receiver, int]] = []
        self.values = 0

    def send(self, kind: int, trail: Trail, payload: Any = None) -> None:
        owed = self._owed
        owed[len(trail)] -= 1
        if kind == VALUE:
            self.values += 1
            if self.port.result is not None:
                self._state.outbox.results.append((self.port, trail, payload))
        elif kind == CLOSED:
            owed[len(trail) + 1] += payload.children
        if self.receivers:
            self._state.queue.append((self.receivers, kind, trail, payload))
        if not any(owed):
            self._state.maybe_ended.append(self._actor)

    @property
    def complete(self) -> bool:
        return not any(self._owed)
