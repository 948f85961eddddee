"""Which node an evaluator is in, readable while that node blocks or after it has killed its process."""

import mmap
from collections.abc import Callable
from typing import Any, BinaryIO, TypeVar

from flowq.coordinator.evaluation.planning import runs_user_code
from flowq.graph.plan import Plan, Step
from flowq.kernel.observer import Observer
from flowq.protocol.errors import FlowqError
from flowq.protocol.values import Frame, Trail
from flowq.sdk.interfaces import Blobs

T = TypeVar("T")
A = TypeVar("A")

USER_CODE_SECONDS = 60.0
BUILT_IN_SECONDS = 600.0
"""A built-in node may have to read through a table of millions of rows before it gives the first."""

SIZE = 24
_NODE, _MOVES, _IN_STORE = range(3)


def time_limit(step: Step) -> float:
    """How long a node in the coordinator may go without taking or giving an item."""
    return step.node.flowq.timeout or (USER_CODE_SECONDS if runs_user_code(step) else BUILT_IN_SECONDS)


def timed_out(step: Step) -> FlowqError:
    return FlowqError(
        f'Node "{step.id}" ({step.node.type}) ran in the coordinator for {time_limit(step):g} s without taking or '
        "giving an item, so the job was stopped. Move slow work into a @flowq.node, or give this node a longer timeout."
    )


class Activity(Observer):
    """Three numbers in shared memory. The evaluator writes them, and the coordinator's watchdog reads them."""

    def __init__(self, plan: Plan, file: int = -1) -> None:
        """Without a `file` of SIZE bytes, it is shared only between threads."""
        self._cells = memoryview(mmap.mmap(file, SIZE)).cast("q")
        self._steps = list(plan.steps.values())
        self._numbers = {step: number for number, step in enumerate(self._steps, 1)}
        self._seen_moves, self._stuck_seconds = 0, 0.0

    def entering(self, step: Step) -> None:
        self._cells[_NODE] = self._numbers[step]
        self._cells[_MOVES] += 1

    def read(self, step: Step, parent: Trail, handle: str, trail: Trail, value: Any) -> None:
        self._cells[_MOVES] += 1

    def emitted(self, step: Step, series: str, trail: Trail, frame: Frame, reads: object) -> None:
        self._cells[_MOVES] += 1

    def leave(self) -> None:
        self._cells[_NODE] = 0

    def in_store(self, operation: Callable[[A], T], argument: A) -> T:
        """Time in the blob store is not the node's."""
        self._cells[_IN_STORE] += 1
        try:
            return operation(argument)
        finally:
            self._cells[_IN_STORE] -= 1

    @property
    def step(self) -> Step | None:
        """The node that was last entered, while a step of the kernel is under way."""
        return self._steps[number - 1] if (number := self._cells[_NODE]) else None

    def overdue(self, seconds: float) -> Step | None:
        """That much time has passed since the last call. Returns the node if it has been stuck for its limit."""
        if (step := self.step) is None or self._cells[_MOVES] != self._seen_moves:
            self._seen_moves, self._stuck_seconds = self._cells[_MOVES], 0.0
        elif not self._cells[_IN_STORE]:
            self._stuck_seconds += seconds
        return step if step and self._stuck_seconds > time_limit(step) else None


class WatchedBlobs:
    """Tells an `Activity` when a node waits for the store."""

    def __init__(self, blobs: Blobs, activity: Activity) -> None:
        self._blobs, self._activity = blobs, activity

    def put(self, data: bytes) -> str:
        return self._activity.in_store(self._blobs.put, data)

    def put_stream(self, source: BinaryIO) -> tuple[str, int]:
        return self._activity.in_store(self._blobs.put_stream, source)

    def open(self, sha256: str) -> BinaryIO:
        return self._activity.in_store(self._blobs.open, sha256)

    def touch(self, sha256: str) -> bool:
        return self._activity.in_store(self._blobs.touch, sha256)
