"""Blobs in an S3 bucket, so that a farm's hosts need no shared disk.

An upload is atomic, and its signature covers the SHA-256 of its body, which the server checks. A download is checked
against its name before anyone reads it. S3 cannot change an object's time, so a touch writes an empty marker.

A request fails when the server has been silent for a while, however long it has run. An upload is the exception: the
client cannot see its progress, and the server says nothing until the end, so it gets a time that suits its size.
"""

import hashlib
import io
import os
import re
import tempfile
import time
from bisect import bisect_right
from collections.abc import Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import BinaryIO, cast

from obstore.exceptions import BaseError
from obstore.store import S3Store

from flowq.blobs.interface import Entry, StoreBusy, checked_name, is_whole, missing
from flowq.protocol.errors import FlowqError
from flowq.protocol.values import is_sha256

_BLOBS, _TOUCHED, _REMOVING = "blobs", "touched", "removing"
_URL = re.compile(r"s3://([\w.-]+)(?:/([^?#]*))?")
_ENDPOINTS = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
_BLOCK = 1 << 20
_IN_MEMORY = 32 << 20
"""Larger blobs pass through a temporary file, and go up in parts."""
_PART, _PARTS_AT_ONCE = 5 << 20, 3
_PAGE, _REQUESTS_AT_ONCE = 1000, 64
_WORTH_A_PAGE = 8
"""A page of a listing that answers for fewer of the blobs in question costs more than asking about each."""
_BUSY = re.compile(r"status code: (5\d\d|429)\b")

_SILENCE = 15.0
"""Seconds without a byte from the server, after which a connection counts as lost."""
_SLOW_RATE = 128 << 10
"""Bytes a second, about 1 Mbit/s, that an upload is at first expected to reach."""
_SMALLEST_CLASS = 2 << 20
_MAX_TIMEOUT_FACTOR = 8
_COPY_SECONDS = 120.0
_LONGEST_REQUEST = timedelta(days=1)
"""obstore's limit on a whole request cannot be turned off."""


class S3Blobs:
    """The `Backend` of an s3:// URL. A blob is the object `blobs/SHA256` under its prefix."""

    is_local = False

    def __init__(self, url: str) -> None:
        if not (parts := _URL.fullmatch(url)):
            # The URL is not repeated, since what is wrong with it may be a secret in it.
            raise FlowqError(
                "FLOWQ_STORAGE_URL must read s3://BUCKET or s3://BUCKET/PREFIX. Put keys, region and endpoint in "
                "AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, AWS_REGION and AWS_ENDPOINT_URL."
            )
        self.location = url
        endpoint = next(filter(None, map(os.environ.get, _ENDPOINTS)), "")
        self._bucket, self._prefix = parts[1], (parts[2] or "").strip("/") or None
        self._allow_http = endpoint.startswith("http://")
        self._clients: dict[float, S3Store] = {}
        self._timeout_factor = 1
        """Multiplies an upload's time. It grows when one runs out, so that a slow connection gets through."""
        try:
            self._store = self._client(_SILENCE)
        except (BaseError, ValueError) as error:
            raise FlowqError(f"{url} cannot be used: {_cause(error)}. Check it and the AWS_ settings.") from None

    def _client(self, seconds: float) -> S3Store:
        """One that waits this long for an answer, and for each piece of it. obstore has no timeout per request."""
        if seconds not in self._clients:
            self._clients[seconds] = S3Store(
                self._bucket,
                prefix=self._prefix,
                disable_bulk_delete=True,  # Blobs go one by one, and some services have no other way.
                client_options={
                    "allow_http": self._allow_http,
                    "read_timeout": timedelta(seconds=seconds),
                    "timeout": _LONGEST_REQUEST,
                },
                # Brief, because callers retry, and a command should answer soon. It leaves a quick request a second
                # try on a new connection, as it needs when a NAT has forgotten the old one.
                retry_config={"max_retries": 4, "retry_timeout": timedelta(seconds=1.5 * _SILENCE)},
            )
        return self._clients[seconds]

    @contextmanager
    def _translating_errors(self, *, for_object: bool = False) -> Iterator[None]:
        """Only a request for one object can fail with FileNotFoundError. Any other 404 is about the bucket."""
        try:
            yield
        except (BaseError, FileNotFoundError) as error:
            if for_object and isinstance(error, FileNotFoundError) and "NoSuchBucket" not in str(error):
                raise
            failed = f"The store {self.location} failed: {_cause(error)}"
            if _BUSY.search(str(error)):
                raise StoreBusy(failed) from None
            raise OSError(f"{failed}. Check that the bucket exists, and the AWS_ settings") from None

    def _modified(self, folder: str, sha256: str) -> float | None:
        with suppress(FileNotFoundError), self._translating_errors(for_object=True):
            return self._store.head(f"{folder}/{checked_name(sha256)}")["last_modified"].timestamp()
        return None

    def _list(self, folder: str) -> Iterator[Entry]:
        with self._translating_errors():
            for page in self._store.list(folder, chunk_size=_PAGE):
                for found in page:
                    if is_sha256(name := found["path"].removeprefix(f"{folder}/")):
                        yield Entry(name, found["size"], found["last_modified"].timestamp())

    def _delete(self, folder: str, sha256: str) -> None:
        with suppress(FileNotFoundError), self._translating_errors(for_object=True):
            self._store.delete(f"{folder}/{sha256}")

    def _move(self, sha256: str, source: str, target: str) -> bool:
        try:
            with self._translating_errors(for_object=True):
                self._client(_COPY_SECONDS).copy(f"{source}/{sha256}", f"{target}/{sha256}")
        except FileNotFoundError:
            return False
        self._delete(source, sha256)
        return True

    def put(self, data: bytes) -> str:
        sha256 = hashlib.sha256(data).hexdigest()
        self._upload(sha256, data, len(data))
        return sha256

    def put_stream(self, source: BinaryIO) -> tuple[str, int]:
        # The name must be known before the upload starts.
        file, sha256, size = _spooled(iter(lambda: source.read(_BLOCK), b""))
        with file:
            self._upload(sha256, file, size)
        return sha256, size

    def _upload(self, sha256: str, content: bytes | BinaryIO, size: int) -> None:
        if self.touch(sha256, size):
            return
        in_parts, factor = size > _IN_MEMORY, self._timeout_factor
        usual = _upload_seconds(_PART * _PARTS_AT_ONCE if in_parts else size)
        began = time.monotonic()
        try:
            with self._translating_errors():
                self._client(usual * factor).put(
                    f"{_BLOBS}/{sha256}",
                    content,
                    use_multipart=in_parts,
                    chunk_size=_PART,
                    max_concurrency=_PARTS_AT_ONCE,
                )
        except OSError:
            if time.monotonic() - began >= usual * factor:
                self._timeout_factor = min(2 * factor, _MAX_TIMEOUT_FACTOR)
            raise
        # A small blob is quick on any connection, so only a good rate shows that it has recovered.
        if time.monotonic() - began < size / _SLOW_RATE:
            self._timeout_factor = 1

    def open(self, sha256: str) -> BinaryIO:
        how = "is not in"
        # A removal may have set it aside, and may put it back between two looks.
        for folder in (_BLOBS, _REMOVING, _BLOBS):
            with suppress(FileNotFoundError), self._translating_errors(for_object=True):
                file, found, _ = _spooled(self._store.get(f"{folder}/{checked_name(sha256)}").stream(_BLOCK))
                if found == sha256:
                    return file
                file.close()
                how = "is damaged in"
        raise missing(sha256, self.location, how)

    def _size(self, sha256: str) -> int | None:
        with suppress(FileNotFoundError), self._translating_errors(for_object=True):
            return self._store.head(f"{_BLOBS}/{checked_name(sha256)}")["size"]
        return None

    def touch(self, sha256: str, size: int | None = None) -> bool:
        if not is_whole(self, sha256, self._size(sha256), size):
            return False
        with self._translating_errors():
            self._store.put(f"{_TOUCHED}/{sha256}", b"")
        # If it is still here, any removal has yet to look for the marker.
        return self._size(sha256) is not None

    def sizes(self, blobs: Collection[str]) -> dict[str, int]:
        """Many stretches of the listing are read at once. Where the blobs are few among others, each is asked for."""
        names, unanswered = sorted(blobs), []
        found: dict[str, int] = {}
        step = max(-(-len(names) // _REQUESTS_AT_ONCE), _PAGE // 2)
        stretches = [names[start : start + step] for start in range(0, len(names), step)]
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as threads:
            for listed, rest in threads.map(self._sizes_by_listing, stretches):
                found |= listed
                unanswered += rest
            asked = zip(unanswered, threads.map(self._size, unanswered), strict=True)
            return found | {name: size for name, size in asked if size is not None}

    def _sizes_by_listing(self, names: list[str]) -> tuple[dict[str, int], list[str]]:
        """Of sorted names: the sizes that a listing gives, and the names that it leaves unanswered."""
        found: dict[str, int] = {}
        answered = len(names)
        while len(names) > _REQUESTS_AT_ONCE and answered >= _WORTH_A_PAGE:
            with self._translating_errors():
                page = next(iter(self._store.list(_BLOBS, offset=f"{_BLOBS}/{names[0][:-1]}", chunk_size=_PAGE)), [])
            listed = {each["path"].removeprefix(f"{_BLOBS}/"): each["size"] for each in page}
            if list(listed) != sorted(listed):
                break  # Such a listing does not show what is absent.
            answered = bisect_right(names, max(listed)) if len(listed) >= _PAGE else len(names)
            found |= {name: listed[name] for name in names[:answered] if name in listed}
            names = names[answered:]
        return found, names

    def entries(self) -> Iterator[Entry]:
        touched = {marker.sha256: marker.modified for marker in self._list(_TOUCHED)}
        for entry in self._list(_BLOBS):
            yield entry._replace(modified=max(entry.modified, touched.get(entry.sha256, 0)))

    def remove(self, sha256: str, older_than: float) -> bool:
        def is_old(folder: str) -> bool:
            # S3 keeps whole seconds, so the true time may be up to one later.
            return (self._modified(folder, sha256) or 0) + 1 <= older_than

        if not (is_sha256(sha256) and is_old(_BLOBS) and is_old(_TOUCHED)):
            return False
        if not self._move(sha256, _BLOBS, _REMOVING):
            return False
        if not is_old(_TOUCHED):
            self._move(sha256, _REMOVING, _BLOBS)
            return False
        self._delete(_REMOVING, sha256)
        self._delete(_TOUCHED, sha256)
        return True

    def sweep_partial(self, older_than: float) -> int:
        """Unfinished uploads in parts cannot be listed here. A lifecycle rule on the bucket clears those."""
        # Putting a blob back is always safe: the next prune judges it again.
        left = [entry.sha256 for entry in self._list(_REMOVING) if entry.modified < older_than]
        return sum(self._move(sha256, _REMOVING, _BLOBS) for sha256 in left)

    def label(self, name: str) -> str:
        with suppress(FileNotFoundError), self._translating_errors(for_object=True):
            return bytes(self._store.get(name).bytes()).decode(errors="replace")
        return ""

    def labels(self, folder: str) -> list[str]:
        with self._translating_errors():
            return [found["path"] for page in self._store.list(folder) for found in page]

    def add_label(self, name: str, text: str) -> None:
        # Some services refuse a conditional write, with 400 or 501. Any other error comes again at the plain one.
        with suppress(BaseError, NotImplementedError, FileNotFoundError):
            self._store.put(name, text.encode(), mode="create")
        if not self.label(name):
            with self._translating_errors():
                self._store.put(name, text.encode())

    def remove_label(self, name: str) -> None:
        self._delete(*name.split("/"))


def _upload_seconds(size: int) -> float:
    """Sizes are rounded up to a power of two, so that a few clients and their connections serve all."""
    return _SILENCE + max(_SMALLEST_CLASS, 1 << (size - 1).bit_length()) / _SLOW_RATE


def _spooled(blocks: Iterable[bytes]) -> tuple[BinaryIO, str, int]:
    file: BinaryIO = io.BytesIO()
    digest = hashlib.sha256()
    for block in blocks:
        if isinstance(file, io.BytesIO) and file.tell() > _IN_MEMORY:
            held, file = file, cast(BinaryIO, tempfile.TemporaryFile())  # noqa: SIM115
            file.write(held.getvalue())
        digest.update(block)
        file.write(block)
    size = file.tell()
    file.seek(0)
    return file, digest.hexdigest(), size


def _cause(error: Exception) -> str:
    """The first paragraph, as the rest is a dump of Rust's structures, with S3's XML reduced to its words."""
    text = str(error).partition("\n\nDebug source")[0]
    if answer := re.search(r"<Code>(.*?)</Code>.*?<Message>(.*?)</Message>", text, re.DOTALL):
        text = f"{answer[1]} ({answer[2]})"
    # Which request it was, and how long it took, would make each failure of one outage read as news.
    text = re.sub(r"^.*?Error performing [A-Z]+ \S+ in .*? - ", "", text, count=1)
    return " ".join(text.split())[:300].rstrip(":")
