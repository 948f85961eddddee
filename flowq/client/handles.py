"""`flowq.JobHandle`, which follows and steers one job on a served farm."""

import os
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from flowq.client.channels import ChannelReader
from flowq.client.folder import OutputFolder
from flowq.client.rerunning import Rerunning
from flowq.client.result import Result, result_of
from flowq.client.reviewing import Reviewing
from flowq.client.view import View
from flowq.client.warning import JobWarnings, incomplete_warning, warn
from flowq.client.watcher import JobWatcher
from flowq.farm.remote import RemoteFarm
from flowq.farm.remote.follower import RemoteFollower
from flowq.protocol.errors import FlowqError, PermanentError
from flowq.protocol.events import Event, PublicEvent, as_public
from flowq.protocol.jobs import ACTIVE, Job
from flowq.protocol.review import ImageFilter, Where
from flowq.sdk.conversion import from_plain, to_plain


def still_running(job_id: str, timeout: float | None) -> TimeoutError:
    return TimeoutError(f'The job "{job_id}" has not stopped after {timeout} s. It runs on.')


class JobHandle(Reviewing, Rerunning):
    """A job on a served farm, as `Client.submit`, `Client.generate` and `Client.job` return it.

    The job runs on whether or not anybody holds its handle. A method that follows the job waits
    for a farm that has gone away, and then goes on from where it was.
    """

    def __init__(self, farm: RemoteFarm, job_id: str) -> None:
        self._farm = farm
        self.id = job_id
        """The job's id."""
        self._lengths: dict[str, int] = {}
        self._pushing = threading.Lock()
        self._warnings = JobWarnings(farm.obstacles)
        self._warned_at = 0

    def __repr__(self) -> str:
        return f"<JobHandle {self.id}>"

    def state(self) -> Job:
        """Return the job's current status, progress, error, time and cost."""
        return self._farm.job(self.id)

    def _follower(self, after: int) -> RemoteFollower:
        return RemoteFollower(self._farm.session, self.id, after, recent=after == 0)

    def events(self, after: int = 0) -> Iterator[PublicEvent]:
        """Yield the job's [events](events.md) until it stops, with no gap or repeat among the durable ones.

        To go on from an earlier reading, give the last `job_seq` that you have as `after`.
        """
        for batch in self._follower(after).batches():
            yield from map(as_public, batch)

    def subscribe(self, channel: str) -> Iterator[Any]:
        """Yield what the job's nodes publish on a [channel](events.md#channels), from the run's first message.

        It ends when the channel is closed or the run is over.
        """
        return ChannelReader(self._farm, self.id, channel).messages()

    def _fold(self, view: View, batch: list[Event]) -> View:
        for event in batch:
            view.apply(from_plain(event, self._farm.blobs))
        return view

    def watch(self) -> Iterator[View]:
        """Yield a `View` of the job whenever it has changed, until the job stops. It is the same object each time."""
        view = View(latest_only=self.state().options.latest_only)
        for batch in filter(None, self._follower(0).batches()):
            yield self._fold(view, batch)

    def wait(self, timeout: float | None = None) -> Job:
        """Wait until the job has ended or is paused, and return its state.

        After `timeout` seconds it raises `TimeoutError`, and the job runs on.
        """
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        while (job := self.state()).status in ACTIVE:
            self._warnings.start(job)
            with closing(self._follower(job.last_seq).batches()) as batches:
                for batch in batches:
                    self._warnings.on_events(batch)
                    if time.monotonic() > deadline:
                        raise still_running(self.id, timeout)
        return job

    def result(self, timeout: float | None = None) -> Result:
        """Wait as `wait` does, and return the job's outputs and failures.

        Failed items raise no error. They give one `FlowqWarning`, and are listed in the result's `failures`.
        """
        return self._result_of(self.wait(timeout))

    def _result_of(self, job: Job) -> Result:
        """It warns once for each time that the job has stopped."""
        result = result_of(self._farm, job, self._farm.result_names(self.id))
        if self._warned_at != job.last_seq:
            self._warned_at = job.last_seq
            warn(incomplete_warning(result))
        return result

    def download(
        self,
        out: str | os.PathLike[str],
        *,
        search: str | None = None,
        where: Where = None,
        mark: str | Iterable[str] | None = None,
    ) -> Path:
        """Write the job's [output folder](output.md), each image as it is made, and return once the job has stopped.

        Rejected images are left out. With `search`, `where` or `mark`, which work as in `images`, the folder gets only
        the images that match, and is written once the job has stopped.
        """
        job, folder = self.state(), OutputFolder(Path(out), only=ImageFilter.of(search, where, mark))
        watcher = JobWatcher(self._farm, job, folder, job.last_seq)
        self._warnings.start(job)
        watcher.follow(self._warnings.on_events)
        watcher.finish()
        return Path(out)

    def push(self, stream: str, *values: Any) -> None:
        """Add items to the job's `flowq.input.Stream` node of that name.

        Images are uploaded. A push that flowq has to send again after a lost connection adds nothing twice.
        """
        try:
            plain = to_plain(values, self._farm.blobs)
        except PermanentError as error:
            raise FlowqError(str(error)) from None
        with self._pushing:
            if (known := self._lengths.pop(stream, None)) is None:
                known = self._farm.push(self.id, stream, [])
            self._lengths[stream] = self._farm.push(self.id, stream, plain, known=known)

    def end(self, stream: str) -> None:
        """Tell the job that the stream has no more items. The job cannot complete until you do."""
        self._farm.push(self.id, stream, [], end=True)

    def cancel(self) -> None:
        """Cancel the job, and keep what it has finished. This returns at once, so `wait` for the job to stop."""
        self._farm.stop(self.id, "cancel")

    def pause(self, *, now: bool = False) -> None:
        """Pause the job once its running work has finished, or with `now` give that work up. This returns at once."""
        self._farm.stop(self.id, "interrupt" if now else "pause")

    def set_priority(self, priority: int) -> None:
        """Change the job's priority. A higher job gets the slots first. A paused job stays paused."""
        self._farm.operator.set_priority(self.id, priority)

    def resume(self, /, **options: Any) -> None:
        """Start a new run for the job's failed and unfinished items. This returns at once.

        `options` may change `on_error`, `retries`, `fail_fast`, `priority`, `notify` or `window`. A job that is under
        way takes them as it runs.
        """
        warn(self._farm.resume(self.id, options).warnings)
