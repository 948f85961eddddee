"""`flowq export` and `flowq chain`: a job's results and call graph as files, and what made one image."""

import os
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import closing, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from flowq.atomic import replacing
from flowq.cli import options as o
from flowq.cli.commands.control import OwnOut, output_folder
from flowq.cli.filters import Marks, Search, Where
from flowq.cli.terminal import echo, echo_err, echo_json, echo_warnings, table
from flowq.protocol.errors import FarmUnavailable, FlowqError, StorageUnavailable
from flowq.protocol.wording import counted

if TYPE_CHECKING:
    from flowq.client.folder import OutputFolder
    from flowq.farm.interface import Farm
    from flowq.output.layouts import Layouts
    from flowq.protocol.jobs import Job
    from flowq.protocol.review import ImageFilter
    from flowq.provenance.call_log import CallLog

_MOST_NEEDS = 4


def export(
    job_id: Annotated[str | None, typer.Argument(metavar="[JOB]", help="The job's id.", show_default=False)] = None,
    out: OwnOut = None,
    layout: o.Layouts = None,
    search: Search = None,
    where: Where = None,
    mark: Marks = None,
    archive: Annotated[
        Path | None, typer.Option("--zip", metavar="FILE", help="Write the images and manifests as a zip file instead.")
    ] = None,
    call_graph: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the job's call graph instead, as graphology JSON.")
    ] = None,
    operations: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the node types and which can feed which. Needs no JOB.")
    ] = None,
    nodes: o.Nodes = None,
) -> None:
    """Write a job's output folder, with whatever it has so far. For a FILE, - is standard output.

    Rejected images are left out. With --search, --where or --mark, the selection goes to a folder of its own.
    """
    from flowq.cli.submission import load_nodes
    from flowq.client.submitting import KnownNodes
    from flowq.embedded.connection import FarmConnection
    from flowq.output.layouts import read_layouts
    from flowq.protocol.review import ImageFilter

    only = ImageFilter.of(search, where, mark)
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
    from flowq.cli.watching import folder_notes
    from flowq.client.watcher import JobWatcher

    watcher = JobWatcher(farm, job, folder, 0)
    watcher.warn = echo_warnings
    watcher.finish()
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

        yield from call_graph(_call_log(farm, job_id))
        return
    try:
        with farm.session.http.stream("GET", job_path(job_id, "/call-graph"), timeout=SLOW_TIMEOUT) as response:
            if not response.is_success:
                response.read()
            farm.session.check(response)
            yield from response.iter_text()
    except RETRYABLE:
        raise FarmUnavailable("The farm broke off the call graph. Try again; its log may say why.") from None


def _chain(farm: "Farm", job_id: str, number: int, limit: int) -> dict[str, Any]:
    from flowq.farm.remote import RemoteFarm
    from flowq.farm.remote.session import SLOW_TIMEOUT, job_path

    if isinstance(farm, RemoteFarm):
        session, path = farm.session, job_path(job_id, f"/assets/{number}/chain")
        return dict(session.retrying(lambda: session.send("GET", path, params={"limit": limit}, timeout=SLOW_TIMEOUT)))
    from flowq.provenance.ancestry import Ancestry
    from flowq.provenance.chain import chain_of

    with closing(Ancestry(_call_log(farm, job_id))) as ancestry:
        return chain_of(ancestry, number, limit).plain()


def _call_log(farm: "Farm", job_id: str) -> "CallLog":
    from flowq.farm.direct import DirectFarm
    from flowq.provenance.call_log import CallLog

    assert isinstance(farm, DirectFarm)
    return CallLog(farm, job_id)


def chain(
    job_id: o.JobArgument,
    image: Annotated[str, typer.Argument(metavar="IMAGE", help="Its file, or its number in the dashboard.")],
    limit: Annotated[int, typer.Option(min=1, max=10_000, metavar="N", help="The most calls to show.")] = 200,
    nodes: o.Nodes = None,
    as_json: o.Json = False,
) -> None:
    """Show the calls that made an image, from the first to the last."""
    from flowq.cli.submission import load_nodes
    from flowq.embedded.connection import FarmConnection
    from flowq.protocol.values import json_line

    load_nodes(nodes)
    with FarmConnection() as connection:
        farm = connection.farm
        farm.job(job_id)
        number = int(image) if re.fullmatch("[1-9][0-9]{0,14}", image) else farm.review.number_of(job_id, image)
        found = _chain(farm, job_id, number, limit)
    calls = found["calls"][::-1]
    if as_json:
        for call in calls:
            echo_json(json_line(call))
    else:
        table(("CALL", "TYPE", "STATUS", "WHERE", "FROM"), map(_row, calls))
    if found["truncated"]:
        echo_err(f"These are the nearest {limit:,} calls. Raise --limit, or use `flowq export {job_id} --call-graph`.")


def _row(call: dict[str, Any]) -> tuple[str, ...]:
    def origin(need: dict[str, Any]) -> str:
        maker, _, place = need["call"].partition("@")
        is_item = place.partition("/")[0] != ".".join(map(str, need["key"]))
        return f"{maker}@{place}" + (f" item {list(need['key'])}" if is_item else "")

    origins = list(dict.fromkeys(map(origin, call["needs"])))
    more = f" and {len(origins) - _MOST_NEEDS:,} more" if len(origins) > _MOST_NEEDS else ""
    where = "cache" if call["cached"] else call["worker"] or call["runs_on"]
    return call["id"], call["node_type"], call["status"], where, ", ".join(origins[:_MOST_NEEDS]) + more
