"""Finds the output folder of a job that exists, and brings it up to date."""

import json
from contextlib import suppress
from pathlib import Path

from flowq.cli.terminal import echo_warnings
from flowq.client.folder import OutputFolder
from flowq.client.watcher import JobWatcher
from flowq.client.writing.marker import after_move
from flowq.farm.interface import Farm
from flowq.output.layouts import Layouts
from flowq.output.selection import selected, selection_name
from flowq.protocol.errors import FlowqError
from flowq.protocol.jobs import Job
from flowq.protocol.review import ImageFilter
from flowq.settings import load_settings


def output_folder(
    farm: Farm, job_id: str, out: Path | None, layouts: Layouts | None = None, only: ImageFilter | None = None
) -> OutputFolder:
    """Without `out` it is the job's own, or for a selection one beside that."""
    job, origin = farm.job(job_id), farm.origin(job_id)
    recorded = origin.get("out")
    path = out or (after_move(Path(recorded), load_settings().home, job.id) if recorded else Path("out", job_id))
    if only and not out:
        path = (whole := path.absolute()).parent / selection_name(whole.name, only)
    path = path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
    folder = OutputFolder(path, layouts, origin.get("layouts", ()), only)
    folder.check(job.id, job.workflow_id, job.created_at)
    return folder


def own_folder(farm: Farm, job_id: str) -> OutputFolder | None:
    """The job's output folder, if it is on this machine and still the job's."""
    with suppress(FlowqError):
        if (folder := output_folder(farm, job_id, None)).owner():
            return folder
    return None


def unexported_images(farm: Farm, job_id: str) -> int:
    """How many of the job's images the manifest in its own folder does not list. Rejected ones do not count.

    It is 0 for a job that was submitted elsewhere or without a folder, since nothing here knows of its copies.
    """
    if not farm.origin(job_id).get("out"):
        return 0
    listed: set[str] = set()
    if folder := own_folder(farm, job_id):
        with suppress(OSError, ValueError, KeyError, TypeError), (folder.path / "manifest.jsonl").open("rb") as lines:
            listed.update(json.loads(line)["sha256"] for line in lines)
    return sum(asset["sha256"] not in listed for asset in selected(farm.manifest(job_id), ImageFilter()))


def write_folder(farm: Farm, job: Job, folder: OutputFolder) -> None:
    """Write all that the job has so far."""
    watcher = JobWatcher(farm, job, folder, 0)
    watcher.warn = echo_warnings
    watcher.finish()
