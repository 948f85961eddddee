"""The blob store as the farm uses it: a backend that must show it is still the same one.

A folder that is unmounted leaves an empty one in its place, and a deleted prefix looks like a new one. Both would take
writes, and both would call every blob missing. So a store has a random identity, in a label, and a write or an answer
of "missing" counts only if that is there and is the expected one. Otherwise the store is failing, and its users wait.
"""

import math
import time
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import BinaryIO, TypeVar

from flowq.blobs.interface import Backend, Entry

T = TypeVar("T")

IDENTITY = "identity"
ADOPT = "flowq doctor --adopt-store"
_FRESH_SECONDS = 1.0
"""Blobs that are found, or removed from a bucket, come by the thousand and share a check for this long."""


class WrongStore(OSError):
    """What is at the store's location is not the farm's store."""

    def __init__(self, location: str, why: str) -> None:
        super().__init__(
            f"{location} is not this farm's blob store: {why}. Mount it, or correct FLOWQ_STORAGE_URL. If the farm's "
            f"own is gone for good, `{ADOPT}` goes on with this one"
        )

    @classmethod
    def with_identity(cls, location: str, found: str) -> "WrongStore":
        return cls(location, "it is another" if found else "it has no identity file, as when unmounted or deleted")

    def __reduce__(self) -> tuple[type[OSError], tuple[str]]:
        return OSError, (str(self),)


class BlobStore:
    """A `Backend` whose answers are checked. It never gives a store an identity: only a database does."""

    def __init__(self, backend: Backend, bound: Callable[[bool], str] | None = None, expected: str = "") -> None:
        """`bound` asks the database which identity to expect, and with True also makes sure that the store knows
        of the database. Without one, the first identity that is seen is expected from then on.
        """
        self.backend, self._bound, self._expected = backend, bound, expected
        self._checked_at = -math.inf

    def __reduce__(self) -> tuple[type["BlobStore"], tuple[Backend, None, str]]:
        """An image can be copied, or handed to another process, and a database cannot."""
        return BlobStore, (self.backend, None, self._expected)

    @property
    def is_local(self) -> bool:
        return self.backend.is_local

    def identity(self) -> str:
        """A random word by which two hosts can tell that they share the store."""
        if self._bound:
            self._expected = self._bound(True)
        elif not self._expected:
            self.check()
        return self._expected

    def check(self) -> None:
        """Raises WrongStore, or any error of the backend."""
        began = time.monotonic()
        try:
            if self._bound and not self._expected:
                self._expected = self._bound(False)
            found = self.backend.label(IDENTITY)
            if found and found != self._expected and self._bound:
                with suppress(OSError):
                    self._expected = self._bound(False)  # The database may have adopted it since.
            self._expected = self._expected or found
            if not self._expected:
                raise OSError(
                    f"{self.backend.location} has no identity file. A new farm's store gets one when its coordinator "
                    "first starts. Otherwise mount it, or correct FLOWQ_STORAGE_URL"
                )
            if found != self._expected:
                raise WrongStore.with_identity(self.backend.location, found)
        except OSError:
            self._checked_at = -math.inf
            raise
        self._checked_at = began

    def has_passed_within(self, seconds: float) -> bool:
        """Whether the last check was that recent, and found nothing wrong."""
        return time.monotonic() - self._checked_at < seconds

    @property
    def _is_fresh(self) -> bool:
        return self.has_passed_within(_FRESH_SECONDS)

    def _beside_check(self, request: Callable[[], T]) -> T:
        """A bucket cannot be swapped for another and back, so its check need not cost a round trip."""
        if self.is_local or self._checked_at == -math.inf:
            self.check()
            return request()
        with ThreadPoolExecutor(1) as thread:
            checked, answer = thread.submit(self.check), request()
        checked.result()
        return answer

    def _written(self, sha256: str) -> None:
        """A folder may have gone during the write, and even have come back."""
        if self.is_local:
            self.check()
            if not self.backend.sizes([sha256]):
                raise OSError(f"The blob {sha256[:12]} vanished from {self.backend.location} as it was written")

    def put(self, data: bytes) -> str:
        self._written(sha256 := self._beside_check(lambda: self.backend.put(data)))
        return sha256

    def put_stream(self, source: BinaryIO) -> tuple[str, int]:
        sha256, size = self._beside_check(lambda: self.backend.put_stream(source))
        self._written(sha256)
        return sha256, size

    def open(self, sha256: str) -> BinaryIO:
        try:
            return self.backend.open(sha256)
        except FileNotFoundError:
            self.check()
            if not self.is_local:
                raise
        return self.backend.open(sha256)  # It may have been mounted between the two.

    def touch(self, sha256: str, size: int | None = None) -> bool:
        if self._is_fresh:
            found = self.backend.touch(sha256, size)
        else:
            found = self._beside_check(lambda: self.backend.touch(sha256, size))
        if not found:
            self.check()
        return found or (self.is_local and self.backend.touch(sha256, size))

    def sizes(self, blobs: Collection[str]) -> dict[str, int]:
        self.check()
        found = self.backend.sizes(blobs)
        if len(found) < len(blobs):
            self.check()
            if self.is_local:
                found |= self.backend.sizes([blob for blob in blobs if blob not in found])
        return found

    def entries(self) -> Iterator[Entry]:
        self.check()
        return self.backend.entries()

    def remove(self, sha256: str, older_than: float) -> bool:
        if self.is_local or not self._is_fresh:
            self.check()
        return self.backend.remove(sha256, older_than)

    def sweep_partial(self, older_than: float) -> int:
        self.check()
        return self.backend.sweep_partial(older_than)
