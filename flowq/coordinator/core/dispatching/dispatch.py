"""Sends tasks to slots and takes in their reports. Whatever becomes of a task, its end reaches its job's run."""

from collections import deque
from itertools import count
from typing import cast

from flowq.coordinator.core.context import LeaderContext
from flowq.coordinator.core.dispatching.spills import Spills
from flowq.coordinator.core.events import ReportFetched
from flowq.coordinator.core.instructions import SendTasks
from flowq.coordinator.core.invocations.invocation import Invocation
from flowq.coordinator.core.invocations.states import SENT
from flowq.coordinator.core.lifecycle.lifecycle import Lifecycle
from flowq.coordinator.core.lifecycle.tasks import SentTask, Signals, TaskEnd, TaskTable
from flowq.coordinator.core.runs.jobs import ActiveJobs
from flowq.coordinator.core.slots.registry import SlotRegistry
from flowq.placement.sizes import task_budget
from flowq.placement.slots import PlacedTask
from flowq.protocol.models import GPU
from flowq.protocol.tasks import Claim, Report, Task

_MOST_UNCOMMITTED = 2


class Dispatcher:
    """Turns placement's choices into tasks, and routes what comes back.

    A task keeps its place on its slot until its results are committed, or until the slot says that it is only storing
    them. The slot bounds how many it stores at once, and no more are let go while earlier ones wait for SQL. That
    bounds what a failure can cost, and sending stops by itself while the database is away.
    """

    def __init__(self, context: LeaderContext, tasks: TaskTable, registry: SlotRegistry, jobs: ActiveJobs) -> None:
        self._context, self._tasks, self._registry, self._jobs = context, tasks, registry, jobs
        self._numbers = count(1)
        self._of_placed: dict[PlacedTask, SentTask] = {}
        self._awaiting_commit: deque[SentTask] = deque()
        self.spills = Spills(context, tasks)

    def send(self) -> list[SentTask]:
        """Send what can be placed now. Returns the tasks that placement wants back."""
        context, scheduler = self._context, self._context.scheduler
        if placed := scheduler.place(context.now, self._jobs.is_loading):
            owners = self._jobs.owners
            opened = [self._open(each, owners[each.queue.share]) for each in placed]
            if small := [(sent.claim, task) for sent, task in opened if not self.spills.divert(sent, task)]:
                context.instructions.append(SendTasks(small))
            context.counters["tasks"] += len(placed)
        return [self._of_placed[each] for each in scheduler.recalls(context.now)]

    def _open(self, placed: PlacedTask, owner: Lifecycle) -> tuple[SentTask, Task]:
        invocations, slot = cast(list[Invocation], placed.invocations), self._registry.slots[placed.slot.name]
        node, job = invocations[0].node, owner.job
        task_id = f"{self._context.leadership.task_prefix}{next(self._numbers):016x}"
        trails, attempts = [each.trail for each in invocations], [each.attempt for each in invocations]
        claim = Claim(slot.name, job.id, node.id, trails, attempts)
        self._of_placed[placed] = sent = SentTask(task_id, slot, claim, placed, owner, invocations)
        self._tasks.add(sent)
        slot.idle_beats, slot.last_job, slot.needed_at = 0, job.id, self._context.now
        for invocation in invocations:
            invocation.move(SENT, task_id)
            invocation.sent = self._context.wall
        if slot.stands_in_for_gpu and GPU in placed.queue.requirements.tags and not node.told_of_cpu:
            node.told_of_cpu = True
            content = "This machine has no GPU, so this node's work runs on the CPU, which may be slow."
            owner.recorder.show(node.warning(content))
        owner.recorder.origins.on_placed(node, revision := placed.slot.revisions[node.descriptor.type])
        return sent, Task(
            id=task_id,
            job=job.id,
            seed=node.seed,
            roots=job.options.roots,
            node=node.id,
            node_type=node.descriptor.type,
            key_length=len(node.step.shape.scope),
            model=placed.queue.model,
            timeout=node.timeout,
            budget=task_budget(placed.slot),
            batch=placed.batch or node.stated_batch,
            revision=revision.digest,
            weights=owner.recorder.origins.required(invocations) if node.descriptor.has_weights else None,
            suspect=invocations[0].outages > 0,
            invocations=[each.for_slot() for each in invocations],
        )

    def on_send_failed(self, sending: SendTasks) -> None:
        """Any of them may have gone out all the same. Its claim is removed, and a result from it is still welcome."""
        for _, task in sending.tasks:
            if (sent := self._tasks.by_id.get(task.id)) and sent.ending is None:
                self.release(TaskEnd(sent))

    def on_report(self, report: Report) -> None:
        task = self._tasks.by_id.get(report.task)
        if task and task.ending:
            return
        if slot := self._registry.slots.get(report.slot):
            slot.idle_beats = 0
        if task and report.ending:
            task.ending = report
        if task and (report.spilled or task.unfetched):
            self.spills.hold_back(task, report)
        else:
            self._take_in(task, report)

    def on_fetched(self, fetched: ReportFetched) -> None:
        for task, report in self.spills.on_fetched(fetched):
            self._take_in(task, report)

    def _take_in(self, task: SentTask | None, report: Report) -> None:
        context = self._context
        if report.signals:
            self._jobs.on_task_news(report.job, Signals(task, report))
            if task and context.pending.urgent:
                task.last_commit = context.pending.number
        if task and report.ending:
            if task.last_commit > context.committed:
                task.slot.uncommitted += 1
                self._awaiting_commit.append(task)
            else:
                self._finish(task)
        elif task and report.computed and task.slot.uncommitted < _MOST_UNCOMMITTED:
            self._vacate(task, report)

    def on_committed(self) -> None:
        for _ in range(len(self._awaiting_commit)):
            if (task := self._awaiting_commit.popleft()).last_commit > self._context.committed:
                self._awaiting_commit.append(task)
            else:
                task.slot.uncommitted -= 1
                self._finish(task)

    def _finish(self, task: SentTask) -> None:
        report, slot, counters = task.ending, task.slot, self._context.counters
        assert report
        if task.placed and report.succeeded:
            task.placed.queue.output_bytes = task.output_bytes // report.succeeded
        if task.invocations:
            first = task.invocations[0]
            self._context.node_metrics.add_task(first.node.descriptor.type, first.model, report, self._context.now)
        self._vacate(task, report)
        self.release(TaskEnd(task, report))
        if report.ending in ("crashed", "timeout") and not task.cancelled:
            counters["crashes"] += 1
            self._context.scheduler.set_models(slot.placement, ())
        slot.done += report.succeeded
        slot.loads += report.load_seconds > 0
        counters["invocations"] += report.succeeded
        counters["loads"] += report.load_seconds > 0
        if report.succeeded:
            slot.strikes = slot.quarantines = 0

    def _vacate(self, task: SentTask, report: Report | None = None) -> None:
        """The task no longer occupies its slot. `report` has what the slot measured."""
        if task.computed:
            return
        scheduler, slot = self._context.scheduler, task.slot
        placed, task.placed, task.computed = task.placed, None, True
        if placed:
            if report:
                scheduler.measure(placed, report)
            del self._of_placed[placed]
            scheduler.release(placed, self._context.now)
        else:
            slot.inherited -= 1
            self._registry.review(slot)
        if report and report.models is not None:
            scheduler.set_models(slot.placement, (*report.models, *(each.queue.model for each in slot.placement.tasks)))

    def release(self, end: TaskEnd) -> None:
        """The task is over, in whatever way."""
        self._vacate(end.task)
        self._tasks.remove(end.task)
        self.spills.on_released(end.task)
        self._jobs.on_task_news(end.task.claim.job, end)
