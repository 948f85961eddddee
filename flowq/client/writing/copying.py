"""From the blob store to a file: a clone where the file system can, and else a copy.

A clone shares its blocks with the blob until either is written to. A hard link would let an edit corrupt the store.
"""

import functools
import io
import os
import shutil
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from typing import BinaryIO, NamedTuple

from flowq.client.writing.disk import Disk, sha256_of
from flowq.sdk.interfaces import Blobs

_FICLONE = 0x40049409
_THREADS = 8


class Volume(NamedTuple):
    device: int
    free: int


class Copy(NamedTuple):
    sha256: str
    size: int
    path: str


def open_whole(blobs: Blobs, sha256: str, size: int) -> BinaryIO:
    """A blob that has been cut short is as good as missing."""
    with ExitStack() as on_failure:
        file = on_failure.enter_context(blobs.open(sha256))
        if file.seek(0, os.SEEK_END) != size:
            file.seek(0)
            if sha256_of(file) != sha256:
                raise FileNotFoundError(sha256)
        file.seek(0)
        on_failure.pop_all()
    return file


def _descriptor(file: BinaryIO) -> int | None:
    """Only of a blob in a folder. A download may have one too, which belongs to a temporary file."""
    with suppress(OSError):
        return file.fileno() if isinstance(file, io.BufferedReader) else None
    return None


@functools.cache
def _fclonefileat() -> Callable[[int, int, bytes, int], int]:
    import ctypes

    return ctypes.CDLL(None).fclonefileat


def _clone_as(source: int, path: str) -> bool:
    """On macOS, where cloning creates the file."""
    at_working_folder = -2
    return sys.platform == "darwin" and _fclonefileat()(source, at_working_folder, os.fsencode(path), 0) == 0


def _clone_into(source: int, file: BinaryIO) -> bool:
    """On Linux, where it fills one."""
    if sys.platform == "linux":
        import fcntl

        with suppress(OSError):
            fcntl.ioctl(file, _FICLONE, source)
            return True
    return False


class Copier:
    """Copies blobs into a folder, and counts how."""

    def __init__(self, disk: Disk) -> None:
        self._disk = disk
        self.files = self.cloned_bytes = self.copied_bytes = 0
        self.store: Volume | None = None
        """As it was at the last copy, if the store is a folder."""

    def copy(self, blobs: Blobs, copies: Sequence[Copy]) -> list[bool]:
        """False for each that the store lacks, which must not keep the others from being written."""

        def share(start: int) -> list[bool | None]:
            return [self._copy(blobs, copy, at == 0) for at, copy in enumerate(copies) if at % _THREADS == start]

        with ThreadPoolExecutor(_THREADS) as threads:
            shares = list(threads.map(share, range(min(_THREADS, len(copies)))))
        outcomes = [shares[at % _THREADS][at // _THREADS] for at in range(len(copies))]
        for copy, is_clone in zip(copies, outcomes, strict=True):
            self.files += is_clone is not None
            self.cloned_bytes += copy.size if is_clone else 0
            self.copied_bytes += copy.size if is_clone is False else 0
        return [is_clone is not None for is_clone in outcomes]

    def _copy(self, blobs: Blobs, copy: Copy, looks_at_store: bool) -> bool | None:
        """Whether it is a clone, or None if it is lost."""
        try:
            source = open_whole(blobs, copy.sha256, copy.size)
        except FileNotFoundError:
            return None
        with source:
            if (descriptor := _descriptor(source)) is not None:
                if looks_at_store and sys.platform != "win32":
                    space = os.fstatvfs(descriptor)
                    self.store = Volume(os.fstat(descriptor).st_dev, space.f_bavail * space.f_frsize)
                if _clone_as(descriptor, self._disk.full(copy.path)):
                    return True
            with self._disk.create(copy.path) as file:
                if descriptor is not None and _clone_into(descriptor, file):
                    return True
                shutil.copyfileobj(source, file, 1 << 20)
        return False
