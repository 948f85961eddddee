"""`flowq resume`, `retry` and `redo`: the commands that start another run of a job."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated

import typer

from flowq.cli import options as o
from flowq.cli.parsing.declaring import argument, choice, option
from flowq.cli.terminal import echo_err, echo_warnings
from flowq.protocol.errors import FlowqError
from flowq.protocol.job_defaults import MAX_PRIORITY, MIN_PRIORITY
from flowq.protocol.wording import counted

if TYPE_CHECKING:
    from flowq.farm.interface import Farm
    from flowq.protocol.jobs import AcceptedJob

_MANY_ASSETS = 20_000
"""With more, finding what to redo takes long enough to be announced."""


def resume(
    job_id: o.JobArgument,
    on_error: Annotated[o.OnError | None, choice(o.OnError, "A new policy for items that fail for good.")] = None,
    retries: Annotated[int | None, option("N", "A new number of retries for each item.", min=0)] = None,
    fail_fast: Annotated[
        int | None, option("N", "A new number of failures at which to give up. 0 tries every item.", min=0)
    ] = None,
    priority: Annotated[int | None, option("N", "A new priority.", min=MIN_PRIORITY, max=MAX_PRIORITY)] = None,
    *,
    following: o.FollowFlags,
    backpressure: o.BackpressureFlags,
    embedded: o.EmbeddedFlags,
) -> None:
    """Run a job's unfinished and failed items.

    Whatever depends on them runs too, and nothing else does. The job keeps its options unless you give new ones,
    which a job that is under way takes as it runs.

        flowq resume night
        flowq resume night --retries 5 --detach
    """
    changes = o.given(
        on_error=on_error and on_error.value,
        retries=retries,
        fail_fast=fail_fast,
        priority=priority,
        notify=following.notify,
        **vars(backpressure),
    )
    _run_again(job_id, lambda farm: farm.resume(job_id, changes), following, embedded)


def retry(
    job_id: o.JobArgument,
    groups: Annotated[list[str], argument("GROUP", "A group's id, as `flowq failures` shows it.")],
    *,
    following: o.FollowFlags,
    embedded: o.EmbeddedFlags,
) -> None:
    """Run again the items that failed for one cause.

    The job must have stopped. Its other failures stay as they are, whereas `flowq resume` runs them all.

        flowq retry night 5c1e09aa
    """
    _run_again(job_id, lambda farm: farm.reruns.retry(job_id, groups, following.notify), following, embedded)


def redo(job_id: o.JobArgument, *, following: o.FollowFlags, embedded: o.EmbeddedFlags) -> None:
    """Draw a job's rejected images again, with new seeds.

    The job must have stopped. Each new image keeps the name of the one that it replaces, and whatever was made from
    that, such as an upscale or a contact sheet, is made again.
    """

    def start(farm: "Farm") -> "AcceptedJob":
        if farm.job(job_id).assets > _MANY_ASSETS:
            echo_err(f"Going through the images of {job_id}, to find what drew the rejected ones.")
        job = farm.reruns.redo(job_id, following.notify)
        echo_err(f"Redoing {counted(job.redrawn, 'image')}.")
        return job

    _run_again(job_id, start, following, embedded)


def _run_again(
    job_id: str, start: "Callable[[Farm], AcceptedJob]", following: o.FollowFlags, flags: o.EmbeddedFlags
) -> None:
    """Call `start` on the job's farm and watch the run. The job remembers its folder and its embedded options."""
    from flowq.cli.folders import output_folder
    from flowq.cli.submission import read_embedded_options, report_accepted
    from flowq.cli.watching import report_detached, watch_job
    from flowq.client.watcher import JobWatcher
    from flowq.embedded.attachment import EmbeddedOptions
    from flowq.embedded.connection import FarmConnection
    from flowq.protocol.jobs import ACTIVE

    with FarmConnection(EmbeddedOptions(flags.workers, coordinator_only=True)) as connection:
        before, folder = connection.farm.job(job_id), output_folder(connection.farm, job_id, following.out)
        origin = connection.farm.origin(job_id) if connection.is_embedded else None
    embedded_options = read_embedded_options(flags, origin)
    with FarmConnection(embedded_options, detach=following.detach) as connection:
        connection.start()
        llm = embedded_options.llm if flags.llm or flags.llm_model or flags.llm_requests else None
        given = EmbeddedOptions(flags.workers, o.listed(flags.tags), comfyui=o.read_servers(flags.comfyui), llm=llm)
        unused = connection.unused(given)
        if unused and before.status in ACTIVE:
            raise FlowqError(f'The job "{job_id}" is under way, and nothing was changed. {unused[0]}')
        echo_warnings(unused)
        job = start(farm := connection.farm)
        report_accepted(job, before)
        if following.detach:
            report_detached(job, following.as_json)
            return
        status = watch_job(farm, JobWatcher(farm, job, folder, before.last_seq), following.as_json)
    raise typer.Exit(status)
