"""A served farm's blobs. They are streamed both ways, and checked against their hash on arrival."""

import contextvars
import hashlib
import io
import tempfile
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import BinaryIO, cast

from flowq.farm.remote.session import SLOW_TIMEOUT, HttpSession
from flowq.pinning.files import LocalFiles, store
from flowq.protocol.errors import NotFound
from flowq.protocol.values import is_sha256

_BLOCK = 1 << 20
_HASHES_PER_REQUEST = 1000


class RemoteBlobs:
    """`Blobs` on the routes under /api/blobs."""

    def __init__(self, session: HttpSession) -> None:
        self._session = session

    def put(self, data: bytes) -> str:
        return self.put_stream(io.BytesIO(data))[0]

    def put_stream(self, source: BinaryIO) -> tuple[str, int]:
        start = source.tell()

        def attempt() -> tuple[str, int]:
            source.seek(start)
            blocks = iter(lambda: source.read(_BLOCK), b"")
            stored = self._session.send("POST", "/api/blobs", content=blocks, timeout=SLOW_TIMEOUT)
            return stored["sha256"], stored["size"]

        return self._session.retrying(attempt)

    def open(self, sha256: str) -> BinaryIO:
        if not is_sha256(sha256):
            raise FileNotFoundError(f"{sha256!r:.80} is not the name of a blob.")
        file = cast(BinaryIO, tempfile.SpooledTemporaryFile(16 * _BLOCK))  # noqa: SIM115 (the caller closes it)
        try:
            self._session.retrying(lambda: self._download(sha256, file))
        except BaseException as error:
            file.close()
            if isinstance(error, NotFound):
                raise FileNotFoundError(str(error)) from None
            raise
        file.seek(0)
        return file

    def _download(self, sha256: str, file: BinaryIO) -> None:
        file.seek(0)
        file.truncate()
        digest = hashlib.sha256()
        with self._session.http.stream("GET", f"/api/blobs/{sha256}") as response:
            if not response.is_success:
                response.read()
            self._session.check(response)
            for block in response.iter_bytes():
                digest.update(block)
                file.write(block)
        if digest.hexdigest() != sha256:
            raise FileNotFoundError(f"The blob {sha256[:12]} arrived damaged. Check the farm's store and any proxy.")

    def touch(self, sha256: str) -> bool:
        return not self._missing([sha256])

    def _missing(self, hashes: Iterable[str]) -> list[str]:
        listed = list(hashes)
        parts = (listed[start : start + _HASHES_PER_REQUEST] for start in range(0, len(listed), _HASHES_PER_REQUEST))
        return [
            sha256 for part in parts for sha256 in self._session.post("/api/missing-blobs", {"sha256": part})["sha256"]
        ]

    def upload(self, files: LocalFiles) -> None:
        """Several at a time, and only those that the farm lacks."""
        context = contextvars.copy_context()  # So that the threads see whether the call is cancelled.

        def upload_one(sha256: str, content: Path | bytes | None) -> None:
            context.copy().run(store, self, sha256, content)

        with ThreadPoolExecutor(4) as threads:
            for batch in files.batches(_HASHES_PER_REQUEST):
                missing = self._missing(batch)
                for _ in threads.map(upload_one, missing, map(batch.get, missing)):
                    pass
