"""Writes a zip file as a stream, stored and with ZIP64 where it is needed, in memory that does not grow.

`zipfile` keeps a record of every member until it closes. Here the central directory waits in a temporary file. Each
member's size and checksum come before its bytes, so that a reader need not seek either.
"""

import struct
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import BinaryIO, NamedTuple, cast

BLOCK = 1 << 18
_LARGEST_32, _LARGEST_16 = 0xFFFFFFFF, 0xFFFF
_PLAIN, _ZIP64 = 20, 45
"""The versions that a reader needs."""
_MADE_ON_UNIX = 3 << 8 | _ZIP64
_UTF8_NAME = 1 << 11
_READABLE_FILE = 0o100644 << 16


class Content(NamedTuple):
    """A member's bytes, measured. `ZipStream.member` closes the file."""

    file: BinaryIO
    size: int
    crc: int

    @classmethod
    def of(cls, file: BinaryIO) -> "Content":
        size = crc = file.seek(0)
        while block := file.read(BLOCK):
            size, crc = size + len(block), zlib.crc32(block, crc)
        file.seek(0)
        return cls(file, size, crc)

    @classmethod
    def spooled(cls, pieces: Iterable[bytes]) -> "Content":
        file = temporary_file()
        for piece in pieces:  # `writelines` would hold them all before it looked at the size.
            file.write(piece)
        return cls.of(file)


def temporary_file() -> BinaryIO:
    return cast(BinaryIO, tempfile.SpooledTemporaryFile(BLOCK))


def _zip64_field(*values: int) -> bytes:
    return struct.pack(f"<HH{len(values)}Q", 1, 8 * len(values), *values) if values else b""


class ZipStream:
    """The bytes of one zip file: what `member` gives for each file in it, and then what `end` gives."""

    def __init__(self, modified: datetime) -> None:
        at = modified if 1980 <= modified.year < 2108 else datetime(1980, 1, 1)
        self._stamp = at.hour << 11 | at.minute << 5 | at.second // 2, at.year - 1980 << 9 | at.month << 5 | at.day
        self._directory = temporary_file()
        self._offset = self._count = 0

    def member(self, path: str, content: Content) -> Iterator[bytes]:
        name, size, offset = path.encode(errors="replace"), content.size, self._offset
        sizes = (size, size) if size >= _LARGEST_32 else ()
        offsets = (offset,) if offset >= _LARGEST_32 else ()
        version, short_size = _ZIP64 if sizes or offsets else _PLAIN, min(size, _LARGEST_32)
        common = struct.pack("<5H3IH", version, _UTF8_NAME, 0, *self._stamp, content.crc, *[short_size] * 2, len(name))
        local, central = _zip64_field(*sizes), _zip64_field(*sizes, *offsets)
        header = b"PK\3\4" + common + struct.pack("<H", len(local)) + name + local
        place = struct.pack("<4H2I", len(central), 0, 0, 0, _READABLE_FILE, min(offset, _LARGEST_32))
        self._directory.write(b"PK\1\2" + struct.pack("<H", _MADE_ON_UNIX) + common + place + name + central)
        self._offset, self._count = offset + len(header) + size, self._count + 1
        with content.file as file:
            yield header
            yield from iter(lambda: file.read(BLOCK), b"")

    def end(self) -> Iterator[bytes]:
        count, size, offset = self._count, self._directory.tell(), self._offset
        self._directory.seek(0)
        yield from iter(lambda: self._directory.read(BLOCK), b"")
        if count >= _LARGEST_16 or max(size, offset) >= _LARGEST_32:
            yield b"PK\6\6" + struct.pack("<Q2H2I4Q", 44, _MADE_ON_UNIX, _ZIP64, 0, 0, count, count, size, offset)
            yield b"PK\6\7" + struct.pack("<IQI", 0, offset + size, 1)
        counts = [min(count, _LARGEST_16)] * 2
        yield b"PK\5\6" + struct.pack("<4H2IH", 0, 0, *counts, min(size, _LARGEST_32), min(offset, _LARGEST_32), 0)

    def close(self) -> None:
        self._directory.close()
