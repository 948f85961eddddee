"""`flowq export`: a job's results and call graph as files."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from flowq.atomic import replacing
from flowq.cli import options as o
from flowq.cli.commands.chain import call_log
from flowq.cli.parsing.declaring import argument, option
from flowq.cli.terminal import echo, echo_err, echo_warnings
from flowq.protocol.errors import FarmUnavailable, FlowqError, StorageUnavailable
from flowq.protocol.wording import counted

if TYPE_CHECKING:
    from flowq.client.folder import OutputFolder
    from flowq.farm.interface import Farm
    from flowq.output.layouts import Layouts
    from flowq.protocol.jobs import Job
    from flowq.protocol.review import ImageFilter


def export(
    job_id: Annotated[str | None, argument("JOB", "The job's id. Only --operations needs none.")] = None,
    out: o.Out = None,
    layout: o.Layouts = None,
    archive: Annotated[
        Path | None,
        option("FILE", "Write the images and manifests as a zip file instead. It replaces only a zip file.", "--zip"),
    ] = None,
    call_graph: Annotated[
        Path | None, option("FILE", "Write the job's call graph instead, as graphology JSON.")
    ] = None,
    operations: Annotated[
        Path | None, option("FILE", "Write a graph of the node types, and of which can feed which, instead.")
    ] = None,
    nodes: o.Nodes = None,
    *,
    filters: o.FilterFlags,
) -> None:
    """Write a job's images to a folder or a zip file.

    It writes whatever the job has so far, without the rejected images. With a filter, the selection goes to a folder
    of its own beside the job's. For a FILE, `-` is standard output.

        flowq export night
        flowq export night --mark picked --zip picks.zip
        flowq export night --layout captions --out dataset
    """
    from flowq.cli.folders import output_folder
    from flowq.cli.submission import load_nodes
    from flowq.client.submitting import KnownNodes
    from flowq.embedded.connection import FarmConnection
    from flowq.output.layouts import read_layouts

    only = filters.image_filter()
    layouts = read_layouts(o.listed(layout)) if layout else None
    if job_id is None and (out or layout or only or archive or call_graph or not operations):
        raise FlowqError("Name the job to export. `flowq jobs` lists them.")
    if call_graph and call_graph == operations:
        raise FlowqError(f"--call-graph and --operations both name {call_graph}. Give each its own file.")
    if archive and archive in (call_graph, operations):
        raise FlowqError(f"--zip and a graph both name {archive}. Give each its own file.")
    if str(archive) == "-" and sys.stdout.isatty():
        raise FlowqError("A zip file is not for a terminal. Name a file, or send standard output to one.")
    load_nodes(nodes)
    with FarmConnection() as connection:
        farm = connection.farm
        job = None if job_id is None else farm.job(job_id)
        if operations:
            from flowq.provenance.graphology import operation_graph

            _write(operations, operation_graph(KnownNodes(farm.descriptors)), "the operation graph")
        if job and call_graph:
            _write(call_graph, _call_graph(farm, job.id), f"the call graph of {job.id}")
        if job and archive:
            _write_archive(farm, job, archive, only, layouts or ())
        if job and (out or (not archive and (layout or only or not (call_graph or operations)))):
            _write_folder(farm, job, output_folder(farm, job.id, out, layouts, only))
        elif not archive:
            return
        if job and job.status != "completed":
            echo_err(f"The job is {job.status}, so they are not complete.")


def _write_folder(farm: "Farm", job: "Job", folder: "OutputFolder") -> None:
    from flowq.cli.folders import write_folder
    from flowq.cli.watching import folder_notes

    write_folder(farm, job, folder)
    what = "a selection" if folder.only else "the results"
    echo(f"Wrote {what} of {job.id}, with {counted(folder.images, 'image')}, to {folder.path}.")
    for line in folder_notes(folder, job.id):
        echo_err(line)


def _write_archive(farm: "Farm", job: "Job", path: Path, only: "ImageFilter", layouts: "Layouts") -> None:
    from flowq.client.archiving import save_archive

    is_piped = str(path) == "-"
    archive = save_archive(farm, job, sys.stdout.buffer if is_piped else path, only, layouts)
    echo_warnings(archive.notes)
    if not is_piped:
        echo_err(f"Wrote {counted(archive.images, 'image')} of {job.id} to {path}.")


def _write(path: Path, pieces: Iterable[str], what: str) -> None:
    """A regular file appears whole or not at all."""
    if str(path) == "-":
        sys.stdout.buffer.writelines(piece.encode() for piece in pieces)
        return
    try:
        in_place = path.is_symlink() or (path.exists() and not path.is_file())
        writing = nullcontext(path) if in_place else replacing(path, path.with_name(f".partial-{os.getpid()}.json"))
        with writing as destination, destination.open("w", encoding="utf-8") as file:
            file.writelines(pieces)
    except StorageUnavailable as error:
        raise FarmUnavailable(str(error)) from None
    except OSError as error:
        raise FlowqError(f"{path} cannot be written: {error.strerror or error}. Choose another file.") from None
    echo_err(f"Wrote {what} to {path}.")


def _call_graph(farm: "Farm", job_id: str) -> Iterator[str]:
    from flowq.farm.remote import RemoteFarm
    from flowq.farm.remote.session import RETRYABLE, SLOW_TIMEOUT, job_path

    if not isinstance(farm, RemoteFarm):
        from flowq.provenance.graphology import call_graph

        yield from call_graph(call_log(farm, job_id))
        return
    try:
        with farm.session.http.stream("GET", job_path(job_id, "/call-graph"), timeout=SLOW_TIMEOUT) as response:
            if not response.is_success:
                response.read()
            farm.session.check(response)
            yield from response.iter_text()
    except RETRYABLE:
        raise FarmUnavailable("The farm broke off the call graph. Try again; its log may say why.") from None
