"""Takes images out of a folder as they are rejected while their job runs."""

import time
from collections.abc import Callable

from flowq.client.writing.record import Record
from flowq.farm.interface import Farm
from flowq.output.layouts import caption_path
from flowq.protocol.assets import AssetRecord
from flowq.protocol.review import ImageFilter

_POLL_SECONDS = 3.0


class Rejections:
    """Polls a running job's marks, and removes the files of images that have been rejected.

    The record keeps a removed file's entry, so the next `Sync` treats it as any file that is gone.
    """

    def __init__(self) -> None:
        self._poll_at = time.monotonic() + _POLL_SECONDS
        self._seen = self._applied = 0
        self._removed: set[int] = set()
        """The numbers of the assets whose files this has removed."""
        self._rejected: set[int] = set()

    def have_changed(self, farm: Farm, job_id: str) -> bool:
        if time.monotonic() >= self._poll_at:
            self._poll_at = time.monotonic() + _POLL_SECONDS
            self._seen = farm.job(job_id).mark_changes
        return self._seen != self._applied

    def apply(self, farm: Farm, job_id: str, record: Record, path_of: Callable[[AssetRecord], str]) -> int | None:
        """Returns the number of the first asset that is no longer rejected, and so is to be written after all."""
        rejected = set()
        for asset in farm.manifest(job_id, ImageFilter(mark=("rejected",))):
            rejected.add(number := asset["number"])
            if number not in self._rejected and _remove(record, path_of(asset), asset["sha256"]):
                self._removed.add(number)
        restored, self._rejected, self._applied = self._rejected - rejected, rejected, self._seen
        return min(restored, default=None)

    def has_removed(self, asset: AssetRecord) -> bool:
        return asset["number"] in self._removed


def _remove(record: Record, path: str, sha256: str) -> bool:
    """With its caption. Neither goes if someone has changed either."""
    disk, image = record.disk, record.find(path)
    if image is None or image.sha256 != sha256 or disk.obstacle(path):
        return False
    files = [image, *(file for file in record.find_all([caption_path(path)]) if file.owner == sha256)]
    if any(disk.sha256(file.path) != file.sha256 for file in files):
        return False
    for file in files:
        disk.remove(file.path)
    return True
