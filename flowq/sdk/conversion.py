"""Between the objects that nodes handle and the plain data that travels."""

import dataclasses
import datetime
import enum
import os
import uuid
from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, RootModel

from flowq.protocol.errors import PermanentError
from flowq.protocol.nesting import MAX_NESTING
from flowq.protocol.values import SCALARS, TracedReference, is_reference
from flowq.sdk.imported import imported_classes
from flowq.sdk.interfaces import Blobs
from flowq.sdk.media import File, Image, Media, memory_of, stored


class PendingReference(dict[str, Any]):
    """The reference to an image or a file that is not stored yet. `store` fills in its hash and size."""

    def __init__(self, media: Media, memory: int) -> None:
        super().__init__(to_plain(media._reference, None))
        self._media: Media | None = media
        self.memory = memory

    def encode(self) -> None:
        assert self._media is not None
        self._media._encode()

    def store(self, blobs: Blobs) -> None:
        assert self._media is not None
        reference = stored(self._media, blobs)
        self["sha256"], self["size"], self._media = reference["sha256"], reference["size"], None
        if "others" in reference:
            self["others"] = to_plain(reference["others"], None)


class Deferral:
    """Given to `to_plain` in place of the store, it leaves a `PendingReference` for whatever needs storing."""

    def __init__(self, blobs: Blobs) -> None:
        self.blobs, self.is_used = blobs, False

    def pending_in(self, value: object) -> list[PendingReference]:
        if not self.is_used:
            return []
        if isinstance(value, PendingReference):
            return [value]
        parts = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
        return [found for part in parts if type(part) not in SCALARS for found in self.pending_in(part)]


def to_plain(value: Any, blobs: Blobs | Deferral | None, depth: int = 0) -> Any:
    """A copy of the value as plain data. Images go to `blobs` and leave a reference behind."""
    if type(value) in SCALARS:
        return value
    if depth > MAX_NESTING:
        raise PermanentError(f"A value is nested more than {MAX_NESTING} levels deep, or contains itself.")
    if type(value) is dict:  # Most are, and a table's row has several. This spares them two calls for each entry.
        return {
            name if type(name) is str else _plain_key(name): (
                item if type(item) in SCALARS else to_plain(item, blobs, depth + 1)
            )
            for name, item in value.items()
        }
    if isinstance(value, list | tuple | range):
        return [to_plain(item, blobs, depth + 1) for item in value]
    if isinstance(value, Mapping):
        plain = {_plain_key(name): to_plain(item, blobs, depth + 1) for name, item in value.items()}
        return TracedReference(plain, value.trace) if type(value) is TracedReference else plain
    if isinstance(value, Media):
        if blobs is None:
            raise PermanentError("An image cannot be saved in a workflow. Give the path of its file instead.")
        if isinstance(blobs, Deferral):
            if (memory := memory_of(value)) is not None and _holds_no_media(value._reference):
                blobs.is_used = True
                return PendingReference(value, memory)
            blobs = blobs.blobs
        return to_plain(stored(value, blobs), blobs, depth + 1)
    return to_plain(_simplified(value), blobs, depth + 1)


def _holds_no_media(reference: object) -> bool:
    """An image's metadata may hold another image, which is rare enough to be stored at once."""
    try:
        to_plain(reference, None)
    except PermanentError:
        return False
    return True


def _plain_key(name: object) -> str | int:
    plain = to_plain(name, None)
    if not isinstance(plain, str | int):
        raise PermanentError(f"A dict has the key {name!r}. Keys must be text or integers.")
    return plain


def _simplified(value: Any) -> Any:
    if isinstance(value, imported_classes("PIL.Image", "Image")):
        return Image.from_pil(value)
    if isinstance(value, imported_classes("numpy", "generic", "ndarray")):
        return value.tolist()
    if isinstance(value, enum.Enum):
        return value.value
    if isinstance(value, RootModel):
        return value.root
    if isinstance(value, BaseModel):
        # Under the names by which the next node's annotation will read it back, with any extra fields.
        aliases = {name: field.validation_alias for name, field in type(value).model_fields.items()}
        return {alias if isinstance(alias := aliases.get(name), str) else name: item for name, item in value}
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, uuid.UUID | str):
        return "".join(str(value))
    if isinstance(value, bytes | bytearray):
        return bytes(value)
    if isinstance(value, int | float):
        return int(value) if isinstance(value, int) else float(value)
    raise PermanentError(
        f"A {type(value).__name__} cannot travel between nodes. "
        "Use text, numbers, booleans, None, bytes, lists, dicts, dataclasses, pydantic models or images."
    )


def from_plain(value: Any, blobs: Blobs) -> Any:
    """A copy of plain data, with each reference replaced by its Image or File."""
    if type(value) is list:
        return [from_plain(item, blobs) for item in value]
    if type(value) is dict or type(value) is TracedReference:
        for media in (Image, File):
            if is_reference(value, media.kind):
                return media(value, blobs)
        return {name: from_plain(item, blobs) for name, item in value.items()}
    return value
