"""Saves a selection of a job's images as a zip file. Each blob is fetched by itself, so an outage is waited out."""

import os
from contextlib import nullcontext
from pathlib import Path
from typing import BinaryIO

from flowq.atomic import replacing
from flowq.farm.interface import Farm
from flowq.output.archive import MISSING, Archive
from flowq.output.layouts import Layouts
from flowq.output.selection import selected
from flowq.protocol.errors import FarmUnavailable, FlowqError
from flowq.protocol.jobs import Job
from flowq.protocol.review import ImageFilter

_ZIPPED_DOCUMENTS = (".xlsx", ".xlsm", ".ods", ".docx")


def _refuse_other_file(target: Path) -> None:
    """An earlier archive may be replaced, but not the table or the image that a slip has named."""
    if target.is_file():
        with target.open("rb") as file:
            if file.read(2) not in (b"", b"PK") or target.suffix.lower() in _ZIPPED_DOCUMENTS:
                raise FlowqError(f"{target} exists and is no zip file, so it is not replaced. Name another file.")


def save_archive(farm: Farm, job: Job, target: Path | BinaryIO, only: ImageFilter, layouts: Layouts = ()) -> Archive:
    """A regular file appears whole or not at all. Raises FarmUnavailable after writing, if the store lacks images."""
    assets = selected(farm.manifest(job.id, only), only)
    archive = Archive(job.id, assets, farm.blobs.open, (job.ended_at or job.created_at).astimezone(), layouts)
    if isinstance(target, Path) and (target.is_dir() or not target.absolute().parent.is_dir()):
        raise FlowqError(f"{target} cannot be written: it is a folder, or its folder is missing. Name another file.")
    try:
        if isinstance(target, Path):
            _refuse_other_file(target)
            in_place = target.is_symlink() or (target.exists() and not target.is_file())
            partial = target.with_name(f".partial-{os.urandom(4).hex()}.zip")
            with nullcontext(target) if in_place else replacing(target, partial) as path, path.open("wb") as file:
                file.writelines(archive.blocks())
        else:
            target.writelines(archive.blocks())
    except BrokenPipeError:
        raise
    except OSError as error:
        raise FarmUnavailable(f"The archive could not be written: {error}. Mend that, and try again.") from None
    if archive.lost:
        raise FarmUnavailable(
            f"The blob store lacks {archive.lost:,} of the images, which the archive names in {MISSING}. It has the "
            f"other {archive.images:,}. `flowq resume {job.id}` makes the lost ones again."
        )
    return archive
