"""`flowq mark`: picking and rejecting images, and taking that back."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from flowq.cli import options as o
from flowq.cli.parsing.declaring import argument, switch
from flowq.cli.terminal import echo, echo_err, echo_json
from flowq.protocol.errors import FarmUnavailable, FlowqError
from flowq.protocol.wording import counted

if TYPE_CHECKING:
    from flowq.farm.interface import Farm
    from flowq.protocol.review import ImageName, Mark
    from flowq.protocol.review_views import MarkChange

_MOST_FOR_FOLDER = 5000
"""Images. A larger folder takes too long to go through after each mark."""
_DONE = {"picked": "Picked", "rejected": "Rejected", "none": "Unmarked"}


def mark(
    job_id: o.JobArgument,
    mark: Annotated[str | None, argument("MARK", "`picked`, `rejected`, or `none` to take a mark away.")] = None,
    images: Annotated[
        list[str] | None, argument("IMAGE", "An image's file, as in `images/image-000003.png`, or its asset's number.")
    ] = None,
    everything: Annotated[bool, switch("--all", "Mark every image of the job.")] = False,
    undo: Annotated[
        bool,
        switch("--undo", "Take back the latest change of marks, whoever made it. Run it again to go further back."),
    ] = False,
    as_json: o.Json = False,
    *,
    filters: o.FilterFlags,
) -> None:
    """Pick or reject a job's images.

    Name the images, or give a filter or --all. If one name is wrong, nothing is marked. A rejected image leaves the
    output folder and stays in the blob store. `flowq redo` draws the rejected images again, and
    `flowq export JOB --mark picked` writes the picked ones.

        flowq mark night rejected images/image-000003.png images/image-000007.png
        flowq mark night picked --where 'score>=0.9'
        flowq mark night --undo
    """
    from flowq.embedded.connection import FarmConnection
    from flowq.protocol.review import read_mark
    from flowq.protocol.values import json_line

    only = filters.image_filter()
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
    """The name with its file's hash, since a folder from before the last run may have another image under it."""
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


def _bring_to_folder(farm: "Farm", job_id: str) -> None:
    from flowq.cli.folders import own_folder, write_folder
    from flowq.protocol.jobs import ACTIVE

    job, folder = farm.job(job_id), own_folder(farm, job_id)
    if folder is None or job.status in ACTIVE or job.assets > _MOST_FOR_FOLDER:
        where = folder.path if folder else "an output folder"
        echo_err(f"`flowq export {job_id}` brings the marks to {where}.")
        return
    try:
        write_folder(farm, job, folder)
    except FarmUnavailable as error:
        raise FarmUnavailable(f"The marks are kept. {error}") from None
    echo_err(f"Updated {folder.path}, which now has {counted(folder.images, 'image')}.")
