"""What `run` and `generate` do with a workflow: check it, submit it, and watch it."""

import sys
from collections.abc import Callable, Mapping
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import typer

from flowq.cli.exit_status import INTERRUPTED
from flowq.cli.options import EmbeddedFlags, FollowFlags, JobFlags, listed, read_servers
from flowq.cli.terminal import echo, echo_err, echo_warnings
from flowq.client.submitting import KnownNodes, prepare_job
from flowq.client.updating import job_to_update, send_update
from flowq.embedded.attachment import EmbeddedOptions
from flowq.embedded.connection import FarmConnection, absolute_packs
from flowq.farm.interface import checked_job_id
from flowq.graph.builder import Workflow, folder_of, graph_of
from flowq.graph.parameters import UntypedParam
from flowq.output.layouts import Layouts
from flowq.protocol.errors import FlowqError
from flowq.protocol.jobs import AcceptedJob, Job, JobOptions, JobOrigin, UpdateCounts
from flowq.protocol.wording import counted
from flowq.sdk.packs import load_packs
from flowq.sdk.registry import added_definitions

_NOTHING_TO_UPDATE = "There is no earlier job to update, so this is a new one."


def read_params(options: list[str] | None) -> dict[str, UntypedParam]:
    params = {}
    for option in options or ():
        name, equals, value = option.partition("=")
        if not equals or not name:
            raise FlowqError(f"--param is {option!r:.80}. Write --param NAME=VALUE.")
        if name in params:
            raise FlowqError(f"--param gives {name} twice. Give a list as JSON: --param '{name}=[1, 2]'.")
        params[name] = UntypedParam(value)
    return params


def load_nodes(nodes: list[str] | None) -> list[str]:
    """Returns the packs as other processes should name them. A faulty node is refused here, and not on each slot."""
    with redirect_stdout(sys.stderr):  # What a pack prints would spoil --json.
        load_packs(nodes or [])
    for definition in added_definitions():
        _ = definition.descriptor
    return absolute_packs(nodes or [])


def read_embedded_options(flags: EmbeddedFlags, origin: JobOrigin | None = None) -> EmbeddedOptions:
    """What the flags leave out is as in `origin`, which a job stored when it was submitted."""
    origin = origin or JobOrigin()
    llm = flags.llm_setup(origin.get("llm"))
    return EmbeddedOptions(
        flags.workers or origin.get("workers"),
        listed(flags.tags or origin.get("tags")),
        load_nodes(flags.nodes or origin.get("packs")),
        read_servers(flags.comfyui or origin.get("comfyui")),
        llm=llm,
    )


def submit_and_watch(
    workflow: Workflow,
    options: JobOptions,
    embedded_options: EmbeddedOptions,
    job_flags: JobFlags,
    following: FollowFlags,
    *,
    params: Mapping[str, Any] | None = None,
    model: str | None = None,
    layouts: Layouts | None = None,
    notes_shown: bool = False,
) -> None:
    """`notes_shown` says that the notes on the workflow's files have been printed, and are not to be repeated."""
    out, as_json, detach, update = following.out, following.as_json, following.detach, job_flags.update
    job_id = checked_job_id(job_to_update(job_flags.job_id, out) if update else job_flags.job_id)
    with FarmConnection(embedded_options, detach=detach) as connection:
        prepared = prepare_job(
            graph_of(workflow),
            params or {},
            KnownNodes(connection.descriptors),
            job_id=job_id,
            options=options,
            beside=folder_of(workflow),
            out=out or Path("out", job_id),
            layouts=layouts,
            model=model,
            origin=embedded_options.origin,
        )
        said = prepared.files.notes if notes_shown else []
        echo_warnings(warning for warning in prepared.plan.warnings if warning not in said)
        connection.start()
        from flowq.cli.watching import report_detached, watch_job  # While the farm starts.
        from flowq.client.watcher import JobWatcher

        echo_warnings(
            connection.unused(embedded_options) or embedded_options.unused_by(prepared.submission.descriptors.values())
        )
        farm = connection.farm
        updated = send_update(farm, prepared, echo_err, counted=not detach) if update else None
        earlier, job = (updated.earlier, updated.job) if updated else (prepared.earlier(farm), prepared.send(farm))
        if updated and not earlier:
            echo_err(_NOTHING_TO_UPDATE)
        report_accepted(job, earlier)
        if detach:
            if prepared.folder and prepared.folder.owner():  # So that `watch` finds the layouts of this command there.
                JobWatcher(farm, job, prepared.folder, 0)
            report_detached(job, as_json)
            return
        status = watch_job(farm, JobWatcher(farm, job, prepared.folder, earlier.last_seq if earlier else 0), as_json)
        if updated and updated.tally and status != INTERRUPTED:
            (echo_err if as_json else echo)(_update_line(updated.counts(farm)))
    raise typer.Exit(status)


def _update_line(counts: UpdateCounts | None) -> str:
    if counts is None:
        return "The update is not finished. Until it is, the manifest also lists the images that it has not come to."
    cached = f", took {counts.cached:,} from the cache" if counts.cached else ""
    return f"Kept {counted(counts.kept, 'image')}, drew {counts.drawn:,}{cached} and removed {counts.removed:,}."


def preview_update(
    workflow: Workflow, options: JobOptions, *, out: Path | None, job_id: str | None, say: Callable[[str], None]
) -> UpdateCounts | None:
    """Say what an update would cost. It starts no farm, and leaves the job as it is. None if there is no such job."""
    job_id = checked_job_id(job_to_update(job_id, out))
    with FarmConnection() as connection:
        prepared = prepare_job(
            graph_of(workflow),
            {},
            KnownNodes(connection.descriptors),
            job_id=job_id,
            options=options,
            out=out or Path("out", job_id),
        )
        counts = prepared.preview_update(connection.farm)
    if counts is None:
        say(_NOTHING_TO_UPDATE)
    else:
        kept = counted(counts.kept, "image")
        say(f"The update would keep {kept}, draw {counts.drawn:,} and remove {counts.removed:,}.")
    return counts


def report_accepted(job: AcceptedJob, earlier: Job | None) -> None:
    """Print the farm's warnings, and what has changed if the job was already under way."""
    if earlier and earlier.run == job.run:
        before = dict(earlier.options)
        if changes := [
            f"{name} from {before[name]} to {value}" for name, value in job.options if value != before[name]
        ]:
            echo_err(f"The job is under way. Changed {', '.join(changes)}.")
    echo_warnings(job.warnings)
