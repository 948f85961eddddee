"""Blobs in a folder, local or shared. A blob is on disk before its name appears."""

import hashlib
import io
import os
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from flowq.blobs.interface import Entry, checked_name, missing
from flowq.protocol.values import is_sha256


class FolderBlobs:
    """The `BlobStore` of the embedded farm, and of hosts that share a disk. A blob is the file `ab/abcdef...`."""

    def __init__(self, root: Path) -> None:
        self.root = root.absolute()

    def path(self, sha256: str) -> Path:
        return self.root / sha256[:2] / checked_name(sha256)

    def _aside(self, sha256: str) -> Path:
        return self.root / "removing" / checked_name(sha256)

    def put(self, data: bytes) -> str:
        sha256 = hashlib.sha256(data).hexdigest()
        return sha256 if self.touch(sha256) else self.put_stream(io.BytesIO(data))[0]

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

    def touch(self, sha256: str) -> bool:
        try:
            path = self.path(sha256)
            try:
                os.utime(path)
            except PermissionError:  # Another user of a shared folder wrote it, so only a copy can be made new.
                with suppress(PermissionError), path.open("rb") as file:
                    self.put_stream(file)
        except FileNotFoundError:
            return False
        return path.exists()

    def identity(self) -> str:
        path = self.root / "identity"
        if not path.exists():
            self.root.mkdir(parents=True, exist_ok=True)
            with suppress(FileExistsError), path.open("x") as file:
                file.write(uuid.uuid4().hex)
        return path.read_text()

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


def _listing(folder: Path) -> list[Path]:
    try:
        return list(folder.iterdir())
    except FileNotFoundError:
        return []
