"""A selection of a job's images as a zip file, laid out as an output folder is."""

import hashlib
import io
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from datetime import datetime
from typing import BinaryIO

from flowq.output.layouts import Layouts
from flowq.output.listing import Entry, Listing
from flowq.output.scratch import scratch
from flowq.output.zipping import BLOCK, Content, ZipStream, temporary_file
from flowq.protocol.assets import AssetRecord

MISSING = "MISSING.txt"
_THREADS = 8
_MOST_AHEAD, _BYTES_AHEAD = 32, 64 << 20
_ATTEMPTS = 5


class Archive:
    """A zip file of some images, whose bytes `blocks` gives. Its memory does not grow with their number.

    Each image goes out as soon as its asset is read. The manifests wait in temporary files, and come last.

    Blobs are read ahead on threads, since a bucket takes a round trip for each. One that the store has lost is left
    out, and named in MISSING.txt. A store that keeps failing raises OSError, and leaves a file that no reader opens.
    """

    def __init__(
        self,
        job_id: str,
        assets: Iterable[AssetRecord],
        open_blob: Callable[[str], BinaryIO],
        modified: datetime,
        layouts: Layouts = (),
    ) -> None:
        self._job_id, self._assets, self._open_blob = job_id, assets, open_blob
        self._modified, self._layouts = modified, layouts
        self.images = self.lost = 0
        self.notes: list[str] = []
        """Warnings of what a layout cannot hold. Like the counts, they are complete after the last block."""

    def blocks(self) -> Generator[bytes, None, None]:
        """Small pieces are joined, except for the very first, so that a download begins at once."""
        pending, size = list[bytes](), BLOCK
        with closing(self._pieces()) as pieces:
            for piece in pieces:
                pending.append(piece)
                if (size := size + len(piece)) >= BLOCK:
                    yield b"".join(pending)
                    pending, size = [], 0
        yield b"".join(pending)

    def _pieces(self) -> Generator[bytes, None, None]:
        with scratch() as tables, closing(ZipStream(self._modified)) as stream, temporary_file() as missing:
            listing = Listing(tables, (), self._layouts)
            with closing(self._read_ahead(filter(None, map(listing.append, self._assets)))) as images:
                for entry, content in images:
                    if content:
                        self.images += 1
                        yield from stream.member(entry.path, content)
                    else:
                        self.lost += 1
                        listing.lose(entry.id)
                        missing.write(f"{entry.path}\n".encode(errors="replace"))
            for path, content in self._other_files(listing):
                yield from stream.member(path, content)
            if self.lost:
                missing.write(
                    "\nThe blob store has lost these images. The manifests list them, and this archive lacks them.\n"
                    f"`flowq resume {self._job_id}` makes them again.\n".encode()
                )
                yield from stream.member(MISSING, Content.of(missing))
            self.notes = listing.notes
            yield from stream.end()

    def _other_files(self, listing: Listing) -> Iterator[tuple[str, Content]]:
        yield from ((sidecar.path, Content.of(io.BytesIO(sidecar.content))) for sidecar in listing.sidecars())
        yield from ((path, Content.spooled(pieces)) for path, pieces in listing.lists())
        for shard in listing.shards():
            listing.write_shard(shard, self._whole, file := temporary_file())
            yield shard.path, Content.of(file)

    def _whole(self, entry: Entry) -> bytes:
        with self._open_blob(entry.sha256) as file:
            return file.read()

    def _read_ahead(self, entries: Iterable[Entry]) -> Generator[tuple[Entry, Content | None], None, None]:
        ahead, size = deque[tuple[Entry, Future[Content | None]]](), 0
        threads = ThreadPoolExecutor(_THREADS)
        try:
            for entry in entries:
                ahead.append((entry, threads.submit(self._read, entry)))
                size += entry.size
                while len(ahead) > _MOST_AHEAD or size > _BYTES_AHEAD:
                    first, reading = ahead.popleft()
                    size -= first.size
                    yield first, reading.result()
            while ahead:
                first, reading = ahead.popleft()
                yield first, reading.result()
        finally:
            threads.shutdown(wait=False, cancel_futures=True)
            for _, reading in ahead:
                reading.add_done_callback(_discard)

    def _read(self, entry: Entry) -> Content | None:
        """None if it is lost. A store that fails for a moment must not spoil a download of hours."""
        for _ in range(_ATTEMPTS - 1):
            with suppress(OSError):
                return self._read_once(entry)
            time.sleep(1)
        return self._read_once(entry)

    def _read_once(self, entry: Entry) -> Content | None:
        with suppress(FileNotFoundError), ExitStack() as on_failure:
            content = Content.of(file := on_failure.enter_context(self._open_blob(entry.sha256)))
            # A node can give a wrong size, so the hash decides whether the blob has been cut short.
            if content.size == entry.size or _sha256(file) == entry.sha256:
                on_failure.pop_all()
                return content
        return None


def _sha256(file: BinaryIO) -> str:
    digest = hashlib.sha256()
    while block := file.read(BLOCK):
        digest.update(block)
    file.seek(0)
    return digest.hexdigest()


def _discard(reading: Future[Content | None]) -> None:
    if not reading.cancelled() and reading.exception() is None and (content := reading.result()):
        content.file.close()
