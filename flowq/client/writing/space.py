"""Whether a job's images will fit, judged from the first of them."""

import shutil
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path

from flowq.client.writing.copying import Copier, Copy, Volume
from flowq.client.writing.disk import Disk
from flowq.client.writing.record import PAGE
from flowq.farm.interface import Farm
from flowq.protocol.assets import AssetRecord
from flowq.protocol.jobs import Job
from flowq.protocol.values import size_in_words

_RECHECK_SECONDS, _RETRY_SECONDS = 60, 2
_RECHECK_GROWTH = 4


def nearest_existing(folder: Path) -> Path:
    return next(each for each in (folder.absolute(), *folder.absolute().parents) if each.exists())


def volume_of(folder: Path) -> Volume | None:
    """None for a disk that does not tell its size, as some network disks do not."""
    usage = shutil.disk_usage(folder := nearest_existing(folder))
    return Volume(folder.stat().st_dev, usage.free) if usage.total else None


class SpaceWatch:
    """Warns once if the output folder's disk or the store's will fill up.

    An image takes room in the store, again in the folder unless it is a clone, and once more in each kind of shard.
    """

    def __init__(self, folder: Path, copier: Copier) -> None:
        self._folder, self._copier = folder, copier
        self._bytes: Counter[str] = Counter()
        self._items: Counter[str] = Counter()
        self._assets = 0
        self._due, self._due_at_files, self._has_warned = 0.0, 1, False

    def count(self, assets: Iterable[AssetRecord]) -> None:
        """Every asset, whether or not the folder has it already."""
        for asset in assets:
            self._assets += 1
            self._bytes[asset["node"]] += asset["size"]
            self._items[asset["node"]] += not asset["position"] and not asset.get("frame")

    def while_running(self, job_now: Callable[[], Job], shardings: int, written: int | None = None) -> list[str]:
        """`written` is how many images the folder has, if those are not the ones that were counted."""
        files = self._copier.files
        if self._has_warned or not files or (files < self._due_at_files and time.monotonic() < self._due):
            return []
        nodes = [node for node in job_now().progress.nodes if self._items[node.node_id] and node.total]
        # Its progress is stored a moment after its first images, and a stream has no total until it ends.
        self._due = time.monotonic() + (_RECHECK_SECONDS if nodes else _RETRY_SECONDS)
        self._due_at_files = files * _RECHECK_GROWTH
        whole = unmade = 0
        for node in nodes:
            each = self._bytes[node.node_id] // self._items[node.node_id]
            items = (node.total or 0) - node.failed - node.dropped - node.aborted
            whole, unmade = whole + each * items, unmade + each * max(items - node.done, 0)
        counted = self._bytes.total()
        unwritten = max(whole - (counted if written is None else written * counted // max(self._assets, 1)), 0)
        return self._warnings(unwritten, min(unmade, unwritten), whole * shardings, "Judging by its first images, t")

    def before_writing(self, images: int = 0, shards: int = 0) -> list[str]:
        return [] if self._has_warned else self._warnings(images, 0, shards, "T")

    def _warnings(self, unwritten: int, unmade: int, shards: int, start: str) -> list[str]:
        folder, store, clones = volume_of(self._folder), self._copier.store, self._copier.cloned_bytes > 0
        in_folder = shards + (0 if clones else unwritten)
        if folder and store and (clones or folder.device == store.device):
            twice = "" if clones or not unmade else ", since each image is both in the store and in the folder"
            needs = [(in_folder + unmade, folder, f"the disk of {self._folder}", twice)]
        else:
            needs = [(in_folder, folder, f"the disk of {self._folder}", "")] if folder else []
            needs += [(unmade, store, "the blob store's disk", "")] if store else []
        warnings = [
            f"{start}he job will not fit: it needs about {size_in_words(need)} more on {place}{why}, and "
            f"{size_in_words(volume.free)} are free. Free some space, or use another disk with --out or "
            "FLOWQ_STORAGE_URL."
            for need, volume, place, why in needs
            if need > volume.free
        ]
        self._has_warned = bool(warnings)
        return warnings


def forecast(farm: Farm, job: Job, folder: Path, shardings: int, written: int) -> list[str]:
    """The same warnings, for a command that writes no folder. One image is copied and removed, to see if it clones."""
    assets = farm.assets(job.id, 0, PAGE)
    with tempfile.TemporaryDirectory(prefix=".flowq-", dir=nearest_existing(folder)) as trial:
        copier = Copier(Disk(Path(trial)))
        copier.copy(farm.blobs, [Copy(asset["sha256"], asset["size"], "image") for asset in assets[:1]])
    watch = SpaceWatch(folder, copier)
    watch.count(assets)
    return watch.while_running(lambda: job, shardings, written)
