"""The commands that act on an existing job."""

import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from flowq.cli import options as o
from flowq.cli.terminal import echo, echo_warnings
from flowq.protocol.errors import FlowqError
from flowq.protocol.job_defaults import MAX_PRIORITY, MIN_PRIORITY
from flowq.protocol.wording import counted

if TYPE_CHECKING:
    from flowq.client.folder import OutputFolder
    from flowq.farm.interface import Farm
    from flowq.output.layouts import Layouts
    from flowq.protocol.jobs import AcceptedJob, Request
    from flowq.protocol.review import ImageFilter

_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}
_STOP_SECONDS = 10

OwnOut = Annotated[
    Path | None,
    typer.Option("--out", metavar="DIR", help="The output folder.  [default: the job's own]", show_default=False),
]


class EmbeddedFlags(NamedTuple):
    """The embedded farm's options, as a command was given them."""

    workers: o.Workers
    tags: o.Tags
    nodes: o.Nodes
    comfyui: o.Comfyui
    llm: o.Llm
    llm_model: o.LlmModel
    llm_requests: o.LlmRequests


def output_folder(
    farm: "Farm", job_id: str, out: Path | None, layouts: "Layouts | None" = None, only: "ImageFilter | None" = None
) -> "OutputFolder":
    """Without `out` it is the job's own, or for a selection one beside that."""
    from flowq.client.folder import OutputFolder
    from flowq.client.writing.marker import after_move
    from flowq.output.selection import selection_name
    from flowq.settings import load_settings

    job, origin = farm.job(job_id), farm.origin(job_id)
    recorded = origin.get("out")
    path = out or (after_move(Path(recorded), load_settings().home, job.id) if recorded else Path("out", job_id))
    if only and not out:
        path = (whole := path.absolute()).parent / selection_name(whole.name, only)
    path = path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
    folder = OutputFolder(path, layouts, origin.get("layouts", ()), only)
    folder.check(job.id, job.workflow_id, job.created_at)
    return folder


def watch(job_id: o.JobArgument, out: OwnOut = None, as_json: o.Json = False) -> None:
    """Follow a job to its end, writing its results as they come. Ctrl-C leaves it running."""
    from flowq.cli.watching import watch_job
    from flowq.client.watcher import JobWatcher
    from flowq.embedded.connection import FarmConnection

    with FarmConnection() as connection:
        farm = connection.farm
        job = farm.job(job_id)
        watcher = JobWatcher(farm, job, output_folder(farm, job_id, out), 0 if as_json else job.last_seq - 1)
        status = watch_job(farm, watcher, as_json, owns=False)
    raise typer.Exit(status)


def _stop(job_id: str, request: "Request") -> None:
    from flowq.embedded.connection import FarmConnection
    from flowq.protocol.jobs import ACTIVE

    with FarmConnection() as connection:
        job, deadline = connection.farm.stop(job_id, request), time.monotonic() + _STOP_SECONDS
        while job.status in ACTIVE and job.request and time.monotonic() < deadline:
            time.sleep(0.05)
            job = connection.farm.job(job_id)
        if job.status not in ACTIVE:
            echo(f"The job {job_id} is {job.status}. What is done is kept: `flowq resume {job_id}` goes on from there.")
        elif connection.farm.view() is None:
            echo(f"The job {job_id} will stop once a coordinator is running.")
        else:
            echo(f"The job {job_id} starts nothing more, and will stop when its running work ends.")


def pause(
    job_id: o.JobArgument, now: Annotated[bool, typer.Option("--now", help="Give up the running work too.")] = False
) -> None:
    """Pause a job, once its running work has finished."""
    _stop(job_id, "interrupt" if now else "pause")


def cancel(job_id: o.JobArgument) -> None:
    """Cancel a job. What is done is kept."""
    _stop(job_id, "cancel")


def resume(
    job_id: o.JobArgument,
    out: OwnOut = None,
    as_json: o.Json = False,
    on_error: Annotated[o.OnErrorChoice | None, typer.Option(help="A new failure policy.")] = None,
    retries: o.Retries = None,
    fail_fast: Annotated[int | None, typer.Option(min=0, metavar="N", help="A new limit. 0 for never.")] = None,
    priority: Annotated[
        int | None, typer.Option(min=MIN_PRIORITY, max=MAX_PRIORITY, metavar="N", help="A new priority.")
    ] = None,
    window: o.Window = None,
    max_pending_keys: o.MaxKeys = None,
    max_pending_messages_per_key: o.MaxMessages = None,
    notify: o.Notify = None,
    detach: o.Detach = False,
    workers: o.Workers = None,
    tags: o.Tags = None,
    nodes: o.Nodes = None,
    comfyui: o.Comfyui = None,
    llm: o.Llm = None,
    llm_model: o.LlmModel = None,
    llm_requests: o.LlmRequests = None,
) -> None:
    """Go on with a job, running only its failed and unfinished items and what depends on them.

    A job that is under way takes the new options as it runs.
    """
    changes = o.given(
        on_error=on_error and on_error.value,
        retries=retries,
        fail_fast=fail_fast,
        priority=priority,
        notify=notify,
        window=window,
        max_pending_keys=max_pending_keys,
        max_pending_messages_per_key=max_pending_messages_per_key,
    )

    def start(farm: "Farm") -> "AcceptedJob":
        return farm.resume(job_id, changes)

    flags = EmbeddedFlags(workers, tags, nodes, comfyui, llm, llm_model, llm_requests)
    run_again(job_id, start, out, as_json, detach, flags)


def run_again(
    job_id: str,
    start: "Callable[[Farm], AcceptedJob]",
    out: Path | None,
    as_json: bool,
    detach: bool,
    flags: EmbeddedFlags,
) -> None:
    """Call `start` on the job's farm and watch the run. The job remembers its folder and its embedded options."""
    from flowq.cli.submission import read_embedded_options, report_accepted
    from flowq.cli.watching import report_detached, watch_job
    from flowq.client.watcher import JobWatcher
    from flowq.embedded.attachment import EmbeddedOptions
    from flowq.embedded.connection import FarmConnection
    from flowq.protocol.jobs import ACTIVE

    workers, tags, nodes, comfyui, llm, llm_model, llm_requests = flags
    with FarmConnection(EmbeddedOptions(workers, coordinator_only=True)) as connection:
        before, folder = connection.farm.job(job_id), output_folder(connection.farm, job_id, out)
        origin = connection.farm.origin(job_id) if connection.is_embedded else {}
    embedded_options = read_embedded_options(
        workers or origin.get("workers"),
        tags or origin.get("tags"),
        nodes or origin.get("packs"),
        comfyui or origin.get("comfyui"),
        o.read_llm(llm, llm_model, llm_requests, origin.get("llm")),
    )
    with FarmConnection(embedded_options, detach=detach) as connection:
        connection.start()
        servers = embedded_options.llm if llm or llm_model or llm_requests else None
        unused = connection.unused(
            EmbeddedOptions(workers, o.listed(tags), comfyui=o.read_servers(comfyui), llm=servers)
        )
        if unused and before.status in ACTIVE:
            raise FlowqError(f'The job "{job_id}" is under way, and nothing was changed. {unused[0]}')
        echo_warnings(unused)
        job = start(farm := connection.farm)
        report_accepted(job, before)
        status = (
            report_detached(job, as_json)
            if detach
            else watch_job(farm, JobWatcher(farm, job, folder, before.last_seq), as_json)
        )
    raise typer.Exit(status)


def prune(
    job_ids: Annotated[
        list[str] | None, typer.Argument(metavar="[JOB]...", help="Jobs to remove, whatever their age.")
    ] = None,
    older_than: Annotated[
        str | None, typer.Option(metavar="AGE", help="Remove jobs that ended this long ago, as in 12h.  [default: 30d]")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would go.")] = False,
) -> None:
    """Remove old jobs, and the blobs that nothing refers to. Output folders and paused jobs stay."""
    from flowq.embedded.connection import FarmConnection

    age = None
    if older_than is not None or not job_ids:
        if not (written := re.fullmatch(r"0|([0-9]+(?:\.[0-9]+)?) ?([smhdw])", older_than or "30d")):
            raise FlowqError(f"--older-than is {older_than!r:.40}. Give a number and a unit: 90m, 12h, 7d or 2w.")
        age = float(written[1]) * _UNITS[written[2]] if written[1] else 0
    with FarmConnection() as connection:
        pruned = connection.farm.prune(age, job_ids or (), dry_run=dry_run)
    for job in pruned.jobs:
        echo(job)
    what = f"{counted(len(pruned.jobs), 'job')} and {counted(pruned.blobs, 'blob')} ({pruned.bytes / 1e6:,.1f} MB)"
    echo(f"{'Would remove' if dry_run else 'Removed'} {what}.")
    if pruned.kept:
        echo_warnings([pruned.kept])
