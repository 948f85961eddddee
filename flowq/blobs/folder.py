"""Blobs in a folder, local or shared. A blob is on disk before its name appears."""

import hashlib
import io
import os
import uuid
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from flowq.blobs.interface import Entry, checked_name, is_whole, missing
from flowq.protocol.values import is_sha256

_STATS_PER_THREAD = 2000


class FolderBlobs:
    """The `Backend` of the embedded farm, and of hosts that share a disk. A blob is the file `ab/abcdef...`."""

    is_local = True

    def __init__(self, root: Path) -> None:
        self.root = root.absolute()
        self.location = str(self.root)

    def path(self, sha256: str) -> Path:
        return self.root / sha256[:2] / checked_name(sha256)

    def _aside(self, sha256: str) -> Path:
        return self.root / "removing" / checked_name(sha256)

    def put(self, data: bytes) -> str:
        sha256 = hashlib.sha256(data).hexdigest()
        return sha256 if self.touch(sha256, len(data)) else self.put_stream(io.BytesIO(data))[0]

    def put_stream(self, source: BinaryIO) -> tuple[str, int]:
        partial = self.root / "partial" / uuid.uuid4().hex
        partial.parent.mkdir(parents=True, exist_ok=True)
        digest = hashlib.sha256()
        try:
            with partial.open("wb") as file:
                while block := source.read(1 << 20):
                    digest.update(block)
                    file.write(block)
                size = file.tell()
                file.flush()
                os.fsync(file.fileno())
            path = self.path(digest.hexdigest())
            path.parent.mkdir(exist_ok=True)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
        return path.name, size

    def open(self, sha256: str) -> BinaryIO:
        # A removal may have set it aside, and may put it back between two looks.
        for place in (self.path, self._aside, self.path):
            with suppress(FileNotFoundError):
                return place(sha256).open("rb")
        raise missing(sha256, self.root)

    def touch(self, sha256: str, size: int | None = None) -> bool:
        try:
            path = self.path(sha256)
            try:
                os.utime(path)
            except PermissionError:  # Another user of a shared folder wrote it, so only a copy can be made new.
                with suppress(PermissionError), path.open("rb") as file:
                    self.put_stream(file)
        except FileNotFoundError:
            return False
        return is_whole(self, sha256, self._size(sha256), size)

    def _size(self, sha256: str) -> int | None:
        try:
            return os.stat(f"{self.location}/{sha256[:2]}/{checked_name(sha256)}").st_size  # noqa: PTH116 (quicker)
        except FileNotFoundError:
            return None

    def sizes(self, blobs: Collection[str]) -> dict[str, int]:
        def of(some: Collection[str]) -> dict[str, int]:
            return {blob: size for blob in some if (size := self._size(blob)) is not None}

        if len(blobs) <= _STATS_PER_THREAD:
            return of(blobs)
        # On a network file system each is a round trip.
        names = sorted(blobs)
        parts = (names[start : start + _STATS_PER_THREAD] for start in range(0, len(names), _STATS_PER_THREAD))
        with ThreadPoolExecutor(8) as threads:
            return {blob: size for found in threads.map(of, parts) for blob, size in found.items()}

    def entries(self) -> Iterator[Entry]:
        for prefix in range(256):
            for path in _listing(self.root / f"{prefix:02x}"):
                with suppress(FileNotFoundError):
                    if is_sha256(path.name):
                        status = path.stat()
                        yield Entry(path.name, status.st_size, status.st_mtime)

    def remove(self, sha256: str, older_than: float) -> bool:
        try:
            path, aside = self.path(sha256), self._aside(sha256)
            if path.stat().st_mtime >= older_than:
                return False
            aside.parent.mkdir(exist_ok=True)
            path.replace(aside)
            if aside.stat().st_mtime >= older_than:
                aside.replace(path)
                return False
            aside.unlink()
        except FileNotFoundError:
            return False
        return True

    def sweep_partial(self, older_than: float) -> int:
        swept = 0
        for path in _listing(self.root / "partial"):
            with suppress(FileNotFoundError):
                if path.stat().st_mtime < older_than:
                    path.unlink()
                    swept += 1
        for path in _listing(self.root / "removing"):
            with suppress(FileNotFoundError):  # Putting it back is always safe: the next prune judges it again.
                path.replace(self.path(path.name))
                swept += 1
        return swept

    def label(self, name: str) -> str:
        try:
            with open(f"{self.location}/{name}", "rb", buffering=0) as file:  # noqa: PTH123 (twice for each write)
                return file.read(4096).decode(errors="replace")
        except FileNotFoundError:
            return ""

    def labels(self, folder: str) -> list[str]:
        return [f"{folder}/{path.name}" for path in _listing(self.root / folder) if not path.name.startswith(".")]

    def add_label(self, name: str, text: str) -> None:
        path = self.root / name
        partial = path.with_name(f".{uuid.uuid4().hex}")
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.write(text.encode())
                file.flush()
                os.fsync(file.fileno())
            with suppress(OSError):  # It is there, or the file system has no links.
                path.hardlink_to(partial)
            if not self.label(name):
                partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    def remove_label(self, name: str) -> None:
        (self.root / name).unlink(missing_ok=True)


def _listing(folder: Path) -> list[Path]:
    try:
        return list(folder.iterdir())
    except FileNotFoundError:
        return []
