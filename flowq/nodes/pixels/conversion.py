"""Between encoded images and Pillow's, for the nodes that work on pixels.

A decoded image is upright and has 8 bits a channel: L, LA, RGB or RGBA.
"""

import functools
from collections.abc import Callable
from typing import Any

from flowq.protocol.values import Values
from flowq.sdk.decorators import builtin
from flowq.sdk.images.colour import Picture as Picture
from flowq.sdk.images.colour import in_eight_bits, in_srgb
from flowq.sdk.media import Image

pixel_node = functools.partial(builtin, runs_on="worker")


def decoded(image: Image) -> Picture:
    return in_eight_bits(image.to_pil())


def in_colour(picture: Picture) -> Picture:
    if picture.mode.startswith("RGB"):
        return picture
    picture = in_srgb(picture)  # A grey profile cannot stay with it.
    return picture.convert(picture.mode.replace("L", "RGB"))


def encoded(picture: Picture, origin: Image | None = None, options: Values | None = None, /, **notes: Any) -> Image:
    """A PNG, so that a chain of nodes loses nothing. It keeps its origin's prompt, seed and name.

    `options` go to Pillow's encoder, and `notes` into the metadata.
    """
    metadata = origin.metadata if origin else {}
    metadata |= {side: getattr(picture, side) for side in ("width", "height") if side in metadata}
    return Image.from_pil(picture, metadata=metadata | notes, **options or {})


def recoloured(image: Image, change: Callable[[Picture], Picture]) -> Image:
    """Apply a change to the colour channels alone. Transparency and the colour profile stay as they were."""
    picture = decoded(image)
    if picture.mode.endswith("A"):
        changed = change(picture.convert(picture.mode[:-1]))
        changed.putalpha(picture.getchannel("A"))
    else:
        changed = change(picture)
    changed.info = picture.info
    return encoded(changed, image)


def cuts(length: int, parts: int) -> list[int]:
    """The edges of parts that cover a length and differ by a pixel at most."""
    return [length * part // parts for part in range(parts + 1)]
