"""What the routes, admission and the WebSocket all need to know about files in the blob store."""

from concurrent.futures import ThreadPoolExecutor
from typing import Annotated

from pydantic import Field

from flowq.protocol.errors import FarmUnavailable
from flowq.protocol.logs import redacted
from flowq.sdk.interfaces import Blobs

SHA256 = r"^[0-9a-f]{64}$"
Hash = Annotated[str, Field(pattern=SHA256)]

_SIGNATURES = {b"\x89PNG\r\n\x1a\n": "png", b"\xff\xd8\xff": "jpeg", b"GIF87a": "gif", b"GIF89a": "gif"}


def format_of(start: bytes) -> str | None:
    """From a file's first bytes, for the raster formats that a browser may show inline."""
    if start.startswith(b"RIFF") and start[8:12] == b"WEBP":
        return "webp"
    return next((name for signature, name in _SIGNATURES.items() if start.startswith(signature)), None)


def missing_blobs(blobs: Blobs, hashes: list[str]) -> list[str]:
    """Those that the store has are touched, which keeps a prune from removing them before their job exists."""
    with ThreadPoolExecutor(8) as threads:
        return [sha256 for sha256, there in zip(hashes, threads.map(blobs.touch, hashes), strict=True) if not there]


def storage_failure(error: OSError) -> FarmUnavailable:
    return FarmUnavailable(f"The farm's storage is failing: {redacted(str(error))}. Try again once it works.")
