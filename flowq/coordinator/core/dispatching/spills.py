"""Tasks and reports that are too large for Redis travel through the blob store. Only their own task waits for that."""

from collections import deque
from collections.abc import Iterator

from flowq.coordinator.core.context import STORE_PAUSE, LeaderContext
from flowq.coordinator.core.events import ReportFetched, TaskSpilled
from flowq.coordinator.core.instructions import DiscardBlobs, FetchReport, SendTasks, SpillTask
from flowq.coordinator.core.lifecycle.tasks import SentTask, TaskTable
from flowq.protocol.tasks import SPILL_BYTES, Report, Task


class Spills:
    """Stores a large task before it is sent, and fetches a large report before it, or any later one, is taken in."""

    def __init__(self, context: LeaderContext, tasks: TaskTable) -> None:
        self._context, self._tasks = context, tasks
        self._retries: deque[tuple[float, SentTask]] = deque()

    def divert(self, sent: SentTask, task: Task) -> bool:
        """Returns whether the task is too large to be sent now."""
        if sum(invocation.size for invocation in sent.invocations) > SPILL_BYTES:
            sent.spilling = True
            self._context.instructions.append(SpillTask(task))
        return sent.spilling

    def on_spilled(self, spilled: TaskSpilled) -> None:
        task, blobs = spilled.task, [spilled.task.spilled] if spilled.task.spilled else []
        if (sent := self._tasks.by_id.get(task.id)) is None:
            self._discard(blobs)
            return
        sent.spilling, sent.slot.idle_beats = False, 0
        sent.blobs += blobs
        if sent.withdrawal is None:
            self._context.instructions.append(SendTasks([(sent.claim, task)]))

    def hold_back(self, task: SentTask, report: Report) -> None:
        task.unfetched.append(report)
        if len(task.unfetched) == 1:
            self._fetch(task)

    def _fetch(self, task: SentTask) -> None:
        self._context.instructions.append(FetchReport(task.id, task.unfetched[0].spilled, task.claim.job))

    def on_fetched(self, fetched: ReportFetched) -> Iterator[tuple[SentTask, Report]]:
        """The reports that can now be taken in. Without its signals, a report's invocations are simply sent again."""
        if (task := self._tasks.by_id.get(fetched.task)) is None:
            return
        if fetched.signals is None and not task.cancelled:
            self._retries.append((self._context.now + STORE_PAUSE, task))
            return
        first = task.unfetched.popleft()
        if fetched.signals:
            task.blobs.append(first.spilled)
        yield task, first._replace(signals=fetched.signals or [])
        while task.unfetched and not task.unfetched[0].spilled:
            yield task, task.unfetched.popleft()
        if task.unfetched:
            self._fetch(task)

    def retry(self) -> None:
        while self._retries and self._retries[0][0] <= self._context.now:
            self._fetch(self._retries.popleft()[1])

    def on_released(self, task: SentTask) -> None:
        self._discard(task.blobs)

    def _discard(self, blobs: list[str]) -> None:
        if blobs:
            self._context.instructions.append(DiscardBlobs(blobs))
