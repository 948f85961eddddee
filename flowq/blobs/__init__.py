"""Content-addressed files. A blob is written whole or not at all, and never changes.

Start at `interface`, whose `Backend` is implemented by `folder` and `s3`. The farm uses a backend through the
`BlobStore` of `store`, which checks that it is still the farm's own.
"""

from pathlib import Path
from urllib.parse import unquote, urlsplit

from flowq.blobs.folder import FolderBlobs
from flowq.blobs.interface import Backend
from flowq.blobs.store import BlobStore, WrongStore
from flowq.protocol.errors import FlowqError

__all__ = ["Backend", "BlobStore", "FolderBlobs", "WrongStore", "identity_of", "open_blobs"]


def identity_of(blobs: BlobStore) -> str:
    """Nothing while the store is failing, which is no evidence that it is another."""
    try:
        return blobs.identity()
    except OSError:
        return ""


def open_blobs(url: str) -> Backend:
    """`url` is a folder's path, a file:// URL or s3://BUCKET/PREFIX. Nothing is contacted yet."""
    if url.startswith("file://"):
        return FolderBlobs(Path(unquote(urlsplit(url).path)))
    if url.startswith("s3://"):
        from flowq.blobs.s3 import S3Blobs

        return S3Blobs(url)
    if "://" in url:
        raise FlowqError(
            f"FLOWQ_STORAGE_URL starts with {url.partition('://')[0]}://. "
            "Give s3://BUCKET/PREFIX, or a folder that every host of the farm shares."
        )
    return FolderBlobs(Path(url).expanduser())
