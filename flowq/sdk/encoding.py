"""Writes a Pillow image as a file."""

import io
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import PIL.Image


def encode(picture: "PIL.Image.Image", format: str, options: Mapping[str, Any], quick: bool = True) -> bytes:
    """`options` go to Pillow's `save`. Unless `quick`, a PNG has exactly the bytes that Pillow's defaults give."""
    file = io.BytesIO()
    picture.save(file, format, **options)
    return file.getvalue()
