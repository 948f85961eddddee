"""One run of one job, from the start of its evaluation to its end."""

import math
from typing import NamedTuple

from flowq.coordinator.core.context import LeaderContext
from flowq.coordinator.core.events import StoredJob
from flowq.coordinator.core.instructions import CloseEvaluation, StartEvaluation
from flowq.coordinator.core.invocations.invocation import Invocation
from flowq.coordinator.core.lifecycle import signals
from flowq.coordinator.core.lifecycle.lifecycle import Lifecycle
from flowq.coordinator.core.lifecycle.open_calls import on_slots, open_calls
from flowq.coordinator.core.lifecycle.reuse import Reuse
from flowq.coordinator.core.lifecycle.tasks import Signals, TaskEnd, TaskTable
from flowq.coordinator.core.recording.recorder import RunRecorder
from flowq.coordinator.core.runs.progress import ProgressReporter
from flowq.coordinator.core.runs.server_work import ServerWork
from flowq.coordinator.core.runs.stepping import Stepper
from flowq.coordinator.core.runs.waiting import WaitReasons
from flowq.coordinator.core.slots.registry import SlotRegistry
from flowq.coordinator.evaluation.steps import EvaluationSpec
from flowq.protocol.jobs import JobStatus, items_failed

_WIND_DOWN_SECONDS = 1.0
"""How long a job that is stopped waits for the results that its slots already have, and for its kernel."""


class Stopping(NamedTuple):
    status: JobStatus
    error: str | None
    deadline: float | None
    """None while running work may finish."""


class Run:
    """Joins a job's kernel, its look-ups and its invocations, and decides when it may get slots and when it ends.

    A run that is taken over first *catches up*: it is evaluated from its start, with SQL answering what is committed.
    Only then is it known which invocations the slots are already running, so until then it is sent nothing.
    """

    def __init__(
        self,
        context: LeaderContext,
        tasks: TaskTable,
        registry: SlotRegistry,
        evaluation: int,
        recorder: RunRecorder,
        stored: StoredJob,
        spec: EvaluationSpec,
    ) -> None:
        job = stored.job
        self._context, self._tasks, self._registry = context, tasks, registry
        self.evaluation, self.recorder, self.job = evaluation, recorder, job
        self._taken_over = job.status == "running"
        self._started_at = job.started_at.timestamp() if job.started_at else None
        self.lifecycle = Lifecycle(context, recorder, job, spec.plan)
        for row in stored.nodes:
            if node := self.lifecycle.nodes.get(row.node):
                if row.run == job.run:
                    node.status, node.started, node.seconds, node.cost = row.status, row.started, row.seconds, row.cost
                node.next_index, node.proven = row.next_index, set(row.proven)
        self.reuse = Reuse(evaluation, self.lifecycle, spec.repeated, stored)
        self.progress = ProgressReporter(self.lifecycle, job.progress)
        self.stepper = Stepper(evaluation, self.lifecycle, self.reuse, self.progress, spec.repeated)
        self._server_work = ServerWork(self.lifecycle, registry)
        self._wait_reasons = WaitReasons(tasks, registry, self.lifecycle, self.stepper, self.reuse, self._server_work)
        self.catching_up = True
        self.admitted = self.closed = False
        self.stopping: Stopping | None = None
        self._cut_off: dict[Invocation, str] = {}
        """What was on which slot when a stop took it back."""
        self._drained_at = self._finished_at = math.inf
        self._report_at = context.now + self.progress.interval
        self._release_size = 1
        context.instructions.append(StartEvaluation(evaluation, spec))

    def start(self) -> None:
        self._context.log(f"Starting run {self.job.run}.", job=self.job.id)
        self._started_at = self._context.wall
        self.recorder.job_started()
        for node in self.lifecycle.nodes.values():
            node.refuse_older(slot.placement for slot in self._registry.slots.values())

    def advance(self) -> None:
        """Do what can be done now. It is called after any news of this job, and on every tick."""
        lifecycle, stepper = self.lifecycle, self.stepper
        lifecycle.start_due_retries()
        if self.catching_up and self._has_caught_up():
            self._finish_catching_up()
        if lifecycle.abort_error is not None and (self.stopping is None or self.stopping.status == "paused"):
            self.stop("failed", lifecycle.abort_error)
        if self._conclude():
            return
        if lifecycle.fail_fast.is_active and not (self.stopping or self.catching_up):
            lifecycle.advance_fail_fast(self._is_stalled() and not self.reuse.is_busy)
        if stepper.throttled and not (self.stopping or self.catching_up):
            self._release_if_stalled()
        else:
            self._release_size = 1
        if lifecycle.matches.is_used and not (self.stopping or self.catching_up):
            self._server_work.advance()
        self.reuse.advance()
        stepper.advance(always_count=self.stopping is not None)
        lifecycle.share.growing = stepper.has_more or self.reuse.is_looking_up
        self._set_admitted(not (self.stopping or self.catching_up or lifecycle.answers.overflowing))
        if self._context.now >= self._report_at:
            self._report_at = self._context.now + self.progress.interval
            stepper.widen(self._server_work.extra_window())
            self.progress.report(self._wait_reasons.reasons(self.admitted, self.catching_up, self.progress.still_for))

    @property
    def is_timed(self) -> bool:
        """It may have something to do without any news of its own, other than a report."""
        lifecycle = self.lifecycle
        is_ending = self.stopping is not None or self.stepper.finished
        is_held_up = self.catching_up or self.stepper.is_waiting or self.reuse.is_busy
        return bool(is_ending or is_held_up or lifecycle.retry_timers or lifecycle.fail_fast.open_circuits)

    def _has_caught_up(self) -> bool:
        if not (self._taken_over or self._tasks.has_work_of(self.job.id)):
            return self._tasks.inherited
        return self._tasks.inherited and self.stepper.is_quiet and not self.reuse.is_busy

    def _finish_catching_up(self) -> None:
        """What an earlier evaluation sent goes on, and what came back meanwhile counts."""
        self.catching_up = False
        if self._taken_over:
            self._context.log("Caught up.", job=self.job.id)
        news = self._tasks.deferred.pop(self.job.id, [])
        for task in (*self._tasks.of_job(self.job.id), *(item.task for item in news)):
            if task and task.owner is None and not task.cancelled:
                signals.adopt(self.lifecycle, task)
        for item in news:
            self.accept(item)

    def accept(self, news: Signals | TaskEnd) -> None:
        self._count_usage(news)
        if isinstance(news, Signals):
            signals.accept(self.lifecycle, news, self._registry)
        elif news.task.owner is self.lifecycle:
            signals.conclude(self.lifecycle, news)

    def _count_usage(self, news: Signals | TaskEnd) -> None:
        """A last report that has signals is counted with them, so that one commit has both. Its end comes later."""
        task, report, usage = news.task, news.report, self.recorder.usage
        if isinstance(news, Signals):
            if task and news.report.ending:
                usage.add_task(task.slot, news.report, task.invocations)
        elif report and not report.signals:
            usage.add_task(news.task.slot, report, news.task.invocations)
        elif news.lost:
            usage.miss_task()

    def _is_stalled(self) -> bool:
        return self.stepper.is_quiet and all(node.is_idle for node in self.lifecycle.nodes.values())

    def _release_if_stalled(self) -> None:
        """When nothing else can happen, what fills the window is waiting for a held invocation. Low keys go first."""
        nodes = self.lifecycle.nodes
        if self._is_stalled():
            stalled = [node for node in map(nodes.__getitem__, self.stepper.throttled) if node.held or node.new]
            if stalled and not self.reuse.is_busy:
                for node in stalled:
                    self.lifecycle.release(node, self._release_size)
                    self.reuse.allow(node, self._release_size)
                self._release_size *= 2

    def _set_admitted(self, admitted: bool) -> None:
        if admitted != self.admitted:
            self.admitted, scheduler = admitted, self._context.scheduler
            scheduler.admit(self.lifecycle.share) if admitted else scheduler.dismiss(self.lifecycle.share)

    def stop(self, status: JobStatus, error: str | None = None, *, drain: bool = False) -> None:
        """Cancelled beats failed, which beats paused. With `drain`, running work may finish."""
        rank = ("paused", "failed", "cancelled").index
        deadline = None if drain else self._context.now + _WIND_DOWN_SECONDS
        if (earlier := self.stopping) is not None:
            deadline = earlier.deadline or deadline
            status, error = earlier[:2] if rank(earlier.status) >= rank(status) else (status, error)
        self.stopping = Stopping(status, error, deadline)
        if deadline is not None:
            self._cut_off |= on_slots(self.lifecycle, self._tasks)
        self._set_admitted(False)

    def _conclude(self) -> bool:
        """End the run if its time has come. Returns whether there is nothing more to do for it.

        A stop waits for no kernel, store or Redis beyond its deadline.
        """
        stopping, stepper, now = self.stopping, self.stepper, self._context.now
        if stepper.finished and not (stopping and stopping.status != "paused"):
            # A task's last report, which says how long it took, may come after its results.
            self._finished_at = min(self._finished_at, now)
            if self._tasks.of_job(self.job.id) and not stopping and now < self._finished_at + _WIND_DOWN_SECONDS:
                return True
            if self.recorder.retire_unreached():
                failures = self.recorder.failures
                self.end("failed" if failures else "completed", items_failed(failures) if failures else None)
            elif stopping and now > (stopping.deadline or math.inf):
                self.end(stopping.status, stopping.error)
            return True
        if stopping:
            drained = not self._tasks.has_work_of(self.job.id)
            self._drained_at = min(self._drained_at, now) if drained else math.inf
            settled = stepper.is_quiet and stepper.is_counted and not (self.catching_up or self.reuse.is_busy)
            if (drained and settled) or now > min(stopping.deadline or math.inf, self._drained_at + _WIND_DOWN_SECONDS):
                self.end(stopping.status, stopping.error)
        return self.closed

    def end(self, status: JobStatus, error: str | None) -> None:
        context = self._context
        for node in self.lifecycle.nodes.values():
            if node.status == "running":
                self.recorder.node_update(node, "cancelled")
        for task in self._tasks.of_job(self.job.id):
            # No run will hear of its end.
            self._count_usage(TaskEnd(task, task.ending, lost=task.ending is None))
        if (unfinished := open_calls(self.lifecycle, self._cut_off | on_slots(self.lifecycle, self._tasks))).total:
            context.pending.changes.aborted.append((self.recorder.serial, self.job.run, unfinished))
        self.progress.report([], final=True)
        self.recorder.job_stopped(status, error, context.wall - self._started_at if self._started_at else 0)
        context.log(f"The job is {status}. {error or ''}", job=self.job.id)
        self.close()

    def close(self) -> None:
        """With or without an ending. Its tasks become orphans."""
        self.closed = True
        self.recorder.seal()
        self._set_admitted(False)
        self._context.instructions.append(CloseEvaluation(self.evaluation))
        for task in self._tasks.of_job(self.job.id):
            task.owner, task.invocations = None, []
