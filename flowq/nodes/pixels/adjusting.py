"""NodeTool's newer pixel nodes: blurs, sharpening, tone and channels. Their levels run from 0 to 1."""

from typing import Annotated, Literal, TypeAlias

from pydantic import Field

from flowq.nodes.pixels.conversion import Picture, decoded, encoded, in_colour, pixel_node, recoloured
from flowq.protocol.errors import FlowqError
from flowq.protocol.values import Values
from flowq.sdk.images.colour import in_srgb
from flowq.sdk.media import Image

Fraction: TypeAlias = Annotated[float, Field(ge=0, le=1)]

_CHANNELS = ("red", "green", "blue", "alpha", "luminance")
"""In the order of Merge's numbers."""


def _level(fraction: float) -> int:
    return round(255 * min(max(fraction, 0), 1))


def _blurred(picture: Picture, name: str, radius: float | tuple[float, float]) -> Picture:
    """Colours count by their opacity, so that those under transparent pixels do not spread."""
    import PIL.ImageFilter

    weighted = picture.convert(picture.mode.replace("A", "a"))
    return weighted.filter(getattr(PIL.ImageFilter, name)(radius)).convert(picture.mode)


def _channel(picture: Picture, name: str) -> Picture:
    """In grey, with no profile: its levels are data."""
    channel = picture.convert("L") if name == "luminance" else picture.convert("RGBA").getchannel(name[0].upper())
    channel.info = {}
    return channel


def _with_alpha_of(original: Picture, changed: Picture) -> Picture:
    if original.mode.endswith("A"):
        changed.putalpha(original.getchannel("A"))
    return changed


def _within(mask: Image | None, changed: Picture, original: Picture) -> Picture:
    """The change applies where the mask is opaque or, if it has no transparency, where it is white."""
    import PIL.Image

    if mask is None:
        return changed
    picture = decoded(mask)
    has_holes = _channel(picture, "alpha").getextrema() != (255, 255)
    coverage = _channel(picture, "alpha" if has_holes else "luminance")
    return PIL.Image.composite(changed, original, coverage.resize(original.size, PIL.Image.Resampling.BILINEAR))


@pixel_node("nodetool.image.Blur")
def blur(
    image: Image,
    blur_type: Literal["gaussian", "box", "motion"] = "gaussian",
    size: Annotated[float, Field(ge=0, le=100)] = 5,
) -> Image:
    """Blur an image by `size`, which reaches a fifth as many pixels. A motion blur is horizontal."""
    if not size:
        return image
    picture, radius = decoded(image), max(size / 5, 1)
    if blur_type == "gaussian":
        return encoded(_blurred(picture, "GaussianBlur", 0.6 * radius), image)
    return encoded(_blurred(picture, "BoxBlur", (radius, radius if blur_type == "box" else 0)), image)


@pixel_node("lib.image.filter.GaussianBlur")
def gaussian_blur(
    image: Image, radius: Annotated[float, Field(ge=0, le=256)] = 4, sigma: Annotated[float, Field(ge=0, le=96)] = 0
) -> Image:
    """Blur with a standard deviation of `sigma` pixels or, if that is 0, of a third of `radius`."""
    if radius < 0.5:
        return image
    # A bell that is cut off at the radius is never wider than a box of that radius.
    deviation = min(sigma or radius / 3, (radius * (radius + 1) / 3) ** 0.5)
    return encoded(_blurred(decoded(image), "GaussianBlur", deviation), image)


@pixel_node("lib.image.filter.UnsharpMask")
def unsharp_mask(
    image: Image, amount: Annotated[float, Field(ge=0, le=4)] = 1, threshold: Fraction = 0, mask: Image | None = None
) -> Image:
    """Sharpen each pixel against the 3 by 3 around it, where their brightness differs by `threshold` or more."""
    import PIL.Image
    import PIL.ImageChops

    surroundings = _blurred(decoded(image), "BoxBlur", 1)

    def sharpened(picture: Picture) -> Picture:
        around = surroundings.convert(picture.mode)
        difference = PIL.ImageChops.difference(picture.convert("L"), around.convert("L"))
        edges = difference.point(lambda level: 255 * (level >= 255 * threshold))
        return _within(mask, PIL.Image.composite(PIL.Image.blend(around, picture, 1 + amount), picture, edges), picture)

    return recoloured(image, sharpened)


@pixel_node("lib.image.color.BrightnessContrast")
def brightness_contrast(
    image: Image,
    brightness: Annotated[float, Field(ge=-1, le=1)] = 0,
    contrast: Annotated[float, Field(ge=0, le=4)] = 1,
    mask: Image | None = None,
) -> Image:
    """Multiply each level's distance from middle grey by `contrast`, and add `brightness`."""

    def curve(level: int) -> int:
        return _level((level / 255 - 0.5) * contrast + 0.5 + brightness)

    return recoloured(image, lambda picture: _within(mask, picture.point(curve), picture))


def _in_grey(image: Image) -> Picture:
    """L or LA. A grey file cannot keep an RGB profile, so that is applied first."""
    picture = decoded(image)
    return in_srgb(picture).convert(picture.mode.replace("RGB", "L")) if picture.mode.startswith("RGB") else picture


@pixel_node("lib.image.filter.ConvertToGrayscale")
def to_grayscale(image: Image) -> Image:
    """Keep only each pixel's brightness, and its transparency."""
    return encoded(_in_grey(image), image)


@pixel_node("lib.image.filter.Threshold")
def to_black_and_white(
    image: Image, threshold: Fraction = 0.5, softness: Annotated[float, Field(ge=0, le=0.5)] = 0.05
) -> Image:
    """Make white what is brighter than `threshold` and the rest black, with a ramp of `softness` to either side."""

    def curve(level: int) -> int:
        ramp = min(max(0.5 + (level / 255 - threshold) / (2 * softness or 1e-9), 0), 1)
        return _level(ramp * ramp * (3 - 2 * ramp))

    grey = _in_grey(image)
    return encoded(_with_alpha_of(grey, _channel(grey, "luminance").point(curve)), image)


def _channel_named(channel: object) -> str:
    if name := next((name for name in _CHANNELS if str(channel).lower() in (name, name[0])), None):
        return name
    raise FlowqError(f'"channel" is {channel!r:.40}. Choose one of: {", ".join(_CHANNELS)}.')


def _check_channel(known: Values) -> None:
    _channel_named(known.get("channel", "luminance"))


@pixel_node("nodetool.image.Channels", check=_check_channel)
def extract_channel(image: Image, channel: str = "luminance") -> Image:
    """Give one channel in grey: red, green, blue, alpha or luminance, by its name or its first letter."""
    picture, name = decoded(image), _channel_named(channel)
    grey = _channel(picture, name)
    return encoded(grey if name == "alpha" else _with_alpha_of(picture, grey), image)


@pixel_node("lib.image.channel.Merge")
def merge_alpha(image: Image, alpha: Image, alpha_channel: Annotated[int, Field(ge=0, le=4)] = 3) -> Image:
    """Take colour from `image` and opacity from the image `alpha`.

    `alpha_channel` chooses red (0), green (1), blue (2), alpha (3) or luminance (4). `alpha` is stretched to the size
    of `image`.
    """
    import PIL.Image

    picture, opacity = in_colour(decoded(image)).convert("RGBA"), _channel(decoded(alpha), _CHANNELS[alpha_channel])
    picture.putalpha(opacity.resize(picture.size, PIL.Image.Resampling.BILINEAR))
    return encoded(picture, image)
