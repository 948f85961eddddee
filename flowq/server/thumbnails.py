"""Small copies of stored images. The latest are kept in memory, and each browser keeps its own for good."""

import io
import threading
from collections import OrderedDict

from flowq.protocol.errors import FlowqError, PermanentError
from flowq.sdk.images.colour import in_eight_bits, in_srgb
from flowq.sdk.images.decoding import read_pixels
from flowq.sdk.interfaces import Blobs

_CACHE_BYTES = 64 << 20


class ThumbnailCache:
    """Makes WebP thumbnails, and keeps the most recently used ones up to a size in bytes."""

    def __init__(self) -> None:
        self._cached: OrderedDict[tuple[str, int], bytes] = OrderedDict()
        self._bytes = 0
        self._lock = threading.Lock()

    def cached(self, sha256: str, size: int) -> bytes | None:
        with self._lock:
            if (found := self._cached.get((sha256, size))) is not None:
                self._cached.move_to_end((sha256, size))
            return found

    def make(self, blobs: Blobs, sha256: str, size: int) -> bytes:
        made = self.cached(sha256, size) or _shrunk(blobs, sha256, size)
        with self._lock:
            self._bytes += 0 if (sha256, size) in self._cached else len(made)
            self._cached[sha256, size] = made
            while self._bytes > _CACHE_BYTES:
                self._bytes -= len(self._cached.popitem(last=False)[1])
        return made


def _shrunk(blobs: Blobs, sha256: str, size: int) -> bytes:
    try:
        with blobs.open(sha256) as file:
            picture = read_pixels(file, f"The blob {sha256[:12]}")
    except PermanentError as error:
        raise FlowqError(str(error)) from None
    picture = in_eight_bits(picture)
    picture.thumbnail((size, size))
    in_srgb(picture).save(written := io.BytesIO(), "WEBP", quality=80, method=1)
    return written.getvalue()
