"""The files that an item's graph loads, in the form in which ComfyUI reads them as they are meant."""

import hashlib
import io
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from flowq.nodes.generation.sources import fitted, mask_for, opaque
from flowq.nodes.pixels.conversion import decoded
from flowq.protocol.errors import FlowqError
from flowq.protocol.values import is_reference
from flowq.sdk.media import Image, Media

if TYPE_CHECKING:
    import PIL.Image

FOLDER = "flowq"
"""Under the server's input folder."""

_READ_AS_THEY_ARE = ("png", "jpeg", "webp", "gif", "bmp")


def is_picture(value: object) -> bool:
    """A worker has images, and the coordinator their references."""
    return isinstance(value, Media) or is_reference(value, "image")


def size_in(picture: Any) -> tuple[int, int]:
    if not is_picture(picture):
        raise FlowqError(f"{picture!r:.80} is not an image. Give one.")
    return (picture.width, picture.height) if isinstance(picture, Image) else (picture["width"], picture["height"])


def _field(picture: Any, name: str) -> str:
    return str(picture.get(name, "") if isinstance(picture, dict) else getattr(picture, name, ""))


@dataclass(frozen=True, slots=True)
class Upload:
    """A file for one loader. Its content is made only for a server that does not have it yet."""

    node: str
    input: str
    form: Literal["as it is", "opaque", "control", "with alpha", "mask"]
    """To ComfyUI a file's transparency is its mask, and what is transparent is redrawn."""
    image: Any
    mask: Any = None
    size: tuple[int, int] | None = None
    is_inverted: bool = False
    """The graph inverts the mask before it uses it."""

    @property
    def _is_unchanged(self) -> bool:
        return self.form == "as it is" and _field(self.image, "format") in _READ_AS_THEY_ARE

    @property
    def name(self) -> str:
        if self._is_unchanged:
            return f"{_field(self.image, 'sha256')[:32]}.{_field(self.image, 'format')}"
        parts = self.form, _field(self.image, "sha256"), _field(self.mask, "sha256"), self.size, self.is_inverted
        return f"{hashlib.sha256(repr(parts).encode()).hexdigest()[:32]}.png"

    def content(self) -> bytes:
        if self._is_unchanged:
            return bytes(self.image.to_bytes())
        self._picture().save(file := io.BytesIO(), "png", compress_level=1)
        return file.getvalue()

    def _picture(self) -> "PIL.Image.Image":
        import PIL.ImageOps

        if self.form in ("opaque", "control"):
            return self._fitted(opaque(self.image, "white" if self.form == "opaque" else "black"))
        source = decoded(self.image)
        if self.mask is None:
            if not source.has_transparency_data:
                return self._fitted(opaque(self.image))
            alpha = source.getchannel("A")
        else:
            redrawn = mask_for(source, self.mask)
            alpha = redrawn if self.is_inverted else PIL.ImageOps.invert(redrawn)
        if self.form == "mask":
            return self._fitted(PIL.ImageOps.invert(alpha)).convert("RGB")
        # Scaled apart, since scaling them together would blacken the colours under what is transparent.
        colours = source.convert("RGB") if self.mask is None else opaque(self.image)
        picture = self._fitted(colours)
        picture.putalpha(self._fitted(alpha))
        picture.info = {}
        return picture

    def _fitted(self, picture: "PIL.Image.Image") -> "PIL.Image.Image":
        return fitted(picture, self.size) if self.size else picture
