"""A job's output folder. Each file appears whole, and a folder that holds another job is never written to."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from functools import cached_property, partial
from pathlib import Path
from typing import TypeAlias

from flowq.client.writing.adoption import LISTS, adopt
from flowq.client.writing.companions import Companions, companion_paths
from flowq.client.writing.copying import Copier, Copy
from flowq.client.writing.disk import Disk, partial_name
from flowq.client.writing.kinds import Images, Lists, Sidecars, wanted_sidecar
from flowq.client.writing.marker import Marker, require_marker
from flowq.client.writing.record import PAGE, Record, Rename, Written, short
from flowq.client.writing.rejections import Rejections
from flowq.client.writing.report import Report
from flowq.client.writing.space import SpaceWatch, forecast, nearest_existing
from flowq.client.writing.sync import Sync
from flowq.farm.interface import Farm
from flowq.output.layouts import SHARDED, Layouts, caption_of, caption_path, path_of, read_layouts, role_of
from flowq.output.listing import Listing, Sidecar, json_lines, row_identity
from flowq.output.scratch import as_disk_errors, scratch
from flowq.output.selection import is_left_out, selected
from flowq.protocol.assets import AssetRecord
from flowq.protocol.errors import FlowqError
from flowq.protocol.jobs import Job
from flowq.protocol.review import ImageFilter

Warn: TypeAlias = Callable[[Iterable[str]], object]


class ImagesLost(FileNotFoundError):
    """The blob store works, and lacks some of a job's images. All else has been written."""


def _shardings(layouts: Iterable[str]) -> int:
    return sum(layout in SHARDED for layout in layouts)


class OutputFolder:
    """Writes a job's images, manifests, outputs and failures to a folder on the submitter's machine.

    Call `check` before submitting, `open` once the job exists, `copy_images` while it runs and `finish` when it has
    stopped. `copy_images` only adds new images and their captions under free names, and takes rejected ones away.
    `finish` brings the whole folder into line with the job's current assets, and keeps whatever someone else has
    changed or put there. With the filter `only`, the folder is a selection, which only `finish` writes.

    Its layouts are `layouts` if those are given, or else the ones that the folder had, or else `usual_layouts`.
    """

    def __init__(
        self,
        path: Path,
        layouts: Layouts | None = None,
        usual_layouts: Iterable[str] = (),
        only: ImageFilter | None = None,
    ) -> None:
        self.path, self._given, self._usual, self.only = path, layouts, tuple(usual_layouts), only or ImageFilter()
        self.updating = False
        """The submitter has made sure that the job may go on here with another workflow."""
        self.layouts: Layouts = ()
        self.images = self.rejected = self.removed = 0
        self._disk = Disk(path)
        self._copier = Copier(self._disk)
        self._space = SpaceWatch(path, self._copier)
        self._copied = 0
        self._rejections = Rejections()
        self._is_same_job, self._keeps_marks = False, True

    @cached_property
    def _record(self) -> Record:
        return Record(self._disk)

    @property
    def copied_bytes(self) -> int:
        """Of the images that this has written and could not clone, and that are therefore stored twice."""
        return self._copier.copied_bytes

    @property
    def is_store_local(self) -> bool:
        return self._copier.store is not None

    def owner(self) -> Marker | None:
        """None also for a marker that cannot be read, which `check` explains."""
        with suppress(OSError, ValueError):
            return Marker.read(self.path)
        return None

    def check(self, job_id: str, workflow_id: str, created_at: datetime | None = None) -> None:
        """Raise unless this job may write here. With `created_at`, it may have been updated. Nothing is written."""
        path, remedy = self.path, "Choose another --out"
        try:
            nearest = nearest_existing(path)
            if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
                raise FlowqError(f"{path} cannot be the output folder: {nearest} is not a writable folder. {remedy}.")
            marker = Marker.read(path)
            if marker is None and (found := [name for name in sorted(LISTS) if (path / name).exists()]):
                raise FlowqError(f"{path} already has a {found[0]}, which would be overwritten. {remedy}.")
        except (OSError, ValueError) as error:
            cause = error.strerror if isinstance(error, OSError) else error
            raise FlowqError(f"{path} cannot be the output folder: {cause}. {remedy}.") from None
        if marker:
            is_updated = self.updating or (created_at is not None and marker.created_at == created_at.isoformat())
            if marker.id != job_id or not (marker.workflow_id == workflow_id or is_updated):
                hint = f", or add --job-id {marker.id} to continue that job, with --update if anything has changed"
                different = " of a different workflow" if marker.id == job_id else ""
                raise FlowqError(f'{path} holds the results of the job "{marker.id}"{different}. {remedy}{hint}.')
            if self.only and not marker.is_selection:
                raise FlowqError(
                    f"{path} holds all of the job's images, and a filter would remove the others from it. "
                    "Choose another folder for the selection."
                )
        read_layouts(self._chosen(marker) or ())

    def _chosen(self, marker: Marker | None) -> tuple[str, ...] | None:
        if self._given is not None:
            return self._given
        return marker.layouts if marker and marker.layouts is not None else self._usual or None

    def open(self, farm: Farm, job: Job) -> None:
        self.check(job.id, job.workflow_id, job.created_at)
        if self.only:
            next(farm.manifest(job.id, self.only), None)  # A filter with a fault leaves no folder behind.
        (self.path / "images").mkdir(parents=True, exist_ok=True)
        earlier = self.owner()
        self._keeps_marks = earlier is None or earlier.keeps_marks
        layouts, is_selection = self._chosen(earlier), bool(self.only)
        marker = Marker(job.id, job.workflow_id, job.created_at.isoformat(), layouts, self._keeps_marks, is_selection)
        # A job that was pruned and submitted anew under its id may have left other pixels under the same names.
        self._is_same_job = earlier is not None and earlier.created_at == marker.created_at
        if marker != earlier:
            marker.write(self.path)

    @contextmanager
    def _locked(self, farm: Farm, job_id: str, *, wait: bool) -> Iterator[Record]:
        """Another command may be writing the folder too, and may have chosen other layouts for it."""
        with as_disk_errors(), self._record.locked(wait=wait):
            if (marker := self.owner()) and marker.id != job_id:
                raise OSError(f'{self.path} now holds the results of the job "{marker.id}"')
            self.layouts = read_layouts((marker.layouts if marker else self._chosen(None)) or ())
            if not self._record.exists:
                adopt(self._record, farm, job_id, self.layouts, is_same_job=self._is_same_job)
                self._record.save()
            yield self._record
        require_marker(self.path)

    def copy_images(self, farm: Farm, job_id: str, warn: Warn = list) -> bool:
        """Write some of the images that are not yet here. Returns whether the job had any that this has not seen."""
        if self.only:
            return False
        if self._rejections.have_changed(farm, job_id):
            with self._locked(farm, job_id, wait=False) as record:
                if (first := self._rejections.apply(farm, job_id, record, self._path_of)) is not None:
                    self._copied = min(self._copied, first - 1)
        if page := farm.assets(job_id, self._copied, PAGE):
            with self._locked(farm, job_id, wait=False) as record:
                self._add(record, farm, list(selected(page, self.only)))
            self._copied = page[-1]["number"]
            self._space.count(page)
        warn(self._space.while_running(lambda: farm.job(job_id), _shardings(self.layouts)))
        return bool(page)

    def space_warnings(self, farm: Farm, job: Job) -> list[str]:
        """For a command that only looks at the job. The folder is not opened."""
        written = sum(not name.endswith(".txt") for _, _, names in os.walk(self.path / "images") for name in names)
        return forecast(farm, job, self.path, _shardings(self._chosen(self.owner()) or ()), written)

    def _path_of(self, asset: AssetRecord) -> str:
        return path_of(asset, self.layouts, keeps_accents=self._keeps_marks)

    def _add(self, record: Record, farm: Farm, assets: list[AssetRecord]) -> None:
        """An image that the folder had under any name may have been retouched, and is left for `finish` to move."""
        new: dict[str, AssetRecord] = {}
        for asset in assets:
            path = self._path_of(asset)
            is_known = record.had(asset["sha256"]) or record.find_all([path, *companion_paths(path)])
            if (not is_known or self._rejections.has_removed(asset)) and self._disk.is_free(path):
                new.setdefault(path, asset)
        copies = [Copy(asset["sha256"], asset["size"], partial_name()) for asset in new.values()]
        renames = []
        for (path, asset), copy, is_made in zip(
            new.items(), copies, self._copier.copy(farm.blobs, copies), strict=True
        ):
            if is_made:
                file = Written(path, "image", short(copy.sha256), "", row_identity(asset), copy.sha256)
                renames.append(Rename(copy.path, file.stamped(self._disk.stamp(copy.path))))
                if "captions" in self.layouts and role_of(asset) != "sheet":
                    renames += self._caption(file, asset)
        record.rename(renames)

    def _caption(self, image: Written, asset: AssetRecord) -> list[Rename]:
        """It comes with its image, so that a trainer can read the folder of a job that is still running."""
        text = caption_of(asset["metadata"])
        file = wanted_sidecar(Sidecar(caption_path(image.path), text, image.sha256, image.row))
        if file.path == image.path:
            return []
        self._disk.write(unplaced := partial_name(), [text])
        written = Written(file.path, "sidecar", file.source, file.owner, file.row, file.sha256)
        return [Rename(unplaced, written.stamped(self._disk.stamp(unplaced)))]

    def finish(self, farm: Farm, job: Job, warn: Warn = list) -> None:
        report, space = Report(), self._space
        with self._locked(farm, job.id, wait=True) as record, scratch() as tables:
            assets = farm.manifest(job.id, self.only) if self.only else farm.manifest(job.id)
            listing = Listing(tables, assets, self.layouts, self._keeps_marks, partial(is_left_out, self.only))
            companions = Companions(tables, listing, record)
            images = Images(
                listing,
                record,
                farm.blobs,
                self._copier,
                companions,
                is_complete=job.status == "completed",
                check_space=lambda size: warn(space.before_writing(images=size)),
            )
            Sync(record, images, report).run()
            Sync(record, Sidecars(listing, record, companions), report).run()
            texts = [
                *listing.lists(),
                ("outputs.jsonl", json_lines(listing.with_files(farm.outputs(job.id)))),
                ("failures.jsonl", json_lines(farm.failures(job.id))),
            ]
            lists = Lists(listing, record, texts, lambda size: warn(space.before_writing(shards=size)))
            Sync(record, lists, report).run()
            record.save()
        self.images, self.rejected, self.removed = listing.count, listing.left_out, report.removed
        warn([*report.warnings(self.path, job.id), *listing.notes])
        if images.lost:
            raise ImagesLost(
                f"The blob store lacks {images.lost:,} of the images, such as {images.first_lost}. The other "
                f"{self.images - images.lost:,} are in {self.path}. `flowq resume {job.id}` makes the lost ones again."
            )
