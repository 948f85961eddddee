"""A task from its claim until Redis has taken its last report."""

from flowq.protocol.signals import Signal
from flowq.protocol.tasks import Report, Task
from flowq_worker.slot.shared_state import SharedState, Stage


class HeldTask:
    """While it is held, the slot's heartbeats list it, and the watchdog passes on its cancellation."""

    def __init__(self, task: Task, slot: str, shared: SharedState, stage: Stage) -> None:
        self.task, self._shared = task, shared
        self.heading = Report(slot, task.id, task.job, task.node)
        self.signals: list[Signal] = []
        """Not yet in a report."""
        self._place = shared.hold(task.id, stage)

    def set_stage(self, stage: Stage) -> None:
        self._shared.set_stage(self._place, stage)

    def release(self) -> None:
        self._shared.set_stage(self._place, None)

    def is_cancelled(self) -> bool:
        return self._shared.is_cancelled(self._place, self.task.id)
