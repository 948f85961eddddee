"""One run of one job: its evaluation, the invocations that it waits for, and its end."""

import heapq
import logging
import time
from collections import defaultdict
from itertools import count
from typing import Any, NamedTuple

from flowq.coordinator import reuse
from flowq.coordinator.context import LeaderContext
from flowq.coordinator.invocations import Call, NodeState
from flowq.coordinator.progress import ProgressReporter
from flowq.coordinator.recorder import RunRecorder, TooLarge
from flowq.graph.plan import Plan, Port
from flowq.kernel.buffered import Invocation
from flowq.kernel.evaluation import Evaluation
from flowq.kernel.runtime import CoordinatorRuntime
from flowq.kernel.state import Failure, Outbox
from flowq.placement.queues import JobShare
from flowq.protocol.jobs import Job, JobStatus
from flowq.protocol.values import Frame, Trail, unpack
from flowq.sdk.registry import definitions
from flowq.store import pushes
from flowq.store import reuse as stored
from flowq.store.tables import encode_trail

log = logging.getLogger(__name__)

_WIND_DOWN = 1.0
"""How long a job that is stopped waits for the results that its slots already have."""

_MAX_INPUTS = 256 << 20
"""Celery sends a task in base64, and Redis takes no value above 512 MB."""


class Stopping(NamedTuple):
    status: JobStatus
    error: str | None
    deadline: float | None
    """None while running work may finish."""


class Run:
    def __init__(self, context: LeaderContext, recorder: RunRecorder, job: Job, plan: Plan) -> None:
        self.context, self.recorder, self.job = context, recorder, job
        self.taken_over = job.status == "running"
        self._repeated = self.taken_over or job.run > 1
        self.catching_up = self.taken_over
        """Until the replay is through, nobody knows which invocations the slots are already running."""
        self.stopping: Stopping | None = None
        self.ended = False
        self.deliveries = 0
        self.share = JobShare(job.options.priority)
        self.sites = {node: NodeState(step, job.options) for node, step in plan.steps.items()}
        for node, run, status, next_index, proven in (
            context.ask(stored.nodes, recorder.serial) if self._repeated else ()
        ):
            if site := self.sites.get(node):
                site.status, site.next_index, site.proven = (
                    status if run == job.run else "",
                    next_index,
                    set(unpack(proven)),
                )
        runtime = CoordinatorRuntime(context.blobs, context.channels, recorder.show)
        self.evaluation = Evaluation(plan, job.id, job.options, definitions, runtime, repeated=self._repeated)
        self.reporter = ProgressReporter(self)
        self.streams: list[Invocation] = []
        """Those that clients push into."""
        self._delayed: list[tuple[float, int, Call]] = []
        self._order = count()

    def advance(self) -> bool:
        """Returns whether there is more to do at once."""
        while self._delayed and self._delayed[0][0] <= self.context.now:
            if not (call := heapq.heappop(self._delayed)[2]).settled:
                self.queue(call)
        more = self.evaluation.advance()
        outbox = self.evaluation.take()
        self._record(outbox)
        by_node: dict[str, list[Invocation]] = defaultdict(list)
        for invocation in outbox.ready:
            by_node[invocation.step.id].append(invocation)
        answered = [self._admit(self.sites[node], invocations) for node, invocations in by_node.items()]
        for invocation, positions in outbox.wanted:
            invocation.supply(positions, self._frames(invocation, positions))
        return more or any(answered) or bool(outbox.wanted)

    def _admit(self, site: NodeState, invocations: list[Invocation]) -> bool:
        """Returns whether the kernel got any answer."""
        if site.descriptor.runs_on == "client":
            self.streams += invocations
            self.read_pushes()
            return True
        calls = [Call(site, invocation) for invocation in invocations]
        site.calls |= {call.trail: call for call in calls}
        calls = reuse.replay(self, site, calls) if self._repeated else calls
        if calls and site.descriptor.cache and self.job.options.cache:
            calls = reuse.use_cache(self, site, calls)
        for call in calls:
            self.queue(call)
        return self._repeated

    def _frames(self, invocation: Invocation, positions: range) -> list[Frame]:
        serial, step = self.recorder.serial, invocation.step
        if step.descriptor.runs_on == "client":
            return self.context.ask(pushes.frames, serial, step.id, positions)
        return list(
            map(unpack, self.context.ask(stored.frames, (serial, step.id, encode_trail(invocation.trail)), positions))
        )

    def read_pushes(self) -> None:
        for invocation in self.streams:
            length, ended = self.context.ask(pushes.extent, self.recorder.serial, invocation.step.id)
            invocation.finished(length) if ended else invocation.yielded(length - 1)
        self.streams = [invocation for invocation in self.streams if not invocation.ended]

    def _record(self, outbox: Outbox) -> None:
        recorder = self.recorder
        for actor in outbox.started:
            recorder.node_update(self.sites[actor.step.id], "running")
        with_images: dict[Port, list[tuple[Trail, Any]]] = defaultdict(list)
        for port, trail, value in outbox.results:
            try:
                if recorder.result(port, trail, value):
                    with_images[port].append((trail, value))
            except TooLarge as error:
                self._record_failure(Failure(self.sites[port.node].step, trail, {}, str(error), port.handle))
        for port, results in with_images.items():
            places = [encode_trail(trail) for trail, _ in results] if self._repeated else []
            earlier = (
                self.context.ask(stored.result_assets, recorder.serial, port.node, port.handle, places)
                if places
                else {}
            )
            for trail, value in results:
                recorder.result_images(port, trail, value, earlier.get(encode_trail(trail), []))
        for pairing in outbox.pairings:
            recorder.pairing(*pairing)
        for failure in outbox.failures:
            self._record_failure(failure)
        for notice in outbox.notices:
            recorder.show(notice)
        for actor in outbox.ended:
            self.reporter.node_ended(actor)

    def _record_failure(self, failure: Failure) -> None:
        site, place = self.sites[failure.step.id], encode_trail(failure.trail)
        known = self.taken_over and self.context.ask(
            stored.attempts, self.recorder.serial, self.job.run, site.id, [place]
        )
        if not known or (place, failure.handle) not in known:
            self.context.counters["failures"] += 1
            self.recorder.failure(site, failure.trail, failure.handle, failure.inputs, failure.error, 1)
        self.note_failure(site, failure.trail, failure.error)

    def note_failure(self, site: NodeState, trail: Trail, error: str) -> None:
        if site.aborts:
            self.stop(
                "failed", f'Node "{site.id}" failed on item {list(trail)}, and its policy is abort. {error}'.strip()
            )

    def queue(self, call: Call, delay: float = 0) -> None:
        call.delivery = None
        if call.site.circuit_open(call.model):
            model = f' with the model "{call.model}"' if call.model else ""
            cause = f"this node has failed {self.job.options.fail_fast} times{model} and never succeeded"
            self._fail(call, f"Not run, since {cause}. Mend the cause and resume, or give --fail-fast 0.", "", None)
        elif call.size > _MAX_INPUTS:
            call.inputs = {}
            size = f"{call.size >> 20} MB, and a task carries at most {_MAX_INPUTS >> 20}"
            self._fail(call, f"Its inputs take {size}. Split them with nodetool.control.Chunk.", "", None)
        elif delay:
            heapq.heappush(self._delayed, (self.context.now + delay, next(self._order), call))
        else:
            call.site.lane(self.share, call).add(call, self.context.now)

    def commit_frame(self, call: Call, frame: Frame, digest: bytes, worker: str | None) -> None:
        self.context.pending.answers.append((call.invocation.yielded, (call.frames, frame)))
        self.recorder.frame(call, frame, digest, worker)

    def commit_success(self, call: Call, outputs: Frame, worker: str | None, seeded: bool) -> None:
        call.settle()
        self.recorder.success(call, outputs, worker, seeded)
        if call.site.descriptor.generator:
            self.context.pending.answers.append((call.invocation.finished, (call.frames,)))
        else:
            self.context.pending.answers.append((call.invocation.returned, (outputs,)))

    def commit_failure(self, call: Call, error: str, trace: str, worker: str | None, *, counts: bool = True) -> None:
        site = call.site
        log.warning("Failed: %s", error, extra={"job": self.job.id, "node": site.id, "key": list(call.trail)})
        self._fail(call, error, trace, worker)
        was_hopeless = site.circuit_open(call.model)
        site.failures[call.model] += counts
        if site.circuit_open(call.model) and not was_hopeless:
            for other in [other for other in site.calls.values() if other.model == call.model and not other.delivery]:
                self.queue(other)

    def _fail(self, call: Call, error: str, trace: str, worker: str | None) -> None:
        call.settle()
        self.context.counters["failures"] += 1
        self.recorder.broken(call)
        descriptor = call.site.descriptor
        # A ComfyUI model is a whole graph.
        inputs = call.inputs | {descriptor.model: call.model} if descriptor.engine and descriptor.model else call.inputs
        self.recorder.failure(
            call.site, call.trail, "", inputs, error, call.attempt - 1, traceback=trace, worker=worker
        )
        self.context.pending.answers.append((call.invocation.finished, (call.frames, True)))
        self.note_failure(call.site, call.trail, error)

    def stop(self, status: JobStatus, error: str | None = None, *, drain: bool = False) -> None:
        """Cancelled beats failed, which beats paused."""
        rank = ("paused", "failed", "cancelled").index
        deadline = None if drain else self.context.now + _WIND_DOWN
        if (earlier := self.stopping) is not None:
            deadline = earlier.deadline or deadline
            status, error = earlier[:2] if rank(earlier.status) >= rank(status) else (status, error)
        self.stopping = Stopping(status, error, deadline)
        self.context.scheduler.dismiss(self.share)

    def conclude(self, quiet: bool) -> None:
        """End the run if its time has come. `quiet` says that its evaluation has nothing more to do for now."""
        stopping, failures = self.stopping, self.recorder.failures
        if self.evaluation.finished and not (stopping and stopping.status != "paused"):
            if self.job.run > 1:
                self.context.pending.changes.finished.append((self.recorder.serial, self.job.run))
            error = f"{failures:,} item{'s' * (failures > 1)} failed." if failures else None
            self.end("failed" if failures else "completed", error)
        elif stopping and ((not self.deliveries and quiet) or self.context.now > (stopping.deadline or float("inf"))):
            self.end(stopping.status, stopping.error)

    def end(self, status: JobStatus, error: str | None) -> None:
        for site in self.sites.values():
            if site.status == "running":
                self.recorder.node_update(site, "cancelled")
        self.reporter.report([], final=True)
        now = time.time()
        duration = now - self.job.started_at.timestamp() if self.job.started_at else 0
        self.recorder.job_update(status, error, failures=self.recorder.failures, duration=duration)
        self.recorder.set(request=None, ended_at=None if status == "paused" else now)
        self.context.pending.ended_jobs.append(self.job.id)
        log.info("The job is %s. %s", status, error or "", extra={"job": self.job.id})
        self.abandon()

    def abandon(self) -> None:
        self.ended = True
        self.recorder.seal()
        self.context.scheduler.dismiss(self.share)
        self.evaluation.close()
