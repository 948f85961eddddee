"""The files that an item's graph loads, in the form in which ComfyUI reads them as they are meant."""

import hashlib
import io
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from flowq.nodes.generation.sources import control_of, fitted, mask_for, opaque
from flowq.nodes.pixels.conversion import decoded
from flowq.protocol.errors import FlowqError
from flowq.protocol.values import is_reference
from flowq.sdk.images.colour import in_srgb
from flowq.sdk.media import Image

if TYPE_CHECKING:
    import PIL.Image

FOLDER = "flowq"
"""Under the server's input folder."""

Form: TypeAlias = Literal["as it is", "opaque", "control", "with alpha", "mask"]

_ORIENTATION = 0x0112


def is_picture(value: object) -> bool:
    """A worker has images, and the coordinator their references."""
    return isinstance(value, Image) or is_reference(value, "image")


def size_in(picture: Any) -> tuple[int, int]:
    if not is_picture(picture):
        raise FlowqError(f"{picture!r:.80} is not an image. Give one.")
    return (picture.width, picture.height) if isinstance(picture, Image) else (picture["width"], picture["height"])


def _sha256(picture: Any) -> str:
    return "" if picture is None else str(picture["sha256"] if isinstance(picture, dict) else picture.sha256)


@dataclass(frozen=True, slots=True)
class Upload:
    """A file for one loader. Its content is made only for a server that does not have it yet."""

    node: str
    input: str
    form: Form
    """To ComfyUI a file's transparency is its mask, and what is transparent is redrawn."""
    image: Any
    mask: Any = None
    size: tuple[int, int] | None = None
    is_inverted: bool = False
    """The graph inverts the mask before it uses it."""

    @property
    def name(self) -> str:
        parts = self.form, _sha256(self.image), _sha256(self.mask), self.size, self.is_inverted
        return f"{hashlib.sha256(repr(parts).encode()).hexdigest()[:32]}.png"

    def content(self) -> bytes:
        if self.form == "as it is" and self.image.format == "png" and _is_plain_png(data := self.image.to_bytes()):
            return bytes(data)
        picture = self._picture()
        picture.info = {}
        picture.save(file := io.BytesIO(), "png", compress_level=1)
        return file.getvalue()

    def _picture(self) -> "PIL.Image.Image":
        import PIL.ImageOps

        if self.form in ("opaque", "control"):
            return self._fitted(opaque(self.image) if self.form == "opaque" else control_of(self.image))
        source = in_srgb(decoded(self.image))
        if self.mask is not None:
            redrawn = mask_for(source, self.mask)
            alpha = redrawn if self.is_inverted else PIL.ImageOps.invert(redrawn)
        elif source.has_transparency_data:
            alpha = source.getchannel("A")
        else:
            return self._fitted(source.convert("RGB"))
        if self.form == "mask":
            return self._fitted(PIL.ImageOps.invert(alpha)).convert("RGB")
        # Scaled apart, since scaling them together would blacken the colours under what is transparent.
        picture = self._fitted(source.convert("RGB") if self.mask is None else opaque(self.image)).copy()
        picture.putalpha(self._fitted(alpha))
        return picture

    def _fitted(self, picture: "PIL.Image.Image") -> "PIL.Image.Image":
        return fitted(picture, self.size) if self.size else picture


def _is_plain_png(data: bytes) -> bool:
    """Whether ComfyUI, which applies no profile, sees in it what a viewer does."""
    import PIL.Image

    with PIL.Image.open(io.BytesIO(data)) as file:
        is_labelled = "icc_profile" in file.info or file.getexif().get(_ORIENTATION, 1) != 1
        return file.format == "PNG" and file.mode in ("L", "RGB", "RGBA") and not is_labelled
