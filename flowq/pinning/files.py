"""The submitter's files. They are hashed while a workflow is checked, and stored only once it has passed."""

import hashlib
import io
import json
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import BinaryIO

from flowq.pinning.listed import HeldBlobs, ListedFiles
from flowq.protocol.errors import FlowqError, suggestion
from flowq.protocol.roots import OutsideRoots, is_inside
from flowq.protocol.values import BlobReference, is_reference
from flowq.sdk.interfaces import Blobs

_MOST_SUGGESTIONS = 20
"""Each takes a look through a folder, and every row of a long table may name a file that is not there."""


def outside(path: str) -> OutsideRoots:
    return OutsideRoots(
        f"{path:.300} is not in a folder that this farm may read. Upload the file, or add its folder to FLOWQ_ROOTS."
    )


class LocalFiles:
    """Finds and hashes the files of one submission, and stores them when `upload` is called.

    It is the `Files` of nodes' pinning hooks, and also the `Blobs` of their checks, which can so read what was pinned.
    """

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
        self._listed = ListedFiles()
        self._misses = 0
        self.notes: list[str] = []

    def note(self, text: str) -> None:
        self.notes.append(text)

    def allows(self, path: Path) -> bool:
        try:
            return self._roots is None or is_inside(path, self._roots)
        except ValueError:  # No file can have such a name.
            return False

    def locate(self, path: str) -> Path:
        if not path or "\0" in path:
            raise FlowqError(f"{path!r:.80} is not a path. Name a file or a folder.")
        try:
            wanted = Path(path).expanduser() if self._roots is None else Path(path)
            starts = self._starts[::-1] if path in self.typed and self._roots is None else self._starts
            candidates = [candidate for start in starts if self.allows(candidate := start / wanted)]
            found = next((candidate for candidate in candidates if candidate.exists()), None)
        except (OSError, RuntimeError, ValueError) as error:
            raise FlowqError(f"{path:.200} cannot be read: {getattr(error, 'strerror', error)}.") from None
        if found:
            return found
        if not candidates or len(candidates) < len(starts):
            raise outside(path)
        self._misses += 1
        looked_at = 1000 if self._misses <= _MOST_SUGGESTIONS and self.allows(candidates[0].parent) else 0
        neighbours = [file.name for file in islice(candidates[0].parent.glob("*"), looked_at)]
        raise FlowqError(f"{path} does not exist.{suggestion(wanted.name, neighbours) or ' Check the path.'}")

    def pin(self, path: Path, *, listed: bool = False) -> BlobReference:
        if not self.allows(path):
            raise outside(path.name)
        try:
            if not path.is_file():  # A pipe can be read only once.
                return self.keep(path.read_bytes(), path.name)
            with path.open("rb") as file:
                sha256, size = hashlib.file_digest(file, "sha256").hexdigest(), file.tell()
        except OSError as error:
            raise FlowqError(f"{path} cannot be read: {error.strerror}. Give a readable file.") from None
        if listed:
            self._listed.add(sha256, path)
        else:
            self.pending.setdefault(sha256, path)
        return {"type": "file", "sha256": sha256, "size": size, "name": path.name}

    def keep(self, data: bytes, name: str) -> BlobReference:
        return {"type": "file", "sha256": self.put(data), "size": len(data), "name": name}

    def keep_lines(self, lines: Iterable[bytes], name: str) -> BlobReference:
        try:
            with tempfile.NamedTemporaryFile(prefix="flowq-rows-", delete=False) as file:
                weakref.finalize(self, Path(file.name).unlink, missing_ok=True)
                file.writelines(lines)
                file.seek(0)
                sha256, size = hashlib.file_digest(file, "sha256").hexdigest(), file.tell()
        except OSError as error:
            raise FlowqError(f"A temporary file cannot be written: {error}. Free some space, or set TMPDIR.") from None
        self.pending.setdefault(sha256, Path(file.name))
        return {"type": "file", "sha256": sha256, "size": size, "name": name}

    def expect(self, listing: BlobReference) -> None:
        """A sender has pinned these itself. `upload` makes sure that they have come, and the job holds them."""
        try:
            with self.open(listing["sha256"]) as lines:
                for reference in map(json.loads, lines):
                    if not is_reference(reference, "image"):
                        raise ValueError(reference)
                    self._listed.add(reference["sha256"], None)
        except (FileNotFoundError, ValueError, RecursionError):
            raise FlowqError('its "listing" is missing or damaged. Submit the workflow without "pinned".') from None

    def held(self, others: Iterable[str] = ()) -> HeldBlobs:
        """Everything that has been pinned, which must be kept as long as the job is."""
        return HeldBlobs(frozenset({*others, *self.pending}), self._listed)

    def batches(self, size: int) -> Iterator[dict[str, Path | bytes | None]]:
        """What must be stored, by hash. None is content that only the store can have."""
        contents: Iterator[tuple[str, Path | bytes | None]]
        for contents in (iter(self.pending.items()), iter(self._listed)):
            while batch := dict(islice(contents, size)):
                yield batch

    def put(self, data: bytes) -> str:
        sha256 = hashlib.sha256(data).hexdigest()
        self.pending.setdefault(sha256, data)
        return sha256

    def put_stream(self, source: BinaryIO) -> tuple[str, int]:
        data = source.read()
        return self.put(data), len(data)

    def open(self, sha256: str) -> BinaryIO:
        if (content := self.pending.get(sha256)) is not None:
            return _opened(content)
        if self._stored is None:
            raise FileNotFoundError(sha256)
        return self._stored.open(sha256)

    def touch(self, sha256: str) -> bool:
        return sha256 in self.pending or (self._stored is not None and self._stored.touch(sha256))

    def upload(self, blobs: Blobs) -> None:
        for batch in self.batches(1000):
            for sha256, content in batch.items():
                if not blobs.touch(sha256):
                    store(blobs, sha256, content)


def store(blobs: Blobs, sha256: str, content: Path | bytes | None) -> None:
    if content is None:
        raise FlowqError(f"This farm does not have the blob {sha256}. Upload the file to /api/blobs first.")
    with _opened(content) as source:
        if blobs.put_stream(source)[0] != sha256:
            raise FlowqError(f"{content!s:.300} changed while the job was being submitted. Submit it again.")


def _opened(content: Path | bytes) -> BinaryIO:
    return io.BytesIO(content) if isinstance(content, bytes) else content.open("rb")
