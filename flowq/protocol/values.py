"""Values as they travel and rest: plain data in msgpack, with images and files as references to blobs."""

import base64
import json
import math
import re
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias, TypedDict, TypeGuard

import msgpack

Frame: TypeAlias = dict[str, Any]
"""What a node returns or yields once: a value for some of its output handles."""

Values: TypeAlias = dict[str, Any]
"""A node's inputs or settings, by name."""

Key: TypeAlias = tuple[int, ...]
"""An item's tokens, outermost first."""

Trail: TypeAlias = tuple[int, ...]
"""A key followed by the chunk position, where there is one."""

SCALARS = frozenset({str, int, float, bool, bytes, type(None)})

MSGPACK = "application/msgpack"

_BIG_INTEGER = 1
_SHA256 = re.compile(r"[0-9a-f]{64}")


class BlobDetails(TypedDict, total=False):
    """A file has a name. An image has a format, a width and a height. What a generator made has metadata."""

    name: str
    format: str
    width: int
    height: int
    metadata: dict[str, Any]
    others: "list[BlobReference]"
    """The further files that a generator's call made, beside this one."""
    saved: bool
    """The image is already an asset of the job."""
    file: str | None
    """Only in outputs.jsonl: the image's path in the output folder."""
    uri: str
    """Only on the WebSocket, whose clients load it from there."""


class BlobDescription(BlobDetails):
    type: str
    """`image` or `file`."""


class BlobReference(BlobDescription):
    """What stands for an image or a file in a value."""

    sha256: str
    size: int


class TracedReference(dict[str, Any]):
    """An image's reference in the kernel, with its `flowq.kernel.ancestry`. It is compared and packed without that."""

    __slots__ = ("trace",)

    def __init__(self, reference: Mapping[Any, Any], trace: Any) -> None:
        super().__init__(reference)
        self.trace = trace

    def copy(self) -> "TracedReference":
        return TracedReference(self, self.trace)


def _extend(value: object) -> Any:
    if isinstance(value, int):
        return msgpack.ExtType(_BIG_INTEGER, value.to_bytes(value.bit_length() // 8 + 1, signed=True))
    raise TypeError(f"a {type(value).__name__} is not plain data")


class _Packers(threading.local):
    """One for each thread, since making a packer costs more than packing a small value."""

    def __init__(self) -> None:
        self.renew()

    def renew(self) -> None:
        self.pack: Callable[[object], bytes] = msgpack.Packer(default=_extend).pack


_packers = _Packers()


def pack(value: object) -> bytes:
    try:
        packed = _packers.pack(value)
    except UnicodeEncodeError:
        # Half a surrogate pair, as in a path that is not UTF-8. Allowing for it always would cost each text a copy.
        return bytes(msgpack.packb(value, default=_extend, unicode_errors="surrogatepass"))
    if len(packed) > 1 << 20:
        _packers.renew()  # Its buffer never shrinks.
    return packed


def _restore(_code: int, data: bytes) -> int:
    return int.from_bytes(data, signed=True)


def unpack(data: bytes) -> Any:
    return msgpack.unpackb(data, ext_hook=_restore, strict_map_key=False, unicode_errors="surrogatepass")


def unpacker() -> Any:
    """As `unpack`, for values that arrive one after another, in pieces."""
    return msgpack.Unpacker(ext_hook=_restore, strict_map_key=False, unicode_errors="surrogatepass", max_buffer_size=0)


def is_sha256(value: object) -> bool:
    return type(value) is str and _SHA256.fullmatch(value) is not None


def is_reference(value: object, kind: str) -> TypeGuard[BlobReference]:
    """Whether the value names a blob, as an "image" or a "file"."""
    if type(value) is not dict and type(value) is not TracedReference:
        return False
    return value.get("type") == kind and "size" in value and is_sha256(value.get("sha256"))


def references_in(value: object) -> Iterator[BlobReference]:
    """Every reference to an image or a file in a value, however nested, in reading order."""
    if isinstance(value, dict):
        if is_reference(value, "image") or is_reference(value, "file"):
            yield value
            if "others" in value:
                yield from references_in(value.get("others"))
        else:
            for item in value.values():
                yield from references_in(item)
    elif isinstance(value, list):
        for item in value:
            yield from references_in(item)


def images_of(value: object) -> list[BlobReference]:
    """With the other files that a generator made, such as videos, which unlike a submitted file have metadata."""
    return [reference for reference in references_in(value) if reference["type"] == "image" or "metadata" in reference]


def file_name_of(reference: BlobReference) -> str:
    """Of the file that it was submitted as. Empty for a blob that a node has made."""
    metadata = reference.get("metadata")
    return str(reference.get("name") or (metadata.get("source") if isinstance(metadata, dict) else None) or "")[-200:]


def _jsonable(value: object) -> object:
    if isinstance(value, dict):
        return {name: _jsonable(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    if isinstance(value, bytes):
        return {"type": "bytes", "base64": base64.b64encode(value).decode()}
    if isinstance(value, float) and not math.isfinite(value):
        return json.dumps(value)
    if isinstance(value, int) and value.bit_length() > 14_000:  # Python neither writes nor reads so many decimals.
        return hex(value)
    return value


# Line readers split on these, though JSON allows them bare; UTF-8 cannot hold a lone surrogate.
_ESCAPES = {code: f"\\u{code:04x}" for code in (0x85, 0x2028, 0x2029, *range(0xD800, 0xE000))}
_strict_json = json.JSONEncoder(ensure_ascii=False, allow_nan=False).encode


def json_line(value: object) -> str:
    """Strict JSON on one line. Bytes become base64, and NaN and the infinities become strings."""
    try:
        text = _strict_json(value)
    except (TypeError, ValueError):
        text = json.dumps(_jsonable(value), ensure_ascii=False)
    return text if text.isascii() else text.translate(_ESCAPES)


def size_in_words(count: int) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= scale:
            return f"{count / scale:,.1f} {unit}"
    return f"{count} B"
