"""Finds a subject on a plain background with no model: all that the border's colour does not reach from outside."""

import functools

import PIL.Image
import PIL.ImageChops
import PIL.ImageDraw
import PIL.ImageFilter
import PIL.ImageOps

_SAME, _DIFFERENT = 12, 36
"""Levels from the background's colour, between which a pixel goes from transparent to opaque."""
_FILLED_SIDE = 256
"""Pillow fills pixel by pixel in Python, so it gets a small copy."""
_REACHED = 128


def _border_colour(picture: PIL.Image.Image) -> tuple[int, ...]:
    right, bottom = picture.width - 1, picture.height - 1
    border = [(x, y) for x in range(picture.width) for y in (0, bottom)]
    border += [(x, y) for y in range(picture.height) for x in (0, right)]
    channels = (sorted(channel.getpixel(place) for place in border) for channel in picture.split())  # type: ignore[type-var]
    return tuple(int(levels[len(levels) // 2]) for levels in channels)  # type: ignore[arg-type]


def subject_of(picture: PIL.Image.Image) -> PIL.Image.Image:
    """From RGB to a mask in grey."""
    size = min(picture.width, _FILLED_SIDE), min(picture.height, _FILLED_SIDE)
    ground = PIL.Image.new("RGB", picture.size, _border_colour(picture.resize(size, PIL.Image.Resampling.BOX)))
    distance = functools.reduce(PIL.ImageChops.lighter, PIL.ImageChops.difference(picture, ground).split())
    differs = distance.point(lambda level: round(255 * min(max((level - _SAME) / (_DIFFERENT - _SAME), 0), 1)))
    walls = differs.resize(size, PIL.Image.Resampling.BOX).point(lambda level: 255 * (level > 64))
    framed = PIL.ImageOps.expand(walls, 1, 0)
    PIL.ImageDraw.floodfill(framed, (0, 0), _REACHED)
    # Shrunk, so that along the outline it is the full-sized pixels that decide.
    inside = framed.point(lambda level: 255 * (level != _REACHED)).filter(PIL.ImageFilter.MinFilter(3))
    inside = PIL.ImageOps.crop(inside, 1).resize(picture.size, PIL.Image.Resampling.NEAREST)
    return PIL.ImageChops.lighter(inside, differs)
