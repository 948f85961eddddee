"""The stage before the call: fetches, and may decode, the images that a task's inputs name."""

import io
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from typing import TYPE_CHECKING, BinaryIO, TypeVar

from flowq.blobs import BlobStore
from flowq.protocol.tasks import Task
from flowq.protocol.values import BlobReference, references_in
from flowq.sdk.images.decoding import read_pixels
from flowq.sdk.interfaces import Blobs
from flowq.sdk.registry import definitions
from flowq.sdk.storage import GuardedBlobs
from flowq_worker.slot.shared_state import SharedState
from flowq_worker.storage.waits import StoreWaits

if TYPE_CHECKING:
    import PIL.Image

T = TypeVar("T")

_TASK_BYTES = 32 << 20
"""Of a task's inputs, at most this much is fetched ahead, and twice as much is kept."""
_TASK_PIXELS = 16 << 20
"""Likewise, of what is decoded ahead."""
_CROWDING_BYTES = 256 << 10
"""Smaller inputs are limited by the round trip and not by bandwidth, so the next call's need not wait for them."""
_NOTHING, _FILES, _PIXELS = range(3)


class InputBlobs:
    """The blob store as a slot's nodes see it. What was fetched ahead is read from memory.

    It learns what each node type uses, so nothing is fetched for a node that only passes references on, and nothing
    is decoded for one that only reads files.
    """

    def __init__(
        self, blobs: BlobStore, waits: StoreWaits, shared: SharedState, is_cancelled: Callable[[], bool]
    ) -> None:
        self._store, self._blobs, self._shared = blobs, GuardedBlobs(blobs), shared
        self._waits, self._is_cancelled = waits, is_cancelled
        self._threads, self._lock = ThreadPoolExecutor(8, "fetch"), threading.Lock()
        self._files: dict[str, tuple[int, Future[bytes]]] = {}
        self._pixels: dict[str, tuple[int, Future[PIL.Image.Image]]] = {}
        """Both by hash, with their sizes, the least recently wanted first."""
        self._uses: dict[str, int] = {}
        self._used = _NOTHING
        os.register_at_fork(after_in_child=self._forget)

    def __reduce__(self) -> tuple[type[GuardedBlobs], tuple[Blobs]]:
        """An image that a node copies, or hands to another process, reads the store itself."""
        return GuardedBlobs, (self._store,)

    def _forget(self) -> None:
        """A node's forked child has none of the threads that were fetching."""
        self._lock, self._files, self._pixels = threading.Lock(), {}, {}

    def fetch_ahead(self, task: Task) -> None:
        # A user's value may only look like a reference. Whatever is wrong with it is for its call to meet.
        with suppress(Exception):
            self._fetch_inputs(task)

    def _fetch_inputs(self, task: Task) -> None:
        """Call by call, since files that share a slow connection would all arrive as late as the last."""
        use = self._uses.get(task.node_type, _FILES)
        batch = definitions[task.node_type].descriptor.batch
        step = (task.batch or batch.size) if batch else 1
        size = pixels = 0
        earlier: list[Future[bytes]] = []
        for start in range(0, len(task.invocations) if use else 0, step):
            before, fetches, began = size, [], None if size else time.monotonic()
            for reference in references_in([each.inputs for each in task.invocations[start : start + step]]):
                if (size := size + reference["size"]) > _TASK_BYTES:
                    return
                area = (reference.get("width") or 0) * (reference.get("height") or 0) if use == _PIXELS else 0
                pixels += area
                fetches.append(self._fetch(reference, area if pixels <= _TASK_PIXELS else 0, earlier, began))
            if size - before > _CROWDING_BYTES:
                earlier = fetches
        if not size:
            self._shared.fetch_seconds = 0

    def _fetch(
        self, reference: BlobReference, area: int, after: list[Future[bytes]], began: float | None
    ) -> Future[bytes]:
        name = reference["sha256"]
        with self._lock:
            known = self._files.pop(name, None)
            _, file = self._files[name] = known or (
                reference["size"],
                self._threads.submit(self._download, name, after, began),
            )
            if area and name not in self._pixels:
                self._pixels[name] = area, self._threads.submit(_decode, file)
            _shrink(self._files, 2 * _TASK_BYTES)
            _shrink(self._pixels, 2 * _TASK_PIXELS)
        return file

    def _download(self, name: str, after: list[Future[bytes]], began: float | None) -> bytes:
        """`began` is given for the inputs of a task's first call, whose delay is the one to hide."""
        wait(after)
        with self._blobs.open(name) as file:
            content = file.read()
        if began is not None:
            # Quick to rise and slow to fall, since a task that comes early costs less than one that comes late.
            self._shared.fetch_seconds = min(max(time.monotonic() - began, 0.8 * self._shared.fetch_seconds), 10)
        return content

    def note_use(self, node_type: str) -> None:
        """After a task of that type has run."""
        self._uses[node_type], self._used = self._used, _NOTHING

    def decoded(self, sha256: str) -> "PIL.Image.Image | None":
        """The picture, if it was decoded ahead. It is given out once, so its taker may change it."""
        self._used = _PIXELS
        with self._lock:
            found = self._pixels.pop(sha256, None)
        # After any error the node reads the file itself, and meets the error there.
        with suppress(Exception):
            return self._waits.result(found[1], self._is_cancelled) if found else None
        return None

    def open(self, sha256: str) -> BinaryIO:
        self._used = max(self._used, _FILES)
        # A folder gives a real file, which a subprocess can read. Fetching it has put it in the page cache.
        if not self._store.is_local and (found := self._files.get(sha256)):
            with suppress(OSError):
                return io.BytesIO(self._waits.result(found[1], self._is_cancelled))
            with self._lock:
                self._files.pop(sha256, None)
        return self._waits.call(lambda: self._blobs.open(sha256), self._is_cancelled)

    def put(self, data: bytes) -> str:
        return self._waits.call(lambda: self._blobs.put(data), self._is_cancelled)

    def put_stream(self, source: BinaryIO) -> tuple[str, int]:
        return self._waits.call(lambda: self._blobs.put_stream(source), self._is_cancelled)

    def touch(self, sha256: str) -> bool:
        return self._waits.call(lambda: self._blobs.touch(sha256), self._is_cancelled)


def _decode(content: Future[bytes]) -> "PIL.Image.Image":
    return read_pixels(io.BytesIO(content.result()), "The image")


def _shrink(kept: dict[str, tuple[int, Future[T]]], limit: int) -> None:
    excess = sum(size for size, _ in kept.values()) - limit
    while excess > 0 or len(kept) > 512:
        excess -= kept.pop(next(iter(kept)))[0]
