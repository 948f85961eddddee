"""Blobs in a folder, local or shared. A blob is on disk before its name appears."""

import hashlib
import io
import os
import re
import uuid
from pathlib import Path
from typing import BinaryIO

_SHA256 = re.compile(r"[0-9a-f]{64}")


class FolderBlobs:
    def __init__(self, root: Path) -> None:
        self.root = root.absolute()

    def path(self, sha256: str) -> Path:
        if not _SHA256.fullmatch(sha256):
            raise FileNotFoundError(f"{sha256!r:.80} is not the name of a blob.")
        return self.root / sha256[:2] / sha256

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
        try:
            return self.path(sha256).open("rb")
        except FileNotFoundError:
            raise FileNotFoundError(
                f"The blob {sha256[:12]} is not in {self.root}. Every host of a farm needs the same FLOWQ_STORAGE_URL."
            ) from None

    def touch(self, sha256: str) -> bool:
        try:
            os.utime(self.path(sha256))
        except FileNotFoundError:
            return False
        except PermissionError:  # Another user of a shared folder wrote it.
            return self.path(sha256).exists()
        return True
