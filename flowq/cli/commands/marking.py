"""`flowq mark`: picking and rejecting images, and taking that back."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flowq.cli import filters
from flowq.cli import options as o
from flowq.cli.commands.control import output_folder
from flowq.cli.terminal import echo, echo_err, echo_json, echo_warnings
from flowq.protocol.errors import FarmUnavailable, FlowqError
from flowq.protocol.wording import counted

if TYPE_CHECKING:
    from flowq.client.folder import OutputFolder
    from flowq.farm.interface import Farm
    from flowq.protocol.review import ImageName, Mark
    from flowq.protocol.review_views import MarkChange

_MOST_FOR_FOLDER = 5000
"""Images. A larger folder takes too long to go through after each mark."""
_DONE = {"picked": "Picked", "rejected": "Rejected", "none": "Unmarked"}


def mark(
    job_id: o.JobArgument,
    mark: Annotated[
        str | None, typer.Argument(metavar="MARK", help="picked, rejected or none.", show_default=False)
    ] = None,
    images: Annotated[
        list[str] | None,
        typer.Argument(metavar="IMAGE", help="Its file, or its asset's number.", show_default=False),
    ] = None,
    search: filters.Search = None,
    where: filters.Where = None,
    marked: filters.Marks = None,
    everything: Annotated[bool, typer.Option("--all", help="Mark every image of the job.")] = False,
    undo: Annotated[bool, typer.Option("--undo", help="Take back the latest change of marks instead.")] = False,
    as_json: o.Json = False,
) -> None:
    """Pick or reject images, by name or by a filter. Rejected ones leave the output folder, and stay in the store."""
    from flowq.embedded.connection import FarmConnection
    from flowq.protocol.review import ImageFilter, read_mark
    from flowq.protocol.values import json_line

    only = ImageFilter.of(search, where, marked)
    ways = sum(map(bool, (images, only, everything)))
    if undo and (mark or ways):
        raise FlowqError("--undo takes back the latest change, whatever it was. Give it no mark, image or filter.")
    given = read_mark(mark) if mark else None
    if not undo and (given is None or ways != 1):
        raise FlowqError(
            "Give a mark, and then one of: the images, a filter (--search, --where, --mark), or --all. "
            f"For example: flowq mark {job_id:.100} rejected images/image-000003.png"
        )
    with FarmConnection() as connection:
        farm = connection.farm
        review, has_run_again = farm.review, farm.job(job_id).run > 1
        named = [_as_seen(image) if has_run_again else image for image in images or ()]
        change = review.mark(job_id, given, named, None if images else only) if given else review.undo(job_id)
        if as_json:
            echo_json(json_line(change))
        else:
            echo(_in_words(job_id, given, change))
        if change["changed"]:
            _bring_to_folder(farm, job_id)


def _as_seen(image: str) -> "ImageName":
    """A folder that has not been exported since the last run may have another image under that name."""
    import hashlib

    from flowq.protocol.review import SeenImage

    with suppress(OSError, ValueError):
        if (path := Path(image)).suffix and path.is_file():
            with path.open("rb") as file:
                return SeenImage(image, hashlib.file_digest(file, "sha256").hexdigest())
    return image


def _in_words(job_id: str, mark: "Mark | None", change: "MarkChange") -> str:
    changed, counts = counted(change["changed"], "image"), change["marks"]
    totals = (
        f"The job has {counts['picked']:,} picked, {counts['rejected']:,} rejected and {counts['none']:,} unmarked."
    )
    if mark is None and not change["changed"]:
        return f"Took back the last change, whose images have been drawn again or removed since. {totals}"
    if mark is None:
        return f"Took back the last change, of {changed}. {totals}"
    if not change["matched"]:
        return f"No image matches, so none was marked. {totals}"
    same = change["matched"] - change["changed"]
    already = f" ({same:,} already {'was' if same == 1 else 'were'})" if same else ""
    undo = f" `flowq mark {job_id} --undo` takes it back." if change["changed"] else ""
    return f"{_DONE[mark]} {changed}{already}. {totals}{undo}"


def own_folder(farm: "Farm", job_id: str) -> "OutputFolder | None":
    """The job's output folder, if it is on this machine and still the job's."""
    with suppress(FlowqError):
        if (folder := output_folder(farm, job_id, None)).owner():
            return folder
    return None


def _bring_to_folder(farm: "Farm", job_id: str) -> None:
    from flowq.client.watcher import JobWatcher
    from flowq.protocol.jobs import ACTIVE

    job, folder = farm.job(job_id), own_folder(farm, job_id)
    if folder is None or job.status in ACTIVE or job.assets > _MOST_FOR_FOLDER:
        where = folder.path if folder else "an output folder"
        echo_err(f"`flowq export {job_id}` brings the marks to {where}.")
        return
    try:
        watcher = JobWatcher(farm, job, folder, 0)
        watcher.warn = echo_warnings
        watcher.finish()
    except FarmUnavailable as error:
        raise FarmUnavailable(f"The marks are kept. {error}") from None
    echo_err(f"Updated {folder.path}, which now has {counted(folder.images, 'image')}.")
