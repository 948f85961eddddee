"""Content-addressed files. A blob is written whole or not at all, and never changes."""

from pathlib import Path
from urllib.parse import unquote, urlsplit

from flowq.blobs.folder import FolderBlobs
from flowq.protocol.errors import FlowqError


def open_blobs(url: str) -> FolderBlobs:
    """`url` is a folder's path or a file:// URL."""
    if url.startswith("file://"):
        return FolderBlobs(Path(unquote(urlsplit(url).path)))
    if "://" in url:
        scheme = url.partition("://")[0]
        raise FlowqError(
            f"FLOWQ_STORAGE_URL starts with {scheme}://. Give a folder that every host of the farm shares."
        )
    return FolderBlobs(Path(url))
