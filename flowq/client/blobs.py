"""A served farm's blobs. They are streamed both ways, and checked against their hash on arrival."""

import hashlib
import io
import tempfile
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import BinaryIO, cast

from flowq.client.link import SLOW, Link
from flowq.pinning.files import LocalFiles
from flowq.protocol.errors import FlowqError, NotFound
from flowq.protocol.values import is_sha256

_BLOCK = 1 << 20
_ASKED_AT_ONCE = 1000


class RemoteBlobs:
    def __init__(self, link: Link) -> None:
        self._link = link

    def put(self, data: bytes) -> str:
        return self.put_stream(io.BytesIO(data))[0]

    def put_stream(self, source: BinaryIO) -> tuple[str, int]:
        start = source.tell()

        def attempt() -> tuple[str, int]:
            source.seek(start)
            blocks = iter(lambda: source.read(_BLOCK), b"")
            stored = self._link.send("POST", "/api/blobs", content=blocks, timeout=SLOW)
            return stored["sha256"], stored["size"]

        return self._link.patiently(attempt)

    def open(self, sha256: str) -> BinaryIO:
        if not is_sha256(sha256):
            raise FileNotFoundError(f"{sha256!r:.80} is not the name of a blob.")
        file = cast(BinaryIO, tempfile.SpooledTemporaryFile(16 * _BLOCK))  # noqa: SIM115 (the caller closes it)
        try:
            self._link.patiently(lambda: self._download(sha256, file))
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
        with self._link.http.stream("GET", f"/api/blobs/{sha256}") as response:
            if not response.is_success:
                response.read()
            self._link.check(response)
            for block in response.iter_bytes():
                digest.update(block)
                file.write(block)
        if digest.hexdigest() != sha256:
            raise OSError(f"the blob {sha256[:12]} arrived with other content. Check the farm's store and any proxy")

    def touch(self, sha256: str) -> bool:
        return not self._lacking([sha256])

    def _lacking(self, hashes: Iterable[str]) -> list[str]:
        listed = list(hashes)
        parts = (listed[start : start + _ASKED_AT_ONCE] for start in range(0, len(listed), _ASKED_AT_ONCE))
        return [
            sha256 for part in parts for sha256 in self._link.post("/api/missing-blobs", {"sha256": part})["sha256"]
        ]

    def upload(self, files: LocalFiles) -> None:
        """Several at a time, and only those that the farm lacks."""

        def send(sha256: str) -> None:
            with files.open(sha256) as source:
                if self.put_stream(source)[0] != sha256:
                    changed = files.pending[sha256]
                    raise FlowqError(f"{changed!s:.300} changed while the job was being submitted. Submit it again.")

        with ThreadPoolExecutor(4) as threads:
            for _ in threads.map(send, self._lacking(files.pending)):
                pass
