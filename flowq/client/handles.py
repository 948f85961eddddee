"""`flowq.Client` and its jobs."""

import os
import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from flowq.client.channels import ChannelReader
from flowq.client.folder import OutputFolder
from flowq.client.operating import Operating
from flowq.client.rerunning import Rerunning
from flowq.client.result import Result, result_of
from flowq.client.reviewing import Reviewing
from flowq.client.submitting import KnownNodes, PreparedJob, prepare_job
from flowq.client.view import View
from flowq.client.warning import Notices, shortfall, warn
from flowq.client.watcher import JobWatcher
from flowq.farm.interface import checked_job_id
from flowq.farm.remote import RemoteFarm
from flowq.farm.remote.follower import RemoteFollower
from flowq.graph.builder import Workflow, folder_of, graph_of
from flowq.protocol.errors import FlowqError, PermanentError
from flowq.protocol.events import Event, PublicEvent, as_public
from flowq.protocol.jobs import ACTIVE, Job, job_options
from flowq.protocol.review import ImageFilter, Where
from flowq.sdk.conversion import from_plain, to_plain
from flowq.sdk.packs import load_packs
from flowq.settings import load_settings

if TYPE_CHECKING:
    from flowq.client.generating import Generation
    from flowq.sweeps.dry_run import DryRun


def still_running(job_id: str, timeout: float | None) -> TimeoutError:
    return TimeoutError(f'The job "{job_id}" has not stopped after {timeout} s. It runs on.')


class JobHandle(Reviewing, Rerunning):
    """A job on a served farm. It runs on whether or not anybody holds its handle."""

    def __init__(self, farm: RemoteFarm, job_id: str) -> None:
        self._farm, self.id = farm, job_id
        self._lengths: dict[str, int] = {}
        self._pushing = threading.Lock()
        self._notices = Notices(farm.obstacles)
        self._warned_at = 0

    def __repr__(self) -> str:
        return f"<JobHandle {self.id}>"

    def state(self) -> Job:
        """Its status, progress and error, as they are now."""
        return self._farm.job(self.id)

    def _follower(self, after: int) -> RemoteFollower:
        return RemoteFollower(self._farm.session, self.id, after, recent=after == 0)

    def events(self, after: int = 0) -> Iterator[PublicEvent]:
        """Those after that `job_seq`, with no gap or repeat, until the job stops."""
        for batch in self._follower(after).batches():
            yield from map(as_public, batch)

    def subscribe(self, channel: str) -> Iterator[Any]:
        """What its nodes publish on that channel, from the first message, until it is closed or the run is over."""
        return ChannelReader(self._farm, self.id, channel).messages()

    def _fold(self, view: View, batch: list[Event]) -> View:
        for event in batch:
            view.apply(from_plain(event, self._farm.blobs))
        return view

    def watch(self) -> Iterator[View]:
        """The same view each time that it has changed, until the job stops."""
        view = View(latest_only=self.state().options.latest_only)
        for batch in filter(None, self._follower(0).batches()):
            yield self._fold(view, batch)

    def wait(self, timeout: float | None = None) -> Job:
        """Until it has ended or is paused. Raises TimeoutError after that many seconds."""
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        while (job := self.state()).status in ACTIVE:
            self._notices.start(job)
            with closing(self._follower(job.last_seq).batches()) as batches:
                for batch in batches:
                    self._notices.on_events(batch)
                    if time.monotonic() > deadline:
                        raise still_running(self.id, timeout)
        return job

    def result(self, timeout: float | None = None) -> Result:
        """Wait for it. Failed items do not raise: they give one FlowqWarning, and are in the result's `failures`."""
        job = self.wait(timeout)
        return self._with_warning(job, self._read_result(job))

    def _read_result(self, job: Job) -> Result:
        return result_of(self._farm, job, self._farm.result_names(self.id))

    def _with_warning(self, job: Job, result: Result) -> Result:
        """Once for each time that the job has stopped."""
        if self._warned_at != job.last_seq:
            self._warned_at = job.last_seq
            warn(shortfall(result))
        return result

    def download(
        self,
        out: str | os.PathLike[str],
        *,
        search: str | None = None,
        where: Where = None,
        mark: str | Iterable[str] | None = None,
    ) -> Path:
        """Write its output folder, each image as it is made, until the job stops. Rejected images are left out.

        With a filter, the folder gets only those images, once the job has stopped.
        """
        job, folder = self.state(), OutputFolder(Path(out), only=ImageFilter.of(search, where, mark))
        watcher = JobWatcher(self._farm, job, folder, job.last_seq)
        self._notices.start(job)
        watcher.follow(self._notices.on_events)
        watcher.finish()
        return Path(out)

    def push(self, stream: str, *values: Any) -> None:
        """Add items to the job's flowq.input.Stream of that name. Images are uploaded."""
        try:
            plain = to_plain(values, self._farm.blobs)
        except PermanentError as error:
            raise FlowqError(str(error)) from None
        with self._pushing:
            if (known := self._lengths.pop(stream, None)) is None:
                known = self._farm.push(self.id, stream, [])
            self._lengths[stream] = self._farm.push(self.id, stream, plain, known=known)

    def end(self, stream: str) -> None:
        """Say that the stream has no more items."""
        self._farm.push(self.id, stream, [], end=True)

    def cancel(self) -> None:
        """What is done is kept. It returns at once: `wait` for the job to stop."""
        self._farm.stop(self.id, "cancel")

    def pause(self, *, now: bool = False) -> None:
        """Running work finishes first, unless `now`."""
        self._farm.stop(self.id, "interrupt" if now else "pause")

    def set_priority(self, priority: int) -> None:
        """A higher job gets the slots first. One that is paused stays paused."""
        self._farm.operator.set_priority(self.id, priority)

    def resume(self, **options: Any) -> None:
        """Run its failed and unfinished items, with any new `on_error`, `retries`, `fail_fast`, `priority` or `window`.

        A job that is under way takes the new options as it runs.
        """
        warn(self._farm.resume(self.id, options).warnings)


class Client(Operating):
    """Drives a served farm. `url` and `token` default to FLOWQ_URL and FLOWQ_TOKEN. Threads may share one."""

    def __init__(self, url: str | None = None, token: str | None = None) -> None:
        settings = load_settings()
        if not (url := url or settings.url):
            raise FlowqError("No farm is named. Give Client a URL, set FLOWQ_URL, or use flowq.run on this machine.")
        self._farm = RemoteFarm(url, token or settings.token)

    def submit(
        self,
        workflow: Workflow | str | os.PathLike[str],
        params: Mapping[str, Any] | None = None,
        *,
        job_id: str | None = None,
        model: str | None = None,
        **options: Any,
    ) -> JobHandle:
        """Check a workflow or a workflow file, upload the files that it names, and start it.

        The same workflow under the same `job_id` is the same job, and does not run again. If it is under way, it takes
        the `options` that are given: `on_error`, `retries`, `fail_fast`, `priority`, `cache`, `seed`, `latest_only`,
        and `notify`, an address to post to when it stops.
        """
        prepared = self._prepare(workflow, params, job_id, model, options)
        warn(prepared.plan.warnings)
        job = prepared.send(self._farm, again=False)
        warn(job.warnings)
        return JobHandle(self._farm, job.id)

    def _prepare(
        self,
        workflow: Workflow | str | os.PathLike[str],
        params: Mapping[str, Any] | None,
        job_id: str | None,
        model: str | None,
        options: Mapping[str, Any],
    ) -> PreparedJob:
        workflow = workflow if isinstance(workflow, Workflow) else Workflow.load(workflow)
        load_packs()
        return prepare_job(
            graph_of(workflow),
            params or {},
            KnownNodes(self._farm.descriptors),
            job_id=checked_job_id(job_id),
            options=job_options(**options),
            beside=folder_of(workflow),
            model=model,
        )

    def generate(
        self,
        table: str | os.PathLike[str] | None = None,
        *,
        job_id: str | None = None,
        update: bool = False,
        **options: Any,
    ) -> JobHandle:
        """Start what `flowq generate` would, from a table or a folder on this machine, or from `prompts=[...]`.

        `options` are its flags, with underscores and `from_` for --from. One that may repeat takes a list.
        """
        job = self._generation(table, job_id, update, options).start()
        warn(job.warnings)
        return JobHandle(self._farm, job.id)

    def dry_run(
        self,
        table: str | os.PathLike[str] | None = None,
        *,
        job_id: str | None = None,
        update: bool = False,
        **options: Any,
    ) -> "DryRun":
        """How `generate` would understand the same arguments, and how many images it would make."""
        return self._generation(table, job_id, update, options).dry_run()

    def _generation(
        self, table: str | os.PathLike[str] | None, job_id: str | None, update: bool, options: Mapping[str, Any]
    ) -> "Generation":
        from flowq.client.generating import Generation

        load_packs()
        return Generation(self._farm, table, job_id, update, options)

    def job(self, job_id: str) -> JobHandle:
        return JobHandle(self._farm, self._farm.job(job_id).id)

    def jobs(self, limit: int = 50) -> list[Job]:
        """The newest first."""
        return self._farm.jobs(limit)

    def close(self) -> None:
        self._farm.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
