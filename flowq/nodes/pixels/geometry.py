"""The `nodetool.image` nodes that change an image's geometry or describe it."""

from typing import Annotated, TypeAlias, TypedDict

from pydantic import Field

from flowq.nodes.pixels.conversion import decoded, encoded, in_colour, pixel_node
from flowq.sdk.images.colour import in_profile
from flowq.sdk.images.decoding import require_size
from flowq.sdk.kinds import single
from flowq.sdk.media import Image

Side: TypeAlias = Annotated[int, Field(ge=0, le=2**31 - 1)]


def _resized(image: Image, width: float, height: float) -> Image:
    import PIL.Image

    size = require_size(max(round(width), 1), max(round(height), 1))
    return encoded(decoded(image).resize(size, PIL.Image.Resampling.LANCZOS), image)


@pixel_node("nodetool.image.Resize")
def resize(image: Image, width: Side = 512, height: Side = 512) -> Image:
    """Stretch an image to a size. A side of 0 follows the aspect ratio."""
    if not width and not height:
        return image
    return _resized(image, width or height * image.width / image.height, height or width * image.height / image.width)


@pixel_node("nodetool.image.Scale")
def rescale(image: Image, scale: Annotated[float, Field(gt=0, le=2**31)] = 1.0) -> Image:
    """Enlarge or shrink an image by a factor."""
    return _resized(image, image.width * scale, image.height * scale)


@pixel_node("nodetool.image.Fit")
def fit(image: Image, width: Side = 512, height: Side = 512) -> Image:
    """Scale an image up or down to the largest size that lies inside a box. A side of 0 sets no bound."""
    factors = [box / side for box, side in ((width, image.width), (height, image.height)) if box]
    return rescale(image, min(factors)) if factors else image


@pixel_node("nodetool.image.Crop")
def crop(image: Image, left: int = 0, top: int = 0, right: int = 512, bottom: int = 512) -> Image:
    """Cut out a box, which is clamped to the image and keeps at least one pixel."""
    left, top = min(max(left, 0), image.width - 1), min(max(top, 0), image.height - 1)
    right, bottom = min(max(right, left + 1), image.width), min(max(bottom, top + 1), image.height)
    return encoded(decoded(image).crop((left, top, right, bottom)), image)


@pixel_node("nodetool.image.Paste")
def paste_over(image: Image, paste: Image, left: int = 0, top: int = 0) -> Image:
    """Lay one image over another. The lower one shows through where the upper is transparent."""
    if not (-paste.width < left < image.width and -paste.height < top < image.height):
        return image
    below = in_colour(decoded(image))
    both = below.convert("RGBA")
    above = in_profile(decoded(paste), below.info.get("icc_profile"))
    both.alpha_composite(above.convert("RGBA"), (max(left, 0), max(top, 0)), (max(-left, 0), max(-top, 0)))
    return encoded(both.convert(below.mode), image)


class Description(TypedDict):
    format: str
    mode: str
    width: int
    height: int
    channels: int


@pixel_node("nodetool.image.GetMetadata", outputs={handle: single() for handle in Description.__annotations__})
def get_metadata(image: Image) -> Description:
    """Give an image's format, colour mode, size and number of channels."""
    picture = image.to_pil()
    return Description(
        format=image.format.upper(),
        mode=picture.mode,
        width=picture.width,
        height=picture.height,
        channels=len(picture.getbands()),
    )
