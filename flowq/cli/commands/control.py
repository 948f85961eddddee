"""`flowq watch`, `pause`, `cancel` and `priority`: the commands for a job that is under way."""

import time
from typing import TYPE_CHECKING, Annotated

import typer

from flowq.cli import options as o
from flowq.cli.parsing.declaring import argument, switch
from flowq.cli.terminal import echo
from flowq.protocol.job_defaults import MAX_PRIORITY, MIN_PRIORITY

if TYPE_CHECKING:
    from flowq.protocol.jobs import Request

_STOP_SECONDS = 10


def watch(job_id: o.JobArgument, out: o.Out = None, as_json: o.JsonEvents = False) -> None:
    """Follow a job to its end, and write its output folder.

    Ctrl-C leaves the job running. For a job that has already stopped, it writes the folder and says how the job ended.
    """
    from flowq.cli.folders import output_folder
    from flowq.cli.watching import watch_job
    from flowq.client.watcher import JobWatcher
    from flowq.embedded.connection import FarmConnection

    with FarmConnection() as connection:
        farm = connection.farm
        job = farm.job(job_id)
        watcher = JobWatcher(farm, job, output_folder(farm, job_id, out), 0 if as_json else job.last_seq - 1)
        status = watch_job(farm, watcher, as_json, owns=False)
    raise typer.Exit(status)


def pause(
    job_id: o.JobArgument, now: Annotated[bool, switch("--now", "Give up the running work too.")] = False
) -> None:
    """Pause a job once its running work has finished.

    `flowq resume` goes on from there. `flowq prune` removes a paused job only if you name it.
    """
    _stop(job_id, "interrupt" if now else "pause")


def cancel(job_id: o.JobArgument) -> None:
    """Stop a job at once.

    What is done is kept, and the job can be resumed until it is pruned.
    """
    _stop(job_id, "cancel")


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


def priority(
    job_id: o.JobArgument,
    priority: Annotated[
        int,
        argument(
            "N", f"The new priority, from {MIN_PRIORITY:,} to {MAX_PRIORITY:,}.", min=MIN_PRIORITY, max=MAX_PRIORITY
        ),
    ],
) -> None:
    """Change a job's priority.

    A job with a higher priority gets the next free slot, and equal jobs share the slots. Running work is not
    interrupted, and a job that has stopped stays so.
    """
    from flowq.embedded.connection import FarmConnection
    from flowq.protocol.jobs import ACTIVE

    with FarmConnection() as connection:
        job = connection.farm.operator.set_priority(job_id, priority)
    effect = "It decides the next free slot." if job.status in ACTIVE else f"It is {job.status}, and stays so."
    echo(f"The job {job.id} has priority {job.options.priority}. {effect}")
