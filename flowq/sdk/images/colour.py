"""Brings a picture of any depth and colour space to 8-bit grey or RGB, and to the sRGB that models were trained on."""

import functools
import io
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    import PIL.Image
    import PIL.ImageCms

Picture: TypeAlias = "PIL.Image.Image"

_PROFILE = "icc_profile"
_BITS_PER_SAMPLE = 258
_FLOAT_WHITES = ((2.0, 1.0), (255.5, 255.0), (65_535.5, 65_535.0))
"""A floating-point file does not say what white is. By its brightest value, with room for highlights: the white."""
_LARGEST_FLOAT = 3e38
_ROUNDING = 2
"""Levels by which two descriptions of sRGB may differ."""


def in_eight_bits(picture: Picture) -> Picture:
    """As L, LA, RGB or RGBA. A grey or RGB profile stays with it, and any other is applied."""
    if picture.mode == "F" or picture.mode.startswith("I"):
        return _grey(picture)
    if picture.mode in ("CMYK", "LAB"):
        transform = _transform(picture.info.get(_PROFILE), None, "CMYK") if picture.mode == "CMYK" else None
        return _without_profile(transform.apply(picture) if transform else picture.convert("RGB"))
    grey = picture.mode in ("1", "L", "LA", "La")
    mode = ("L" if grey else "RGB") + ("A" if picture.has_transparency_data else "")
    return picture if picture.mode == mode else picture.convert(mode)


def _grey(picture: Picture) -> Picture:
    """Pillow's own conversion clips at 255, which turns a 16-bit scan white and a picture from 0 to 1 black."""
    import PIL.ImageMath

    if picture.mode == "F":
        # Infinities become NaN, and NaN becomes 0, so that neither decides the scale.
        levels = PIL.ImageMath.lambda_eval(lambda a: a["max"](a["v"] * (a["v"] < _LARGEST_FLOAT), 0.0), v=picture)
        brightest = levels.getextrema()[1]
        white = next((white for limit, white in _FLOAT_WHITES if brightest <= limit), brightest)
    else:
        levels = picture.convert("I")
        has_twelve_bits = getattr(picture, "tag_v2", {}).get(_BITS_PER_SAMPLE) == (12,)
        white = max(4095 if has_twelve_bits else 65_535, levels.getextrema()[1])
    grey: Picture = levels.point(lambda level: level * (255 / white) + 0.5).convert("L")
    grey.info = picture.info.copy()
    if (clear := grey.info.pop("transparency", None)) is not None:  # It names a level of the file's own depth.
        grey.putalpha(PIL.ImageMath.lambda_eval(lambda a: a["notequal"](a["v"], clear) * 255, v=levels).convert("L"))
    return grey


def in_srgb(picture: Picture) -> Picture:
    """An 8-bit picture with its profile applied. One that is sRGB already keeps its very values."""
    return in_profile(picture, None)


def in_profile(picture: Picture, profile: bytes | None) -> Picture:
    """An 8-bit picture in the colours of an RGB profile, or of sRGB. The result, which may be itself, names none."""
    mode = picture.mode.removesuffix("A")
    if not (transform := _transform(picture.info.get(_PROFILE), profile, mode)):
        return _without_profile(picture)
    converted = transform.apply(picture.convert(mode))
    if picture.mode != mode:
        converted.putalpha(picture.getchannel("A"))
    return _without_profile(converted)


def _without_profile(picture: Picture) -> Picture:
    picture.info.pop(_PROFILE, None)
    return picture


@functools.lru_cache(maxsize=16)
def _transform(source: bytes | None, target: bytes | None, mode: str) -> "PIL.ImageCms.ImageCmsTransform | None":
    """None where nothing would change, and for a profile that is damaged or of another mode, which viewers ignore."""
    if (source or None) == (target or None):
        return None
    import PIL.Image
    import PIL.ImageChops
    import PIL.ImageCms as cms

    try:
        profiles = (
            cms.ImageCmsProfile(io.BytesIO(each) if each else cms.createProfile("sRGB")) for each in (source, target)
        )
        intent, flags = cms.Intent.RELATIVE_COLORIMETRIC, cms.Flags.BLACKPOINTCOMPENSATION
        transform = cms.buildTransform(next(profiles), next(profiles), mode, "RGB", intent, flags)
    except (OSError, TypeError, cms.PyCMSError):
        return None
    if mode == "CMYK":
        return transform
    steps = range(0, 256, 51)
    colours = bytes(level for red in steps for green in steps for blue in steps for level in (red, green, blue))
    probe = PIL.Image.frombytes("RGB", (len(colours) // 3, 1), colours).convert(mode)
    change = PIL.ImageChops.difference(transform.apply(probe), probe.convert("RGB"))
    return transform if max(change.tobytes()) > _ROUNDING else None
