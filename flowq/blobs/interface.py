"""What the farm needs of a blob store, beyond what nodes do."""

import hashlib
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple, Protocol, cast

from flowq.protocol.values import is_sha256
from flowq.sdk.interfaces import Blobs


class Entry(NamedTuple):
    sha256: str
    size: int
    modified: float
    """When it was last written or touched, in seconds since the epoch by the store's clock."""


class StoreBusy(OSError):
    """The store has answered that it cannot serve a request just now. The same one may soon work."""


class Backend(Blobs, Protocol):
    """A folder or a bucket, taken as it is found. The farm uses one through a `BlobStore`, which checks that.

    A missing blob raises FileNotFoundError. A store that is down, full or forbidden raises another OSError.
    Beside its blobs it keeps a few *labels*: short texts under names, which say whose it is.
    """

    @property
    def location(self) -> str: ...

    @property
    def is_local(self) -> bool:
        """It answers at once, and `open` gives a real file."""

    def touch(self, sha256: str, size: int | None = None) -> bool:
        """With `size`, a blob that is there but has been cut short counts as missing."""

    def sizes(self, blobs: Collection[str]) -> dict[str, int]:
        """Of those that are there. It touches none, and is much quicker than asking about each."""

    def entries(self) -> Iterator[Entry]:
        """Every blob, in no promised order. Blobs may be removed while this is being read."""

    def remove(self, sha256: str, older_than: float) -> bool:
        """Remove a blob unless it was written or touched at or after that time. Returns whether it was removed.

        A blob is first set aside, then checked again, and put back if it was touched meanwhile. So a `touch` that
        answered True, or a `put`, is never undone by a removal that was already under way.
        """

    def sweep_partial(self, older_than: float) -> int:
        """Clear what processes that died before that time left behind, and return how many things that was."""

    def label(self, name: str) -> str:
        """Empty if there is none."""

    def labels(self, folder: str) -> list[str]:
        """The names of those in a folder, each beginning with the folder's."""

    def add_label(self, name: str, text: str) -> None:
        """One that is there already stays, if the store can see to that. Read it back to know."""

    def remove_label(self, name: str) -> None: ...


def checked_name(sha256: str) -> str:
    """A reference can come from a workflow file, so its hash is never trusted as a path."""
    if not is_sha256(sha256):
        raise FileNotFoundError(f"{sha256!r:.80} is not the name of a blob.")
    return sha256


def missing(sha256: str, place: object, how: str = "is not in") -> FileNotFoundError:
    return FileNotFoundError(
        f"The blob {sha256[:12]} {how} {place}. `flowq doctor --blobs` says what is lost, and how to get it back."
    )


def is_whole(blobs: Blobs, sha256: str, stored: int | None, expected: int | None) -> bool:
    """By its sizes in the store and in a reference. A node can write any size there, so the hash has the last word."""
    if stored is None or expected in (None, stored):
        return stored is not None
    try:
        with blobs.open(sha256) as file:
            return hashlib.file_digest(cast(Any, file), "sha256").hexdigest() == sha256
    except FileNotFoundError:
        return False
