"""Images and files as nodes see them. Between nodes they travel as references; their bytes load on demand."""

import copy
import hashlib
import io
import os
import threading
from collections.abc import Iterable
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, ClassVar, Literal, Self, Unpack, cast

from flowq.protocol.descriptors import Schema
from flowq.protocol.errors import describe
from flowq.protocol.values import BlobDetails, BlobReference, file_name_of, references_in
from flowq.sdk.images.colour import in_eight_bits
from flowq.sdk.images.decoding import read_header, read_pixels
from flowq.sdk.images.encoding import encode
from flowq.sdk.interfaces import Blobs

if TYPE_CHECKING:
    import PIL.Image

ENCODING: ContextVar[Literal["now", "later", "as in format 1"]] = ContextVar("encoding", default="now")
"""When `Image.from_pil` encodes. A slot says "later", to overlap the next call unless the node reads the bytes.

"as in format 1" encodes at once with Pillow's defaults, for a generator that must repeat what flowq 0.1.0 yielded.
"""

_DEEP_GREYS = ("F", "I", "I;16", "I;16B", "I;16L")
_FOREIGN_MODES = {
    "png": ("CMYK", "LAB", "YCbCr", "HSV", "F", "I"),
    "jpeg": ("CMYK", "LAB", *_DEEP_GREYS),
    "webp": ("CMYK", "LAB", *_DEEP_GREYS),
}
"""Those that Pillow would refuse, clip, or convert without their profile."""
_WORTH_DEFERRING = 64 * 64
"""Pixels."""
_DEFERRABLE_MODES = {"png": ("RGB", "RGBA", "L", "LA"), "jpeg": ("RGB", "L"), "webp": ("RGB", "RGBA")}
_DEFERRABLE_OPTIONS: dict[str, Any] = {
    "compress_level": int, "exif": bytes, "extra": bytes, "icc_profile": bytes | None, "lossless": bool, "method": int,
    "optimize": bool, "pnginfo": object, "quality": int, "subsampling": int, "xmp": bytes,
}  # fmt: skip
"""With any other, Pillow may need more than a copy of the pixels, or may refuse, which the node should hear at once."""


@dataclass(frozen=True, slots=True)
class _Unencoded:
    picture: "PIL.Image.Image"
    options: dict[str, Any]
    lock: threading.Lock = field(default_factory=threading.Lock)


class Media:
    """What `Image` and `File` share: a reference, and content that is in memory or in the blob store."""

    kind: ClassVar[str]
    _others: "tuple[Image | File, ...]" = ()
    """Until they are stored. Then the reference names them."""

    def __init__(self, reference: BlobReference, content: bytes | Blobs) -> None:
        self._reference = reference
        self._content = content
        self._unencoded: _Unencoded | None = None

    def _encode(self) -> None:
        """Make the file, if that was put off."""
        if unencoded := self._unencoded:
            with unencoded.lock:
                if self._unencoded:
                    data = self._content = encode(unencoded.picture, str(self._reference["format"]), unencoded.options)
                    self._reference["sha256"], self._reference["size"] = hashlib.sha256(data).hexdigest(), len(data)
                    self._unencoded = None

    def __getstate__(self) -> dict[str, Any]:
        self._encode()
        return vars(self)

    @classmethod
    def _from_content(cls, data: bytes, **fields: Unpack[BlobDetails]) -> Self:
        return cls({"type": cls.kind, "sha256": hashlib.sha256(data).hexdigest(), "size": len(data), **fields}, data)

    @property
    def sha256(self) -> str:
        """The SHA-256 of the file. Two with the same bytes are equal."""
        self._encode()
        return str(self._reference["sha256"])

    @property
    def metadata(self) -> dict[str, Any]:
        """A copy of the metadata that its node gave it. A generator gives its prompt, seed, model and settings."""
        return dict(self._reference.get("metadata") or {})

    @property
    def others(self) -> "list[Image | File]":
        """The further images and files that the same call of a generator made, as a ComfyUI workflow can."""
        return [
            *self._others,
            *(
                (Image if each["type"] == Image.kind else File)(each, self._content)
                for each in references_in(self._reference.get("others"))
            ),
        ]

    def open(self) -> BinaryIO:
        """Open the file for reading."""
        self._encode()
        if isinstance(self._content, bytes):
            return io.BytesIO(self._content)
        try:
            return self._content.open(self.sha256)
        except FileNotFoundError as error:
            if name := file_name_of(self._reference):
                raise FileNotFoundError(f'"{name}" is lost. {error}') from None
            raise

    def to_bytes(self) -> bytes:
        """Return the file's bytes."""
        with self.open() as file:
            return file.read()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the file as it is, whatever the path's extension."""
        Path(path).write_bytes(self.to_bytes())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Media) and (self.kind, self.sha256) == (other.kind, other.sha256)

    def __hash__(self) -> int:
        return hash(self.sha256)

    @classmethod
    def __get_pydantic_core_schema__(cls, _source: object, _handler: object) -> Any:
        from pydantic_core import core_schema

        return core_schema.is_instance_schema(cls)

    @classmethod
    def __get_pydantic_json_schema__(cls, _schema: object, _handler: object) -> Schema:
        return {"type": "object", "format": cls.kind}


def stored(media: Media, blobs: Blobs) -> BlobReference:
    """Put the content in the blob store if it is not there, and return the reference that stands for it."""
    media._encode()
    if isinstance(media._content, bytes):
        blobs.put(media._content)
    elif media._content is not blobs and not blobs.touch(media.sha256):  # One farm's result is another's parameter.
        with media.open() as content:
            blobs.put_stream(content)
    reference = media._reference.copy()
    if others := media.others:
        reference["others"] = [stored(each, blobs) for each in others]
    return reference


def attach(media: Media, others: "Iterable[Image | File]") -> None:
    """Make these the `others` of an image or a file that has just been made."""
    media._others = tuple(others)


def generated_file(data: bytes, name: str, format: str, metadata: dict[str, Any]) -> "File":
    """One that becomes an asset, as an image does."""
    return File._from_content(data, name=name, format=format, metadata=metadata)


def memory_of(media: Media) -> int | None:
    """The bytes that it holds in memory until it is stored, or None if it is in a store."""
    others = sum(memory_of(each) or 0 for each in media._others)
    if unencoded := media._unencoded:
        return others + 4 * unencoded.picture.width * unencoded.picture.height
    return others + len(media._content) if isinstance(media._content, bytes) else None


class File(Media):
    """A file that is not an image, such as a video. Its bytes are loaded only when they are read."""

    kind = "file"

    @classmethod
    def from_bytes(cls, data: bytes, name: str) -> Self:
        """Wrap the bytes of a file."""
        return cls._from_content(data, name=name)

    @property
    def name(self) -> str:
        """The file's name, with its extension."""
        return str(self._reference["name"])

    def __repr__(self) -> str:
        return f"<File {self.name} {self.sha256[:12]}>"


class Image(Media):
    """An encoded [image](images.md), whose bytes are loaded only when they are read. A notebook shows it as a picture.

    Make one with `from_pil`, `from_bytes` or `from_file`.
    """

    kind = "image"

    @classmethod
    def from_pil(
        cls, image: "PIL.Image.Image", format: str = "png", *, metadata: dict[str, Any] | None = None, **options: Any
    ) -> Self:
        """Encode a Pillow image. `options` go to Pillow's `save`, and `metadata` goes to the manifest.

        A PNG's compression is chosen for speed, by trying a few of its rows. The pixels are exact, and the same picture
        always gives the same bytes. With `compress_level`, `compress_type`, `optimize` or `dictionary`, the bytes are
        Pillow's own.

        A slot copies the pixels and encodes them during its next call. Reading `sha256` or the bytes in the node
        encodes them at once, while the GPU waits.
        """
        format = "jpeg" if format.lower() == "jpg" else format.lower()
        if image.mode in _FOREIGN_MODES.get(format, ()):
            image = in_eight_bits(image)
        if format == "jpeg" and image.mode not in ("RGB", "L"):
            image = image.convert("RGB")
        if (when := ENCODING.get()) != "later" or not _is_deferrable(image, format, options):
            return cls._described(
                encode(image, format, options, when != "as in format 1"), format, image.size, metadata
            )
        deferred = cls._described(b"", format, image.size, metadata)
        # Copies, since the node may go on to change its picture.
        deferred._unencoded = _Unencoded(image.copy(), copy.deepcopy(options))
        return deferred

    @classmethod
    def from_bytes(cls, data: bytes, *, metadata: dict[str, Any] | None = None) -> Self:
        """Wrap the bytes of an image file, unchanged."""
        return cls._described(data, *read_header(io.BytesIO(data), "The data"), metadata)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> Self:
        """Read an image file, unchanged."""
        return cls.from_bytes(Path(path).read_bytes())

    @classmethod
    def _described(cls, data: bytes, format: str, size: tuple[int, int], metadata: dict[str, Any] | None) -> Self:
        return cls._from_content(data, format=format, width=size[0], height=size[1], metadata=dict(metadata or {}))

    @property
    def width(self) -> int:
        """Its width in pixels, when it is upright."""
        return int(self._reference["width"])

    @property
    def height(self) -> int:
        """Its height in pixels, when it is upright."""
        return int(self._reference["height"])

    @property
    def format(self) -> str:
        """The file's format in lower case, such as `"png"` or `"jpeg"`."""
        return str(self._reference["format"])

    def to_pil(self) -> "PIL.Image.Image":
        """Decode it, turned upright, in the mode and with the colour profile that its file has."""
        decoded_ahead = getattr(self._content, "decoded", None)
        if picture := decoded_ahead and decoded_ahead(self.sha256):
            return cast("PIL.Image.Image", picture)
        return read_pixels(io.BytesIO(self.to_bytes()), str(self.metadata.get("source") or "The image"))

    def __repr__(self) -> str:
        return f"<Image {self.width}x{self.height} {self.format} {self.sha256[:12]}>"

    def _repr_mimebundle_(self, include: object = None, exclude: object = None) -> dict[str, str]:
        """IPython's display protocol. An image that cannot be read is shown as a line that says why."""
        from flowq.sdk.images.notebooks import picture_bundle, read_in_time

        try:
            return picture_bundle(read_in_time(self.to_bytes), self.format, (self.width, self.height))
        except Exception as error:  # Any store's or codec's. IPython would print a traceback in the picture's place.
            return {"text/plain": f"{self!r} cannot be shown: {describe(error)}"}


def _is_deferrable(image: "PIL.Image.Image", format: str, options: dict[str, Any]) -> bool:
    plain = all(isinstance(value, _DEFERRABLE_OPTIONS.get(name, ())) for name, value in options.items())
    # Near a format's limits Pillow may refuse, and a node may be ready to catch that.
    plain &= max(image.size) < 16_383 and sum(len(value) for value in options.values() if type(value) is bytes) < 60_000
    return plain and image.mode in _DEFERRABLE_MODES.get(format, ()) and image.width * image.height >= _WORTH_DEFERRING
