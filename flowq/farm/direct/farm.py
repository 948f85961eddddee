"""A farm reached through its own database, Redis and blob store. Only SQL has to be there."""

import functools
import logging
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, TypeVarTuple

from sqlalchemy import Connection

from flowq.blobs import BlobStore, open_blobs
from flowq.bus.connection import Bus, BusError
from flowq.bus.events import Events
from flowq.bus.heartbeats import Heartbeats
from flowq.bus.obstacles import Obstacles
from flowq.bus.reports import Reports
from flowq.farm import diagnostics
from flowq.farm.direct import results
from flowq.farm.direct.follower import Follower
from flowq.farm.direct.runs import RunStarter
from flowq.farm.interface import Operator, Submission
from flowq.farm.storage import checks, pruning
from flowq.farm.storage.ownership import Ownership
from flowq.graph.analysis import analyze
from flowq.graph.model import STREAM_TYPE
from flowq.graph.plan import Plan
from flowq.pinning.files import LocalFiles
from flowq.protocol.assets import AssetRecord
from flowq.protocol.descriptors import Descriptor
from flowq.protocol.errors import FarmUnavailable, FlowqError, NotFound, suggestion
from flowq.protocol.events import Event
from flowq.protocol.farm import NO_LEADER, FarmView, Finding, Pruned
from flowq.protocol.jobs import (
    AcceptedJob,
    Job,
    JobOrigin,
    Request,
    UpdateCounts,
)
from flowq.protocol.results import FailureLine, ResultLine
from flowq.protocol.tasks import WAKE
from flowq.sdk.registry import added_definitions
from flowq.settings import Settings
from flowq.store import catalog, jobs, pushes, reading
from flowq.store.database import Database, reason, retrying
from flowq.store.rows import Pinned

if TYPE_CHECKING:
    from flowq.farm.review.direct import DirectReview
    from flowq.protocol.reruns import Reruns
    from flowq.protocol.review import ImageFilter
    from flowq.store.reruns import Rerun

log = logging.getLogger(__name__)

_QUIET_FAILURES = 8

T = TypeVar("T")
Ts = TypeVarTuple("Ts")


class DirectFarm:
    """The `Farm` of a process that can reach the farm's servers: a command, or the HTTP server.

    It changes a job by writing to SQL, where the coordinator finds the change, so none has to be running.
    """

    owner: str | None = None
    """The embedded farm that pauses this process's jobs when the process goes away."""

    def __init__(self, settings: Settings, retry_seconds: float = 60, bus: Bus | None = None) -> None:
        """`retry_seconds` is how long to wait for a database that has gone away. Following a job waits for ever."""
        self.settings, self._retry_seconds = settings, retry_seconds
        self._bus = bus or (Bus(settings.redis_url, settings.namespace) if settings.redis_url else None)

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

        return DirectReview(self.ask, self.database, self.retrying)

    @property
    def exists(self) -> bool:
        """It has a database, which reading it would otherwise make."""
        return True

    @property
    def operator(self) -> Operator:
        from flowq.farm.direct.operator import DirectOperator

        return DirectOperator(self)

    def bus(self) -> Bus | None:
        return self._bus

    def retrying(self, attempt: Callable[[], T], seconds: float | None = None) -> T:
        """Repeat the attempt while the database is unavailable, for that long or for the farm's own limit."""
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

        return self.retrying(attempt, retry_seconds)

    def change(self, change: Callable[..., T], *arguments: Any) -> T:
        """Run a function of `flowq.store` that takes the database first, and wake the leader."""
        answer = self.retrying(lambda: change(self.database, *arguments))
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
    def may_lack_store(self) -> bool:
        """A client that names a farm's servers but no store. Its own home must not be taken for the farm's."""
        settings = self.settings
        is_shared = settings.redis_url and settings.database_url
        return bool(is_shared) and settings.storage_url is None and not Path(settings.storage).exists()

    def store_files(self, files: LocalFiles) -> None:
        if files.pending or not self.may_lack_store:
            checks.store_files(self.blobs, files)

    def submit(self, submission: Submission, *, again: bool = False, update: bool = False) -> AcceptedJob:
        self._check_stream_nodes(submission.descriptors)
        return RunStarter(self).submit(submission, again, update)

    def preview_update(self, submission: Submission, files: LocalFiles) -> UpdateCounts:
        return RunStarter(self).preview_update(submission, files)

    def _check_stream_nodes(self, used: Mapping[str, Descriptor]) -> None:
        """Workers announce none of these, so those that the farm knows are its coordinator's."""
        own = [d.type for d in added_definitions() if d.type in used and used[d.type].runs_on == "coordinator"]
        if own and (lacking := sorted(set(own) - self.descriptors().keys())):
            raise FlowqError(
                f'The stream node "{lacking[0]}" runs in the coordinator, which does not have it. '
                "Start the coordinator with its pack in --nodes."
            )

    def resume(self, job_id: str, options: Mapping[str, Any] | None = None) -> AcceptedJob:
        return RunStarter(self).resume(job_id, options)

    def rerun(self, stopped: Job, pinned: Pinned, rerun: "Rerun") -> AcceptedJob:
        """Start the run of a redo or a retry."""
        return RunStarter(self).rerun(stopped, pinned, rerun)

    @property
    def reruns(self) -> "Reruns":
        from flowq.farm.direct.reruns import DirectReruns

        return DirectReruns(self)

    def stop(self, job_id: str, request: Request) -> Job:
        self.change(jobs.request_stop, job_id, request)
        return self.job(job_id)

    def push(self, job_id: str, name: str, values: list[Any], *, end: bool = False, start: int | None = None) -> int:
        """Add plain values to the job's flowq.input.Stream of that name. Returns how many it then has."""
        nodes = self.ask(jobs.pinned, self.serial(job_id)).graph.nodes
        streams = {spelling: n.id for n in nodes if n.type == STREAM_TYPE for spelling in (n.id, n.label)}
        if name not in streams:
            hint = suggestion(name, streams) or f" Only a {STREAM_TYPE} node takes pushed values."
            raise NotFound(f'The job "{job_id}" has no stream "{name:.100}".{hint}')
        return self.change(pushes.add, job_id, streams[name], values, end, start)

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
        return self.retrying(lambda: pruning.prune(self.database, self.blobs, older_than, job_ids, dry_run, keep_blobs))

    def close(self) -> None:
        if "database" in vars(self):
            checks.wait_for_labels()
            self.database.close()
        if self._bus:
            self._bus.close()
