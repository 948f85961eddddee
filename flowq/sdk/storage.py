"""Tells the blob store's failures apart from a node's own."""

from collections.abc import Callable
from typing import BinaryIO, TypeVar

from flowq.protocol.errors import StorageUnavailable
from flowq.sdk.interfaces import Blobs

T = TypeVar("T")
A = TypeVar("A")


def store_failure(error: OSError) -> StorageUnavailable:
    return StorageUnavailable(f"The blob store is failing: {error}")


def _guarded(operation: Callable[[A], T], argument: A, expected: tuple[type[OSError], ...] = ()) -> T:
    try:
        return operation(argument)
    except expected:
        raise
    except OSError as error:
        raise store_failure(error) from error


class GuardedBlobs:
    """`Blobs` that raise StorageUnavailable for any failure but a missing blob, so that no item is blamed."""

    def __init__(self, blobs: Blobs) -> None:
        self._blobs = blobs

    def put(self, data: bytes) -> str:
        return _guarded(self._blobs.put, data)

    def put_stream(self, source: BinaryIO) -> tuple[str, int]:
        return _guarded(self._blobs.put_stream, source)

    def open(self, sha256: str) -> BinaryIO:
        return _guarded(self._blobs.open, sha256, (FileNotFoundError,))

    def touch(self, sha256: str) -> bool:
        return _guarded(self._blobs.touch, sha256)
