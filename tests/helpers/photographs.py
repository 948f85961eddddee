"""Pictures that cost as much to encode and send as photographs do: about 1.7 MB as a PNG of 1024x1024."""

import functools
import random

import PIL.Image
import PIL.ImageChops

_DETAIL = ((256, 90), (64, 50), (16, 30), (4, 16), (1, 10))
"""The side of each kind of feature in pixels, and its contrast in levels. The last is the sensor's grain."""


@functools.lru_cache(maxsize=4)
def _scene(width, height):
    dice, scene = random.Random(0), PIL.Image.new("RGB", (width, height), (30, 30, 30))
    for side, contrast in _DETAIL:
        size = (width // side + 1, height // side + 1) if side > 1 else (width, height)
        levels = dice.randbytes(3 * size[0] * size[1]).translate(bytes(n * contrast // 256 for n in range(256)))
        layer = PIL.Image.frombytes("RGB", size, levels).resize(scene.size, PIL.Image.Resampling.BICUBIC)
        scene = PIL.ImageChops.add(scene, layer)
    return scene


def photograph(number=0, size=(1024, 1024)):
    """A new picture, which differs from that of any other number. After the first of a size, it costs one copy."""
    picture = _scene(*size).copy()
    picture.paste(PIL.Image.frombytes("RGB", (3, 1), number.to_bytes(9, "little")))
    return picture
