"""Works out which files are flowq's in a folder that has no record: flowq 0.1.0 kept none, and a copy may lack it.

An image is known by its hash. A list is known by being, line for line, what flowq would have written. Whatever is in
doubt counts as changed, and so is kept.
"""

import csv
import hashlib
import itertools
import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from flowq.client.writing.disk import is_inside
from flowq.client.writing.kinds import wanted_sidecar
from flowq.client.writing.record import Record, Written, short
from flowq.farm.interface import Farm
from flowq.output.dataset import Dataset
from flowq.output.layouts import Layouts, caption_of, caption_path, geneval_row, geneval_row_path, path_of
from flowq.output.listing import Sidecar, json_lines, row_identity
from flowq.output.manifest import FIRST_COLUMNS, Line, ManifestTable, csv_file, is_like_formula, manifest_line
from flowq.output.names import file_name
from flowq.output.paths import IMAGEFOLDER_LIST
from flowq.protocol.assets import AssetRecord
from flowq.protocol.values import is_sha256, json_line

LISTS = ("manifest.jsonl", "manifest.csv", "outputs.jsonl", "failures.jsonl")
"""In the order in which they were written, each a moment after the last."""

_MOMENT_NS = 2_000_000_000
_FIELDS = {
    "manifest.jsonl": {"file", "node", "key", "sha256"},
    "outputs.jsonl": {"name", "key", "value"},
    "failures.jsonl": {"node", "key", "inputs", "error", "attempts"},
}


def adopt(record: Record, farm: Farm, job_id: str, layouts: Layouts, *, is_same_job: bool) -> None:
    """Without `is_same_job`, the folder was written by a job of that id which has since been pruned."""
    disk, sql = record.disk, record.tables.execute
    sql("DROP TABLE IF EXISTS genuine")
    sql("CREATE TABLE genuine (digest PRIMARY KEY) WITHOUT ROWID")
    for line in _manifest(record):
        if is_inside(line["file"]) and line["file"].startswith(("images/", "sheets/")) and is_sha256(line["sha256"]):
            _claim(record, line["file"], line["sha256"], "")
            _claim_sidecars(record, line, layouts)
    for asset in _every_asset(farm, job_id) if is_same_job else ():
        for path in {first_name := file_name(asset, keeps_accents=False), path_of(asset, layouts)}:
            _claim(record, path, asset["sha256"], row_identity(asset))
            sql("INSERT OR IGNORE INTO genuine VALUES (?)", (_digest(manifest_line(asset, path)),))
        added = {"position", "columns", "mark"} - asset["metadata"].keys()
        first_form = {name: value for name, value in manifest_line(asset, first_name).items() if name not in added}
        sql("INSERT OR IGNORE INTO genuine VALUES (?)", (_digest(first_form),))
    for name in LISTS:
        if sha256 := disk.sha256(name):
            known = sha256 if _is_untouched(record, name, sha256, is_same_job) else ""
            record.put(Written(name, "list", short(known), name, "", known))
    name = f"images/{IMAGEFOLDER_LIST}"
    if "imagefolder" in layouts and (sha256 := disk.sha256(name)) and sha256 == _imagefolder_hash(record):
        record.put(Written(name, "list", short(sha256), name, "", sha256))
    sql("DROP TABLE genuine")


def _every_asset(farm: Farm, job_id: str) -> Iterator[AssetRecord]:
    """The retired first, so that a changed file is not taken for a version of an image that came after it."""
    for retired in (True, False):
        after = 0
        while page := farm.assets(job_id, after, retired=retired):
            yield from page
            after = page[-1]["number"]


def _claim(record: Record, path: str, sha256: str, row: str) -> None:
    """Of several images that have had one name, the file is the one whose hash it has, or else the first."""
    if (earlier := record.find(path)) and earlier.sha256 != sha256 and record.disk.sha256(path) != sha256:
        return
    if not record.disk.obstacle(path) and record.disk.stamp(path):
        record.put(Written(path, "image", short(sha256), "", row, sha256))


def _claim_sidecars(record: Record, line: Any, layouts: Layouts) -> None:
    """Those that are what flowq writes for that line. Taken for someone else's, they would stay when rows move."""
    image, sidecars = line["file"], []
    if "captions" in layouts:
        sidecars.append(Sidecar(caption_path(image), caption_of(line), line["sha256"], ""))
    if "geneval" in layouts and "/samples/" in image:
        sidecars.append(Sidecar(geneval_row_path(image), geneval_row(line), "", ""))
    for file in map(wanted_sidecar, sidecars):
        if not record.disk.obstacle(file.path) and record.disk.sha256(file.path) == file.sha256:
            record.put(Written(file.path, "sidecar", file.source, file.owner, "", file.sha256))


def _digest(line: Line) -> bytes:
    return hashlib.sha256(json_line({name: line[name] for name in line if name != "seconds"}).encode()).digest()[:12]


def _lines(record: Record, name: str) -> Iterator[Any]:
    """None for each that flowq cannot have written so."""
    if not (stamp := record.disk.stamp(name)) or stamp.size < 0:
        return
    with record.disk.open(name) as file:
        for text in file:
            line = None
            with suppress(ValueError, AttributeError, RecursionError):
                if (found := json.loads(text)).keys() >= _FIELDS[name] and f"{json_line(found)}\n".encode() == text:
                    line = found
            yield line


def _is_untouched(record: Record, name: str, sha256: str, is_same_job: bool) -> bool:
    if name == "manifest.csv":
        return sha256 in (_csv_hash(record), _first_csv_hash(record))
    stamp = record.disk.stamp(name)
    others = [other.mtime for other in map(record.disk.stamp, set(LISTS) - {name}) if other]
    if not stamp or (others and stamp.mtime > max(others) + _MOMENT_NS) or not all(_lines(record, name)):
        return False
    if name != "manifest.jsonl":
        return True
    lines, find = 0, "SELECT 1 FROM genuine WHERE digest = ?"
    for line in _lines(record, name):
        if is_same_job and not record.tables.execute(find, (_digest(line),)).fetchone():
            return False
        lines += 1
    return lines >= sum(1 for _ in _csv_rows(record)) - 1


def _csv_rows(record: Record) -> Iterator[list[str]]:
    if (stamp := record.disk.stamp("manifest.csv")) and stamp.size > 0:
        path = record.disk.root / "manifest.csv"
        with suppress(csv.Error), path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
            yield from csv.reader(file)


def _hash(pieces: Iterable[bytes]) -> str:
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(piece)
    return digest.hexdigest()


def _manifest(record: Record) -> Iterator[Any]:
    return filter(None, _lines(record, "manifest.jsonl"))


def _imagefolder_hash(record: Record) -> str:
    """Of the list that flowq would make of this manifest.jsonl."""

    def samples() -> Iterator[Line]:
        return (line for line in _manifest(record) if line.get("width") and str(line["file"]).startswith("images/"))

    dataset = Dataset()
    for line in samples():
        dataset.learn(line)
    return _hash(json_lines(map(dataset.imagefolder_record, samples())))


def _csv_hash(record: Record) -> str:
    """Of the table that flowq would make of this manifest.jsonl."""
    table = ManifestTable()
    for line in _manifest(record):
        table.learn(line)
    return _hash(csv_file(table.rows(_manifest(record))))


def _first_csv_hash(record: Record) -> str | None:
    """Of the table that flowq 0.1.0 would make of this manifest.jsonl."""

    def cell(value: object) -> object:
        if isinstance(value, list | dict):
            return json_line(value)
        return f"'{value}" if isinstance(value, str) and is_like_formula(value) else value

    header = next(_csv_rows(record), [])
    if len(header) < FIRST_COLUMNS.index("seconds") or tuple(header) != FIRST_COLUMNS[: len(header)]:
        return None
    rows = ([cell(line.get(name)) for name in header] for line in _manifest(record))
    return _hash(csv_file(itertools.chain([header], rows)))
