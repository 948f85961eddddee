"""The texts that an image file carries: a PNG's chunks, or the comment in the EXIF data of the other formats."""

import io
import struct
import warnings
from typing import TYPE_CHECKING

from flowq.protocol.errors import FlowqError

if TYPE_CHECKING:
    import PIL.Image

COMMENT = "UserComment"

_FORMATS = ("PNG", "JPEG", "WEBP", "AVIF")
_EXIF_IFD, _USER_COMMENT = 0x8769, 0x9286
_DAMAGE = (OSError, SyntaxError, ValueError, EOFError, RuntimeError, LookupError, TypeError, struct.error)


def texts_in(data: bytes) -> dict[str, str]:
    """By name. The EXIF comment is under `COMMENT`. Raises FlowqError, with a sentence about "it"."""
    import PIL.Image

    PIL.Image.init()
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            PIL.Image.open(io.BytesIO(data), formats=[name for name in _FORMATS if name in PIL.Image.OPEN]) as image,
        ):
            texts = _chunks(image)
            return texts if "parameters" in texts else _exif_texts(image) | texts
    except PIL.UnidentifiedImageError:
        raise FlowqError("It is not a PNG, JPEG, WebP or AVIF image. Give the file as its tool saved it.") from None
    except (*_DAMAGE, PIL.Image.DecompressionBombError) as error:
        raise FlowqError(f"It cannot be read ({error}). Give the file as its tool saved it.") from None


def _chunks(image: "PIL.Image.Image") -> dict[str, str]:
    if not (found := {name: text for name, text in image.info.items() if isinstance(text, str)}):
        found = getattr(image, "text", {})  # Those after the pixels, which this decodes.
    return {str(name): _as_utf8(text) for name, text in found.items()}


def _as_utf8(text: str) -> str:
    """Several tools write UTF-8 where the format says Latin-1. Real Latin-1 is almost never valid as UTF-8."""
    try:
        return text.encode("latin-1").decode()
    except UnicodeError:
        return str(text)


def _exif_texts(image: "PIL.Image.Image") -> dict[str, str]:
    import PIL.Image

    exif = PIL.Image.Image.getexif(image)  # The PNG class's own would decode the pixels.
    # ComfyUI's WebP has "prompt:{...}" and "workflow:{...}" in tags that are meant for the camera.
    labelled = (value.partition(":") for value in exif.values() if isinstance(value, str))
    texts = {name.lower(): text for name, _, text in labelled if name.lower() in ("prompt", "workflow")}
    # Fooocus leaves its comment outside the directory where it belongs.
    comment = exif.get_ifd(_EXIF_IFD).get(_USER_COMMENT) or exif.get(_USER_COMMENT)
    if isinstance(comment, bytes):
        comment = _decoded(comment)
    return texts | ({COMMENT: _as_utf8(comment.strip("\0\ufeff"))} if isinstance(comment, str) else {})


def _decoded(comment: bytes) -> str:
    """Its first eight bytes name its encoding, but not the order of UTF-16's bytes, on which tools differ."""
    label, text = comment[:8], comment[8:]
    if label == b"UNICODE\0":
        return text.decode("utf-16-be" if text[::2].count(0) >= text[1::2].count(0) else "utf-16-le", "replace")
    return (text if label in (b"ASCII\0\0\0", bytes(8)) else comment).decode("latin-1")
