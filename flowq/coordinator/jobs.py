"""The active jobs: starts those that SQL lists, passes on requests to stop, and keeps one job's trouble its own."""

import logging
import math
import time
from bisect import bisect_left
from collections.abc import Callable
from datetime import UTC, datetime

from flowq.coordinator.context import LeaderContext
from flowq.coordinator.recorder import RunRecorder
from flowq.coordinator.run import Run
from flowq.graph.analysis import analyze
from flowq.graph.plan import Plan
from flowq.protocol.errors import FlowqError, StorageUnavailable, describe
from flowq.sdk.registry import added_definitions, definitions
from flowq.store import jobs

log = logging.getLogger(__name__)

_STORAGE_PAUSE = 2.0
_FULL_WINDOWS = 4
_NARROWEST = 16


def _plan(pinned: jobs.Pinned) -> Plan:
    """A pack's worker node is as it was pinned. Any other is as it is here, so a job outlives an upgrade."""
    descriptors, added = dict(pinned.descriptors), {definition.type for definition in added_definitions()}
    for node_type, descriptor in pinned.descriptors.items():
        if descriptor.runs_on == "coordinator" or (node_type in definitions and node_type not in added):
            if node_type not in definitions:
                raise FlowqError(
                    f'The stream node "{node_type}" runs in the coordinator, which does not have it. '
                    "Start the coordinator with its pack in --nodes, and resume."
                )
            descriptors[node_type] = definitions[node_type].descriptor
    return analyze(pinned.graph, descriptors)


def _explained(error: Exception, job: str) -> str:
    if isinstance(error, FlowqError):
        return str(error)
    log.error("The job could not be evaluated.", exc_info=error, extra={"job": job})
    return f"flowq could not evaluate the job ({describe(error)}). The coordinator's log has the traceback."


class ActiveJobs:
    def __init__(self, context: LeaderContext) -> None:
        self._context = context
        self.runs: dict[str, Run] = {}
        self._postponed: dict[str, float] = {}

    def review(self) -> None:
        """Call it only when the pending is committed, since it reads the jobs' counters."""
        context = self._context
        self._postponed = {job: until for job, until in self._postponed.items() if until > context.now}
        for row in context.ask(jobs.active):
            if row.id not in self.runs and (row.request or row.id not in self._postponed):
                self._start(row.id)
            if run := self.runs.get(row.id):
                if row.request:
                    run.stop("cancelled" if row.request == "cancel" else "paused", drain=row.request == "pause")
                run.read_pushes()
        self._share_memory()

    def _share_memory(self) -> None:
        """A full window holds tens of megabytes, and a farm may have a hundred jobs in its queue."""
        priorities = sorted(run.share.priority for run in self.runs.values())
        for run in self.runs.values():
            rivals = len(priorities) - bisect_left(priorities, run.share.priority)
            run.evaluation.narrow(min(math.ceil(rivals / _FULL_WINDOWS), _NARROWEST))

    def _start(self, job_id: str) -> None:
        context = self._context
        row = context.ask(jobs.find, job_id)
        job = jobs.as_job(row)
        recorder = RunRecorder(context.pending, row.serial, job)
        try:
            run = self.runs[job.id] = Run(context, recorder, job, _plan(context.ask(jobs.pinned, row.serial)))
        except Exception as error:
            recorder.job_update("failed", _explained(error, job.id))
            recorder.set(request=None, ended_at=time.time())
            recorder.seal()
            context.pending.ended_jobs.append(job.id)
            return
        if job.status == "queued" and job.request is None:
            log.info("Starting run %d.", job.run, extra={"job": job.id})
            job.started_at = datetime.now(UTC)
            recorder.job_update("running")
            recorder.set(started_at=job.started_at.timestamp())
            context.scheduler.admit(run.share)

    def advance(self, caught_up: Callable[[Run], None]) -> bool:
        """Returns whether any run has more to do at once."""
        busy = False
        for run in list(self.runs.values()):
            try:
                more = run.advance()
                if run.catching_up and not more:
                    run.catching_up, more = False, True
                    log.info("Caught up.", extra={"job": run.job.id})
                    caught_up(run)
                    if not run.stopping:
                        self._context.scheduler.admit(run.share)
                run.conclude(quiet=not more and not self._context.pending.answers)
                busy |= more
            except StorageUnavailable as error:
                self._postpone(run, str(error))
            except Exception as error:
                run.end("failed", _explained(error, run.job.id))
            if run.ended:
                del self.runs[run.job.id]
        return busy

    def _postpone(self, run: Run, why: str) -> None:
        """A node that runs here could not reach a blob. The job is evaluated anew, as after a takeover."""
        log.warning("%s Trying again shortly.", why, extra={"job": run.job.id})
        if run.stopping:
            run.end(run.stopping.status, run.stopping.error)
            return
        run.reporter.report([f"the blob store. {why}"])
        run.abandon()
        self._postponed[run.job.id] = self._context.now + _STORAGE_PAUSE
