"""A job's output folder. Each file appears whole, and a folder that holds another job is never written to."""

import csv
import hashlib
import json
import os
import shutil
import sqlite3
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, TextIO, cast

from flowq.atomic import replacing
from flowq.client.file_names import file_name
from flowq.farm.interface import Farm
from flowq.protocol.assets import AssetRecord
from flowq.protocol.errors import FlowqError
from flowq.protocol.jobs import Job
from flowq.protocol.results import ManifestLine
from flowq.protocol.values import json_line, references_in

_MARKER = ".flowq-job"
_LISTS = ("outputs.jsonl", "failures.jsonl", "manifest.jsonl", "manifest.csv")
_COLUMNS = (
    "file", "node", "key", "index", "sha256", "worker",
    "prompt", "negative_prompt", "seed", "model", "width", "height", "steps", "guidance", "row",
    "seconds", "notes", "lora", "syntax",
)  # fmt: skip
_FORMULA = ("=", "+", "-", "@", "\t", "\r", "＝", "＋", "－", "＠")
_NOTE_FILE = "INSERT OR IGNORE INTO files VALUES (:sha256, :key, :file), (:sha256, '', :file)"
_FIND_FILE = "SELECT (SELECT file FROM files WHERE sha256 = :sha256 AND key IN (:key, '') ORDER BY key DESC)"
"""Of several files with the same pixels, the one under the same key, or else the first."""


class Owner(NamedTuple):
    """The job whose results a folder holds, as it was when they were written."""

    id: str
    workflow_id: str
    created_at: str | None


class ImagesLost(FileNotFoundError):
    """The blob store works, and lacks some of a job's images. All else has been written."""


def manifest_line(asset: AssetRecord) -> ManifestLine:
    line: ManifestLine = {
        "file": file_name(asset),
        "node": asset["node"],
        "key": asset["key"],
        "index": asset["index"],
        "sha256": asset["sha256"],
        "worker": asset["worker"],
    }
    for name in ("chunk", "result", "width", "height"):
        if name in asset:
            line[name] = asset[name]
    # A TypedDict cannot declare the metadata's names, which are the user's.
    line = cast(ManifestLine, line | {name: value for name, value in asset["metadata"].items() if name not in line})
    line.setdefault("seconds", asset.get("seconds"))
    return line


def _cell(value: Any) -> Any:
    if isinstance(value, list | dict):
        return json_line(value)
    if isinstance(value, str) and (value.startswith(_FORMULA) or value.lstrip().startswith(_FORMULA)):
        return f"'{value}"
    return value


@contextmanager
def _file_table() -> Iterator[sqlite3.Connection]:
    """On disk, so that a million images need no more memory than ten."""
    try:
        with closing(sqlite3.connect("")) as files:
            files.execute("CREATE TABLE files (sha256, key, file, PRIMARY KEY (sha256, key)) WITHOUT ROWID")
            yield files
    except sqlite3.OperationalError as error:
        raise OSError(f"{error}, in the folder for temporary files") from None


def _has_hash(file: BinaryIO, asset: AssetRecord) -> bool:
    return hashlib.file_digest(cast(Any, file), "sha256").hexdigest() == asset["sha256"]


def _holds(path: Path, asset: AssetRecord) -> bool:
    with suppress(FileNotFoundError), path.open("rb") as file:
        return _has_hash(file, asset)
    return False


def _open_whole(farm: Farm, asset: AssetRecord) -> BinaryIO:
    """A blob that has been cut short is as good as missing."""
    with ExitStack() as on_failure:
        file = on_failure.enter_context(farm.blobs.open(asset["sha256"]))
        size = file.seek(0, os.SEEK_END)
        file.seek(0)
        if size != asset["size"] and not _has_hash(file, asset):
            raise FileNotFoundError(asset["sha256"])
        file.seek(0)
        on_failure.pop_all()
    return file


def _is_stored(farm: Farm, asset: AssetRecord) -> bool:
    with suppress(FileNotFoundError), _open_whole(farm, asset):
        return True
    return False


def after_move(recorded: Path, home: Path, job_id: str) -> Path:
    """Where a job's output folder is now, if it was moved or copied together with the folder that has `home`."""
    project = home.absolute().parent
    for earlier in () if recorded.is_relative_to(project) else reversed(recorded.parents):
        here = project / recorded.relative_to(earlier)
        with suppress(OSError, ValueError, KeyError, TypeError):
            is_the_jobs = json.loads((here / _MARKER).read_bytes())["id"] == job_id
            if is_the_jobs and ((earlier / home.name).is_dir() or not (recorded / _MARKER).exists()):
                return here
    return recorded


class OutputFolder:
    """Writes a job's images, manifest, outputs and failures to a folder on the submitter's machine.

    Call `check` before submitting, `open` once the job exists, `copy_images` while it runs and `finish` when it has
    stopped. A marker file records which job owns the folder.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.updating = False
        """The submitter has made sure that the job may go on here with another workflow."""
        self.images = 0
        self._copied = self._already_written = 0
        self._replaced: set[str] = set()
        self._missing: set[int] = set()

    def owner(self) -> Owner | None:
        """None also for a marker that cannot be read, which `check` explains."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            marker = json.loads((self.path / _MARKER).read_bytes())
            return Owner(str(marker["id"]), marker["workflow_id"], marker.get("created_at"))
        return None

    def check(self, job_id: str, workflow_id: str, created_at: datetime | None = None) -> None:
        """Raise unless this job may write here. With `created_at`, it may have been updated. Nothing is written."""
        path, remedy = self.path, "Choose another --out"
        try:
            nearest = next(folder for folder in (path.absolute(), *path.absolute().parents) if folder.exists())
            if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
                raise FlowqError(f"{path} cannot be the output folder: {nearest} is not a writable folder. {remedy}.")
            if not (path / _MARKER).exists():
                if found := [name for name in _LISTS if (path / name).exists()]:
                    raise FlowqError(f"{path} already has a {found[0]}, which would be overwritten. {remedy}.")
                return
            marker = json.loads((path / _MARKER).read_bytes())
            owner, its_workflow = marker["id"], marker["workflow_id"]
        except (OSError, ValueError, KeyError, TypeError) as error:
            cause = error.strerror if isinstance(error, OSError) else f"its {_MARKER} is damaged"
            raise FlowqError(f"{path} cannot be the output folder: {cause}. {remedy}.") from None
        is_updated = self.updating or (created_at is not None and marker.get("created_at") == created_at.isoformat())
        if owner != job_id or not (its_workflow == workflow_id or is_updated):
            hint = f", or add --job-id {owner} to continue that job, with --update if anything has changed"
            different = " of a different workflow" if owner == job_id else ""
            raise FlowqError(f'{path} holds the results of the job "{owner}"{different}. {remedy}{hint}.')

    def open(self, farm: Farm, job: Job) -> None:
        self.check(job.id, job.workflow_id, job.created_at)
        (self.path / "images").mkdir(parents=True, exist_ok=True)
        identity = {"id": job.id, "workflow_id": job.workflow_id, "created_at": job.created_at.isoformat()}
        # A job that was pruned and submitted anew under its id may have left other pixels under the same names.
        self._already_written = (
            job.assets if (owner := self.owner()) and owner.created_at == identity["created_at"] else 0
        )
        self._replaced = set(map(file_name, self._retired(farm, job)))
        with self._writing(_MARKER) as file:
            json.dump(identity, file)

    def _retired(self, farm: Farm, job: Job) -> Iterator[AssetRecord]:
        after = 0
        while job.run > 1 and (page := farm.assets(job.id, after, retired=True)):
            yield from page
            after = page[-1]["number"]

    def copy_images(self, farm: Farm, job_id: str) -> bool:
        """Write some of the images that are not yet here. Returns whether there were any."""
        if page := farm.assets(job_id, self._copied, 256):
            self._require_marker()
            (self.path / "images").mkdir(exist_ok=True)
            with ThreadPoolExecutor(8) as threads:
                list(threads.map(lambda asset: self._copy(farm, asset), {file_name(a): a for a in page}.values()))
            self._require_marker()
            self._copied = page[-1]["number"]
        return bool(page)

    def _require_marker(self) -> None:
        """What is written to an empty mount point is hidden once the disk is back."""
        if not (self.path / _MARKER).exists():
            raise OSError(f"{self.path} has lost its {_MARKER}, as when it is unmounted or deleted")

    def _copy(self, farm: Farm, asset: AssetRecord) -> bool:
        """Returns False if the store lacks it, which must not keep the others from being written."""
        name = file_name(asset)
        target = self.path / name
        old = asset["number"] <= self._already_written and name not in self._replaced
        if not (old and target.exists() and target.stat().st_size == asset["size"]):
            try:
                source = _open_whole(farm, asset)
            except FileNotFoundError:
                if _holds(target, asset):
                    return True
                self._missing.add(asset["number"])
                return False
            # A copy and not a link, so that editing a result cannot change the store.
            with source, self._replacing(target) as partial, partial.open("wb") as file:
                shutil.copyfileobj(source, file)
        return True

    def _replacing(self, target: Path) -> AbstractContextManager[Path]:
        return replacing(target, self.path / f".partial-{os.urandom(8).hex()}")

    @contextmanager
    def _writing(self, name: str, encoding: str = "utf-8") -> Iterator[TextIO]:
        with (
            self._replacing(self.path / name) as partial,
            partial.open("w", encoding=encoding, errors="replace", newline="") as file,
        ):
            yield file

    def finish(self, farm: Farm, job: Job) -> None:
        while self._copied < job.assets and self.copy_images(farm, job.id):
            pass
        self._require_marker()
        stale, lost = {file_name(asset): asset for asset in self._retired(farm, job)}, []
        with _file_table() as files:
            self.images = 0
            # With a byte order mark, without which Excel misreads UTF-8.
            with self._writing("manifest.jsonl") as lines, self._writing("manifest.csv", "utf-8-sig") as table:
                sheet = csv.writer(table)
                sheet.writerow(_COLUMNS)
                for asset in farm.manifest(job.id):
                    line, number = manifest_line(asset), asset["number"]
                    # A job that is still running has made more meanwhile.
                    if (number > self._copied or number in self._missing) and not self._copy(farm, asset):
                        lost.append(line["file"])
                    lines.write(json_line(line) + "\n")
                    sheet.writerow([_cell(line.get(column)) for column in _COLUMNS])
                    files.execute(_NOTE_FILE, line | {"key": str(line["key"])})
                    stale.pop(line["file"], None)
                    self.images += 1
            with self._writing("outputs.jsonl") as lines:
                for record in farm.outputs(job.id):
                    for image in references_in(record["value"]) if self.images else ():
                        image.pop("saved", None)
                        (image["file"],) = files.execute(_FIND_FILE, image | {"key": str(record["key"])}).fetchone()
                    lines.write(json_line(record) + "\n")
        with self._writing("failures.jsonl") as lines:
            lines.writelines(json_line(record) + "\n" for record in farm.failures(job.id))
        for name, asset in stale.items():
            # One that was retired because its blob is lost, and has not been made again, is the only copy.
            if (self.path / name).exists() and (job.status == "completed" or _is_stored(farm, asset)):
                (self.path / name).unlink(missing_ok=True)
        for path in self.path.glob(".partial-*"):
            path.unlink(missing_ok=True)
        self._require_marker()
        if lost:
            raise ImagesLost(
                f"The blob store lacks {len(lost):,} of the images, such as {lost[0]}. The other "
                f"{self.images - len(lost):,} are in {self.path}. `flowq resume {job.id}` makes the lost ones again."
            )
