"""The images that a generator is given, as the pictures that an engine takes."""

from typing import TYPE_CHECKING

from flowq.nodes.pixels.conversion import decoded
from flowq.protocol.errors import PermanentError
from flowq.sdk.media import Image

if TYPE_CHECKING:
    import PIL.Image

_SAME_SHAPE = 0.02
"""How far two aspect ratios may differ through rounding."""


def listed(given: Image | list[Image] | None) -> list[Image]:
    return given if isinstance(given, list) else [] if given is None else [given]


def opaque(image: Image, ground: str = "white") -> "PIL.Image.Image":
    """In RGB."""
    import PIL.Image

    picture = decoded(image)
    if not picture.has_transparency_data or picture.getchannel("A").getextrema() == (255, 255):
        picture.info = {}  # The source's profile and labels do not describe what is drawn from it.
        return picture if picture.mode == "RGB" else picture.convert("RGB")
    picture = picture if picture.mode == "RGBA" else picture.convert("RGBA")
    # Whatever colour lies under transparent pixels was never meant to be seen.
    return PIL.Image.alpha_composite(PIL.Image.new("RGBA", picture.size, ground), picture).convert("RGB")


def mask_for(source: "PIL.Image.Image", image: Image) -> "PIL.Image.Image":
    """In grey. It must have the source's shape, or the two would be cropped differently."""
    mask = opaque(image, "black").convert("L")
    if abs(mask.width * source.height / (mask.height * source.width) - 1) > _SAME_SHAPE:
        raise PermanentError(
            f"The mask is {mask.width}x{mask.height} and its image {source.width}x{source.height}. "
            "Give a mask of the image's shape."
        )
    return mask


def fitted(source: "PIL.Image.Image", size: tuple[int, int]) -> "PIL.Image.Image":
    import PIL.Image
    import PIL.ImageOps

    return source if source.size == size else PIL.ImageOps.fit(source, size, PIL.Image.Resampling.LANCZOS)
