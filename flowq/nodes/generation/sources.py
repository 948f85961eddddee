"""The images that a generator is given, as the pictures that an engine takes."""

from typing import TYPE_CHECKING, cast

from flowq.nodes.pixels.conversion import decoded
from flowq.protocol.errors import PermanentError
from flowq.sdk.images.colour import in_eight_bits, in_srgb
from flowq.sdk.media import Image

if TYPE_CHECKING:
    import PIL.Image

_SAME_SHAPE = 0.02
"""How far two aspect ratios may differ through rounding."""
_HALF, _WHITE = 128, 255
_FAINT = 32
"""A mask that stays below this level holds the numbers of a segmentation's classes."""
_MOST_MASK_COLOURS = 1024
"""With more, it is a photo in which a hole was erased."""


def listed(given: Image | list[Image] | None) -> list[Image]:
    return given if isinstance(given, list) else [] if given is None else [given]


def opaque(image: Image, ground: str = "white") -> "PIL.Image.Image":
    """In sRGB, which is what models were trained on and what a result is taken to be."""
    return _flattened(in_srgb(decoded(image)), ground)


def control_of(image: Image) -> "PIL.Image.Image":
    """In RGB. Its values are depths or edges and not colours, so no profile is applied."""
    return _flattened(decoded(image), "black")


def _flattened(picture: "PIL.Image.Image", ground: str) -> "PIL.Image.Image":
    import PIL.Image

    if not picture.has_transparency_data or picture.getchannel("A").getextrema() == (255, 255):
        picture.info = {}  # The source's labels do not describe what is drawn from it.
        return picture if picture.mode == "RGB" else picture.convert("RGB")
    picture = picture if picture.mode == "RGBA" else picture.convert("RGBA")
    # Whatever colour lies under transparent pixels was never meant to be seen.
    return PIL.Image.alpha_composite(PIL.Image.new("RGBA", picture.size, ground), picture).convert("RGB")


def _mask(image: Image) -> "PIL.Image.Image":
    """Refuses one that marks its region in another way than by white, since that could mean either side of it."""
    picture = image.to_pil()
    if picture.mode.startswith("I") and cast(int, (levels := picture.convert("I")).getextrema()[1]) <= _WHITE:
        picture = levels.convert("L")  # An array of 8-bit levels that was saved with wider integers.
    picture = in_eight_bits(picture)
    has_holes = picture.mode.endswith("A") and len(set(picture.getchannel("A").getextrema())) > 1
    flat = _flattened(picture, "black")
    mask = flat.convert("L")
    brightest = max(level for channel in flat.split() for level, count in enumerate(channel.histogram()) if count)
    if brightest == 1 and mask.getbbox() and not has_holes:
        return mask.point(lambda label: 255 * label)  # As segmentation writes them.
    if has_holes and (not mask.getbbox() or flat.getcolors(_MOST_MASK_COLOURS) is None):
        fault = "marks its region by transparency"
    elif brightest >= _HALF and not any(mask.histogram()[_HALF:]):
        fault = "marks its region by a colour"
    elif 0 < brightest < _FAINT:
        fault = f"is nearly black, with {brightest} of 255 as its brightest level"
    else:
        return mask
    raise PermanentError(
        f"The mask{_named(image)} {fault}. Give one that is white where it is to be redrawn, and black elsewhere."
    )


def _named(image: Image) -> str:
    return f" {source}" if (source := image.metadata.get("source")) else ""


def mask_for(source: "PIL.Image.Image", image: Image) -> "PIL.Image.Image":
    """In grey. It must have the source's shape, or the two would be cropped differently."""
    mask = _mask(image)
    if fault := shape_fault(mask.size, source.size, _named(image)):
        raise PermanentError(fault)
    return mask


def shape_fault(mask: tuple[int, int], source: tuple[int, int], name: str = "") -> str | None:
    if abs(mask[0] * source[1] / (mask[1] * source[0]) - 1) <= _SAME_SHAPE:
        return None
    sizes = f"{mask[0]}x{mask[1]} and its image {source[0]}x{source[1]}"
    return f"The mask{name} is {sizes}. Give a mask of the image's shape."


def fitted(source: "PIL.Image.Image", size: tuple[int, int]) -> "PIL.Image.Image":
    import PIL.Image
    import PIL.ImageOps

    return source if source.size == size else PIL.ImageOps.fit(source, size, PIL.Image.Resampling.LANCZOS)
