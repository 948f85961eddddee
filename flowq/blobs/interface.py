"""What the farm needs of a blob store, beyond what nodes do."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from flowq.protocol.values import is_sha256
from flowq.sdk.interfaces import Blobs


class Entry(NamedTuple):
    sha256: str
    size: int
    modified: float
    """When it was last written or touched, in seconds since the epoch by the store's clock."""


class BlobStore(Blobs, Protocol):
    """A missing blob raises FileNotFoundError. A store that is down, full or forbidden raises another OSError."""

    def identity(self) -> str:
        """A random word that the store keeps, by which two hosts can tell that they share it."""

    def entries(self) -> Iterator[Entry]:
        """Every blob, in no promised order. Blobs may be removed while this is being read."""

    def remove(self, sha256: str, older_than: float) -> bool:
        """Remove a blob unless it was written or touched at or after that time. Returns whether it was removed.

        A blob is first set aside, then checked again, and put back if it was touched meanwhile. So a `touch` that
        answered True, or a `put`, is never undone by a removal that was already under way.
        """

    def sweep_partial(self, older_than: float) -> int:
        """Clear what processes that died before that time left behind, and return how many things that was."""


def checked_name(sha256: str) -> str:
    """A reference can come from a workflow file, so its hash is never trusted as a path."""
    if not is_sha256(sha256):
        raise FileNotFoundError(f"{sha256!r:.80} is not the name of a blob.")
    return sha256


def missing(sha256: str, place: object) -> FileNotFoundError:
    return FileNotFoundError(
        f"The blob {sha256[:12]} is not in {place}. Every host of a farm needs the same FLOWQ_STORAGE_URL."
    )
