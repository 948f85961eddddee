"""Whether the blob store works."""

import shutil

from flowq.blobs import FolderBlobs, open_blobs
from flowq.protocol.farm import Findings
from flowq.settings import Settings

_LOW_SPACE = 1e9


def check_storage(settings: Settings) -> Findings:
    blobs, probe = open_blobs(settings.storage), b"flowq doctor"
    if isinstance(blobs, FolderBlobs) and settings.storage_url is None and not blobs.root.exists():
        yield "ok", f"{blobs.root} will be made by the first job."
        return
    try:
        with blobs.open(sha256 := blobs.put(probe)) as file:
            whole = file.read() == probe
        blobs.remove(sha256, float("inf"))
    except OSError as error:
        yield "FAULT", f"{settings.storage} cannot be written and read: {error}. Check FLOWQ_STORAGE_URL."
        return
    yield (
        ("ok", f"{settings.storage} can be written and read.")
        if whole
        else ("FAULT", "It gave back other bytes than it got.")
    )
    if isinstance(blobs, FolderBlobs) and (free := shutil.disk_usage(blobs.root).free) < _LOW_SPACE:
        yield "warning", f"Only {free / 1e6:,.0f} MB are free. Make room, or run `flowq prune`."
