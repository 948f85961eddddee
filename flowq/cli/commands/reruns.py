"""`flowq redo`, `flowq failures` and `flowq retry`: running part of a job again."""

from typing import TYPE_CHECKING, Annotated

import typer

from flowq.cli import options as o
from flowq.cli.commands.control import EmbeddedFlags, OwnOut, run_again
from flowq.cli.terminal import echo, echo_err, echo_json
from flowq.protocol.wording import counted

if TYPE_CHECKING:
    from flowq.farm.interface import Farm
    from flowq.protocol.jobs import AcceptedJob

_TAKES_A_WHILE = 20_000
"""Assets."""


def redo(
    job_id: o.JobArgument,
    out: OwnOut = None,
    as_json: o.Json = False,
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
    """Draw the rejected images again with new seeds. They keep their names, and what depends on them follows."""

    def start(farm: "Farm") -> "AcceptedJob":
        if farm.job(job_id).assets > _TAKES_A_WHILE:
            echo_err(f"Going through the images of {job_id}, to find what drew the rejected ones.")
        job = farm.reruns.redo(job_id, notify)
        echo_err(f"Redoing {counted(job.redrawn, 'image')}.")
        return job

    flags = EmbeddedFlags(workers, tags, nodes, comfyui, llm, llm_model, llm_requests)
    run_again(job_id, start, out, as_json, detach, flags)


def retry(
    job_id: o.JobArgument,
    groups: Annotated[list[str], typer.Argument(metavar="GROUP...", help="Ids from `flowq failures`.")],
    out: OwnOut = None,
    as_json: o.Json = False,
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
    """Run the failed items of one cause again. The other failures stay as they are."""

    def start(farm: "Farm") -> "AcceptedJob":
        return farm.reruns.retry(job_id, groups, notify)

    flags = EmbeddedFlags(workers, tags, nodes, comfyui, llm, llm_model, llm_requests)
    run_again(job_id, start, out, as_json, detach, flags)


def failures(
    job_id: o.JobArgument,
    group: Annotated[str | None, typer.Argument(metavar="[GROUP]", help="List all the items of this group.")] = None,
    as_json: o.Json = False,
) -> None:
    """Show a job's failures, grouped by cause."""
    from flowq.cli.reports.failures import group_lines, item_lines
    from flowq.embedded.connection import FarmConnection
    from flowq.protocol.values import json_line

    with FarmConnection() as connection:
        reruns = connection.farm.reruns
        if group is not None:
            for item in reruns.failures_in(job_id, group):
                echo_json(json_line(item)) if as_json else echo("\n".join(item_lines(item)))
            return
        groups = reruns.failure_groups(job_id)
    for each in groups:
        echo_json(json_line(each)) if as_json else echo("\n".join(group_lines(each, 2)))
    if not groups:
        echo_err(f"The job {job_id} has no failed items.")
    elif not as_json:
        echo(f"`flowq failures {job_id} GROUP` lists a group's items, and `flowq retry {job_id} GROUP` runs them.")
