"""Adds XMP to a WebP file without touching its pixels."""

import struct

_HEAD = struct.Struct("<4sI")
_FIRST_CHUNK = 12
_HAS_XMP, _HAS_ALPHA = 0x04, 0x10


def _chunk(kind: bytes, body: bytes) -> bytes:
    return _HEAD.pack(kind, len(body)) + body + bytes(len(body) % 2)


def with_xmp(file: bytes, size: tuple[int, int], xmp: bytes) -> bytes:
    """`file` must have a sound header. It can hold only one XMP packet, so one that has its own is left as it is."""
    chunks = file[_FIRST_CHUNK : _HEAD.size + _HEAD.unpack_from(file)[1]]
    if not chunks.startswith(b"VP8X"):  # Only the extended format has room for metadata.
        has_alpha = chunks.startswith(b"VP8L") and chunks[_HEAD.size + 4] & 0x10
        sides = b"".join((side - 1).to_bytes(3, "little") for side in size)
        chunks = _chunk(b"VP8X", bytes([_HAS_ALPHA if has_alpha else 0, 0, 0, 0]) + sides) + chunks
    if (flags := chunks[_HEAD.size]) & _HAS_XMP:
        return file
    flagged = chunks[: _HEAD.size] + bytes([flags | _HAS_XMP]) + chunks[_HEAD.size + 1 :]
    return _chunk(b"RIFF", b"WEBP" + flagged + _chunk(b"XMP ", xmp))
