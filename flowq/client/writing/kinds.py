"""A listing's files as `Sync` wants them: its images, then the sidecars beside those, and then lists and shards."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress

from flowq.client.writing.copying import Copier, Copy, open_whole
from flowq.client.writing.disk import partial_name
from flowq.client.writing.record import Record, Written, short
from flowq.client.writing.sync import Files, Wanted
from flowq.output.layouts import caption_of, caption_path
from flowq.output.listing import Entry, Listing, Shard
from flowq.sdk.interfaces import Blobs


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


class Images(Files):
    kind = "image"

    def __init__(
        self,
        listing: Listing,
        record: Record,
        blobs: Blobs,
        copier: Copier,
        *,
        is_complete: bool,
        check_space: Callable[[int], object],
    ) -> None:
        self._listing, self._record, self._blobs, self._copier = listing, record, blobs, copier
        self._is_complete, self._check_space, self._unwritten = is_complete, check_space, 0
        self.lost, self.first_lost = 0, ""

    def wanted(self) -> Iterator[Wanted]:
        for entry in self._listing.entries():
            yield Wanted(entry.id, entry.path, short(entry.sha256), "", entry.row, entry.sha256, entry.size)

    def expect(self, size: int) -> None:
        self._unwritten = size

    def make(self, files: Sequence[tuple[Wanted, str]]) -> Iterator[str | None]:
        copies = [Copy(file.sha256, file.size, path) for file, path in files]
        # One file shows whether the disk clones, and so how much room the others need.
        first = copies[:1] if self._unwritten else []
        outcomes = self._copier.copy(self._blobs, first)
        if first:
            self._check_space(self._unwritten - first[0].size)
            self._unwritten = 0
        outcomes += self._copier.copy(self._blobs, copies[len(first) :])
        for (file, _), is_made in zip(files, outcomes, strict=True):
            if not is_made:
                self.lost, self.first_lost = self.lost + 1, self.first_lost or file.path
                self._listing.lose(file.id)
            yield file.sha256 if is_made else None

    def is_reserved(self, file: Wanted, path: str) -> bool:
        """By a caption that the user wrote for another image, and that will stay: a trainer would pair the two."""
        if "captions" not in self._listing.layouts or not (caption := self._record.find(caption_path(path))):
            return False
        disk = self._record.disk
        is_as_written = not caption.is_changed and disk.stamp(caption.path) == caption.stamp
        if is_as_written or disk.sha256(caption.path) in (None, caption.sha256):
            return False
        is_same_text = caption.sha256 == _sha256(caption_of(self._listing.entry(file.id).line))
        return not is_same_text and not self._listing.has_image(caption.owner)

    def displaced(self, file: Wanted, path: str) -> None:
        self._listing.move(file.id, path)

    def may_remove(self, file: Written) -> bool:
        """One that was retired because its blob is lost, and has not been made again, is the only copy."""
        if self._is_complete or file.is_changed:
            return True
        with suppress(FileNotFoundError), open_whole(self._blobs, file.sha256, file.size):
            return True
        return False


class Sidecars(Files):
    kind = "sidecar"
    goes_beside = False

    def __init__(self, listing: Listing, record: Record) -> None:
        self._listing, self._disk = listing, record.disk

    def wanted(self) -> Iterator[Wanted]:
        for id, (path, content, image, row) in enumerate(self._listing.sidecars()):
            yield Wanted(id, path, short(sha256 := _sha256(content)), image, row, sha256, len(content), content)

    def make(self, files: Sequence[tuple[Wanted, str]]) -> Iterator[str]:
        return (self._disk.write(path, [file.content]) for file, path in files)


class Lists(Files):
    """A list is written in order to learn whether it has changed. A shard's recipe tells that without writing it."""

    kind = "list"
    batch = 1

    def __init__(
        self,
        listing: Listing,
        record: Record,
        texts: Iterable[tuple[str, Iterable[bytes]]],
        check_space: Callable[[int], object],
    ) -> None:
        self._listing, self._record, self._disk = listing, record, record.disk
        self._texts, self._check_space = texts, check_space
        self._made_from: list[str | Shard] = []

    def wanted(self) -> Iterator[Wanted]:
        for path, pieces in self._texts:
            sha256 = self._disk.write(partial := partial_name(), pieces)
            size, _ = self._disk.stamp(partial) or (0, 0)
            yield Wanted(len(self._made_from), path, short(sha256), path, "", sha256, size)
            self._made_from.append(partial)
        for shard in self._listing.shards():
            yield Wanted(len(self._made_from), shard.path, self._source(shard), shard.path, "", "", shard.size)
            self._made_from.append(shard)

    def _source(self, shard: Shard) -> str:
        digest = hashlib.sha256(self._listing.recipe(shard))
        for entry in self._listing.samples(shard):
            digest.update(entry.text.encode())
            if (image := self._record.find(entry.path)) and image.is_changed:
                digest.update(ascii(image.stamp).encode())
        return short(digest.hexdigest())

    def expect(self, size: int) -> None:
        if self._listing.layouts:
            replaced = self._record.tables.execute("SELECT total(size) FROM spare WHERE NOT is_changed").fetchone()[0]
            self._check_space(size - int(replaced))

    def make(self, files: Sequence[tuple[Wanted, str]]) -> Iterator[str | None]:
        for file, path in files:
            if isinstance(made_from := self._made_from[file.id], str):
                self._disk.rename(made_from, path)
                yield file.sha256
            else:
                with self._disk.create(path) as shard:
                    self._listing.write_shard(made_from, self._read, shard)
                yield self._disk.sha256(path)

    def _read(self, entry: Entry) -> bytes:
        """From the folder, so that a retouched image is in the dataset as its user left it."""
        with self._disk.open(entry.path) as file:
            return file.read()
