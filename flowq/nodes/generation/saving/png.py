"""Takes a PNG file apart into its chunks and puts it together again, without touching its pixels."""

import struct
import zlib
from collections.abc import Iterable
from typing import NamedTuple

from flowq.protocol.errors import PermanentError

SIGNATURE = b"\x89PNG\r\n\x1a\n"

_HEAD, _CHECKSUM = struct.Struct(">I4s"), struct.Struct(">I")
_TEXTS = (b"tEXt", b"zTXt", b"iTXt")


class Chunk(NamedTuple):
    kind: bytes
    body: bytes

    @property
    def checksum(self) -> bytes:
        return _CHECKSUM.pack(zlib.crc32(self.body, zlib.crc32(self.kind)))

    @property
    def keyword(self) -> bytes | None:
        """The name of a text chunk."""
        return self.body.partition(b"\0")[0] if self.kind in _TEXTS else None


def text_chunk(keyword: str, text: str) -> Chunk:
    """In Latin-1 where that will do, which every reader knows, and otherwise in UTF-8."""
    try:
        return Chunk(b"tEXt", keyword.encode() + b"\0" + text.encode("latin-1"))
    except UnicodeEncodeError:
        # After the keyword's end: not compressed, no method, no language and no translated keyword.
        return Chunk(b"iTXt", keyword.encode() + bytes(5) + text.encode())


def read_chunks(data: bytes, subject: str) -> list[Chunk]:
    """All of them, from IHDR to IEND, each checked by its CRC. `subject` is what errors call the file."""

    def damaged(cause: str) -> PermanentError:
        return PermanentError(f"{subject} is damaged ({cause}). Check the engine's disk, and run the item again.")

    chunks: list[Chunk] = []
    position = len(SIGNATURE)
    while not chunks or chunks[-1].kind != b"IEND":
        start = position + _HEAD.size
        if start > len(data):
            raise damaged("it is cut short")
        length, kind = _HEAD.unpack_from(data, position)
        end = start + length
        if (position := end + _CHECKSUM.size) > len(data):
            raise damaged("it is cut short")
        chunks.append(Chunk(kind, data[start:end]))
        if chunks[-1].checksum != data[end:position]:
            raise damaged("a chunk does not match its checksum")
    if chunks[0].kind != b"IHDR" or not any(chunk.kind == b"IDAT" and chunk.body for chunk in chunks):
        raise damaged("it lacks its header or its pixels")
    return chunks


def write_chunks(chunks: Iterable[Chunk]) -> bytes:
    parts = [SIGNATURE]
    for chunk in chunks:
        parts += (_HEAD.pack(len(chunk.body), chunk.kind), chunk.body, chunk.checksum)
    return b"".join(parts)
