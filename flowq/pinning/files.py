"""The submitter's files. They are hashed while a workflow is checked, and stored only once it has passed."""

import hashlib
import io
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import BinaryIO

from flowq.protocol.errors import FlowqError, suggestion
from flowq.protocol.values import BlobReference
from flowq.sdk.interfaces import Blobs


class LocalFiles:
    """Both the `Files` of pinning hooks and the `Blobs` of checks, which can so read what was pinned."""

    def __init__(
        self, folder: Path | None = None, *, roots: Sequence[Path] | None = None, stored: Blobs | None = None
    ) -> None:
        """Relative paths start at `folder`. With `roots`, they start there instead, and nothing outside is read.

        `stored` holds the blobs that a workflow may already refer to.
        """
        self._roots = None if roots is None else [root.resolve() for root in roots]
        self._starts = [*([folder] if folder else []), Path.cwd()] if self._roots is None else self._roots
        self._stored = stored
        self.typed: set[str] = set()
        """Paths given as parameters. They start at the working folder first, as in any other command."""
        self.pending: dict[str, Path | bytes] = {}
        self.notes: list[str] = []

    def note(self, text: str) -> None:
        self.notes.append(text)

    def _allowed(self, path: Path) -> bool:
        return self._roots is None or any(path.resolve().is_relative_to(root) for root in self._roots)

    def _outside(self, path: object) -> FlowqError:
        return FlowqError(
            f"{path} is not in a folder that this farm may read. Upload the file, or add its folder to FLOWQ_ROOTS."
        )

    def locate(self, path: str) -> Path:
        if not path or "\0" in path:
            raise FlowqError(f"{path!r:.80} is not a path. Name a file or a folder.")
        try:
            wanted = Path(path).expanduser() if self._roots is None else Path(path)
            starts = self._starts[::-1] if path in self.typed and self._roots is None else self._starts
            candidates = [candidate for start in starts if self._allowed(candidate := start / wanted)]
            found = next((candidate for candidate in candidates if candidate.exists()), None)
        except (OSError, RuntimeError, ValueError) as error:
            raise FlowqError(f"{path:.200} cannot be read: {getattr(error, 'strerror', error)}.") from None
        if found:
            return found
        if not candidates:
            raise self._outside(path)
        neighbours = [file.name for file in islice(candidates[0].parent.glob("*"), 1000)]
        raise FlowqError(f"{path} does not exist.{suggestion(wanted.name, neighbours) or ' Check the path.'}")

    def pin(self, path: Path) -> BlobReference:
        if not self._allowed(path):
            raise self._outside(path.name)
        try:
            if not path.is_file():  # A pipe can be read only once.
                return self.keep(path.read_bytes(), path.name)
            with path.open("rb") as file:
                sha256, size = hashlib.file_digest(file, "sha256").hexdigest(), file.tell()
        except OSError as error:
            raise FlowqError(f"{path} cannot be read: {error.strerror}. Give a readable file.") from None
        self.pending.setdefault(sha256, path)
        return {"type": "file", "sha256": sha256, "size": size, "name": path.name}

    def keep(self, data: bytes, name: str) -> BlobReference:
        return {"type": "file", "sha256": self.put(data), "size": len(data), "name": name}

    def put(self, data: bytes) -> str:
        sha256 = hashlib.sha256(data).hexdigest()
        self.pending.setdefault(sha256, data)
        return sha256

    def put_stream(self, source: BinaryIO) -> tuple[str, int]:
        data = source.read()
        return self.put(data), len(data)

    def open(self, sha256: str) -> BinaryIO:
        if (content := self.pending.get(sha256)) is not None:
            return io.BytesIO(content) if isinstance(content, bytes) else content.open("rb")
        if self._stored is None:
            raise FileNotFoundError(sha256)
        return self._stored.open(sha256)

    def touch(self, sha256: str) -> bool:
        return sha256 in self.pending or (self._stored is not None and self._stored.touch(sha256))

    def upload(self, blobs: Blobs) -> None:
        for sha256, content in self.pending.items():
            if not blobs.touch(sha256):
                with self.open(sha256) as source:
                    if blobs.put_stream(source)[0] != sha256:
                        raise FlowqError(f"{content!s} changed while the job was being submitted. Submit it again.")
