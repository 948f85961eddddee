"""Gives an image file in a form that every notebook can show."""

import base64
import io

from flowq.sdk.images.colour import in_eight_bits, in_srgb
from flowq.sdk.images.decoding import read_pixels
from flowq.sdk.images.encoding import encode

_LONGEST_SIDE = 2048
"""A notebook's file holds every picture that it shows, so a larger one is shrunk."""


def picture_bundle(data: bytes, format: str, size: tuple[int, int]) -> dict[str, str]:
    """The picture in base64, under its MIME type. Notebooks agree only on PNG and JPEG, so any other is converted."""
    is_large = max(size) > _LONGEST_SIDE
    if is_large or format not in ("png", "jpeg"):
        picture = in_srgb(in_eight_bits(read_pixels(io.BytesIO(data), "The image")))
        picture.thumbnail((_LONGEST_SIDE, _LONGEST_SIDE))
        format = "jpeg" if is_large and not picture.has_transparency_data else "png"
        data = encode(picture, format, {"quality": 90} if format == "jpeg" else {})
    return {f"image/{format}": base64.b64encode(data).decode()}
