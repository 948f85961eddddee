"""A listing's files as `Sync` wants them: its images, then the sidecars beside those, and then lists and shards."""

import hashlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property

from flowq.client.writing.companions import Companions, companion_paths
from flowq.client.writing.copying import Copier, Copy, open_whole
from flowq.client.writing.disk import partial_name
from flowq.client.writing.record import Record, Written, short
from flowq.client.writing.report import Finding
from flowq.client.writing.sync import Files, Wanted
from flowq.output.layouts import caption_of
from flowq.output.listing import Entry, Listing, Shard, Sidecar
from flowq.output.paths import split_extension
from flowq.sdk.interfaces import Blobs


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def wanted_sidecar(sidecar: Sidecar, id: int = 0) -> Wanted:
    path, content, image, row = sidecar
    return Wanted(id, path, short(sha256 := _sha256(content)), image, row, sha256, len(content), content)


class Images(Files):
    """The job's images, which are copied from the blob store. It counts those that the store has lost."""

    kind = "image"

    def __init__(
        self,
        listing: Listing,
        record: Record,
        blobs: Blobs,
        copier: Copier,
        companions: Companions,
        *,
        is_complete: bool,
        check_space: Callable[[int], object],
    ) -> None:
        self._listing, self._record, self._blobs, self._copier = listing, record, blobs, copier
        self._is_complete, self._check_space, self._unwritten = is_complete, check_space, 0
        self._companions = companions
        self.lost, self.first_lost = 0, ""

    def wanted(self) -> Iterator[Wanted]:
        for id, path, sha256, size, row in self._listing.files():
            yield Wanted(id, path, short(sha256), "", row, sha256, size)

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
        return any(self._will_stay(caption, file) for caption in self._record.find_all(companion_paths(path)))

    def _will_stay(self, caption: Written, file: Wanted) -> bool:
        disk = self._record.disk
        is_as_written = not caption.is_changed and disk.stamp(caption.path) == caption.stamp
        if is_as_written or disk.sha256(caption.path) in (None, caption.sha256):
            return False
        is_same_text = caption.sha256 == _sha256(caption_of(self._listing.entry(file.id).line))
        return not is_same_text and not self._has_own_image(caption)

    def _has_own_image(self, caption: Written) -> bool:
        """An equal image of another row will not take it, if that has such a file already."""
        stem, extension = split_extension(caption.path)
        if any(self._listing.with_pixels(caption.owner, caption.row, stem)):
            return True
        return any(
            not any(path.endswith(extension) for path in self._record.sidecars_of(image.sha256, image.row))
            for image in self._listing.with_pixels(caption.owner, None, stem)
        )

    def before_leaving(self, file: Written) -> bool:
        return self._companions.claim(file)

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
    """The captions and other small files that lie beside an image, whether flowq or the user wrote them."""

    kind = "sidecar"
    goes_beside = False

    def __init__(self, listing: Listing, record: Record, companions: Companions) -> None:
        self._listing, self._record, self._disk, self._companions = listing, record, record.disk, companions

    def wanted(self) -> Iterator[Wanted]:
        ids = itertools.count()
        for file in self._companions.places():
            yield Wanted(next(ids), file.path, file.source, file.owner, file.row, "", 0)
        for sidecar in self._listing.sidecars():
            if not self._companions.has(sidecar.path):
                yield wanted_sidecar(sidecar, next(ids))

    def finding(self, path: str) -> Finding | None:
        if (file := self._record.find(path)) and file.sha256 and not self._companions.has(path):
            return "changed"
        return "foreign" if "captions" in self._listing.layouts and path.endswith(".txt") else None

    def make(self, files: Sequence[tuple[Wanted, str]]) -> Iterator[str]:
        return (self._disk.write(path, [file.content]) for file, path in files)


class Lists(Files):
    """The manifests, the other lists and the shards.

    A list is written in order to learn whether it has changed. A shard's recipe tells that without writing it.
    """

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

    @cached_property
    def _has_retouched(self) -> bool:
        return bool(self._record.tables.execute("SELECT 1 FROM files WHERE kind = 'image' AND is_changed").fetchone())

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
        digest = hashlib.sha256(self._listing.shard_schema(shard))
        for entry in self._listing.samples(shard):
            digest.update(entry.text.encode())
            if self._has_retouched and (image := self._record.find(entry.path)) and image.is_changed:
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
