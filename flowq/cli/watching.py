"""Shows a job until it stops, and says how it went. Ctrl-C pauses it and keeps what is done."""

import shlex
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from flowq.cli import exit_status
from flowq.cli.reports.progress import display_for
from flowq.cli.reports.usage import time_taken, usage_line
from flowq.cli.terminal import discard_stdout, echo, echo_err, echo_json, echo_warnings
from flowq.client.folder import OutputFolder
from flowq.client.watcher import JobWatcher
from flowq.farm.interface import Farm
from flowq.protocol.errors import Conflict, FarmUnavailable
from flowq.protocol.events import Event
from flowq.protocol.jobs import Job
from flowq.protocol.values import size_in_words
from flowq.protocol.wording import counted

_COPIES_WORTH_FREEING = 100_000_000
"""Bytes. For less, advice to prune the job would only be noise."""
_LAYOUT_PLACES = {
    "captions": "captions, beside the images",
    "imagefolder": "imagefolder, in {}/images",
    "geneval": "geneval, in {}/images",
    "webdataset": "webdataset, in {}/webdataset",
    "parquet": "parquet, in {}/parquet",
}


def report_detached(job: Job, as_json: bool) -> None:
    echo_json(job.model_dump_json()) if as_json else echo(job.id)
    echo_err(f"It runs on. Follow it and collect its results with `flowq watch {job.id}`.")
    echo_err(f"Once it has its first images, `flowq status {job.id}` warns if they will not all fit on the disk.")


@contextmanager
def _deferring_interrupt() -> Iterator[None]:
    """A first interrupt waits for the end of the block. A second does not, since the block may be stuck on a pipe."""
    received: list[int] = []

    def on_signal(number: int, _frame: object) -> None:
        if received:
            raise KeyboardInterrupt
        received.append(number)

    numbers = [n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) is signal.default_int_handler]
    try:
        for number in numbers:
            signal.signal(number, on_signal)
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.default_int_handler)
        if received:  # Even over an error: a pipe's reader dies of the same Ctrl-C, and the job must still be paused.
            raise KeyboardInterrupt


def watch_job(farm: Farm, watcher: JobWatcher, as_json: bool, *, owns: bool = True) -> int:
    """Returns the exit status. A command that does not own the job leaves it running when interrupted."""
    report = echo_err if as_json else echo
    job, interrupted, watcher.warn = watcher.job, False, echo_warnings
    next_step = f"Go on with `flowq {'resume' if owns else 'watch'} {job.id}`."

    def show(events: list[Event]) -> None:
        try:
            with _deferring_interrupt():
                display.show(events)
        except OSError as error:
            discard_stdout()
            if not interrupted:  # Ctrl-C also ends `tee`, and the folder must still be completed.
                raise FarmUnavailable(f"Standard output cannot be written: {error.strerror}. {next_step}") from None

    def pause() -> None:
        with suppress(Conflict):  # It has already stopped.
            farm.stop(job.id, "interrupt")

    try:
        with display_for(farm, job, as_json) as display:
            try:
                report(f"Job {job.id}" + (f", run {job.run}" if job.run > 1 else ""))
                job = watcher.follow(show)
            except KeyboardInterrupt:
                interrupted = True
                if not owns:
                    raise
                pause()
                job = watcher.follow(show)
        watcher.finish()
    except KeyboardInterrupt:
        if owns and not interrupted:  # It came before the job was being followed, or after.
            pause()
        echo_err(f"Interrupted. {next_step}")
        return exit_status.INTERRUPTED
    summarise(farm, job, report)
    if folder := watcher.folder:
        images = (
            f"{counted(folder.images, 'image file')} in {shlex.quote(str(folder.path / 'images'))}. "
            if folder.images
            else ""
        )
        report(f"{images}Results are listed in {shlex.quote(str(folder.path))}.")
        for line in folder_notes(folder, job.id):
            report(line)
    if collector := _aborted_collector(job):
        report(
            f'"{collector}" lacks results, since some of its items failed. To go on without those, add --on-error skip.'
        )
    if job.status == "completed":
        return exit_status.DONE
    report(f"{'Retry the failed items' if job.failures else 'Go on'} with `flowq resume {job.id}`.")
    return exit_status.INTERRUPTED if interrupted else exit_status.FAILED


def folder_notes(folder: OutputFolder, job_id: str) -> Iterator[str]:
    """What has been done to the folder that a user might not expect."""
    if places := [_LAYOUT_PLACES[layout].format(shlex.quote(str(folder.path))) for layout in folder.layouts]:
        yield f"Layout{'s' if places[1:] else ''}: {'; '.join(places)}."
    if folder.rejected:
        yield f"Left out {counted(folder.rejected, 'rejected image')}. `flowq redo {job_id}` draws them again."
    if folder.removed:
        yield f"Removed {counted(folder.removed, 'file')} that flowq had written and that the folder no longer needs."
    if folder.copied_bytes >= _COPIES_WORTH_FREEING:
        why = ", since they cannot be cloned here" if folder.is_store_local else ""
        yield (
            f"{size_in_words(folder.copied_bytes)} of images are stored twice, in the folder and in the store{why}. "
            f"Once you are done with the job, `flowq prune {job_id}` frees the store's copy."
        )


def _aborted_collector(job: Job) -> str | None:
    """A node that gathers items, and was aborted by a failure among them."""
    collectors = (node for node in job.progress.nodes if "Collect" in node.node_type and node.aborted)
    return next((node.node_id for node in collectors), None)


def summarise(farm: Farm, job: Job, report: Callable[[str], None]) -> None:
    """Report the job's failures, its status and what it has used."""
    if job.failures:
        from flowq.cli.reports.failures import summary_lines

        for line in summary_lines(farm, job):
            report(line)
    ending = f"is {job.status}"
    if job.status in ("completed", "failed") and job.ended_at:
        ending = f"{job.status} in {time_taken(job)}"
    reused = sum(node.reused for node in job.progress.nodes)
    saved = f" {counted(reused, 'result')} reused." if reused else ""
    so_far = f" It has run for {time_taken(job)}." if job.status in ("paused", "cancelled") and job.run_seconds else ""
    report(f"The job {ending}.{so_far}{saved} {job.error or ''}".rstrip())
    if used := usage_line(job):
        report(used)
