"""The active jobs: starts those that SQL lists, passes on stops and options, and keeps one job's trouble its own."""

import logging
import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from itertools import count
from typing import TypeVar

from flowq.coordinator.core.context import STORE_PAUSE, LeaderContext
from flowq.coordinator.core.events import (
    BlobsChecked,
    CacheFound,
    Evaluated,
    EvaluationFailed,
    FramesFound,
    JobLoaded,
    JobsListed,
    OutcomesFound,
    RecordsFound,
    RunEvent,
    StoredJob,
)
from flowq.coordinator.core.instructions import ListJobs, LoadJob, Log, RemoveChannels
from flowq.coordinator.core.lifecycle.lifecycle import Lifecycle
from flowq.coordinator.core.lifecycle.tasks import Signals, TaskEnd, TaskTable
from flowq.coordinator.core.recording.recorder import RunRecorder
from flowq.coordinator.core.runs.options import change_options
from flowq.coordinator.core.runs.run import Run
from flowq.coordinator.core.slots.registry import SlotRegistry
from flowq.coordinator.evaluation.steps import EvaluationSpec, EvaluatorDied, unexpected
from flowq.placement.queues import JobShare
from flowq.protocol.errors import FlowqError, StorageUnavailable
from flowq.protocol.jobs import JobOptions, Request
from flowq.store.rows import Retirement

T = TypeVar("T")

_LIST_SECONDS = 1.0
_MOST_DEATHS = 3
_FULL_WINDOWS = 4
_NARROWEST = 16


class ActiveJobs:
    """Keeps a `Run` for each job that is queued or running.

    SQL is listed every second, and at once when a client says that something has changed. A listed job is loaded, and
    then has a run until it ends. An error in anything that a run does ends that job, and no other.
    """

    def __init__(self, context: LeaderContext, tasks: TaskTable, registry: SlotRegistry) -> None:
        self._context, self._tasks, self._registry = context, tasks, registry
        self.runs: dict[str, Run] = {}
        self.owners: dict[JobShare, Lifecycle] = {}
        self._by_evaluation: dict[int, Run] = {}
        self._evaluations = count(1)
        self.listed = False
        self.requests: dict[str, Request | None] = {}
        """Every job that is active as far as this leader knows, with or without a run."""
        self._options_seen: dict[Run, str] = {}
        """As last listed, for the runs that are older than the listing. A younger one may have loaded later options."""
        self._loading: set[str] = set()
        self._not_before: dict[str, tuple[int, float]] = {}
        """A job whose run was closed is loaded again only after this commit, which has its counters, and this time."""
        self._suspects: set[str] = set()
        self._deaths: Counter[str] = Counter()
        """Of each job's evaluator."""
        self._with_channels: list[str] = []
        """Jobs that have ended. Their channels must go before a new run can use them."""

    @property
    def is_loading(self) -> bool:
        return bool(self._loading)

    def request_listing(self) -> None:
        context = self._context
        if context.is_due(ListJobs):
            streams = [(run.recorder.serial, node) for run in self.runs.values() for node in run.stepper.streams]
            self._options_seen = {run: self._options_seen.get(run, "") for run in self.runs.values()}
            context.request(ListJobs(streams, self._registry.drains.take_is_wanted()), _LIST_SECONDS)

    def on_listing(self, listing: JobsListed) -> None:
        context = self._context
        if not self.listed and context.leadership.follows_failure:
            self._suspects = {job.id for job in listing.jobs}
        self.listed = True
        # The listing is from before the ending of a job that is not committed yet.
        stale = {job for job, (commit, _) in self._not_before.items() if commit > context.committed} - {*self.requests}
        self.requests = {job.id: job.request for job in listing.jobs if job.id not in stale}
        self._not_before = {job: wait for job, wait in self._not_before.items() if job in self.requests or job in stale}
        for unlisted in [run for job, run in self.runs.items() if job not in self.requests]:
            # Only a leader ends a job, so this one has been replaced, which its next commit will show.
            self._remove(unlisted)
            unlisted.close()
        for job in self._tasks.deferred.keys() - self.requests.keys():
            del self._tasks.deferred[job]
        for listed in listing.jobs:
            if (run := self.runs.get(listed.id)) and self._options_seen.get(run, listed.options) != listed.options:
                self._pass_options_on(run, listed.options)
        for job in self.requests:
            if run := self.runs.get(job):
                self._pass_request_on(run)
                if run.stepper.streams:
                    self.guarded(run, run.stepper.on_listing, listing)
            else:
                self._load(job)

    def _load(self, job: str) -> None:
        commit, time = self._not_before.get(job, (0, -math.inf))
        in_time = self.requests[job] or (self._context.now >= time and job not in self._with_channels)
        if in_time and commit <= self._context.committed and job not in self._loading:
            self._loading.add(job)
            self._context.instructions.append(LoadJob(job))

    def on_loaded(self, loaded: JobLoaded) -> None:
        self._loading.remove(loaded.job)
        if loaded.stored is not None and loaded.job in self.requests:
            self._not_before.pop(loaded.job, None)
            self._start(loaded.stored)

    def _start(self, stored: StoredJob) -> None:
        context, job = self._context, stored.job
        recorder, request = RunRecorder(context, stored.serial, job), self.requests[job.id] or job.request
        if isinstance(stored.workflow, Exception):
            recorder.job_stopped("failed", self._explain(stored.workflow, job.id), 0)
        elif request and job.status == "queued" and not self._tasks.has_work_of(job.id):
            recorder.job_stopped("cancelled" if request == "cancel" else "paused", None, 0)
        else:
            repeated = job.status == "running" or job.run > 1
            suspect = job.id in self._suspects
            spec = EvaluationSpec(job.id, job.options, *stored.workflow, repeated, suspect, stored.redraws)
            run = Run(context, self._tasks, self._registry, next(self._evaluations), recorder, stored, spec)
            self.runs[job.id] = self._by_evaluation[run.evaluation] = run
            self.owners[run.lifecycle.share] = run.lifecycle
            if job.status == "queued":
                run.start()
            self.requests[job.id] = request
            self._pass_request_on(run)
            self._share_memory()
            context.changed_jobs[job.id] = None
            return
        recorder.seal()
        self._forget(job.id)

    def _pass_request_on(self, run: Run) -> None:
        if request := self.requests[run.job.id]:
            run.stop("cancelled" if request == "cancel" else "paused", drain=request == "pause")
            self._context.changed_jobs[run.job.id] = None

    def _pass_options_on(self, run: Run, listed: str) -> None:
        self._options_seen[run] = listed
        if (options := JobOptions.model_validate_json(listed)) != run.job.options:
            self.guarded(run, partial(change_options, run), options)
            self._share_memory()

    def _share_memory(self) -> None:
        """A full window holds tens of megabytes, and a farm may have a hundred jobs in its queue."""
        priorities = sorted(run.job.options.priority for run in self.runs.values())
        for run in self.runs.values():
            rivals = len(priorities) - bisect_left(priorities, run.job.options.priority)
            run.stepper.narrow(min(math.ceil(rivals / _FULL_WINDOWS), _NARROWEST))

    def on_retired(self, retirements: Iterable[Retirement]) -> None:
        places = {(place.job, place.run): place for place in retirements}
        for job, run in self.runs.items():
            if place := places.get((run.recorder.serial, run.recorder.run)):
                run.recorder.retirement = place
                self._context.changed_jobs[job] = None

    def on_run_event(self, event: RunEvent) -> None:
        if (run := self._by_evaluation.get(event.evaluation)) is None:
            return
        match event:
            case Evaluated():
                self.guarded(run, run.stepper.on_step, event.result)
            case OutcomesFound():
                self.guarded(run, run.reuse.on_outcomes, event)
            case CacheFound():
                self.guarded(run, run.reuse.on_cache, event)
            case BlobsChecked():
                self.guarded(run, run.reuse.on_blobs, event)
            case FramesFound():
                self.guarded(run, run.stepper.on_frames, event)
            case RecordsFound():
                self.guarded(run, run.stepper.on_records, event)
            case EvaluationFailed():
                self._on_error(run, event.error)

    def on_task_news(self, job: str, news: Signals | TaskEnd) -> None:
        run = self.runs.get(job)
        if run and not run.catching_up:
            self.guarded(run, run.accept, news)
        elif job in self.requests and not (news.task and news.task.cancelled):
            self._tasks.deferred.setdefault(job, []).append(news)
        self._context.changed_jobs[job] = None

    def advance(self, job: str) -> None:
        if run := self.runs.get(job):
            self.guarded(run, Run.advance, run)
            if run.closed and job in self.runs:
                self._remove(run)
                self._forget(job)

    def guarded(self, run: Run, action: Callable[[T], None], argument: T) -> None:
        self._context.changed_jobs[run.job.id] = None
        try:
            action(argument)
        except Exception as error:
            self._on_error(run, error)

    def _on_error(self, run: Run, error: Exception) -> None:
        job, stopping = run.job.id, run.stopping
        self._remove(run)
        if isinstance(error, EvaluatorDied):
            self._deaths[job] += 1
            if self._deaths[job] >= _MOST_DEATHS:
                cause = "It may have run out of memory, or crashed in native code."
                error = FlowqError(f"{error} That has happened {_MOST_DEATHS} times. {cause} Mend that, and resume.")
        may_pass = isinstance(error, StorageUnavailable | EvaluatorDied)
        if stopping and (may_pass or stopping.status != "paused"):
            run.end(stopping.status, stopping.error)
        elif may_pass:
            self._postpone(run, error)
            return
        else:
            run.end("failed", self._explain(error, job))
        self._forget(job)

    def _postpone(self, run: Run, error: Exception) -> None:
        """The job is evaluated anew, as after a takeover. Its running tasks go on, and are adopted then."""
        context, pause = self._context, 0.0
        context.warn(f"{error} Trying again shortly.", job=run.job.id)
        if isinstance(error, StorageUnavailable):
            pause = STORE_PAUSE
            run.progress.report([f"the blob store. {error}"])
        run.close()
        self._not_before[run.job.id] = context.await_commit(), context.now + pause

    def _explain(self, error: Exception, job: str) -> str:
        if isinstance(error, FlowqError):
            return str(error)
        self._context.instructions.append(Log(logging.ERROR, "The job could not be evaluated.", {"job": job}, error))
        return unexpected(error)

    def _remove(self, run: Run) -> None:
        del self.runs[run.job.id], self._by_evaluation[run.evaluation], self.owners[run.lifecycle.share]
        self._options_seen.pop(run, None)
        self._share_memory()

    def _forget(self, job: str) -> None:
        """Its ending is in the pending commit."""
        self.requests.pop(job, None)
        self._tasks.deferred.pop(job, None)
        self._suspects.discard(job)
        del self._deaths[job]
        self._not_before[job] = self._context.await_commit(), -math.inf
        self._with_channels.append(job)
        self._context.changed_jobs[job] = None

    def remove_channels(self) -> None:
        context = self._context
        if self._with_channels and context.is_due(RemoveChannels):
            # Not before the ending is committed: if it never is, the next leader goes on with the run.
            ended = [job for job in self._with_channels if self._not_before.get(job, (0,))[0] <= context.committed]
            if ended:
                context.request(RemoveChannels(ended))

    def on_channels_removed(self, removal: RemoveChannels) -> None:
        for job in removal.jobs:
            self._with_channels.remove(job)
            if job in self.requests and job not in self.runs:
                self._load(job)
