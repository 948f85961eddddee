"""`flowq jobs`, `status`, `failures` and `workers`: what the farm is doing. They change and start nothing."""

import time
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

from flowq.cli import options as o
from flowq.cli.parsing.declaring import argument, option
from flowq.cli.terminal import duration, echo, echo_err, echo_json, echo_warnings, table
from flowq.protocol.errors import FarmUnavailable, FlowqError, NotFound
from flowq.protocol.wording import counted

if TYPE_CHECKING:
    from flowq.protocol.jobs import Job


def _status(job: "Job", has_leader: bool) -> str:
    if job.status not in ("queued", "running"):
        return job.status
    if not has_leader:
        return f"{job.status} (no coordinator)"
    return job.status if job.request is None else "cancelling" if job.request == "cancel" else "pausing"


def _pace(job: "Job") -> str:
    rate, left = job.progress.rate, job.progress.seconds_left
    if job.status != "running":
        return ""
    pace = "" if not rate else f" {rate:,.1f} items a second." if rate >= 1 else f" {duration(1 / rate)} an item."
    if left is None:
        return f"{pace} Time left: not known."
    end = time.strftime("%a %H:%M", time.localtime(time.time() + left))
    return f"{pace} Time left: about {duration(left)}, until {end}."


def jobs(limit: Annotated[int, option("N", "How many jobs to list.", min=1)] = 30, as_json: o.Json = False) -> None:
    """List jobs, the newest first."""
    from flowq.cli.reports.progress import finished_count
    from flowq.embedded.connection import FarmConnection

    with FarmConnection() as connection:
        found, has_leader = connection.farm.jobs(limit), connection.farm.view() is not None
        if connection.has_no_farm:
            home = connection.settings.home
            echo_err(f"There is no farm in {home}. If you have jobs, go to their folder, or set FLOWQ_HOME.")
    if as_json:
        for job in found:
            echo_json(job.model_dump_json())
        return
    rows = []
    for job in found:
        nodes = [node for node in job.progress.nodes if node.on_workers]
        total = "?" if any(node.total is None for node in nodes) else f"{sum(node.total or 0 for node in nodes):,}"
        done = f"{sum(map(finished_count, nodes)):,}/{total}"
        rows.append(
            (
                job.id,
                _status(job, has_leader),
                done,
                job.failures,
                f"{job.created_at.astimezone():%Y-%m-%d %H:%M}",
                job.name,
            )
        )
    table(("JOB", "STATUS", "DONE", "FAILED", "SUBMITTED", "NAME"), rows) if rows else echo("There are no jobs.")


def status(
    job_id: Annotated[str | None, argument("JOB", "The job's id.", default="the newest job")] = None,
    as_json: o.Json = False,
) -> None:
    """Show a job's progress, failures and cost.

    It counts each node's items, and gives the time left or what the job is waiting for. It warns if the images will
    not all fit on the disk.
    """
    from flowq.cli.folders import output_folder
    from flowq.cli.reports.notifications import notification_lines
    from flowq.cli.watching import summarise
    from flowq.embedded.connection import FarmConnection
    from flowq.farm.obstacle import with_obstacle

    with FarmConnection() as connection:
        farm = connection.farm
        if (job := farm.job(job_id) if job_id else next(iter(farm.jobs(1)), None)) is None:
            raise NotFound("There are no jobs. Start one with `flowq generate` or `flowq run`.")
        job = with_obstacle(job, farm)
        if as_json:
            echo_json(job.model_dump_json())
            return
        state = _status(job, farm.view() is not None)
        echo(f"Job {job.id} ({job.name or 'unnamed'}), run {job.run}, seed {job.options.seed}: {state}")
        echo(f"Priority {job.options.priority}.{_pace(job)}")
        rows = [
            (
                n.node_id,
                n.node_type,
                *(f"{x:,}" for x in (n.done, n.reused, n.failed, n.dropped, n.aborted)),
                "?" if n.total is None else f"{n.total:,}",
            )
            for n in job.progress.nodes
        ]
        table(("NODE", "TYPE", "DONE", "REUSED", "FAILED", "DROPPED", "ABORTED", "TOTAL"), rows)
        for reason in job.progress.waiting_for:
            echo(f"Waiting for {reason}")
        summarise(farm, job, echo)
        for line in notification_lines(job):
            echo(line)
        if job.assets and job.status in ("running", "paused"):
            with suppress(FlowqError, OSError):  # Whoever writes the folder is told what is wrong with it.
                echo_warnings(output_folder(farm, job.id, None).space_warnings(farm, job))


def failures(
    job_id: o.JobArgument,
    group: Annotated[str | None, argument("GROUP", "A group's id, to list all of its items.")] = None,
    as_json: o.Json = False,
) -> None:
    """Show a job's failed items, grouped by cause.

    Each group has an id, which `flowq retry` takes.
    """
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
        echo_json(json_line(each)) if as_json else echo("\n".join(group_lines(each, examples=2)))
    if not groups:
        echo_err(f"The job {job_id} has no failed items.")
    elif not as_json:
        echo(f"`flowq failures {job_id} GROUP` lists a group's items, and `flowq retry {job_id} GROUP` runs them.")


def workers(as_json: o.Json = False) -> None:
    """List the farm's slots, and say why any of them gets no work.

    BUSY, LOADING, WAITING and I/O are the shares of about the last minute that a slot spent in nodes, loading models,
    without work, and waiting for Redis, the blob store or a download.
    """
    from flowq.embedded.connection import FarmConnection

    with FarmConnection() as connection:
        view, embedded = connection.farm.view(), connection.is_embedded
    if view is None and embedded:
        (echo_err if as_json else echo)(
            "The embedded farm is not running, so there are no slots. `flowq up` starts it."
        )
        return
    if view is None:
        raise FarmUnavailable("No coordinator is leading, so nobody knows the slots. `flowq doctor` says why.")
    if as_json:
        for slot in view.slots:
            echo_json(slot.model_dump_json())
        return
    rows = [
        (
            s.name,
            s.state,
            ",".join(s.tags),
            f"{s.vram_gb:g} GB" if s.vram_gb else s.device,
            *(f"{share:.0%}" for share in (s.busy_share, s.loading_share, s.waiting_share, s.line_share)),
            s.done,
            s.failed,
            s.loads,
            ", ".join(s.models),
            s.job or "",
        )
        for s in view.slots
    ]
    shares = ("BUSY", "LOADING", "WAITING", "I/O")
    heading = ("SLOT", "STATE", "TAGS", "DEVICE", *shares, "DONE", "FAILED", "LOADS", "MODELS", "JOB")
    table(heading, rows) if rows else echo("There are no slots. Start some with `flowq worker`.")
    for slot in view.slots:
        for note in slot.notes:
            echo(f"{slot.name}: {note}")
    for name, host in sorted(view.drained.items()):
        if name == host and all(slot.host != host for slot in view.slots):
            echo(f"{name} is drained and away. If it comes back, it gets no work until `flowq drain {name} --undo`.")
    for backlog in view.backlog:
        model = f", model {backlog.model}" if backlog.model else ""
        amount = f"{counted(backlog.items, 'item')}, about {duration(backlog.seconds)} of one slot"
        echo(f"Backlog of the pool {backlog.pool or '(any)'}{model}: {amount}.")
