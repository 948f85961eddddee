"""The moves of a run's invocations between their `states`, with what each records and tells the kernel."""

import heapq
from itertools import count

from flowq.coordinator.core.context import LeaderContext
from flowq.coordinator.core.invocations.fail_fast import FailFast
from flowq.coordinator.core.invocations.invocation import Invocation, NodeState
from flowq.coordinator.core.invocations.server_matches import ServerMatches
from flowq.coordinator.core.invocations.states import FAILED, HELD, READY, RETRYING, SUCCEEDED
from flowq.coordinator.core.lifecycle.answers import Answers
from flowq.coordinator.core.recording.recorder import RunRecorder
from flowq.graph.plan import Plan
from flowq.kernel.answers import Answer, Finished, Returned, Yielded
from flowq.placement.queues import JobShare
from flowq.protocol.events import ItemFailed
from flowq.protocol.jobs import Job
from flowq.protocol.signals import SuccessSignal
from flowq.protocol.values import Frame, Trail
from flowq.store.rows import Outcome

_MAX_INPUTS = 256 << 20
"""Celery sends a task in base64, and Redis takes no value above 512 MB."""


class Lifecycle:
    """Owns one run's invocations. Look-ups, reports and the retry policy all act on them through these methods."""

    def __init__(self, context: LeaderContext, recorder: RunRecorder, job: Job, plan: Plan) -> None:
        self.context, self.recorder, self.job = context, recorder, job
        self.matches = ServerMatches()
        self.nodes = {node: NodeState(step, job.options, self.matches) for node, step in plan.steps.items()}
        self.share = JobShare(job.options.priority)
        self.answers = Answers(context)
        self.fail_fast = FailFast(job.run)
        self.abort_error: str | None = None
        """An item has failed whose policy is to stop the job."""
        self.retry_timers: list[tuple[float, int, int, Invocation]] = []
        """A heap of: when, the commit that has the spent attempt, a tie-breaker, the invocation."""
        self._order = count()

    def enqueue(self, invocation: Invocation, delay: float = 0) -> None:
        """It must run, for the first time or again."""
        node = invocation.node
        if invocation.size > _MAX_INPUTS:
            invocation.inputs = {}
            size = f"{invocation.size >> 20} MB, and a task carries at most {_MAX_INPUTS >> 20}"
            self._fail(invocation, f"Its inputs take {size}. Split them with nodetool.control.Chunk.")
        elif delay:
            invocation.move(RETRYING)
            timer = (self.context.now + delay, self.context.await_commit(), next(self._order), invocation)
            heapq.heappush(self.retry_timers, timer)
        elif self.fail_fast.open_circuits and self.fail_fast.defers(invocation):
            invocation.defer()
        elif node.throttled and invocation.is_untried:
            self._hold(invocation)
        else:
            self._make_ready(invocation)

    def _make_ready(self, invocation: Invocation) -> None:
        invocation.move(READY)
        invocation.node.queue_for(self.share, invocation).add(invocation, self.context.now)

    def _hold(self, invocation: Invocation) -> None:
        invocation.move(HELD)
        invocation.node.held[invocation.trail] = invocation

    def start_due_retries(self) -> None:
        timers, context = self.retry_timers, self.context
        while timers and timers[0][0] <= context.now and timers[0][1] <= context.committed:
            if (invocation := heapq.heappop(timers)[3]).state is RETRYING:
                self.enqueue(invocation)

    def advance_fail_fast(self, is_stalled: bool) -> None:
        orders = self.fail_fast.advance(self.job.options.fail_fast, self.context.now, is_stalled)
        for invocation in orders.run:
            self.enqueue(invocation)
        for invocation, error in orders.fail:
            self._fail(invocation, error)

    def throttle(self, node: NodeState, throttled: bool) -> None:
        """A retry is never held, since the values that fill the window may be waiting for that very key."""
        node.throttled = throttled
        if not throttled:
            self.release(node, len(node.held))
            return
        for invocation in node.invocations.values():
            if invocation.state is READY and invocation.is_untried:
                self._hold(invocation)

    def release(self, node: NodeState, most: int) -> None:
        """Let the lowest keys of those that are held run."""
        for trail in heapq.nsmallest(most, node.held):
            self._make_ready(node.held[trail])

    def add_frame(self, invocation: Invocation, frame: Frame, size: int, digest: bytes, worker: str | None) -> None:
        position = invocation.frames
        self.recorder.frame(invocation, frame, digest, worker)
        # A generator never pauses, so a kernel that lags reads its frames back from SQL.
        kept = not self.answers.overflowing
        answer = Yielded(invocation.node.id, invocation.trail, position, frame if kept else None)
        self.answers.add_after_commit(answer, size * kept)

    def succeed(
        self,
        invocation: Invocation,
        outputs: Frame,
        size: int,
        worker: str | None,
        seeded: bool,
        signal: SuccessSignal | None = None,
    ) -> None:
        self.recorder.success(invocation, outputs, worker, seeded, signal)
        self.answers.add_after_commit(self._end_with(invocation, outputs), size)
        if self.fail_fast.is_watching:
            self.fail_fast.on_success(invocation.node, invocation.model)

    def keep(self, invocation: Invocation, earlier: Outcome) -> None:
        """A result that the job had before an update answers it, from another key or with other noted inputs."""
        outputs = self.recorder.kept(invocation, earlier)
        self.answers.add_after_commit(self._end_with(invocation, outputs), len(earlier.event or b""))

    def succeed_again(self, invocation: Invocation, outputs: Frame, size: int) -> None:
        """This job's committed outcome answers it, so there is nothing to record."""
        self.answers.add(self._end_with(invocation, outputs), size)

    def _end_with(self, invocation: Invocation, outputs: Frame) -> Answer:
        node, trail = invocation.node, invocation.trail
        invocation.move(SUCCEEDED)
        del node.invocations[trail]
        if node.descriptor.generator:
            return Finished(node.id, trail, invocation.frames)
        return Returned(node.id, trail, outputs)

    def fail(self, invocation: Invocation, error: str, traceback: str, worker: str, *, counts: bool = True) -> None:
        """For good, in this run. Unless it `counts`, it is no evidence for fail-fast."""
        self.context.warn(f"Failed: {error}", job=self.job.id, node=invocation.node.id, key=list(invocation.trail))
        self._fail(invocation, error, traceback, worker)
        if counts:
            self._count_failure(invocation, error)

    def refuse(self, invocation: Invocation, error: str) -> None:
        """No slot can run it. That says nothing of its node's other items."""
        self._fail(invocation, error)

    def _count_failure(self, invocation: Invocation, error: str) -> None:
        limit, now = self.job.options.fail_fast, self.context.now
        self.fail_fast.on_failure(invocation.node, invocation.model, error, limit, now)

    def _fail(self, invocation: Invocation, error: str, traceback: str = "", worker: str | None = None) -> None:
        self.recorder.invocation_failed(invocation, error, traceback, worker)
        self.answers.add_after_commit(self._end_failed(invocation, error))

    def fail_as_before(self, invocation: Invocation, earlier: ItemFailed) -> None:
        """An earlier run's failure stands. Since nothing was tried, it is no evidence for fail-fast."""
        invocation.failures, first = earlier["attempt"], earlier.get("kept_from", earlier["job_seq"])
        error, traceback = earlier["error"], earlier.get("traceback", "")
        self.recorder.invocation_failed(invocation, error, traceback, earlier.get("worker"), first)
        self.answers.add_after_commit(self._end_failed(invocation, error))

    def fail_again(self, invocation: Invocation) -> None:
        """Its failure in this run is committed already."""
        self.answers.add(self._end_failed(invocation, ""))
        self._count_failure(invocation, "")

    def _end_failed(self, invocation: Invocation, error: str) -> Answer:
        node, trail = invocation.node, invocation.trail
        invocation.move(FAILED)
        del node.invocations[trail]
        self.apply_policy(node, trail, error)
        return Finished(node.id, trail, invocation.frames, failed=True)

    def apply_policy(self, node: NodeState, trail: Trail, error: str) -> None:
        """An item has failed. The kernel sees to `continue` and `skip`."""
        node.last_failure = trail, error
        if node.aborts and self.abort_error is None:
            about = f'Node "{node.id}" failed on item {list(trail)}'
            self.abort_error = f"{about}, and its policy is abort. {error}".strip()
