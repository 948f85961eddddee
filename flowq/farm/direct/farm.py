"""A farm reached through its own database, Redis and blob store. Only SQL has to be there."""

import functools
import logging
import secrets
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, TypeVarTuple
from weakref import WeakValueDictionary

from sqlalchemy import Connection

from flowq.blobs import BlobStore, open_blobs
from flowq.bus.connection import Bus, BusError
from flowq.bus.events import Events
from flowq.bus.heartbeats import Heartbeats
from flowq.bus.obstacles import Obstacles
from flowq.bus.reports import Reports
from flowq.farm import diagnostics, released_workflows
from flowq.farm.direct import results
from flowq.farm.direct.follower import Follower
from flowq.farm.interface import Operator, Submission
from flowq.farm.released_workflows import with_seed
from flowq.farm.storage import checks, pruning
from flowq.farm.storage.ownership import Ownership
from flowq.graph.analysis import analyze
from flowq.graph.model import STREAM_TYPE
from flowq.graph.plan import Plan
from flowq.pinning.code import refuse_edited
from flowq.pinning.files import LocalFiles
from flowq.protocol.assets import AssetRecord
from flowq.protocol.descriptors import Descriptor
from flowq.protocol.errors import Conflict, FarmUnavailable, FlowqError, NotFound, suggestion
from flowq.protocol.events import Event
from flowq.protocol.farm import NO_LEADER, FarmView, Finding, Pruned
from flowq.protocol.jobs import (
    ACTIVE,
    NOBODY,
    AcceptedJob,
    Job,
    JobOptions,
    JobOrigin,
    Request,
    UpdateCounts,
    job_options,
)
from flowq.protocol.results import FailureLine, ResultLine
from flowq.protocol.tasks import WAKE
from flowq.sdk.registry import added_definitions, definition_of
from flowq.settings import Settings
from flowq.store import catalog, jobs, pushes, reading, results_by_inputs
from flowq.store.database import Database, reason, retrying
from flowq.store.rows import Pinned

if TYPE_CHECKING:
    from flowq.farm.review.direct import DirectReview
    from flowq.protocol.reruns import Reruns
    from flowq.protocol.review import ImageFilter
    from flowq.store.reruns import Rerun

log = logging.getLogger(__name__)

_QUIET_FAILURES = 8
_updates_lock = threading.Lock()

T = TypeVar("T")
Ts = TypeVarTuple("Ts")


def _pinned(submission: Submission) -> Pinned:
    return Pinned(submission.graph, submission.descriptors, submission.origin)


class DirectFarm:
    """The `Farm` of a process that can reach the farm's servers: a command, or the HTTP server.

    It changes a job by writing to SQL, where the coordinator finds the change, so none has to be running.
    """

    owner: str | None = None

    def __init__(self, settings: Settings, retry_seconds: float = 60, bus: Bus | None = None) -> None:
        """`retry_seconds` is how long to wait for a database that has gone away. Following a job waits for ever."""
        self.settings, self._retry_seconds = settings, retry_seconds
        self._bus = bus or (Bus(settings.redis_url, settings.namespace) if settings.redis_url else None)
        self._updates: WeakValueDictionary[str, threading.Lock] = WeakValueDictionary()

    @functools.cached_property
    def database(self) -> Database:
        return Database(self.settings.database, self.settings.namespace, self.settings.lease_seconds).prepare()

    @functools.cached_property
    def blobs(self) -> BlobStore:
        backend = open_blobs(self.settings.storage)
        return BlobStore(backend, lambda join: Ownership(self.database, backend).identity(join))

    @functools.cached_property
    def review(self) -> "DirectReview":
        from flowq.farm.review.direct import DirectReview

        return DirectReview(self.ask, self.database, self._retrying)

    @property
    def exists(self) -> bool:
        """It has a database, which reading it would otherwise make."""
        return True

    @property
    def operator(self) -> Operator:
        from flowq.farm.direct.operator import DirectOperator

        return DirectOperator(self, self._change)

    def bus(self) -> Bus | None:
        return self._bus

    def _retrying(self, attempt: Callable[[], T], seconds: float | None = None) -> T:
        deadline = time.monotonic() + (seconds or self._retry_seconds)

        def wait(failures: int, error: Exception) -> None:
            if failures == _QUIET_FAILURES:
                log.warning("Waiting for the database: %s.", reason(error))
            if time.monotonic() > deadline:
                message = f"The database is unavailable: {reason(error)}. Try again once it is back."
                raise FarmUnavailable(message) from None
            time.sleep(0.25)

        return retrying(attempt, wait)

    def ask(self, query: Callable[[Connection, *Ts], T], *arguments: *Ts, retry_seconds: float | None = None) -> T:
        """Run a query of `flowq.store`, which takes a connection first."""

        def attempt() -> T:
            with self.database.read() as connection:
                return query(connection, *arguments)

        return self._retrying(attempt, retry_seconds)

    def _change(self, change: Callable[..., T], *arguments: Any) -> T:
        answer = self._retrying(lambda: change(self.database, *arguments))
        # The coordinator also looks every second, so this only saves time.
        with suppress(BusError):
            if bus := self.bus():
                Reports(bus).send(WAKE)
        return answer

    def serial(self, job_id: str) -> int:
        return int(self.ask(jobs.find, job_id).serial)

    def plan(self, job_id: str) -> Plan:
        pinned = self.ask(jobs.pinned, self.serial(job_id))
        return analyze(pinned.graph, pinned.descriptors)

    def descriptors(self) -> Mapping[str, Descriptor]:
        return self.ask(catalog.known)

    @property
    def _may_lack_store(self) -> bool:
        """A client that names a farm's servers but no store. Its own home must not be taken for the farm's."""
        settings = self.settings
        is_shared = settings.redis_url and settings.database_url
        return bool(is_shared) and settings.storage_url is None and not Path(settings.storage).exists()

    def store_files(self, files: LocalFiles) -> None:
        if files.pending or not self._may_lack_store:
            checks.store_files(self.blobs, files)

    def _label_run(self, job_id: str) -> None:
        if not self._may_lack_store:
            checks.label_run(self.database, self.blobs, job_id)

    def submit(self, submission: Submission, *, again: bool = False, update: bool = False) -> AcceptedJob:
        job_id, options = submission.job_id, submission.options
        self._check_stream_nodes(submission.descriptors)
        pinned = _pinned(submission)
        drawn = options if options.seed is not None else options.model_copy(update={"seed": secrets.randbits(32)})
        if self._change(jobs.create, job_id, submission.workflow_id, pinned, drawn, submission.blobs, self.owner):
            job = self.job(job_id)
            self._label_run(job_id)
            return AcceptedJob.of(job)
        if update and (accepted := self._update_if_changed(submission)):
            return accepted
        return self._continue(self.job(job_id), submission, again or update)

    def _update_if_changed(self, submission: Submission) -> AcceptedJob | None:
        """A client repeats a request that a proxy has given up on. The repeat waits here, and finds the work done."""
        with _updates_lock:
            turn = self._updates.setdefault(submission.job_id, threading.Lock())
        with turn:
            while True:
                job, seed = self.job(submission.job_id), submission.options.seed
                if job.workflow_id == submission.workflow_id and seed in (None, job.options.seed):
                    return None
                if accepted := self._update(job, submission):
                    return accepted

    def _continue(self, job: Job, submission: Submission, again: bool) -> AcceptedJob:
        pinned, options, notes = _pinned(submission), submission.options, []
        if job.workflow_id != submission.workflow_id:
            stored = self.ask(jobs.pinned, self.serial(job.id)).graph
            if not released_workflows.is_earlier_build(stored, submission.graph):
                raise released_workflows.refusal(job.id, "workflow or other inputs")
            stored = released_workflows.with_policies(stored, submission.graph)
            pinned, notes = (
                replace(pinned, graph=stored),
                [released_workflows.about_earlier_build(stored, submission.graph)],
            )
        if options.seed not in (None, job.options.seed):
            raise released_workflows.refusal(job.id, f"seed ({job.options.seed})")
        accepted = self._restart(job, pinned, with_seed(options, job)) if again else self._amend(job, options)
        return AcceptedJob.of(accepted, [*notes, *accepted.warnings])

    def _update(self, job: Job, submission: Submission) -> AcceptedJob | None:
        """None if the job has run again meanwhile."""
        from flowq.farm.next_run.update import StoredRun, keep_results  # It imports the kernel.

        if job.status in ACTIVE:
            with suppress(Conflict):
                self.stop(job.id, "pause")
            raise Conflict(f'The job "{job.id}" is under way, and is now pausing. Update it once it has stopped.')
        run, pinned = StoredRun(self.ask, self.serial(job.id), job, self.blobs), _pinned(submission)
        options = with_seed(submission.options, job)
        lost = self._retrying(lambda: checks.losses_of(self.database, self.blobs, job.id, pinned, updated=True))
        warnings = keep_results(
            run, lambda some: self._retrying(lambda: results_by_inputs.add(self.database, job, some))
        )
        what = submission.workflow_id, pinned, options, submission.blobs, self.owner, lost.outcomes
        if not self._change(jobs.replace_workflow, job, *what):
            return None
        self._label_run(job.id)
        warnings += [*released_workflows.about_new_seed(job, options), *lost.warnings(job.id)]
        return AcceptedJob.of(self.job(job.id), warnings)

    def preview_update(self, submission: Submission, files: LocalFiles) -> UpdateCounts:
        from flowq.farm.next_run.update import StoredRun, preview

        job = self.job(submission.job_id)
        old = StoredRun(self.ask, self.serial(job.id), job, self.blobs)
        new = replace(old, job=job.model_copy(update={"options": with_seed(submission.options, job)}), blobs=files)
        return preview(old, new, _pinned(submission), self.manifest(job.id))

    def _amend(self, job: Job, options: JobOptions) -> AcceptedJob:
        named = sorted(options.model_fields_set - {"seed", "roots"})
        changes = {name: value for name in named if (value := getattr(options, name)) != getattr(job.options, name)}
        if options.notify and options.notify == (self.ask(jobs.notify_url, job.id) or NOBODY):
            del changes["notify"]
        if not changes or self._change(jobs.amend, job.id, changes):
            return AcceptedJob.of(self.job(job.id))
        current = dict(job.options) | {"notify": job.notify}
        kept = ", ".join(f"{name}={current[name]!r}" for name in changes)
        warning = f'The job "{job.id}" has stopped, and keeps {kept}. To run it again with other options, resume it.'
        return AcceptedJob.of(self.job(job.id), [warning])

    def _check_stream_nodes(self, used: Mapping[str, Descriptor]) -> None:
        """Workers announce none of these, so those that the farm knows are its coordinator's."""
        own = [d.type for d in added_definitions() if d.type in used and used[d.type].runs_on == "coordinator"]
        if own and (lacking := sorted(set(own) - self.descriptors().keys())):
            raise FlowqError(
                f'The stream node "{lacking[0]}" runs in the coordinator, which does not have it. '
                "Start the coordinator with its pack in --nodes."
            )

    def resume(self, job_id: str, options: Mapping[str, Any] | None = None) -> AcceptedJob:
        job, pinned = self.job(job_id), self.with_latest_nodes(job_id)
        changed = job_options(**job.options.model_dump() | dict(options or {}) | {"seed": job.options.seed})
        return self._restart(job, pinned, changed)

    def with_latest_nodes(self, job_id: str) -> Pinned:
        """For a new run. A mended node has a new version, and its work must go to the slots that have that."""
        pinned = self.ask(jobs.pinned, self.serial(job_id))
        known = {name: each for name, each in self.descriptors().items() if not each.replaceable}
        refuse_edited(pinned.descriptors)
        latest = {
            name: own.descriptor if (own := definition_of(descriptor)) else known.get(name, descriptor)
            for name, descriptor in pinned.descriptors.items()
        }
        analyze(pinned.graph, latest)
        return Pinned(pinned.graph, latest, pinned.origin)

    def rerun(self, stopped: Job, pinned: Pinned, rerun: "Rerun") -> AcceptedJob:
        """Start the run of a redo or a retry."""
        from flowq.store import reruns

        lost = self._retrying(lambda: checks.losses_of(self.database, self.blobs, stopped.id, pinned))
        self._change(reruns.start, stopped, pinned, self.owner, lost.outcomes, rerun)
        self._label_run(stopped.id)
        return AcceptedJob.of(self.job(stopped.id), lost.warnings(stopped.id))

    @property
    def reruns(self) -> "Reruns":
        from flowq.farm.direct.reruns import DirectReruns

        return DirectReruns(self)

    def _restart(self, earlier: Job, pinned: Pinned, options: JobOptions) -> AcceptedJob:
        """An interrupt or a cancel takes a moment, which the next command should not have to know."""
        job_id = earlier.id
        for _ in range(100):
            if self.job(job_id).request in (None, "pause"):
                break
            time.sleep(0.1)
        lost = self._retrying(lambda: checks.losses_of(self.database, self.blobs, job_id, pinned))
        is_new_run = self._change(jobs.restart, job_id, pinned, options, self.owner, lost.outcomes, earlier.workflow_id)
        job = self.job(job_id)
        if is_new_run:
            self._label_run(job_id)
            return AcceptedJob.of(job, lost.warnings(job_id))
        running = self.ask(jobs.pinned, self.serial(job_id)).descriptors
        return AcceptedJob.of(job, released_workflows.left_for_next_run(job, running, pinned.descriptors))

    def stop(self, job_id: str, request: Request) -> Job:
        self._change(jobs.request_stop, job_id, request)
        return self.job(job_id)

    def push(self, job_id: str, name: str, values: list[Any], *, end: bool = False, start: int | None = None) -> int:
        """Add plain values to the job's flowq.input.Stream of that name. Returns how many it then has."""
        nodes = self.ask(jobs.pinned, self.serial(job_id)).graph.nodes
        streams = {spelling: n.id for n in nodes if n.type == STREAM_TYPE for spelling in (n.id, n.label)}
        if name not in streams:
            hint = suggestion(name, streams) or f" Only a {STREAM_TYPE} node takes pushed values."
            raise NotFound(f'The job "{job_id}" has no stream "{name:.100}".{hint}')
        return self._change(pushes.add, job_id, streams[name], values, end, start)

    def job(self, job_id: str) -> Job:
        return jobs.as_job(self.ask(jobs.find, job_id))

    def jobs(self, limit: int = 50, before: str | None = None) -> list[Job]:
        return list(map(jobs.as_job, self.ask(jobs.recent, limit, before)))

    def origin(self, job_id: str) -> JobOrigin:
        return self.ask(jobs.pinned, self.serial(job_id)).origin

    def follow(self, job_id: str, after: int = 0, *, recent: bool = False) -> Iterator[list[Event]]:
        return self.follower(job_id, after, recent=recent, retry_seconds=float("inf")).batches()

    def follower(self, job_id: str, after: int, *, recent: bool, retry_seconds: float | None = None) -> Follower:
        def ask(query: Callable[[Connection, *Ts], T], /, *arguments: *Ts) -> T:
            return self.ask(query, *arguments, retry_seconds=retry_seconds)

        return Follower(ask, lambda: Events(bus) if (bus := self.bus()) else None, job_id, after, recent)

    def assets(self, job_id: str, after: int = 0, limit: int = 1000, *, retired: bool = False) -> list[AssetRecord]:
        job = self.ask(jobs.find, job_id)
        assets = self.ask(reading.assets, job.serial, after, limit, retired)
        return list(self.review.with_marks(job_id, assets)) if job.mark_changes else assets

    def manifest(self, job_id: str, only: "ImageFilter | None" = None) -> Iterator[AssetRecord]:
        if only:
            return self.review.manifest(job_id, only)
        job = self.ask(jobs.find, job_id)
        assets = self._in_key_order(job.serial)
        return self.review.with_marks(job_id, assets) if job.mark_changes else assets

    def _in_key_order(self, serial: int) -> Iterator[AssetRecord]:
        after = 0
        while page := self.ask(reading.manifest, serial, after, results.PAGE):
            yield from page
            after = page[-1]["number"]

    def outputs(self, job_id: str) -> Iterator[ResultLine]:
        return (record for _, record in results.outputs(self.ask, self.serial(job_id), self.plan(job_id)))

    def failures(self, job_id: str) -> Iterator[FailureLine]:
        return (record for _, record in results.failures(self.ask, self.serial(job_id), self.job(job_id).run))

    def view(self) -> FarmView | None:
        with suppress(BusError):
            if (bus := self.bus()) and (view := Heartbeats(bus).view()):
                return FarmView.model_validate_json(view)
        return None

    def obstacle(self) -> str | None:
        return Obstacles(bus).read() if (bus := self.bus()) else NO_LEADER

    def diagnose(self, blobs: bool = False) -> list[Finding]:
        return diagnostics.diagnose(self.settings, self.view(), blobs)

    def prune(
        self, older_than: float | None, job_ids: Sequence[str] = (), *, dry_run: bool = False, keep_blobs: bool = False
    ) -> Pruned:
        checks.wait_for_labels()
        return self._retrying(
            lambda: pruning.prune(self.database, self.blobs, older_than, job_ids, dry_run, keep_blobs)
        )

    def close(self) -> None:
        if "database" in vars(self):
            checks.wait_for_labels()
            self.database.close()
        if self._bus:
            self._bus.close()
