"""The `lib.pillow.enhance` nodes: tone, colour and sharpness. Each keeps an image's size and transparency."""

from typing import Annotated, TypeAlias

from pydantic import Field

from flowq.nodes.pixels.conversion import pixel_node, recoloured
from flowq.nodes.pixels.local_contrast import equalized_by_tile
from flowq.protocol.errors import FlowqError
from flowq.protocol.values import Values
from flowq.sdk.media import Image

Factor: TypeAlias = Annotated[float, Field(ge=-1000, le=1000)]


def _enhanced(image: Image, quality: str, factor: float) -> Image:
    import PIL.ImageEnhance

    return recoloured(image, lambda picture: getattr(PIL.ImageEnhance, quality)(picture).enhance(factor))


def _filtered(image: Image, name: str, *settings: float) -> Image:
    import PIL.ImageFilter

    return recoloured(image, lambda picture: picture.filter(getattr(PIL.ImageFilter, name)(*settings)))


@pixel_node("lib.pillow.enhance.Brightness")
def brightness(image: Image, factor: Factor = 1.0) -> Image:
    """Lighten or darken: 0 is black and 1 changes nothing."""
    return _enhanced(image, "Brightness", factor)


@pixel_node("lib.pillow.enhance.Color")
def color(image: Image, factor: Factor = 1.0) -> Image:
    """Change the saturation: 0 is grey and 1 changes nothing."""
    return _enhanced(image, "Color", factor)


@pixel_node("lib.pillow.enhance.Contrast")
def contrast(image: Image, factor: Factor = 1.0) -> Image:
    """Change the contrast: 0 is flat grey and 1 changes nothing."""
    return _enhanced(image, "Contrast", factor)


@pixel_node("lib.pillow.enhance.Sharpness")
def sharpness(image: Image, factor: Factor = 1.0) -> Image:
    """Blur below 1 and sharpen above it."""
    return _enhanced(image, "Sharpness", factor)


@pixel_node("lib.pillow.enhance.Sharpen")
def sharpen(image: Image) -> Image:
    """Sharpen by a fixed amount."""
    return _filtered(image, "SHARPEN")


@pixel_node("lib.pillow.enhance.Detail")
def detail(image: Image) -> Image:
    """Bring out fine detail."""
    return _filtered(image, "DETAIL")


@pixel_node("lib.pillow.enhance.EdgeEnhance")
def edge_enhance(image: Image) -> Image:
    """Raise the contrast along edges."""
    return _filtered(image, "EDGE_ENHANCE")


@pixel_node("lib.pillow.enhance.UnsharpMask")
def unsharp_mask(
    image: Image,
    radius: Annotated[float, Field(ge=0, le=512)] = 2,
    percent: Annotated[int, Field(ge=0, le=1000)] = 150,
    threshold: Annotated[int, Field(ge=0, le=512)] = 3,
) -> Image:
    """Sharpen where a pixel differs from its blurred surroundings by more than `threshold`."""
    return _filtered(image, "UnsharpMask", radius, percent, threshold)


def _check_window(known: Values) -> None:
    size, rank = known.get("size"), known.get("rank")
    if isinstance(size, int) and size % 2 == 0:
        raise FlowqError(f'"size" is {size}, but the window needs a middle pixel. Use {size + 1}.')
    if isinstance(size, int) and isinstance(rank, int) and rank >= size * size:
        raise FlowqError(f'"rank" is {rank}, but the window holds {size * size} pixel(s). Use 0 to {size * size - 1}.')


@pixel_node("lib.pillow.enhance.RankFilter", check=_check_window)
def rank_filter(
    image: Image, size: Annotated[int, Field(ge=1, le=511)] = 3, rank: Annotated[int, Field(ge=0)] = 3
) -> Image:
    """Give each pixel the value at place `rank` in the square of `size` around it.

    `size` is odd, and rank 0 is the darkest.
    """
    _check_window({"size": size, "rank": rank})
    return image if size == 1 else _filtered(image, "RankFilter", size, rank)


@pixel_node("lib.pillow.enhance.AutoContrast")
def auto_contrast(image: Image, cutoff: Annotated[float, Field(ge=0, le=255)] = 0) -> Image:
    """Stretch each channel to the full range, ignoring `cutoff` percent at each end. From 50 up, nothing changes."""
    import PIL.ImageOps

    return recoloured(image, lambda picture: PIL.ImageOps.autocontrast(picture, cutoff) if cutoff < 50 else picture)


@pixel_node("lib.pillow.enhance.Equalize")
def equalize(image: Image) -> Image:
    """Spread each channel's levels evenly."""
    import PIL.ImageOps

    return recoloured(image, PIL.ImageOps.equalize)


@pixel_node("lib.pillow.enhance.AdaptiveContrast")
def adaptive_contrast(
    image: Image,
    clip_limit: Annotated[float, Field(ge=0, le=100)] = 2.0,
    grid_size: Annotated[int, Field(ge=1, le=64)] = 8,
) -> Image:
    """Equalize brightness tile by tile (CLAHE). `clip_limit` bounds the gain in contrast, unless it is 0."""
    return recoloured(image, lambda picture: equalized_by_tile(picture, grid_size, clip_limit))
